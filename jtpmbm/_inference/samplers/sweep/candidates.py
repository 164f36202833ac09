"""Which detections of a scan are proposed to a head. Only the head decides, and no move at that scan changes it.

Each candidate has a proposal weight, a whole number, and a head gets visits in proportion to their sum.
So the work goes where detections compete for a track, and the chance of any proposal is known exactly.
"""

from functools import partial, reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jtpmbm._base.arrays.draws import pick, uniform
from jtpmbm._base.arrays.loops import branch, computed_once
from jtpmbm._base.arrays.numerics import total
from jtpmbm._base.arrays.types import (
    Array,
    Flag,
    Index,
    Scalar,
)
from jtpmbm._base.gaussian.messages import Gaussian, pack, squared_distance, unpack
from jtpmbm._inference.samplers.kernel import Kinds
from jtpmbm._inference.samplers.sweep import handover
from jtpmbm._inference.samplers.sweep.state import Fixed, Front
from jtpmbm._posterior.association import mode_at
from jtpmbm._posterior.choices import ALONE, END, FIRST_LINK, Choices
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.neighbours import NEIGHBOURS, leaf_at
from jtpmbm._posterior.scene import Scene

CHANCES = 5
"""How many uniform numbers `find` takes."""

WEIGHT_PER_VISIT = 128

# For a detection at the predicted position. One at three standard deviations gets a sixth of it.
_CLOSEST_WEIGHT = 256
# For all choices of an informed head together.
_INFORMED_WEIGHT = 256
# For dropping the detection that the head holds. A track that has strayed into clutter can only be unwound from its
# end, so dropping a last detection has much more.
_MISS_WEIGHT, _END_WEIGHT = 32, 384
# Weights fall with this power of the probability of the head surviving its run of misses. Looking less often
# instead would be cheaper, but chains that have lost an object would then seldom find it again.
_DECAY = 0.2
# And with this power of the density of a mode's prediction at its centre.
_FLATTENING = 0.3
# Shared by all detections of the scan. A move needs a way back, however unlikely, so without this a head could
# hardly give up a detection that is far from its prediction.
_ANYWHERE = 4
# Under own times: the squared distance up to which a bin is always looked at, and the least chance of a look.
_SURE_LOOK, _SELDOM = 30.0, 1 / 64


class Nearby(NamedTuple):
    """What a head may propose at one scan, with the weights."""

    detection: Int[Array, " neighbour"]
    weight: Int[Array, " neighbour"]
    anywhere: Index  # shared by all detections of the scan
    miss: Index  # to drop its detection, where the track goes on
    end: Index  # and where it does not
    handover: Index  # for each of the places

    def packed(self) -> Int[Array, " packed_nearby"]:
        return jnp.concatenate([self.detection, self.weight, jnp.stack(self[2:])])


PACKED = 2 * NEIGHBOURS + 4


def unpacked(entries: Int[Array, " packed_nearby"]) -> Nearby:
    return Nearby(entries[:NEIGHBOURS], entries[NEIGHBOURS : 2 * NEIGHBOURS], *entries[2 * NEIGHBOURS :])


def _blind(kinds: Kinds, detection: Int[Array, " neighbour"], weight: Int[Array, " neighbour"]) -> Nearby:
    end = jnp.int32(_END_WEIGHT * kinds.end) + 1
    return Nearby(detection, weight, jnp.int32(_ANYWHERE), jnp.int32(_MISS_WEIGHT), end, handover.each(kinds))


def _informed(fixed: Fixed, choices: Choices, head: Index, has_past: Flag, scan: Index) -> Nearby:
    """Each of the head's choices weighs as much as it is likely, among those that are left."""
    target, weight = choices.target[head, FIRST_LINK:], choices.weight[head]
    ahead = jnp.where(target == NONE, -1, fixed.scene.scan[target] - scan)
    now, later = (jnp.where(when, weight[FIRST_LINK:], 0) for when in (ahead == 0, ahead > 0))
    missing = total(later) + weight[END] + jnp.where(has_past, 0, weight[ALONE])
    scale = _INFORMED_WEIGHT * choices.pace * fixed.kinds.informed / (total(now) + missing)
    miss = jnp.int32(scale * missing) + 1
    return Nearby(target, jnp.int32(scale * now) + (ahead == 0), jnp.int32(0), miss, miss, jnp.int32(0))


def _appeal(scene: Scene, expected: Gaussian, arrived: Index) -> Float[Array, " mode"]:
    """Up to 1: a root of how likely each mode is, and of how sharp its prediction."""
    variances = sum(total(jnp.log(expected.covariance[i, i])) for i in range(len(expected.mean)))
    log_peak = scene.steps.log_next_modes(arrived) - variances / 2
    return jnp.exp(_FLATTENING * (log_peak - reduce(jnp.maximum, log_peak)))


def _worth_a_look(scene: Scene, head: Index, state: Gaussian, arrived: Index, scan: Index, chance: Scalar) -> Flag:
    """Return whether a head should search this bin.

    Under own times most bins hold only other objects. One rough prediction, in the head's last mode, tells.
    """
    layout = scene.layout
    steps = scene.steps
    low = scene.layout.first[scan]
    high = scene.layout.first[scan + 1]
    expected = steps.expected(steps.ahead(state, head, scan, arrived)(low), head)
    centre = jnp.concatenate([expected.mean[i, 0] for i in range(len(expected.mean))])
    variance = jnp.concatenate([expected.covariance[i, i] for i in range(len(expected.mean))])
    # How far it moves within the bin.
    variance += ((centre - layout.position[head]) / (scan - scene.scan[head])) ** 2
    centre, sharpness = computed_once((centre, 1 / variance), scan)
    near = layout.neighbours.nearest[leaf_at(layout.neighbours, low, high, centre)]
    distance = reduce(
        jnp.minimum, total((layout.position[jnp.where(near == NONE, low, near)] - centre) ** 2 * sharpness)
    )
    return chance < _SELDOM + _SURE_LOOK / (distance + 1e-9)


def find(fixed: Fixed, heads: Front, head: Index, has_past: Flag, scan: Index, number: Index) -> Nearby:
    """No two looks of a sweep have the same `number`."""
    scene = fixed.scene

    def blind() -> Nearby:
        chances = uniform(fixed.candidate_streams, number)
        state = unpack(heads.table.state[head])
        arrived = mode_at(heads.table.mode, head)
        around = partial(_around, scene, fixed.kinds, head, state, arrived, scan, chances)
        if scene.layout.own_times is None:
            return around()
        none = _blind(fixed.kinds, jnp.full(NEIGHBOURS, NONE, jnp.int32), jnp.zeros(NEIGHBOURS, jnp.int32))
        return branch(_worth_a_look(scene, head, state, arrived, scan, chances[3]), around, lambda: none)

    if (choices := scene.choices) is None:
        nearby = computed_once(blind(), scan)
    else:
        nearby = branch(heads.is_blind[head], blind, lambda: _informed(fixed, choices, head, has_past, scan))
    if fixed.asleep is None:
        return nearby
    return nearby._replace(weight=jnp.where(fixed.asleep[nearby.detection], 0, nearby.weight))


def _around(
    scene: Scene,
    kinds: Kinds,
    head: Index,
    state: Gaussian,
    arrived: Index,
    scan: Index,
    chances: Float[Array, " chance"],
) -> Nearby:
    """The detections around a random point near the predicted one."""
    layout = scene.layout
    steps = scene.steps
    low = scene.layout.first[scan]
    high = scene.layout.first[scan + 1]
    predicted = steps.ahead(state, head, scan, jnp.arange(steps.modes or 1, dtype=jnp.int32))
    typical = head if layout.own_times is None else low
    expected = computed_once(unpack(pack(steps.expected(predicted(typical), head))), scan)
    size = len(expected.mean)
    appeal = _appeal(scene, expected, arrived) if steps.modes else jnp.ones(1, chances.dtype)
    mode = pick(chances[4], list(appeal)) if steps.modes else 0
    centre = jnp.concatenate([expected.mean[i, 0] for i in range(size)], axis=-1)[mode]
    spread = jnp.sqrt(jnp.concatenate([expected.covariance[i, i] for i in range(size)], axis=-1)[mode])
    leaf = leaf_at(layout.neighbours, low, high, centre + spread * (4 * chances[: len(centre)] - 2))
    detection = layout.neighbours.nearest[leaf]
    # So far, another detection's time, size and error stood in for theirs.
    if layout.own_times is not None or steps.link_noise is not None or not steps.sensing.is_shared:
        expected = steps.expected(computed_once(predicted(detection[:, None]), scan), detection[:, None])
    distance = squared_distance(expected, steps.position(detection[:, None]))
    alive = jnp.exp(_DECAY * steps.timing.log_overdue(head, scan))
    closeness = reduce(jnp.maximum, (appeal * (1 + distance * (1 / 16)) ** -4).T)
    weight = jnp.int32(_CLOSEST_WEIGHT * kinds.detection * alive * closeness) + 1
    gated = reduce(jnp.minimum, distance.T) <= layout.gate
    return _blind(kinds, detection, jnp.where((detection != NONE) & gated, weight, 0))


def _letting_go(candidates: Nearby, has_tail: Flag) -> Index:
    """The weight of all ways in which a head may give up its detection."""
    return jnp.where(has_tail, candidates.miss + handover.PLACES * candidates.handover, candidates.end)


def total_weight(candidates: Nearby) -> Index:
    """The most that a head's proposals can weigh. One without candidates could not take back what it dropped."""
    weight_sum = total(candidates.weight)
    letting_go = jnp.maximum(_letting_go(candidates, True), _letting_go(candidates, False))
    return jnp.where(weight_sum > 0, weight_sum + candidates.anywhere + letting_go, 0)


def without(candidates: Nearby, held: Index) -> Nearby:
    return candidates._replace(weight=jnp.where(candidates.detection == held, 0, candidates.weight))


def changing_weight(candidates: Nearby, held: Index, tail: Index) -> Index:
    """The weight of those proposals that could change anything for a head that has this detection and tail."""
    weight = (
        total(without(candidates, held).weight)
        + candidates.anywhere
        + (held != NONE) * _letting_go(candidates, tail != NONE)
    )
    return jnp.where(total(candidates.weight) > 0, weight, 0)


def choose(candidates: Nearby, drawn: Index, held: Index, tail: Index, anyone: Index) -> tuple[Index, Index]:
    """Return the detection that a ticket stands for, NONE for a miss, or `held` for no proposal.

    Also return its place among the handovers, or NONE if it is not one. `anyone` is a random detection of the scan.
    """
    chosen = anyone
    rest = drawn - candidates.anywhere
    for detection, weight in zip(*candidates[:2], strict=True):
        chosen = jnp.where(rest >= 0, detection, chosen)
        rest = rest - weight
    misses = rest < jnp.where(tail == NONE, candidates.end, candidates.miss)
    hands_over = ~misses & (rest < _letting_go(candidates, tail != NONE)) & (held != NONE)
    place = jnp.where(hands_over, lax.rem(rest, jnp.int32(handover.PLACES)), NONE)
    return jnp.where(rest < 0, chosen, jnp.where(misses, NONE, held)), place


def proposal_weights(
    candidates: Nearby, chosen: Int[Array, "2"], tail: Int[Array, "2"], count: Index
) -> Float[Array, "2 2"]:
    """Return the proposal weight of each detection, or of a miss, when the head has each tail.

    The scan has `count` detections.
    """
    weight = total(jnp.where(candidates.detection == chosen[:, None], candidates.weight, 0))
    weight = jnp.float32(weight) + jnp.where(total(candidates.weight) > 0, candidates.anywhere / jnp.float32(count), 0)
    return jnp.where(chosen[:, None] == NONE, jnp.where(tail == NONE, candidates.end, candidates.miss), weight[:, None])
