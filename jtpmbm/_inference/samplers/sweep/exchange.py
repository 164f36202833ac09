"""The sweep's one move: at a scan, two tracks exchange their detections, their tails, or both.

Any part of the second track may be empty, so this is also how a detection is added or dropped, how tracks merge
and split, and how they begin and end. The four outcomes are drawn in proportion to their posterior weight times
the probability of the same pair being picked from each, which is a Gibbs step given the pair. The heads' modes
are summed over, and then drawn afresh, so a rare mode is no barrier to a link that needs it.
"""

from functools import partial, reduce
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int, Real

from jtpmbm._base.arrays.draws import pick
from jtpmbm._base.arrays.loops import computed_once, put, select_rows
from jtpmbm._base.arrays.numerics import total
from jtpmbm._base.arrays.types import (
    Array,
    Flag,
    Index,
    Scalar,
)
from jtpmbm._posterior.association import Association
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.tracks import Head, Tail, extend, join

_ANY_MODE = 0.1
_Writes: TypeAlias = list[tuple[Index, Index]]

Modes: TypeAlias = tuple[Int[Array, "2"], Int[Array, "2"]]
"""Those of a pair's heads, and those of its detections."""


class Pair(NamedTuple):
    """Two tracks cut at one scan. Each field names two detections, which may be NONE."""

    head: Int[Array, "2"]  # the last before the scan
    detection: Int[Array, "2"]
    tail: Int[Array, "2"]  # the first after the scan


class OnwardModes(NamedTuple):
    """The modes in which a pair's detections go on, or would."""

    mode: Int[Array, "2"]
    log_idle: Float[Array, "2"]  # the probability of drawing that for a detection that does not go on


def onward_modes(
    scene: Scene, pair: Pair, mode: Int[Array, " detection"], heads: Head, chances: Float[Array, "2"]
) -> OnwardModes:
    """A detection without a tail has no mode, and gets one that either head is likely to take, in every outcome."""
    likely = jnp.exp(scene.steps.log_next_modes(heads.mode)) * (pair.head != NONE)[:, None]
    likely = likely[0] + likely[1] + _ANY_MODE
    drawn = jnp.stack([pick(chance, list(likely)) for chance in chances])
    onward = jnp.where((pair.detection != NONE) & (pair.tail != NONE), mode[pair.detection], drawn)
    return OnwardModes(onward, log_idle=jnp.log(likely[onward] / total(likely)))


class Parts(NamedTuple):
    """The messages of a pair's parts. Each field has two."""

    head: Head
    is_lone: Bool[Array, "2"]  # whether the head has only one detection
    newborn: Head  # of the detection, should it have no head
    tail: Tail
    log_unjoined: Float[Array, "2"]  # of the tail being a track of its own
    onward: OnwardModes | None


def log_weights_of(scene: Scene, scan: Index, parts: Parts, open_ended: Flag) -> Float[Array, "2 2 2 ..."]:
    """Return the log weight of each track that the parts can form, as (head, detection, tail).

    Where there are modes, one more axis is that of the head's link. The factors along the heads and the tails are left
    out, since every outcome has each of those once. If `open_ended`, a track need not end yet.
    """
    rank = 3 if parts.onward is None else 4
    once = partial(computed_once, index=scan)

    def along(axis: int, tree: Any) -> Any:
        leading = [-1 if i == axis else 1 for i in range(rank)]
        return jax.tree.map(lambda leaf: leaf.reshape(*leading, *leaf.shape[1:]), tree)

    head, is_lone = along(0, (parts.head, parts.is_lone))
    newborn, onward = along(1, (parts.newborn, parts.onward))
    tail, log_unjoined = along(2, (parts.tail, parts.log_unjoined))
    detection = newborn.detection
    has_head, detected, has_tail = (part.detection != NONE for part in (head, newborn, tail))
    before = 0 if onward is None else along(3, jnp.arange(scene.steps.modes, dtype=jnp.int32))
    after = 0 if onward is None else jnp.where(detected, onward.mode, before)

    extended, log_step = extend(scene, head, detection, before, once)
    middle = once(select_rows(detected, select_rows(has_head, extended, newborn), head))
    log_arrival = jnp.where(has_head, log_step, scene.log_birth[detection])
    log_track = jnp.where(detected, log_arrival, 0.0) + join(scene, middle, tail, after, once)
    log_track += jnp.where(open_ended, scene.steps.timing.log_reprieve(middle.detection, scan), 0.0)

    log_lone_head = scene.log_lone[head.detection] - scene.log_birth[head.detection]
    with_head = jnp.where(is_lone & ~detected & ~has_tail, log_lone_head, log_track)
    from_detection = jnp.where(has_tail, log_track, scene.log_lone[detection])
    from_tail = jnp.where(has_tail, log_unjoined, 0.0)
    log_weight = jnp.where(has_head, with_head, jnp.where(detected, from_detection, from_tail))
    if onward is None:
        return log_weight
    counts = (has_head & (detected | has_tail)) | (before == 0)  # a head without a link counts once
    return jnp.where(counts, log_weight + jnp.where(detected & ~has_tail, onward.log_idle, 0.0), -jnp.inf)


def summed_over_modes(
    log_factor: Float[Array, "2 2 2 mode"],
) -> tuple[Float[Array, "2 2 2"], Float[Array, "2 2 2 mode"]]:
    """The log factors without their axis of modes, and weights in proportion to them."""
    top = reduce(jnp.maximum, jnp.unstack(log_factor, axis=-1))
    weight = jnp.exp(log_factor - jnp.where(top > -jnp.inf, top, 0.0)[..., None])
    return top + jnp.log(total(weight)), weight


def draw_modes(weight: Float[Array, "2 2 2 mode"], outcome: Index, chances: Float[Array, "2"]) -> Int[Array, "2"]:
    """The mode of each head, given the outcome."""
    of_heads = [weight[track, track ^ (outcome >> 1), track ^ (outcome & 1)] for track in (0, 1)]
    return jnp.stack([pick(chance, list(weights)) for chance, weights in zip(chances, of_heads, strict=True)])


def draw_outcome(
    log_factor: Float[Array, "2 2 2"], picked: Real[Array, "2 2"], inverse_temperature: Scalar, chance: Scalar
) -> Index:
    """2 (whether the detections swap) + (whether the tails do).

    `picked[i, j]` is proportional to the chance of picking this pair when the first head has detection i and tail j.
    """
    log_weight = inverse_temperature * (log_factor[0] + log_factor[1, ::-1, ::-1])
    log_weight = jnp.where(picked > 0, log_weight, -jnp.inf)
    top = jnp.maximum(jnp.maximum(log_weight[0, 0], log_weight[0, 1]), jnp.maximum(log_weight[1, 0], log_weight[1, 1]))
    # Propose another outcome in proportion to its weight (Liu, 1996), which changes more often than a plain draw.
    now, *others = (jnp.exp(log_weight - top) * picked).ravel()
    away = sum(others)
    moving = [weight / jnp.maximum(jnp.maximum(away, now + away - weight), 1e-30) for weight in others]
    return pick(chance, [jnp.maximum(1 - sum(moving), 0), *moving])


def new_links(pair: Pair, outcome: Index, modes: Modes) -> tuple[_Writes, _Writes, _Writes]:
    """What an outcome writes, as (where, what), into `previous`, `next` and `mode`."""
    previous: _Writes = []
    following: _Writes = []
    mode: _Writes = []
    for track in (0, 1):
        holder = track ^ (outcome >> 1)
        head = pair.head[track]
        detection = pair.detection[holder]
        tail = pair.tail[track ^ (outcome & 1)]
        missed = detection == NONE
        previous += [(detection, head), (tail, jnp.where(missed, head, detection))]
        following += [(head, jnp.where(missed, tail, detection)), (detection, tail)]
        mode += [(head, jnp.where(missed & (tail == NONE), NONE, modes[0][track]))]
        mode += [(detection, jnp.where(tail == NONE, NONE, modes[1][holder]))]
    return previous, following, mode


def relink(association: Association, pair: Pair, outcome: Index, modes: Modes, wanted: Flag) -> Association:
    def written(links: Array | None, writes: _Writes) -> Any:
        return (
            None
            if links is None
            else reduce(lambda links, write: put(links, write[0], write[1], wanted), writes, links)
        )

    return Association(
        *map(written, (association.previous, association.next, association.mode), new_links(pair, outcome, modes))
    )
