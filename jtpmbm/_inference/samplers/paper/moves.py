"""The four proposals of Algorithm 2. `uncorrected` keeps the paper's rules, which are biased.

The corrections: an update pays for the change in its range of times; a merge counts both orders of picking its pair;
and no update or switch may cut a track to one detection, since only longer tracks can be picked for the way back.
The ratio of the move probabilities is left to the caller. Each move uses its stream's numbers from 1 up.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Int

from jtpmbm._base.arrays.draws import integer
from jtpmbm._base.arrays.numerics import total
from jtpmbm._base.arrays.types import (
    Array,
    Index,
    Indices,
    Scalar,
    Stream,
)
from jtpmbm._inference.samplers.paper.cache import Cache, Change, Piece, weigh_piece
from jtpmbm._inference.samplers.paper.conditional import Redraw, redraw
from jtpmbm._inference.samplers.paper.table import BlockTable
from jtpmbm._posterior.association import cut
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene

Store: TypeAlias = Cache | BlockTable

MOVES = ("update", "merge", "split", "switch")
REVERSE = (0, 2, 1, 3)


class Proposal(NamedTuple):
    change: Change
    log_gain: Scalar  # log pi(new) - log pi(old)
    log_ratio: Scalar  # the Hastings ratio of (23), but for p(c); -inf for no proposal
    new_tracks: Index  # the change in the number of blocks of two or more detections
    weighed: Index  # how many blocks were weighed
    searched: Index  # how many detections were looked at


class Rejoin(NamedTuple):
    """A merge, split or switch, before its one or two new blocks are weighed."""

    change: Change
    pieces: Piece  # two of them; a head of NONE is no piece
    odds: Scalar  # q(back) / q(there); 0 for no proposal
    new_tracks: Index
    searched: Index

    @property
    def to_weigh(self) -> Index:
        """How many pieces."""
        return (self.odds > 0) * (1 + jnp.int32(jnp.asarray(self.pieces.head)[1] != NONE))


def indices(*values: Index, size: int = 2) -> Int[Array, " filled"]:
    """Filled up with NONE."""
    return jnp.stack([jnp.int32(value) for value in (*values, *[NONE] * (size - len(values)))])


def _any_track(scene: Scene, store: Store, stream: Stream) -> Index:
    return store.track(scene, integer(stream, 1, store.blocks.track_count))


def _span(scene: Scene, store: Store, first: Indices) -> tuple[Indices, Indices]:
    """t_first (26) and t_last (30)."""
    return scene.scan[first], scene.scan[store.last[first]]


def _merge_chance(
    scene: Scene, firsts: Int[Array, "2"], partners: Int[Array, "2"], possible: Index, uncorrected: bool
) -> Scalar:
    """q_2 (33) of this pair, whose members have so many partners each. Uncorrected, only the first is picked first."""
    chance = 1 / (jnp.maximum(partners, 1).astype(scene.log_lone.dtype) * jnp.maximum(possible, 1))
    either = jnp.where(scene.births.allowed[firsts], chance, 0.0)
    return chance[0] if uncorrected else either[0] + either[1]


def _times(scene: Scene, first: Index, last: Index) -> Index:
    return scene.layout.reach[scene.scan[last]] - scene.scan[first]


def update_place(scene: Scene, store: Store, stream: Stream) -> tuple[Index, Index]:
    """q_1 (28): a track of the set (25), and a scan after its first up to t_end (27). Gives the head, and the scan."""
    first = _any_track(scene, store, stream)
    scan = scene.scan[first] + 1 + integer(stream, 2, _times(scene, first, store.last[first]))
    return store.before(scene, first, scan), scan


def updated(scene: Scene, store: Store, head: Index, scan: Index, drawn: Redraw, uncorrected: bool) -> Proposal:
    """Return the proposal that the Gibbs step (22) has drawn."""
    first = store.first[head]
    last = store.last[head]
    new_last = jnp.where(drawn.tail != NONE, last, jnp.where(drawn.chosen != NONE, drawn.chosen, head))
    cut_to_one = new_last == first
    times, new_times = (_times(scene, first, final) for final in (last, new_last))
    log_ratio = jnp.log(jnp.asarray(times, scene.log_lone.dtype) / jnp.maximum(new_times, 1))
    valid = (store.blocks.track_count > 0) & (drawn.chosen != drawn.held) & (uncorrected | ~cut_to_one)
    return Proposal(
        change=drawn.change,
        log_gain=drawn.log_gain,
        log_ratio=jnp.where(valid, jnp.zeros_like(log_ratio) if uncorrected else log_ratio, -jnp.inf),
        new_tracks=-jnp.int32(cut_to_one),
        weighed=drawn.weighed,
        searched=store.rank[head] + scene.layout.first[scan + 1] - scene.layout.first[scan],
    )


def update(scene: Scene, cache: Cache, inverse_temperature: Scalar, stream: Stream, uncorrected: bool) -> Proposal:
    place = update_place(scene, cache, stream)
    return updated(scene, cache, *place, redraw(scene, cache, *place, inverse_temperature, stream), uncorrected)


def merge(scene: Scene, store: Store, stream: Stream, uncorrected: bool) -> Rejoin:
    """q_2 (33): a block of the set (29), and one of the set (31) that lies wholly before or after it."""
    blocks = store.blocks
    one, tries = store.any_possible(scene, stream)
    start, end = _span(scene, store, one)
    exists = (blocks.possible > 0) & (blocks.disjoint(start, end) > 0)
    other, more = store.any_disjoint(scene, stream, start, end, exists)
    both = indices(one, other)
    early = jnp.minimum(one, other)
    late = jnp.maximum(one, other)
    lengths = store.rank[store.last[both]] + 1
    joint = store.last[early]
    new_tracks = 1 - jnp.int32(lengths[0] > 1) - (lengths[1] > 1)
    there = _merge_chance(scene, both, blocks.disjoint(*_span(scene, store, both)), blocks.possible, uncorrected)
    back = 1 / ((blocks.track_count + new_tracks).astype(scene.log_lone.dtype) * (lengths[0] + lengths[1] - 1))
    return Rejoin(
        change=Change(source=indices(joint, size=3), target=indices(late, size=3), removed=both, added=indices(early)),
        pieces=Piece(head=indices(joint), cut=jnp.zeros(2, bool), middle=indices(), tail=indices(late)),
        odds=jnp.where(exists, back / there, 0.0),
        new_tracks=new_tracks,
        searched=tries + more,
    )


def split(scene: Scene, store: Store, stream: Stream, uncorrected: bool) -> Rejoin:
    """q_3 (34): a track of the set (25), and one of its later detections (32) to begin the second part."""
    blocks = store.blocks
    first = _any_track(scene, store, stream)
    last = store.last[first]
    rank = integer(stream, 2, store.rank[last])
    head = store.ranked(scene, first, rank)
    tail = store.next[head]
    both = indices(first, tail)
    # Each part has the other as a partner too.
    partners = blocks.disjoint(scene.scan[both], scene.scan[indices(head, last)]) + 1
    back = _merge_chance(scene, both, partners, blocks.possible + scene.births.allowed[tail], uncorrected)
    return Rejoin(
        change=Change(source=indices(head, size=3), target=indices(size=3), removed=indices(first), added=both),
        pieces=Piece(
            head=indices(head, tail),
            cut=jnp.array([False, True]),
            middle=indices(),
            tail=indices(NONE, store.next[tail]),
        ),
        odds=back * blocks.track_count * store.rank[last],
        new_tracks=jnp.int32(head != first) + (tail != last) - 1,
        searched=rank,
    )


def _switch_place(scene: Scene, store: Store, stream: Stream) -> tuple[Array, Index, Array]:
    """Return the first detections of two tracks of the set (25), a scan, and the last ones before that scan."""
    tracks = store.blocks.track_count
    one = integer(stream, 1, tracks)
    other = integer(stream, 2, tracks - 1)
    both = jnp.asarray(store.track(scene, indices(one, other + (other >= one))))
    start, end = (jnp.maximum(*scans) for scans in (scene.scan[both], scene.scan[store.last[both]]))
    scan = start + 1 + integer(stream, 3, end - start)
    return both, scan, indices(*(store.before(scene, first, scan) for first in both))


def trade(scene: Scene, cache: Cache, stream: Stream) -> Rejoin:
    """A switch of one scan alone, which is not in the paper: two tracks swap what they hold there, if only a miss.

    Objects that are far apart can share a bearing. They can then swap that detection, but not all that follows.
    """
    both, scan, head = _switch_place(scene, cache, stream)
    held, tail = map(jnp.asarray, cut(scene, cache.next, head, scan))
    given = held[::-1]
    after = jnp.where(given == NONE, tail, given)
    cut_to_one = (head == both) & (after == NONE)
    valid = (cache.blocks.track_count > 1) & (held[0] != held[1]) & ~(cut_to_one[0] | cut_to_one[1])
    return Rejoin(
        change=Change(source=indices(*head, *given), target=indices(*after, *tail), removed=both, added=both),
        pieces=Piece(head=head, cut=jnp.zeros(2, bool), middle=given, tail=tail),
        odds=jnp.asarray(valid, scene.log_lone.dtype),
        new_tracks=jnp.int32(0),
        searched=cache.rank[head[0]] + cache.rank[head[1]],
    )


def switch(scene: Scene, store: Store, stream: Stream, uncorrected: bool) -> Rejoin:
    """q_4, which is its own way back: two tracks of the set (25) swap all that they hold from some scan on."""
    both, _, head = _switch_place(scene, store, stream)
    tracks = store.blocks.track_count
    tail = store.next[head][::-1]
    cut_to_one = (head == both) & (tail == NONE)
    valid = (tracks > 1) & (uncorrected | ~(cut_to_one[0] | cut_to_one[1]))
    return Rejoin(
        change=Change(source=indices(*head, size=3), target=indices(*tail, size=3), removed=both, added=both),
        pieces=Piece(head=head, cut=jnp.zeros(2, bool), middle=indices(), tail=tail),
        odds=jnp.asarray(valid, scene.log_lone.dtype),
        new_tracks=-jnp.int32(cut_to_one[0]) - cut_to_one[1],
        searched=store.rank[head[0]] + store.rank[head[1]],
    )


def log_undone(store: Store, change: Change) -> Scalar:
    return total(jnp.where(change.removed == NONE, 0.0, store.log_block[change.removed]))


def rejoined(drawn: Rejoin, log_gain: Scalar, weighed: Index, inverse_temperature: Scalar) -> Proposal:
    """Return the proposal, with the new blocks' weights over the old ones'. That is (35) for a merge, (36) for a split,
    (37) for a switch.
    """
    return Proposal(
        change=drawn.change,
        log_gain=log_gain,
        log_ratio=jnp.where(drawn.odds > 0, inverse_temperature * log_gain + jnp.log(drawn.odds), -jnp.inf),
        new_tracks=drawn.new_tracks,
        weighed=weighed,
        searched=drawn.searched,
    )


def weighed_rejoin(scene: Scene, cache: Cache, drawn: Rejoin, inverse_temperature: Scalar) -> Proposal:
    def add(state: tuple[Index, Scalar]) -> tuple[Index, Scalar]:
        return state[0] + 1, state[1] + weigh_piece(
            scene, cache, jax.tree.map(lambda both: both[state[0]], drawn.pieces)
        )

    start: tuple[Index, Scalar] = jnp.int32(0), -log_undone(cache, drawn.change)
    done, log_gain = lax.while_loop(lambda state: (state[0] < drawn.to_weigh) & (state[1] > -jnp.inf), add, start)
    return rejoined(drawn, log_gain, done, inverse_temperature)
