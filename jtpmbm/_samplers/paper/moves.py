"""The four proposals of Algorithm 2. `printed` selects the paper's rules, which do not leave the posterior invariant.

The corrections: an update pays for the change in its range of times; a merge counts both orders of picking its pair;
and no update or switch may cut a track to one detection, since only longer tracks can be picked for the way back.
The ratio of the move probabilities is left to the caller.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jtpmbm._arrays.draws import integer
from jtpmbm._arrays.numerics import Array
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._samplers.paper.blocks import Members
from jtpmbm._samplers.paper.cache import Cache, Change, Piece, price
from jtpmbm._samplers.paper.conditional import redraw

MOVES = ("update", "merge", "split", "switch")
REVERSE = (0, 2, 1, 3)


class Proposal(NamedTuple):
    change: Change
    log_gain: Array  # in log weight
    log_ratio: Array  # the Hastings ratio, move probabilities aside; -inf for no proposal
    new_tracks: Array  # the change in the number of blocks of two or more detections
    priced: Array  # how many blocks were priced
    searched: Array  # how many detections were looked at


class _Rejoin(NamedTuple):
    """A merge, split or switch, before its one or two new blocks are priced."""

    change: Change
    pieces: Piece  # each field (2,); a head of NONE is no piece
    odds: Array  # of proposing the way back against the way there; 0 for no proposal
    new_tracks: Array
    searched: Array


def _ints(*values: Array) -> Array:
    return jnp.stack([jnp.int32(value) for value in values])


def _any_of(members: Members, stream: Array, counter: Array) -> Array:
    return members.items[integer(stream, counter, members.size)]


def _walk(cache: Cache, start: Array, go_on: Callable[[Array], Array]) -> Array:
    """Along the track, while its next detection passes the test."""
    return lax.while_loop(lambda at: (cache.next[at] != NONE) & go_on(cache.next[at]), lambda at: cache.next[at], start)


def _block_where(
    cache: Cache, stream: Array, offset: int, exists: Array, good: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Uniform among the good blocks, by rejection, and how many tries that took."""

    def drawn(tries: Array) -> Array:
        return _any_of(cache.blocks.every, stream, 2 * tries + offset)

    tries = lax.while_loop(lambda tries: exists & ~good(drawn(tries)), lambda tries: tries + 1, jnp.int32(0))
    return drawn(tries), tries


def _span(scene: Scene, cache: Cache, first: Array) -> tuple[Array, Array]:
    return scene.scan[first], scene.scan[cache.last[first]]


def _merge_chance(scene: Scene, firsts: Array, partners: Array, possible: Array, printed: bool) -> Array:
    """Of a merge picking this pair, whose members have so many partners each. The first is picked first."""
    chance = 1 / (jnp.maximum(partners, 1).astype(scene.log_lone.dtype) * jnp.maximum(possible, 1))
    either = jnp.where(scene.births.allowed[firsts], chance, 0.0)
    return chance[0] if printed else either[0] + either[1]


def _update(scene: Scene, cache: Cache, heat: Array, stream: Array, printed: bool) -> Proposal:
    first, exists = _any_of(cache.blocks.tracks, stream, 1), cache.blocks.tracks.size > 0
    last = cache.last[first]

    def times(last: Array) -> Array:
        return jnp.minimum(scene.scan[last] + scene.layout.longest_gap, scene.layout.scans - 1) - scene.scan[first]

    scan = scene.scan[first] + 1 + integer(stream, 2, times(last))
    head = _walk(cache, first, lambda at: scene.scan[at] < scan)
    drawn = redraw(scene, cache, head, scan, heat, stream)
    new_last = jnp.where(drawn.tail != NONE, last, jnp.where(drawn.chosen != NONE, drawn.chosen, head))
    cut_to_one = new_last == first
    log_ratio = (
        jnp.zeros_like(heat) if printed else jnp.log(times(last).astype(heat.dtype) / jnp.maximum(times(new_last), 1))
    )
    valid = exists & (drawn.chosen != drawn.held) & (printed | ~cut_to_one)
    searched = cache.rank[head] + scene.layout.first[scan + 1] - scene.layout.first[scan]
    return Proposal(
        drawn.change,
        drawn.log_gain,
        jnp.where(valid, log_ratio, -jnp.inf),
        -jnp.int32(cut_to_one),
        drawn.priced,
        searched,
    )


def _merge(scene: Scene, cache: Cache, stream: Array, printed: bool) -> _Rejoin:
    blocks = cache.blocks
    one, tries = _block_where(cache, stream, 2, blocks.possible > 0, lambda first: scene.births.allowed[first])
    start, end = _span(scene, cache, one)
    exists = (blocks.possible > 0) & (blocks.disjoint(start, end) > 0)
    other, more = _block_where(
        cache, stream, 3, exists, lambda first: (scene.scan[first] > end) | (scene.scan[cache.last[first]] < start)
    )
    both, early, late = _ints(one, other), jnp.minimum(one, other), jnp.maximum(one, other)
    lengths = cache.rank[cache.last[both]] + 1
    new_tracks = 1 - jnp.int32(lengths[0] > 1) - (lengths[1] > 1)
    there = _merge_chance(scene, both, blocks.disjoint(*_span(scene, cache, both)), blocks.possible, printed)
    back = 1 / ((blocks.tracks.size + new_tracks).astype(there.dtype) * (lengths[0] + lengths[1] - 1))
    return _Rejoin(
        Change(_ints(cache.last[early], NONE, NONE), _ints(late, NONE, NONE), both, _ints(early, NONE)),
        Piece(_ints(cache.last[early], NONE), jnp.zeros(2, bool), _ints(NONE, NONE), _ints(late, NONE)),
        jnp.where(exists, back / there, 0.0),
        new_tracks,
        tries + more,
    )


def _split(scene: Scene, cache: Cache, stream: Array, printed: bool) -> _Rejoin:
    blocks, first = cache.blocks, _any_of(cache.blocks.tracks, stream, 1)
    last = cache.last[first]
    rank = integer(stream, 2, cache.rank[last])
    head = _walk(cache, first, lambda at: cache.rank[at] <= rank)
    tail = cache.next[head]
    both = _ints(first, tail)
    # Each part has the other as a partner too.
    partners = blocks.disjoint(scene.scan[both], scene.scan[_ints(head, last)]) + 1
    back = _merge_chance(scene, both, partners, blocks.possible + scene.births.allowed[tail], printed)
    return _Rejoin(
        Change(_ints(head, NONE, NONE), _ints(NONE, NONE, NONE), _ints(first, NONE), both),
        Piece(_ints(head, tail), jnp.array([False, True]), _ints(NONE, NONE), _ints(NONE, cache.next[tail])),
        back * blocks.tracks.size * cache.rank[last],
        jnp.int32(head != first) + (tail != last) - 1,
        rank,
    )


def _switch(scene: Scene, cache: Cache, stream: Array, printed: bool) -> _Rejoin:
    tracks = cache.blocks.tracks
    one, other = integer(stream, 1, tracks.size), integer(stream, 2, tracks.size - 1)
    both = tracks.items[_ints(one, other + (other >= one))]
    start, end = (jnp.maximum(*scans) for scans in _span(scene, cache, both))
    scan = start + 1 + integer(stream, 3, end - start)
    head = _ints(*(_walk(cache, first, lambda at: scene.scan[at] < scan) for first in both))
    tail = cache.next[head][::-1]
    cut_to_one = (head == both) & (tail == NONE)
    valid = (tracks.size > 1) & (printed | ~(cut_to_one[0] | cut_to_one[1]))
    return _Rejoin(
        Change(_ints(*head, NONE), _ints(*tail, NONE), both, both),
        Piece(head, jnp.zeros(2, bool), _ints(NONE, NONE), tail),
        valid.astype(scene.log_lone.dtype),
        -jnp.int32(cut_to_one[0]) - cut_to_one[1],
        cache.rank[head[0]] + cache.rank[head[1]],
    )


def propose(scene: Scene, cache: Cache, move: Array, heat: Array, stream: Array, printed: bool) -> Proposal:
    """Uses the stream's numbers from 1 up."""

    def rejoin() -> Proposal:
        drawn = lax.switch(
            move - 1, [partial(each, scene, cache, stream, printed) for each in (_merge, _split, _switch)]
        )
        old = jnp.where(drawn.change.removed == NONE, 0.0, cache.log_block[drawn.change.removed])

        def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
            return state[0] + 1, state[1] + price(scene, cache, Piece(*(field[state[0]] for field in drawn.pieces)))

        count = (drawn.odds > 0) * (1 + jnp.int32(drawn.pieces.head[1] != NONE))
        priced, log_gain = lax.while_loop(
            lambda state: (state[0] < count) & (state[1] > -jnp.inf), add, (jnp.int32(0), -old[0] - old[1])
        )
        log_ratio = jnp.where(drawn.odds > 0, heat * log_gain + jnp.log(drawn.odds), -jnp.inf)
        return Proposal(drawn.change, log_gain, log_ratio, drawn.new_tracks, priced, drawn.searched)

    return lax.cond(move == 0, lambda: _update(scene, cache, heat, stream, printed), rejoin)
