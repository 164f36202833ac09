"""The sweep's one move: at a scan, two tracks exchange their detections, their tails, or both.

Any part of the second track may be empty, so this is also how a detection is added or dropped, how tracks merge
and split, and how they begin and end. The four outcomes are drawn in proportion to their posterior weight times
the probability of the same pair being picked from each, which is a Gibbs step given the pair. The heads' modes
are summed over, and then drawn afresh, so a rare mode is no barrier to a link that needs it.
"""

from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int, Real

from jtpmbm._arrays.draws import pick
from jtpmbm._arrays.loops import computed_once, put
from jtpmbm._arrays.numerics import total
from jtpmbm._arrays.types import (
    Array,
    Flag,
    Floats,
    Index,
    Indices,
    Ints,
    Scalar,
)
from jtpmbm._gaussian.messages import join, predict, unpack
from jtpmbm._hypotheses.association import Association
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._hypotheses.weights import Span, tail_at

_ANY_MODE = 0.1
_Writes: TypeAlias = list[tuple[Index, Index]]

Modes: TypeAlias = tuple[Int[Array, "2"], Int[Array, "2"]]
"""Those of a pair's heads, and those of its detections."""


class Pair(NamedTuple):
    """Two tracks cut at one scan. Each field names two detections, which may be NONE."""

    head: Int[Array, "2"]  # the last before the scan
    detection: Int[Array, "2"]
    tail: Int[Array, "2"]  # the first after the scan


class GhostTerms(NamedTuple):
    """What it takes to weigh a pair where there are ghosts."""

    head: Bool[Array, "2"]  # whether it is a ghost's
    birth: Bool[Array, "2"]  # whether the detection would be, if it had no head
    tail: Span


class ModeTerms(NamedTuple):
    """What it takes to weigh a pair where there are modes."""

    arrived: Ints  # the one in which the head got to its last detection
    born: Ints  # the one in which the detection would be born
    detection: Ints  # the one in which it goes on, or would
    log_idle: Floats  # the probability of drawing that for a detection that does not go on
    tail: Ints  # the one in which the tail goes on, or NONE


def pair_modes(
    scene: Scene,
    pair: Pair,
    mode: Int[Array, " detection"],
    arrived: Int[Array, "2"],
    born: Int[Array, "2"],
    chances: Float[Array, "2"],
) -> ModeTerms:
    """A detection without a tail has no mode, and gets one that either head is likely to take, in every outcome."""
    likely = jnp.exp(scene.steps.log_next_modes(arrived)) * (pair.head != NONE)[:, None]
    likely = likely[0] + likely[1] + _ANY_MODE
    drawn = jnp.stack([pick(chance, list(likely)) for chance in chances])
    detection_mode = jnp.where((pair.detection != NONE) & (pair.tail != NONE), mode[pair.detection], drawn)
    log_idle = jnp.log(likely[detection_mode] / total(likely))
    return ModeTerms(arrived=arrived, born=born, detection=detection_mode, log_idle=log_idle, tail=mode[pair.tail])


class Messages(NamedTuple):
    """What is known of a pair's parts."""

    head: Float[Array, "2 entry block"]  # the filtered state at its last detection
    log_end: Float[Array, "2"]  # of the head having no more detections
    birth: Float[Array, "2 entry block"]  # the state if the detection has no head
    tail: Float[Array, "2 entry block"]
    log_unjoined: Float[Array, "2"]  # of the tail being a track of its own
    ghosts: GhostTerms | None
    modes: ModeTerms | None


def log_factors(
    scene: Scene, scan: Index, pair: Pair, messages: Messages, open_ended: Flag
) -> Float[Array, "2 2 2 ..."]:
    """Return the log weight of each track that the parts can form, as (head, detection, tail).

    Where there are modes, one more axis is the head's. Factors that belong to one head or one
    tail are left out, since every outcome has each of those once.
    If `open_ended`, a track whose last detection is at this scan pays nothing for ending.
    """
    steps, timing, rank = scene.steps, scene.steps.timing, 3 if messages.modes is None else 4

    def along(leaf: Array, axis: int) -> Array:
        return leaf.reshape(*(len(leaf) if i == axis else 1 for i in range(rank)), *leaf.shape[1:])

    head, detection, tail = (along(part, axis) for axis, part in enumerate(pair))
    has_head, detected, has_tail = head != NONE, detection != NONE, tail != NONE
    before: Indices = 0
    after: Indices = 0
    if messages.modes is not None:
        modes = ModeTerms(*map(along, messages.modes, (0, 1, 1, 1, 2)))
        before = along(jnp.arange(steps.modes, dtype=jnp.int32), 3)
        after = jnp.where(detected, modes.detection, before)
    step, onward = steps.through(scan, head, detection, tail, before, after)
    predicted = computed_once(predict(unpack(along(messages.head, 0)), step), scan)

    updated, log_likelihood = steps.update(predicted, detection)
    state = jax.tree.map(
        lambda born, missed, seen: jnp.where(has_head[..., None], jnp.where(detected[..., None], seen, missed), born),
        unpack(along(messages.birth, 1)),
        predicted,
        updated,
    )
    future = computed_once(tail_at(scene, tail, along(messages.tail, 2)), scan)
    state, step = computed_once((state, onward), scan)
    log_join = computed_once(join(computed_once(predict(state, step), scan), future), scan)

    log_arrival = jnp.where(has_head, steps.log_link(head, detection) + log_likelihood, scene.log_birth[detection])
    log_onward = steps.log_link(jnp.where(detected, detection, head), tail) + log_join
    log_end = timing.log_end(detection)
    if messages.ghosts is not None:
        of_head, at_birth = along(messages.ghosts.head, 0), along(messages.ghosts.birth, 1)
        last, later = (along(jnp.broadcast_to(part, (2,)), 2) for part in messages.ghosts.tail)
        ghost, start = jnp.where(has_head, of_head, at_birth), jnp.where(has_head, head, detection)
        log_onward += timing.log_ghostly(ghost, start, last, timing.log_faint(detection) + later)
        log_end += timing.log_ghostly(ghost, start, detection, timing.log_faint(detection))
    log_end = jnp.where(open_ended, 0.0, log_end)
    with_detection = jnp.where(
        has_tail, log_arrival + log_onward, jnp.where(has_head, log_arrival + log_end, scene.log_lone[detection])
    )
    without = jnp.where(
        has_head,
        jnp.where(has_tail, log_onward, along(messages.log_end, 0)),
        jnp.where(has_tail, along(messages.log_unjoined, 2), 0.0),
    )
    log_factor = jnp.where(detected, with_detection, without)
    if messages.modes is None:
        return log_factor
    # An object keeps the mode of its birth until its first detection, and keeps any mode through a miss.
    log_factor += jnp.where(
        has_head, steps.log_switch(modes.arrived, before), jnp.where(before == modes.born, 0, -jnp.inf)
    )
    log_factor += jnp.where(detected, jnp.where(has_tail, steps.log_switch(before, after), modes.log_idle), 0.0)
    return log_factor + jnp.where(has_tail & (has_head | detected), steps.log_switch(after, modes.tail), 0.0)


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
    return pick(chance, list((jnp.exp(log_weight - top) * picked).ravel()))


def new_links(pair: Pair, outcome: Index, modes: Modes) -> tuple[_Writes, _Writes, _Writes]:
    """What an outcome writes, as (where, what), into `previous`, `next` and `mode`."""
    previous: _Writes = []
    following: _Writes = []
    mode: _Writes = []
    for track in (0, 1):
        holder = track ^ (outcome >> 1)
        head, detection, tail = pair.head[track], pair.detection[holder], pair.tail[track ^ (outcome & 1)]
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
