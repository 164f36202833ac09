"""A head and a tail for every detection, so that weighing a move takes no filtering, and only accepting does."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jtpmbm._arrays.loops import branch, fetch, for_range, put, while_active
from jtpmbm._arrays.types import (
    Array,
    Flag,
    Flags,
    Index,
    Indices,
    Packed,
    Scalar,
    Stream,
)
from jtpmbm._gaussian import heads
from jtpmbm._gaussian.heads import Head
from jtpmbm._hypotheses.association import Association, mode_at
from jtpmbm._hypotheses.filtering import RULED_OUT, Run, opening_of
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._hypotheses.weights import Span, log_born_so, tail_after, tail_from
from jtpmbm._samplers.paper.blocks import Blocks, list_blocks
from jtpmbm._samplers.paper.prefixes import PackedHead, Prefix, Rest, extend, fresh, grown, log_closed
from jtpmbm._samplers.paper.refiltering import head_after, log_refiltered


class Cache(NamedTuple):
    previous: Int[Array, " detection"]
    next: Int[Array, " detection"]
    mode: Int[Array, " detection"] | None  # of every detection, which no move here changes; only where there are modes
    first: Int[Array, " detection"]  # of its block
    last: Int[Array, " detection"]
    rank: Int[Array, " detection"]  # in its block, from 0
    head: Float[Array, "detection head_entry block"]  # up to and with the detection
    log_head: Float[Array, " detection"]
    tail: Float[Array, "detection entry block"]  # from and with the detection
    log_tail: Float[Array, " detection"]
    log_faint: Float[Array, " detection"] | None  # summed over the tail; only where ghosts have scores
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


def head_at(scene: Scene, cache: Cache, detection: Index) -> Head:
    return heads.unpack_head(cache.head[detection], scene.steps.centre(cache.first[detection]))


def _log_born(scene: Scene, first: Index, after: Packed, span: Span, mode: Index) -> Scalar:
    """Return the log weight of a birth, summed over its hypotheses. `after` is the later detections' likelihood."""

    def add(birth: Index, state: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        (top, mass), log_weight = state, log_born_so(scene, birth, after, span, mode)
        share = jnp.exp(-jnp.abs(log_weight - top))
        return jnp.maximum(top, log_weight), jnp.where(log_weight > top, mass * share + 1, mass + share)

    nothing = jnp.array(-jnp.inf, after.dtype), jnp.zeros((), after.dtype)
    top, mass = lax.fori_loop(scene.births.first[first], scene.births.first[first + 1], add, nothing)
    return scene.log_birth[first] + top + jnp.log(mass)


def prefix_to(scene: Scene, cache: Cache, head: Index, cut: Flag) -> Prefix:
    """A detection with all before it, unless `cut`."""
    first, sums = jnp.where(cut, head, cache.first[head]), cache.log_faint
    return Prefix(
        first=first,
        last=jnp.int32(head),
        packed=jnp.where(cut, fresh(scene, head), cache.head[head]),
        log_head=jnp.where(cut, 0.0, cache.log_head[head]),
        log_faint=0.0 if sums is None else sums[first] - sums[head] + scene.steps.timing.log_faint(head),
    )


def log_joined(scene: Scene, cache: Cache, prefix: Prefix, tail: Index) -> Scalar:
    """The log weight of a track of two or more detections: the prefix, and then `tail` with all after it."""
    at = jnp.where(tail == NONE, prefix.last, tail)
    span = Span(last=cache.last[at], log_faint=0.0 if cache.log_faint is None else cache.log_faint[at])
    rest = Rest(first=tail, packed=cache.tail[at], log_tail=cache.log_tail[at], span=span)
    return log_closed(scene, cache.mode, prefix, rest, _log_born)


def weigh_piece(scene: Scene, cache: Cache, piece: Piece) -> Scalar:
    """The piece's log local hypothesis weight, in a time that on the fast path does not depend on its length."""
    first = jnp.where(piece.cut, piece.head, cache.first[piece.head])
    last, ends = jnp.where(piece.middle == NONE, piece.head, piece.middle), piece.tail == NONE

    def of_track() -> Scalar:
        if scene.steps.filtering is not None:
            return log_refiltered(scene, cache, piece)
        prefix = prefix_to(scene, cache, piece.head, piece.cut)
        prefix = branch(piece.middle == NONE, lambda: prefix, lambda: grown(scene, cache.mode, prefix, piece.middle))
        return log_joined(scene, cache, prefix, piece.tail)

    reachable = ends | (scene.scan[piece.tail] <= scene.layout.reach[scene.scan[last]])
    lone = ends & (last == first)
    return branch(reachable & ~lone, of_track, lambda: jnp.where(lone, scene.log_lone[first], -jnp.inf))


_Forward = tuple[Index, Index, Index, PackedHead, Scalar, Cache]
_Backward = tuple[Index, Packed, Scalar, Cache]


def _put_link(links: Int[Array, " detection"], at: Index, other: Index, wanted: Flag) -> Int[Array, " detection"]:
    """The padding takes the writes that are not wanted, but stays NONE."""
    return put(links, at, jnp.where(wanted, other, NONE), wanted)


def _refilter(scene: Scene, cache: Cache, first: Index, wanted: Flag) -> Cache:
    """Rewrite all that is known of the block that starts here, from `cache.next` alone."""
    zero, general = jnp.zeros_like(cache.log_weight), scene.steps.filtering is not None
    opening: Any = general and opening_of(scene, first, cache.next.__getitem__, wanted & (cache.next[first] != NONE))

    def forward(active: Flag, state: _Forward) -> _Forward:
        detection, before, rank, head, log_head, cache = state
        cache = cache._replace(
            previous=_put_link(cache.previous, detection, before, active),
            first=put(cache.first, detection, first, active),
            rank=put(cache.rank, detection, rank, active),
            head=put(cache.head, detection, head, active),
            log_head=put(cache.log_head, detection, log_head, active),
        )
        following = jnp.where(active, cache.next[detection], NONE)
        if general:
            _, head, log_head = head_after(scene, opening, Run(detection, head, log_head), rank + 1, following)
        else:
            head, log_factor = extend(scene, cache.mode, head, first, detection, following)
            log_head += log_factor
        return following, jnp.where(active, detection, before), rank + 1, head, log_head, cache

    head = opening.state[0] if general else fresh(scene, first)
    start: _Forward = jnp.where(wanted, first, NONE), jnp.int32(NONE), jnp.int32(0), head, zero, cache
    _, last, _, _, _, cache = while_active(lambda state: state[0] != NONE, forward, start)

    def backward(active: Flag, state: _Backward) -> _Backward:
        detection, tail, log_tail, cache = state
        following, earlier = cache.next[detection], jnp.where(active, cache.previous[detection], NONE)
        if general:
            return earlier, tail, log_tail, cache._replace(last=put(cache.last, detection, last, active))
        modes = mode_at(cache.mode, detection), mode_at(cache.mode, following)
        after, log_after = tail_after(scene, detection, following, tail, *modes)
        tail, log_own = tail_from(scene, detection, after)
        log_tail = log_tail + log_after + log_own
        if cache.log_faint is not None:
            faint = scene.steps.timing.log_faint(detection) + fetch(cache.log_faint, following) * (following != NONE)
            cache = cache._replace(log_faint=put(cache.log_faint, detection, faint, active))
        cache = cache._replace(
            last=put(cache.last, detection, last, active),
            tail=put(cache.tail, detection, tail, active),
            log_tail=put(cache.log_tail, detection, log_tail, active),
        )
        return earlier, tail, log_tail, cache

    end: _Backward = last, jnp.zeros(cache.tail.shape[1:], zero.dtype), zero, cache
    cache = while_active(lambda state: state[0] != NONE, backward, end)[3]
    if general:
        log_track = jnp.maximum(fetch(cache.log_head, last) + scene.steps.timing.log_end(last), RULED_OUT)
        log_block: Scalar = jnp.where(last == first, scene.log_lone[first], log_track)
    else:
        log_block = weigh_piece(
            scene, cache, Piece(last, cut=jnp.bool(False), middle=jnp.int32(NONE), tail=jnp.int32(NONE))
        )
    return cache._replace(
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
    detection, zeros = jnp.arange(len(scene.row), dtype=jnp.int32), jnp.zeros_like(scene.log_lone)
    tail: Packed = jnp.zeros((len(detection), *scene.births.state.shape[1:]), zeros.dtype)
    head = tail
    log_own: Array = zeros
    if scene.steps.filtering is None:
        head, (tail, log_own) = fresh(scene, detection), tail_from(scene, detection, tail)
    lone = (association.previous == NONE) & (association.next == NONE) & (scene.row != NONE)
    return Cache(
        previous=association.previous,
        next=association.next,
        mode=association.mode,
        first=detection,
        last=detection,
        rank=jnp.zeros_like(detection),
        head=head,
        log_head=zeros,
        tail=tail,
        log_tail=log_own + scene.steps.timing.log_end(detection),
        log_faint=zeros + scene.steps.timing.log_faint(detection) if scene.steps.timing.has_faint_ghosts else None,
        log_block=scene.log_lone,
        blocks=list_blocks(scene, association),
        log_weight=jnp.where(lone, scene.log_lone, 0.0).sum(),
    )


def filter_all(scene: Scene, cache: Cache) -> Cache:
    tracks = cache.blocks.tracks
    return for_range(0, tracks.size, lambda i, active, cache: _refilter(scene, cache, tracks.items[i], active), cache)
