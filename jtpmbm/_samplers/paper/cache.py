"""A head and a tail for every detection, so that pricing a move takes no filtering, and only accepting does."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jtpmbm._arrays.loops import fetch, for_range, put, while_active
from jtpmbm._arrays.numerics import Array
from jtpmbm._gaussian import heads
from jtpmbm._gaussian.heads import Head
from jtpmbm._gaussian.messages import Linear, pack
from jtpmbm._hypotheses.association import Association, mode_at
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._hypotheses.weights import log_way, tail_after, tail_at, tail_from
from jtpmbm._samplers.paper.blocks import Blocks, list_blocks


class Cache(NamedTuple):
    """Each array has an entry for each detection."""

    previous: Array
    next: Array
    mode: Array | None  # of every detection, which no move here changes; only where there are modes
    first: Array  # of its block
    last: Array
    rank: Array  # in its block, from 0
    head: Array  # packed, up to and with the detection
    log_head: Array
    tail: Array  # packed, from and with the detection
    log_tail: Array
    log_block: Array  # at a block's first detection
    blocks: Blocks
    log_weight: Array  # ()


class Piece(NamedTuple):
    """A block to be: a detection with all before it unless `cut`, then `middle`, then `tail` with all after it."""

    head: Array
    cut: Array
    middle: Array
    tail: Array


class Change(NamedTuple):
    """New successors for some detections. Unused entries are NONE."""

    source: Array  # (3,)
    target: Array  # (3,)
    removed: Array  # (2,) the first detections of the blocks that it undoes
    added: Array  # (2,) and of those that it forms


def _centre(scene: Scene, detection: Array) -> Array:
    return scene.steps.lifted(scene.steps.measured(detection))


def _fresh(scene: Scene, detection: Array) -> Array:
    return heads.pack_head(heads.start(_centre(scene, detection)))


def head_at(scene: Scene, cache: Cache, detection: Array) -> Head:
    return heads.unpack_head(cache.head[detection], _centre(scene, cache.first[detection]))


def _onward(scene: Scene, mode: Array | None, last: Array, following: Array) -> tuple[Linear, Array]:
    """The transition of a link, and the log of its other factors."""
    steps, start, end, own = scene.steps, scene.scan[last], scene.scan[following], mode_at(mode, last)
    log_factor = steps.log_link(start, end) + steps.log_switch(own, mode_at(mode, following))
    return steps.transition(start, end, own), log_factor


def _extend(
    scene: Scene, mode: Array | None, packed: Array, first: Array, last: Array, detection: Array
) -> tuple[Array, Array]:
    steps, (step, log_link) = scene.steps, _onward(scene, mode, last, detection)
    head = heads.advance(heads.unpack_head(packed, _centre(scene, first)), step)
    head, log_factor = heads.observe(head, steps.sensor, steps.measured(detection))
    return heads.pack_head(head), log_factor + log_link


def _log_born(scene: Scene, first: Array, after: Array, last: Array, mode: Array) -> Array:
    """Summed over the ways of being born, for the likelihood `after` of the later detections, up to scan `last`."""

    def add(way: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        log_weight = log_way(scene, way, after, last, mode)
        share = jnp.exp(-abs(log_weight - state[0]))
        return jnp.maximum(state[0], log_weight), jnp.where(
            log_weight > state[0], state[1] * share + 1, state[1] + share
        )

    nothing = jnp.array(-jnp.inf, after.dtype), jnp.zeros((), after.dtype)
    top, mass = lax.fori_loop(scene.births.first[first], scene.births.first[first + 1], add, nothing)
    return scene.log_birth[first] + top + jnp.log(mass)


def price(scene: Scene, cache: Cache, piece: Piece) -> Array:
    """The piece's log weight, in a time that does not depend on its length."""
    first = jnp.where(piece.cut, piece.head, cache.first[piece.head])
    last, ends = jnp.where(piece.middle == NONE, piece.head, piece.middle), piece.tail == NONE

    def of_track() -> Array:
        packed = jnp.where(piece.cut, _fresh(scene, piece.head), cache.head[piece.head])
        packed, log_middle = lax.cond(
            piece.middle == NONE,
            lambda: (packed, jnp.zeros_like(cache.log_weight)),
            lambda: _extend(scene, cache.mode, packed, first, piece.head, piece.middle),
        )
        tail = jnp.where(ends, last, piece.tail)
        step, log_link = _onward(scene, cache.mode, last, tail)
        head = heads.advance(heads.unpack_head(packed, _centre(scene, first)), step)
        after, log_join = heads.close(head, tail_at(scene, tail, jnp.where(ends, 0.0, cache.tail[tail])))
        log_rest = jnp.where(ends, scene.steps.log_end[scene.scan[last]], log_link + cache.log_tail[tail])
        log_head = jnp.where(piece.cut, 0.0, cache.log_head[piece.head])
        end = scene.scan[jnp.where(ends, last, cache.last[tail])]
        log_born = _log_born(scene, first, pack(after), end, mode_at(cache.mode, first))
        return log_head + log_middle + log_join + log_rest + log_born

    reachable = ends | (scene.scan[piece.tail] - scene.scan[last] <= scene.layout.longest_gap)
    lone = ends & (last == first)
    return lax.cond(reachable & ~lone, of_track, lambda: jnp.where(lone, scene.log_lone[first], -jnp.inf))


def _refilter(scene: Scene, cache: Cache, first: Array, wanted: Array) -> Cache:
    """Rewrite all that is known of the block that starts here, from `cache.next` alone."""
    zero = jnp.zeros_like(cache.log_weight)

    def forward(active: Array, state: tuple[Array, Array, Array, Array, Array, Cache]) -> tuple[Array, ...]:
        detection, before, rank, head, log_head, cache = state
        cache = cache._replace(
            previous=put(cache.previous, detection, before, active),
            first=put(cache.first, detection, first, active),
            rank=put(cache.rank, detection, rank, active),
            head=put(cache.head, detection, head, active),
            log_head=put(cache.log_head, detection, log_head, active),
        )
        following = jnp.where(active, cache.next[detection], NONE)
        head, log_factor = _extend(scene, cache.mode, head, first, detection, following)
        return following, jnp.where(active, detection, before), rank + 1, head, log_head + log_factor, cache

    start = jnp.where(wanted, first, NONE), jnp.int32(NONE), jnp.int32(0), _fresh(scene, first), zero, cache
    _, last, _, _, _, cache = while_active(lambda state: state[0] != NONE, forward, start)

    def backward(active: Array, state: tuple[Array, Array, Array, Cache]) -> tuple[Array, ...]:
        detection, tail, log_tail, cache = state
        following = cache.next[detection]
        modes = mode_at(cache.mode, detection), mode_at(cache.mode, following)
        after, log_after = tail_after(scene, detection, following, tail, *modes)
        tail, log_own = tail_from(scene, detection, after)
        log_tail = log_tail + log_after + log_own
        cache = cache._replace(
            last=put(cache.last, detection, last, active),
            tail=put(cache.tail, detection, tail, active),
            log_tail=put(cache.log_tail, detection, log_tail, active),
        )
        return jnp.where(active, cache.previous[detection], NONE), tail, log_tail, cache

    cache = while_active(
        lambda state: state[0] != NONE, backward, (last, jnp.zeros(cache.tail.shape[1:], zero.dtype), zero, cache)
    )[3]
    log_block = price(scene, cache, Piece(last, jnp.bool(False), jnp.int32(NONE), jnp.int32(NONE)))
    return cache._replace(
        log_block=put(cache.log_block, first, log_block, wanted),
        log_weight=cache.log_weight + jnp.where(wanted, log_block, 0.0),
    )


def apply(scene: Scene, cache: Cache, change: Change, wanted: Array) -> Cache:
    def exchange_block(i: Array, active: Array, cache: Cache) -> Cache:
        first = jnp.concatenate([change.removed, change.added])[i]
        adding, removing = (active & (first != NONE) & side for side in (i >= 2, i < 2))
        cache = _refilter(scene, cache, first, adding)
        return cache._replace(
            blocks=cache.blocks.changed(scene, first, fetch(cache.last, first), adding, removing),
            log_weight=cache.log_weight - jnp.where(removing, fetch(cache.log_block, first), 0.0),
        )

    def relink(i: Array, active: Array, following: Array) -> Array:
        return put(following, change.source[i], change.target[i], active & (change.source[i] != NONE))

    cache = cache._replace(next=for_range(0, 3 * wanted, relink, cache.next))
    return for_range(0, 4 * wanted, exchange_block, cache)


def reverse(cache: Cache, change: Change) -> Change:
    """The change that undoes this one, which must not have been applied yet."""
    return Change(change.source, cache.next[change.source], change.added, change.removed)


def unfiltered(scene: Scene, association: Association) -> Cache:
    """The cache with only the lone detections filled in. `filter_all` completes it."""
    own, zeros = jnp.arange(len(scene.row), dtype=jnp.int32), jnp.zeros_like(scene.log_lone)
    tail, log_own = tail_from(scene, own, jnp.zeros((len(own), *scene.births.state.shape[1:]), zeros.dtype))
    lone = (association.previous == NONE) & (association.next == NONE) & (scene.row != NONE)
    messages = _fresh(scene, own), zeros, tail, log_own + scene.steps.log_end[scene.scan], scene.log_lone
    return Cache(
        *association,
        association.mode,
        own,
        own,
        0 * own,
        *messages,
        list_blocks(scene, association),
        jnp.where(lone, scene.log_lone, 0.0).sum(),
    )


def filter_all(scene: Scene, cache: Cache) -> Cache:
    tracks = cache.blocks.tracks
    return for_range(0, tracks.size, lambda i, active, cache: _refilter(scene, cache, tracks.items[i], active), cache)


def association_of(links: Association, mode: Array | None) -> Association:
    """With the padding, which took the writes that were not wanted, made clean again."""
    return Association(links.previous.at[NONE].set(NONE), links.next.at[NONE].set(NONE), mode)
