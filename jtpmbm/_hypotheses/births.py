"""The ways in which each detection can be the first of an object: a birth component and a scan to be born in.

The ways of all detections lie in one padded pool, each detection's together and the likeliest first.
"""

from typing import NamedTuple

import numpy as np

from jtpmbm._gaussian.arrays import Array, floored_log, namespace
from jtpmbm._gaussian.matrix import Matrix
from jtpmbm._gaussian.messages import Gaussian, flatten, predict, update
from jtpmbm._hypotheses.layout import capacity, pad
from jtpmbm._hypotheses.pruning import Pruning, oldest_birth
from jtpmbm._hypotheses.steps import Steps
from jtpmbm._model.matrices import birth_mixture, matrix_blocks, region_volume, vector_blocks
from jtpmbm._model.model import Model

_BATCH = 1 << 16


class Ways(NamedTuple):
    detection: Array
    component: Array
    scan: Array


def birth_prior(steps: Steps, model: Model, ways: Ways) -> tuple[Gaussian, Array]:
    """The state at birth, and the log of the factor that makes it a uniform density where it stands for one."""
    xp, layout, mixture = namespace(steps, model), steps.layout, birth_mixture(model)
    blocks, size = steps.sensor_noise.shape[-1], len(steps.sensor_noise)
    shift = xp.concatenate([layout.origin, xp.zeros(model.state_size)])[: model.state_size]
    prior = Gaussian(
        Matrix.column(vector_blocks(mixture.mean - shift, blocks)[ways.component]),
        Matrix.of(matrix_blocks(mixture.covariance, blocks)[ways.component]),
    )
    if not any(mixture.uniform):
        return prior, 0.0
    step, lift = steps.transition(ways.scan, layout.scan[ways.detection]), steps.lifted(Matrix.eye(size, size))
    expected, flat = predict(predict(prior, step), steps.sensor), xp.asarray(mixture.uniform)[ways.component]
    effect = steps.sensor.matrix @ step.matrix @ lift
    prior, log_factor = flatten(prior, expected, lift, effect, steps.measured(ways.detection), flat)
    return prior, log_factor - xp.where(flat, xp.log(region_volume(model)), 0.0)


def first_detected(steps: Steps, model: Model, ways: Ways) -> tuple[Gaussian, Array]:
    """The state after the detection, and the log intensity of the detection arising in each of these ways."""
    xp, layout = namespace(steps, model), steps.layout
    seen, (prior, log_factor) = layout.scan[ways.detection], birth_prior(steps, model, ways)
    periods = xp.where(ways.scan > 0, (layout.time[ways.scan] - layout.time[ways.scan - 1]) / layout.period, 1.0)
    log_weight = floored_log(birth_mixture(model).weight[ways.component] * periods) + log_factor
    log_weight = log_weight + steps.log_wait(ways.scan, seen, seen - ways.scan)
    prior = predict(prior, steps.transition(ways.scan, seen))
    posterior, log_likelihood = update(prior, steps.sensor, steps.measured(ways.detection))
    return posterior, log_weight + log_likelihood


def choose_ways(steps: Steps, model: Model, pruning: Pruning) -> tuple[Ways, np.ndarray]:
    """The pool of ways that survive pruning, and where each detection's begin.

    Every detection keeps at least one way. Where only the initial population exists and pruning has removed it,
    that is a birth after the first scan, which the caller must not allow.
    """
    layout, mixture = steps.layout, birth_mixture(model)
    ages = [np.arange(oldest_birth(model, pruning, weight, layout.scans) + 1) for weight in mixture.weight]
    component, age = np.repeat(np.arange(len(ages)), [len(each) for each in ages]), np.concatenate(ages)
    kept = [Ways(*np.zeros((3, 0), int))]
    batch = max(1, _BATCH // len(age))
    for low in range(0, layout.detections, batch):
        detection = np.arange(low, min(low + batch, layout.detections))[:, None]
        born = layout.scan[detection] - age
        possible = np.where(mixture.initial[component], born == 0, born >= 0)
        ways = Ways(*np.broadcast_arrays(detection, component, np.maximum(born, 0)))
        log_weight = np.where(possible, first_detected(steps, model, ways)[1], -np.inf)
        order = np.argsort(-log_weight, axis=1, kind="stable")
        log_weight = np.take_along_axis(log_weight, order, 1)
        least = np.logaddexp.reduce(log_weight, axis=1, keepdims=True) + np.log(max(pruning.start_probability, 1e-300))
        keep = log_weight > least
        keep[:, 0] = True
        kept.append(Ways(*(np.take_along_axis(values, order, 1)[keep] for values in ways)))
    pool = Ways(*map(np.concatenate, zip(*kept, strict=True)))
    size = capacity(len(pool.detection), 8 * len(layout.scan) if len(layout.scan) <= 1 << 14 else 0)
    first = np.searchsorted(pool.detection, np.arange(len(layout.scan))).astype(np.int32)
    spare = Ways(len(layout.scan) - 1, 0, 0)
    return Ways(*(pad(values, size, fill) for values, fill in zip(pool, spare, strict=True))), first
