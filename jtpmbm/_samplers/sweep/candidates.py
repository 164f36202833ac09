"""Which detections of a scan are proposed to a head. Only the head decides, and no move at that scan changes it.

Each candidate has a proposal weight, a whole number, and a scan gets visits in proportion to the sum over its heads.
So the work goes where detections compete for a track, and the chance of any proposal is known exactly.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float, Int

from jtpmbm._arrays.draws import below, pick
from jtpmbm._arrays.loops import computed_once
from jtpmbm._arrays.numerics import total
from jtpmbm._arrays.types import (
    Array,
    Index,
)
from jtpmbm._gaussian.messages import Gaussian, pack, predict, squared_distance, unpack
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.neighbours import leaf_at
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._samplers.sweep import handover

CHANCES = 5
"""How many uniform numbers `find` takes."""

WEIGHT_PER_VISIT = 128

# For a detection at the predicted position. One at three standard deviations gets a sixth of it.
_CLOSEST_WEIGHT = 256
# For dropping the detection that the head holds. A track that has strayed into clutter can only be unwound from its
# end, so dropping a last detection has much more.
_MISS_WEIGHT, _END_WEIGHT = 32, 384
# Weights fall with this power of the probability of the head surviving its run of misses.
_DECAY = 0.2
# And with this power of the density of a mode's prediction at its centre.
_FLATTENING = 0.3
# Now and then look anywhere in the scan, so that every detection can be reached however they are crowded.
_ANYWHERE = 1 / 64


class Candidates(NamedTuple):
    detection: Int[Array, " neighbour"]
    weight: Int[Array, " neighbour"]


def _appeal(scene: Scene, expected: Gaussian, arrived: Index) -> Float[Array, " mode"]:
    """Up to 1: a root of how likely each mode is, and of how sharp its prediction."""
    variances = sum(total(jnp.log(expected.covariance[i, i])) for i in range(len(expected.mean)))
    log_peak = scene.steps.log_next_modes(arrived) - variances / 2
    return jnp.exp(_FLATTENING * (log_peak - reduce(jnp.maximum, log_peak)))


def find(
    scene: Scene, head: Index, state: Gaussian, arrived: Index, scan: Index, chances: Float[Array, " chance"]
) -> Candidates:
    """The detections around a random point near the predicted one. The head has this state, and `arrived` in a mode."""
    layout, steps, start = scene.layout, scene.steps, scene.scan[head]
    predicted = predict(state, steps.transition(start, scan, jnp.arange(steps.modes or 1, dtype=jnp.int32)))
    expected = computed_once(unpack(pack(steps.expected(predicted, head))), scan)
    size = len(expected.mean)
    appeal = _appeal(scene, expected, arrived) if steps.modes else jnp.ones(1, chances.dtype)
    mode = pick(chances[4], list(appeal)) if steps.modes else 0
    centre = jnp.concatenate([expected.mean[i, 0] for i in range(size)], axis=-1)[mode]
    spread = jnp.sqrt(jnp.concatenate([expected.covariance[i, i] for i in range(size)], axis=-1)[mode])
    low, high = layout.first[scan], layout.first[scan + 1]
    leaf = leaf_at(layout.neighbours, low, high, centre + spread * (4 * chances[: len(centre)] - 2))
    leaf = jnp.where(chances[3] < _ANYWHERE, low + below(chances[3] / _ANYWHERE, high - low), leaf)
    detection = layout.neighbours.nearest[leaf]
    if not steps.sensing.is_shared:  # the head's own error stood in for theirs
        expected = steps.expected(computed_once(predicted, scan), detection[:, None])
    distance = squared_distance(expected, steps.position(detection[:, None]))
    alive = jnp.exp(_DECAY * (steps.timing.log_wait(head, scan) - steps.timing.misses.log_run(scan - 1, scan)))
    closeness = reduce(jnp.maximum, (appeal * (1 + distance * (1 / 16)) ** -4).T)
    weight = jnp.int32(_CLOSEST_WEIGHT * alive * closeness) + 1
    gated = reduce(jnp.minimum, distance.T) <= layout.gate
    return Candidates(detection=detection, weight=jnp.where((detection != NONE) & gated, weight, 0))


def total_weight(candidates: Candidates) -> Index:
    return total(candidates.weight) + _END_WEIGHT


def choose(candidates: Candidates, drawn: Index, held: Index, tail: Index) -> Index:
    """The detection that a number below the total weight stands for, NONE for a miss, or `held` for no proposal."""
    chosen, rest = jnp.where((tail == NONE) | (drawn < _MISS_WEIGHT), NONE, held), drawn - _END_WEIGHT
    for detection, weight in zip(*candidates, strict=True):
        chosen, rest = jnp.where(rest >= 0, detection, chosen), rest - weight
    return chosen


def for_handover(drawn: Index) -> Index:
    """Its place among the last numbers for ending, which propose nothing else to a head with a tail; or negative."""
    return jnp.where(drawn < _END_WEIGHT, drawn - (_END_WEIGHT - handover.TOTAL_WEIGHT), NONE)


def proposal_weights(candidates: Candidates, chosen: Int[Array, "2"], tail: Int[Array, "2"]) -> Int[Array, "2 2"]:
    """(chosen, tail): of each detection, or of a miss, when the head has each tail."""
    weight = total(jnp.where(candidates.detection == chosen[:, None], candidates.weight, 0))
    return jnp.where(chosen[:, None] == NONE, jnp.where(tail == NONE, _END_WEIGHT, _MISS_WEIGHT), weight[:, None])
