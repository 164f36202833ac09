"""The four proposals of Algorithm 2. `uncorrected` keeps the paper's rules, which are biased.

The corrections: an update pays for the change in its range of times; a merge counts both orders of picking its pair;
and no update or switch may cut a track to one detection, since only longer tracks can be picked for the way back.
The ratio of the move probabilities is left to the caller. Each move uses its stream's numbers from 1 up.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Int

from jtpmbm._arrays.draws import integer
from jtpmbm._arrays.types import (
    Array,
    Flag,
    Index,
    Indices,
    Scalar,
    Stream,
)
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._samplers.paper.blocks import Members
from jtpmbm._samplers.paper.cache import Cache, Change, Piece, price
from jtpmbm._samplers.paper.conditional import redraw

MOVES = ("update", "merge", "split", "switch")
REVERSE = (0, 2, 1, 3)


class Proposal(NamedTuple):
    change: Change
    log_gain: Scalar  # log pi(new) - log pi(old)
    log_ratio: Scalar  # the Hastings ratio of (23), but for p(c); -inf for no proposal
    new_tracks: Index  # the change in the number of blocks of two or more detections
    priced: Index  # how many blocks were priced
    searched: Index  # how many detections were looked at


class _Rejoin(NamedTuple):
    """A merge, split or switch, before its one or two new blocks are priced."""

    change: Change
    pieces: Piece  # two of them; a head of NONE is no piece
    odds: Scalar  # q(back) / q(there); 0 for no proposal
    new_tracks: Index
    searched: Index


def _ints(*values: Index, size: int = 2) -> Int[Array, " filled"]:
    """Filled up with NONE."""
    return jnp.stack([jnp.int32(value) for value in (*values, *[NONE] * (size - len(values)))])


def _any_of(members: Members, stream: Stream, counter: Index) -> Index:
    return members.items[integer(stream, counter, members.size)]


def _walk(cache: Cache, start: Index, go_on: Callable[[Index], Flag]) -> Index:
    """Along the track, while its next detection passes the test."""
    return lax.while_loop(lambda at: (cache.next[at] != NONE) & go_on(cache.next[at]), lambda at: cache.next[at], start)


def _block_where(
    cache: Cache, stream: Stream, offset: int, exists: Flag, good: Callable[[Index], Flag]
) -> tuple[Index, Index]:
    """Uniform among the good blocks, by rejection, and how many tries that took."""

    def drawn(tries: Index) -> Index:
        return _any_of(cache.blocks.every, stream, 2 * tries + offset)

    tries = lax.while_loop(lambda tries: exists & ~good(drawn(tries)), lambda tries: tries + 1, jnp.int32(0))
    return drawn(tries), tries


def _span(scene: Scene, cache: Cache, first: Indices) -> tuple[Indices, Indices]:
    """t_first (26) and t_last (30)."""
    return scene.scan[first], scene.scan[cache.last[first]]


def _merge_chance(
    scene: Scene, firsts: Int[Array, "2"], partners: Int[Array, "2"], possible: Index, uncorrected: bool
) -> Scalar:
    """q_2 (33) of this pair, whose members have so many partners each. Uncorrected, only the first is picked first."""
    chance = 1 / (jnp.maximum(partners, 1).astype(scene.log_lone.dtype) * jnp.maximum(possible, 1))
    either = jnp.where(scene.births.allowed[firsts], chance, 0.0)
    return chance[0] if uncorrected else either[0] + either[1]


def update(scene: Scene, cache: Cache, inverse_temperature: Scalar, stream: Stream, uncorrected: bool) -> Proposal:
    """q_1 (28): a track of the set (25), a scan after its first up to t_end (27), and a Gibbs step (22) there."""
    first, exists = _any_of(cache.blocks.tracks, stream, 1), cache.blocks.tracks.size > 0
    last = cache.last[first]

    def times(last: Index) -> Index:
        return scene.layout.reach[scene.scan[last]] - scene.scan[first]

    scan = scene.scan[first] + 1 + integer(stream, 2, times(last))
    head = _walk(cache, first, lambda at: scene.scan[at] < scan)
    drawn = redraw(scene, cache, head, scan, inverse_temperature, stream)
    new_last = jnp.where(drawn.tail != NONE, last, jnp.where(drawn.chosen != NONE, drawn.chosen, head))
    cut_to_one = new_last == first
    log_ratio = jnp.log(jnp.asarray(times(last), scene.log_lone.dtype) / jnp.maximum(times(new_last), 1))
    valid = exists & (drawn.chosen != drawn.held) & (uncorrected | ~cut_to_one)
    return Proposal(
        change=drawn.change,
        log_gain=drawn.log_gain,
        log_ratio=jnp.where(valid, jnp.zeros_like(log_ratio) if uncorrected else log_ratio, -jnp.inf),
        new_tracks=-jnp.int32(cut_to_one),
        priced=drawn.priced,
        searched=cache.rank[head] + scene.layout.first[scan + 1] - scene.layout.first[scan],
    )


def merge(scene: Scene, cache: Cache, stream: Stream, uncorrected: bool) -> _Rejoin:
    """q_2 (33): a block of the set (29), and one of the set (31) that lies wholly before or after it."""
    blocks = cache.blocks
    one, tries = _block_where(cache, stream, 2, blocks.possible > 0, lambda first: scene.births.allowed[first])
    start, end = _span(scene, cache, one)
    exists = (blocks.possible > 0) & (blocks.disjoint(start, end) > 0)
    other, more = _block_where(
        cache, stream, 3, exists, lambda first: (scene.scan[first] > end) | (scene.scan[cache.last[first]] < start)
    )
    both, early, late = _ints(one, other), jnp.minimum(one, other), jnp.maximum(one, other)
    lengths, joint = cache.rank[cache.last[both]] + 1, cache.last[early]
    new_tracks = 1 - jnp.int32(lengths[0] > 1) - (lengths[1] > 1)
    there = _merge_chance(scene, both, blocks.disjoint(*_span(scene, cache, both)), blocks.possible, uncorrected)
    back = 1 / ((blocks.tracks.size + new_tracks).astype(scene.log_lone.dtype) * (lengths[0] + lengths[1] - 1))
    return _Rejoin(
        change=Change(source=_ints(joint, size=3), target=_ints(late, size=3), removed=both, added=_ints(early)),
        pieces=Piece(head=_ints(joint), cut=jnp.zeros(2, bool), middle=_ints(), tail=_ints(late)),
        odds=jnp.where(exists, back / there, 0.0),
        new_tracks=new_tracks,
        searched=tries + more,
    )


def split(scene: Scene, cache: Cache, stream: Stream, uncorrected: bool) -> _Rejoin:
    """q_3 (34): a track of the set (25), and one of its later detections (32) to begin the second part."""
    blocks, first = cache.blocks, _any_of(cache.blocks.tracks, stream, 1)
    last = cache.last[first]
    rank = integer(stream, 2, cache.rank[last])
    head = _walk(cache, first, lambda at: cache.rank[at] <= rank)
    tail = cache.next[head]
    both = _ints(first, tail)
    # Each part has the other as a partner too.
    partners = blocks.disjoint(scene.scan[both], scene.scan[_ints(head, last)]) + 1
    back = _merge_chance(scene, both, partners, blocks.possible + scene.births.allowed[tail], uncorrected)
    return _Rejoin(
        change=Change(source=_ints(head, size=3), target=_ints(size=3), removed=_ints(first), added=both),
        pieces=Piece(
            head=_ints(head, tail), cut=jnp.array([False, True]), middle=_ints(), tail=_ints(NONE, cache.next[tail])
        ),
        odds=back * blocks.tracks.size * cache.rank[last],
        new_tracks=jnp.int32(head != first) + (tail != last) - 1,
        searched=rank,
    )


def switch(scene: Scene, cache: Cache, stream: Stream, uncorrected: bool) -> _Rejoin:
    """q_4, which is its own way back: two tracks of the set (25) swap all that they hold from some scan on."""
    tracks = cache.blocks.tracks
    one, other = integer(stream, 1, tracks.size), integer(stream, 2, tracks.size - 1)
    both = tracks.items[_ints(one, other + (other >= one))]
    start, end = (jnp.maximum(*scans) for scans in (scene.scan[both], scene.scan[cache.last[both]]))
    scan = start + 1 + integer(stream, 3, end - start)
    head = _ints(*(_walk(cache, first, lambda at: scene.scan[at] < scan) for first in both))
    tail = cache.next[head][::-1]
    cut_to_one = (head == both) & (tail == NONE)
    valid = (tracks.size > 1) & (uncorrected | ~(cut_to_one[0] | cut_to_one[1]))
    return _Rejoin(
        change=Change(source=_ints(*head, size=3), target=_ints(*tail, size=3), removed=both, added=both),
        pieces=Piece(head=head, cut=jnp.zeros(2, bool), middle=_ints(), tail=tail),
        odds=jnp.asarray(valid, scene.log_lone.dtype),
        new_tracks=-jnp.int32(cut_to_one[0]) - cut_to_one[1],
        searched=cache.rank[head[0]] + cache.rank[head[1]],
    )


def priced(scene: Scene, cache: Cache, drawn: _Rejoin, inverse_temperature: Scalar) -> Proposal:
    """With the new blocks' weights over the old ones': (35) for a merge, (36) for a split, (37) for a switch."""
    old = jnp.where(drawn.change.removed == NONE, 0.0, cache.log_block[drawn.change.removed])

    def add(state: tuple[Index, Scalar]) -> tuple[Index, Scalar]:
        return state[0] + 1, state[1] + price(scene, cache, jax.tree.map(lambda both: both[state[0]], drawn.pieces))

    count = (drawn.odds > 0) * (1 + jnp.int32(jnp.asarray(drawn.pieces.head)[1] != NONE))
    start: tuple[Index, Scalar] = jnp.int32(0), -old[0] - old[1]
    done, log_gain = lax.while_loop(lambda state: (state[0] < count) & (state[1] > -jnp.inf), add, start)
    return Proposal(
        change=drawn.change,
        log_gain=log_gain,
        log_ratio=jnp.where(drawn.odds > 0, inverse_temperature * log_gain + jnp.log(drawn.odds), -jnp.inf),
        new_tracks=drawn.new_tracks,
        priced=done,
        searched=drawn.searched,
    )
