"""Which detections of a scan are offered to a head. Only the head decides, and no move at that scan changes it."""

from typing import NamedTuple

import jax.numpy as jnp

from jtpmbm._gaussian.arrays import Array, total
from jtpmbm._gaussian.matrix import Matrix
from jtpmbm._gaussian.messages import Gaussian, predict
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.neighbours import leaf_at
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._samplers.draws import below, pick

CHANCES = 4
"""How many uniform numbers `offer` takes."""

# A detection at the predicted position has weight 1, and one at three standard deviations 0.17.
_MISS_WEIGHT = 0.1
_IDLE_WEIGHT = 0.05
# Now and then look anywhere in the scan, so that every detection can be reached however they are crowded.
_ANYWHERE = 1 / 64


class Offer(NamedTuple):
    detection: Array  # (NEIGHBOURS,)
    weight: Array  # (NEIGHBOURS,)


def offer(scene: Scene, predicted: Gaussian, scan: Array, chances: Array) -> Offer:
    """The detections around a random point near the predicted one, weighted by their closeness to the prediction."""
    layout, steps = scene.layout, scene.steps
    expected = predict(predicted, steps.sensor)
    size, blocks = len(expected.mean), steps.sensor_noise.shape[-1]
    centre = jnp.concatenate([expected.mean[i, 0] for i in range(size)])
    spread = jnp.sqrt(jnp.concatenate([expected.covariance[i, i] for i in range(size)]))
    low, high = layout.first[scan], layout.first[scan + 1]
    leaf = leaf_at(layout.index, low, high, centre + spread * (4 * chances[: size * blocks] - 2))
    leaf = jnp.where(chances[3] < _ANYWHERE, low + below(chances[3] / _ANYWHERE, high - low), leaf)
    detection = layout.index.nearest[leaf]
    residual = steps.measured(detection) - expected.mean
    distance = total(residual.dot(expected.covariance.solve(Matrix.eye(size, size))[0] @ residual))
    weight = (1 + distance * (1 / 16)) ** -4
    return Offer(detection, jnp.where((detection != NONE) & (distance <= layout.gate), weight, 0.0))


def _weights(offered: Offer, held: Array) -> list[Array]:
    """Of idling, of a miss, and of each detection, for a head that is never offered what it holds."""
    weight = jnp.where(offered.detection == held, 0.0, offered.weight)
    return [jnp.array(_IDLE_WEIGHT, weight.dtype), _MISS_WEIGHT * (held != NONE).astype(weight.dtype), *weight]


def choose(offered: Offer, held: Array, chance: Array) -> Array:
    """A detection, NONE for a miss, or `held` to do nothing."""
    index = pick(chance, _weights(offered, held))
    return jnp.where(index == 0, held, jnp.where(index == 1, NONE, offered.detection[index - 2]))


def probability(offered: Offer, held: Array, chosen: Array) -> Array:
    """That `choose` gives `chosen`, which differs from `held`."""
    weight = jnp.where(chosen == NONE, _MISS_WEIGHT, total(jnp.where(offered.detection == chosen, offered.weight, 0.0)))
    return weight / sum(_weights(offered, held))
