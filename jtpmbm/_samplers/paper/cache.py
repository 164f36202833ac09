"""A head and a tail for every detection, so that pricing a move takes no filtering, and only accepting does."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jtpmbm._arrays.loops import fetch, for_range, put, while_active
from jtpmbm._arrays.types import (
    Array,
    Flag,
    Flags,
    Index,
    Indices,
    Packed,
    Scalar,
)
from jtpmbm._gaussian import heads
from jtpmbm._gaussian.heads import Head
from jtpmbm._gaussian.messages import pack
from jtpmbm._hypotheses.association import Association, mode_at
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._hypotheses.weights import Extent, log_born_so, tail_after, tail_at, tail_from
from jtpmbm._samplers.paper.blocks import Blocks, list_blocks

_PackedHead = Float[Array, "head_entry block"]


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
        return Change._make(jnp.concatenate([own, jnp.full(size - len(own), NONE, jnp.int32)]) for own, size in sizes)


def _fresh(scene: Scene, detection: Indices) -> Float[Array, "... head_entry block"]:
    return heads.pack_head(heads.start(scene.steps.centre(detection)))


def head_at(scene: Scene, cache: Cache, detection: Index) -> Head:
    return heads.unpack_head(cache.head[detection], scene.steps.centre(cache.first[detection]))


def _onward(
    scene: Scene, cache: Cache, packed: _PackedHead, first: Index, last: Index, following: Index
) -> tuple[Head, Scalar]:
    """The head from `first` to `last`, moved on to `following`, and the log of the link's other factors."""
    steps, own = scene.steps, mode_at(cache.mode, last)
    head = heads.advance(heads.unpack_head(packed, steps.centre(first)), steps.between(last, following, own))
    return head, steps.log_link(last, following) + steps.log_switch(own, mode_at(cache.mode, following))


def _extend(
    scene: Scene, cache: Cache, packed: _PackedHead, first: Index, last: Index, detection: Index
) -> tuple[_PackedHead, Scalar]:
    head, log_link = _onward(scene, cache, packed, first, last, detection)
    head, log_factor = heads.observe(head, *scene.steps.measurement(detection))
    return heads.pack_head(head), log_factor + log_link


def _log_born(scene: Scene, first: Index, after: Packed, extent: Extent, mode: Index) -> Scalar:
    """Summed over the birth hypotheses, for the likelihood `after` of the later detections."""

    def add(birth: Index, state: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        (top, mass), log_weight = state, log_born_so(scene, birth, after, extent, mode)
        share = jnp.exp(-jnp.abs(log_weight - top))
        return jnp.maximum(top, log_weight), jnp.where(log_weight > top, mass * share + 1, mass + share)

    nothing = jnp.array(-jnp.inf, after.dtype), jnp.zeros((), after.dtype)
    top, mass = lax.fori_loop(scene.births.first[first], scene.births.first[first + 1], add, nothing)
    return scene.log_birth[first] + top + jnp.log(mass)


class Stem(NamedTuple):
    """The beginning of a block to be."""

    first: Index
    last: Index
    packed: _PackedHead
    log_head: Scalar
    log_faint: Scalar


def stem_to(scene: Scene, cache: Cache, head: Index, cut: Flag) -> Stem:
    """A detection with all before it, unless `cut`."""
    first, sums = jnp.where(cut, head, cache.first[head]), cache.log_faint
    return Stem(
        first=first,
        last=jnp.int32(head),
        packed=jnp.where(cut, _fresh(scene, head), cache.head[head]),
        log_head=jnp.where(cut, 0.0, cache.log_head[head]),
        log_faint=0.0 if sums is None else sums[first] - sums[head] + scene.steps.timing.log_faint(head),
    )


def grown(scene: Scene, cache: Cache, stem: Stem, detection: Index) -> Stem:
    packed, log_factor = _extend(scene, cache, stem.packed, stem.first, stem.last, detection)
    log_faint = stem.log_faint + scene.steps.timing.log_faint(detection)
    return stem._replace(
        last=jnp.int32(detection), packed=packed, log_head=stem.log_head + log_factor, log_faint=log_faint
    )


def log_joined(scene: Scene, cache: Cache, stem: Stem, tail: Index) -> Scalar:
    """The log weight of a track of two or more detections: the stem, and then `tail` with all after it."""
    ends = tail == NONE
    tail = jnp.where(ends, stem.last, tail)
    head, log_link = _onward(scene, cache, stem.packed, stem.first, stem.last, tail)
    after, log_join = heads.close(head, tail_at(scene, tail, jnp.where(ends, 0.0, cache.tail[tail])))
    log_rest = jnp.where(ends, scene.steps.timing.log_end(stem.last), log_link + cache.log_tail[tail])
    log_faint = stem.log_faint + (0.0 if cache.log_faint is None else jnp.where(ends, 0.0, cache.log_faint[tail]))
    extent = Extent(last=jnp.where(ends, stem.last, cache.last[tail]), log_faint=log_faint)
    log_born = _log_born(scene, stem.first, pack(after), extent, mode_at(cache.mode, stem.first))
    return stem.log_head + log_join + log_rest + log_born


def price(scene: Scene, cache: Cache, piece: Piece) -> Scalar:
    """The piece's log local hypothesis weight, in a time that does not depend on its length."""
    first = jnp.where(piece.cut, piece.head, cache.first[piece.head])
    last, ends = jnp.where(piece.middle == NONE, piece.head, piece.middle), piece.tail == NONE

    def of_track() -> Scalar:
        stem = stem_to(scene, cache, piece.head, piece.cut)
        stem = lax.cond(piece.middle == NONE, lambda: stem, lambda: grown(scene, cache, stem, piece.middle))
        return log_joined(scene, cache, stem, piece.tail)

    reachable = ends | (scene.scan[piece.tail] <= scene.layout.reach[scene.scan[last]])
    lone = ends & (last == first)
    return lax.cond(reachable & ~lone, of_track, lambda: jnp.where(lone, scene.log_lone[first], -jnp.inf))


_Forward = tuple[Index, Index, Index, _PackedHead, Scalar, Cache]
_Backward = tuple[Index, Packed, Scalar, Cache]


def _put_link(links: Int[Array, " detection"], at: Index, other: Index, wanted: Flag) -> Int[Array, " detection"]:
    """The padding takes the writes that are not wanted, but stays NONE."""
    return put(links, at, jnp.where(wanted, other, NONE), wanted)


def _refilter(scene: Scene, cache: Cache, first: Index, wanted: Flag) -> Cache:
    """Rewrite all that is known of the block that starts here, from `cache.next` alone."""
    zero = jnp.zeros_like(cache.log_weight)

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
        head, log_factor = _extend(scene, cache, head, first, detection, following)
        return following, jnp.where(active, detection, before), rank + 1, head, log_head + log_factor, cache

    start: _Forward = jnp.where(wanted, first, NONE), jnp.int32(NONE), jnp.int32(0), _fresh(scene, first), zero, cache
    _, last, _, _, _, cache = while_active(lambda state: state[0] != NONE, forward, start)

    def backward(active: Flag, state: _Backward) -> _Backward:
        detection, tail, log_tail, cache = state
        following = cache.next[detection]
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
        return jnp.where(active, cache.previous[detection], NONE), tail, log_tail, cache

    end: _Backward = last, jnp.zeros(cache.tail.shape[1:], zero.dtype), zero, cache
    cache = while_active(lambda state: state[0] != NONE, backward, end)[3]
    log_block = price(scene, cache, Piece(head=last, cut=jnp.bool(False), middle=jnp.int32(NONE), tail=jnp.int32(NONE)))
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
    own, zeros = jnp.arange(len(scene.row), dtype=jnp.int32), jnp.zeros_like(scene.log_lone)
    tail, log_own = tail_from(scene, own, jnp.zeros((len(own), *scene.births.state.shape[1:]), zeros.dtype))
    lone = (association.previous == NONE) & (association.next == NONE) & (scene.row != NONE)
    return Cache(
        previous=association.previous,
        next=association.next,
        mode=association.mode,
        first=own,
        last=own,
        rank=jnp.zeros_like(own),
        head=_fresh(scene, own),
        log_head=zeros,
        tail=tail,
        log_tail=log_own + scene.steps.timing.log_end(own),
        log_faint=zeros + scene.steps.timing.log_faint(own) if scene.steps.timing.has_faint_ghosts else None,
        log_block=scene.log_lone,
        blocks=list_blocks(scene, association),
        log_weight=jnp.where(lone, scene.log_lone, 0.0).sum(),
    )


def filter_all(scene: Scene, cache: Cache) -> Cache:
    tracks = cache.blocks.tracks
    return for_range(0, tracks.size, lambda i, active, cache: _refilter(scene, cache, tracks.items[i], active), cache)
