"""An association with all that makes a move quick to draw and to weigh. Only accepting one filters tracks again."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jtpmbm._base.arrays.loops import branch, fetch, for_range, put, while_active
from jtpmbm._base.arrays.types import (
    Array,
    Flag,
    Flags,
    Index,
    Indices,
    Scalar,
    Stream,
)
from jtpmbm._inference.samplers.paper.blocks import Blocks, list_blocks
from jtpmbm._posterior.association import Association
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.ledgers import Ledger, Route, ledger_of
from jtpmbm._posterior.scene import Scene


class Cache(NamedTuple):
    previous: Int[Array, " detection"]
    next: Int[Array, " detection"]
    mode: Int[Array, " detection"] | None  # of every detection, which no move here changes; only where there are modes
    first: Int[Array, " detection"]  # of its block
    last: Int[Array, " detection"]
    rank: Int[Array, " detection"]  # in its block, from 0
    ledger: Ledger
    log_block: Float[Array, " detection"]  # at a block's first detection
    blocks: Blocks
    log_weight: Float[Array, ""]

    def lengths(self, change: "Change") -> Int[Array, " _block"]:
        """Return the lengths of the blocks that a change has formed."""
        return self.rank[self.last[change.added]] + 1

    def track(self, scene: Scene, number: Indices) -> Indices:
        """The first detection of each of these tracks."""
        return self.blocks.tracks.items[number]

    def _walk(self, start: Index, go_on: Callable[[Index], Flag]) -> Index:
        """Walk along the track, while its next detection passes the test."""
        return lax.while_loop(
            lambda at: (self.next[at] != NONE) & go_on(self.next[at]), lambda at: self.next[at], start
        )

    def before(self, scene: Scene, first: Index, scan: Index) -> Index:
        """The track's last detection before this scan, or else its first."""
        return self._walk(first, lambda at: scene.scan[at] < scan)

    def predecessor(self, scene: Scene, detection: Index) -> Index:
        return self.previous[detection]

    def ranked(self, scene: Scene, first: Index, rank: Index) -> Index:
        return self._walk(first, lambda at: self.rank[at] <= rank)

    def any_possible(self, scene: Scene, stream: Stream) -> tuple[Index, Index]:
        """Draw uniformly from the set (29). Also return how many blocks were passed over."""
        return self.blocks.every.draw(stream, 2, self.blocks.possible > 0, lambda first: scene.births.allowed[first])

    def any_disjoint(self, scene: Scene, stream: Stream, start: Index, end: Index, exists: Flag) -> tuple[Index, Index]:
        """Draw uniformly from the set (31). Also return how many blocks were passed over."""
        return self.blocks.every.draw(
            stream, 3, exists, lambda first: (scene.scan[first] > end) | (scene.scan[self.last[first]] < start)
        )


class Piece(NamedTuple):
    """A block to be: a detection with all before it unless `cut`, then `middle`, then `tail` with all after it."""

    head: Indices
    cut: Flags
    middle: Indices
    tail: Indices


class Change(NamedTuple):
    """New successors for some detections. Unused entries are NONE."""

    source: Int[Array, " _link"]
    target: Int[Array, " _link"]
    removed: Int[Array, " _block"]  # the first detections of the blocks that it undoes
    added: Int[Array, " _block"]  # and of those that it forms

    def widened(self, links: int, blocks: int) -> "Change":
        sizes = zip(self, (links, links, blocks, blocks), strict=True)
        return Change._make(
            jnp.concatenate([entries, jnp.full(size - len(entries), NONE, jnp.int32)]) for entries, size in sizes
        )


def weigh_piece(scene: Scene, cache: Cache, piece: Piece) -> Scalar:
    """Return the piece's log local hypothesis weight."""
    first = jnp.where(piece.cut, piece.head, cache.first[piece.head])
    last = jnp.where(piece.middle == NONE, piece.head, piece.middle)
    ends = piece.tail == NONE

    def successor(detection: Index) -> Index:
        changed = jnp.where(detection == last, piece.tail, piece.middle)
        return jnp.where((detection == piece.head) | (detection == last), changed, cache.next[detection])

    def of_track() -> Scalar:
        route = Route(piece.head, piece.cut, successor, is_new=lambda detection: detection == piece.middle)
        return cache.ledger.weighed(scene, cache, route)[0]

    reachable = ends | (scene.scan[piece.tail] <= scene.layout.reach[scene.scan[last]])
    lone = ends & (last == first)
    return branch(reachable & ~lone, of_track, lambda: jnp.where(lone, scene.log_lone[first], -jnp.inf))


def _put_link(links: Int[Array, " detection"], at: Index, other: Index, wanted: Flag) -> Int[Array, " detection"]:
    """The padding takes the writes that are not wanted, but stays NONE."""
    return put(links, at, jnp.where(wanted, other, NONE), wanted)


def _refilter(scene: Scene, cache: Cache, first: Index, wanted: Flag) -> Cache:
    """Rewrite all that is known of the block that starts here, from `cache.next` alone."""

    def forward(active: Flag, state: tuple[Index, Index, Index, Cache]) -> tuple[Index, Index, Index, Cache]:
        detection, before, rank, cache = state
        cache = cache._replace(
            previous=_put_link(cache.previous, detection, before, active),
            first=put(cache.first, detection, first, active),
            rank=put(cache.rank, detection, rank, active),
        )
        return jnp.where(active, cache.next[detection], NONE), jnp.where(active, detection, before), rank + 1, cache

    def backward(active: Flag, state: tuple[Index, Array]) -> tuple[Index, Array]:
        detection, lasts = state
        return jnp.where(active, cache.previous[detection], NONE), put(lasts, detection, last, active)

    beginning: Any = jnp.where(wanted, first, NONE), jnp.int32(NONE), jnp.int32(0), cache
    _, last, _, cache = while_active(lambda state: state[0] != NONE, forward, beginning)
    lasts = while_active(lambda state: state[0] != NONE, backward, (last, cache.last))[1]
    ledger, log_track = cache.ledger.rewritten(scene, cache, first, last, wanted)
    log_block = jnp.where(last == first, scene.log_lone[first], log_track)
    return cache._replace(
        last=lasts,
        ledger=ledger,
        log_block=put(cache.log_block, first, log_block, wanted),
        log_weight=cache.log_weight + jnp.where(wanted, log_block, 0.0),
    )


def apply(scene: Scene, cache: Cache, change: Change, wanted: Flag) -> Cache:
    blocks = len(change.removed)

    def exchange_block(i: Index, active: Flag, cache: Cache) -> Cache:
        first = jnp.concatenate([change.removed, change.added])[i]
        adding, removing = (active & (first != NONE) & side for side in (i >= blocks, i < blocks))
        cache = _refilter(scene, cache, first, adding)
        return cache._replace(
            blocks=cache.blocks.changed(scene, first, fetch(cache.last, first), adding, removing),
            log_weight=cache.log_weight - jnp.where(removing, fetch(cache.log_block, first), 0.0),
        )

    def relink(i: Index, active: Flag, following: Int[Array, " detection"]) -> Int[Array, " detection"]:
        return _put_link(following, change.source[i], change.target[i], active & (change.source[i] != NONE))

    cache = cache._replace(next=for_range(0, len(change.source) * wanted, relink, cache.next))
    return for_range(0, 2 * blocks * wanted, exchange_block, cache)


def reverse(cache: Cache, change: Change) -> Change:
    """The change that undoes this one, which must not have been applied yet."""
    return Change(source=change.source, target=cache.next[change.source], removed=change.added, added=change.removed)


def unfiltered(scene: Scene, association: Association) -> Cache:
    """The cache with only the lone detections filled in. `filter_all` completes it."""
    detection = jnp.arange(len(scene.row), dtype=jnp.int32)
    lone = (association.previous == NONE) & (association.next == NONE) & (scene.row != NONE)
    return Cache(
        previous=association.previous,
        next=association.next,
        mode=association.mode,
        first=detection,
        last=detection,
        rank=jnp.zeros_like(detection),
        ledger=ledger_of(scene, association.mode),
        log_block=scene.log_lone,
        blocks=list_blocks(scene, association),
        log_weight=jnp.where(lone, scene.log_lone, 0.0).sum(),
    )


def filter_all(scene: Scene, cache: Cache) -> Cache:
    tracks = cache.blocks.tracks
    return for_range(0, tracks.size, lambda i, active, cache: _refilter(scene, cache, tracks.items[i], active), cache)
