"""The ways in which each detection can be the first of an object: a birth component, a scan and a motion mode.

The ways of all detections lie in one padded pool, each detection's together and the likeliest first.
"""

from typing import NamedTuple

import numpy as np

from jtpmbm._arrays.numerics import Array, floored_log, namespace
from jtpmbm._checks.limits import BIRTH_WAYS, check_limit
from jtpmbm._gaussian.matrix import Matrix
from jtpmbm._gaussian.messages import Gaussian, flatten, predict, update
from jtpmbm._hypotheses.layout import Layout, pad
from jtpmbm._hypotheses.pruning import Pruning, oldest_birth
from jtpmbm._hypotheses.steps import Steps, log_ends
from jtpmbm._model.matrices import (
    birth_covariances,
    birth_mixture,
    matrix_blocks,
    region_volume,
    survival_probabilities,
    vector_blocks,
)
from jtpmbm._model.model import Model
from jtpmbm._model.modes import mode_shares

_BATCH = 1 << 16


class Ways(NamedTuple):
    detection: Array
    component: Array
    scan: Array
    mode: Array  # until the first detection


def birth_prior(steps: Steps, model: Model, ways: Ways) -> tuple[Gaussian, Array]:
    """The state at birth, and the log of the factor that makes it a uniform density where it stands for one."""
    xp, layout, mixture = namespace(steps, model), steps.layout, birth_mixture(model)
    blocks, size = steps.sensor_noise.shape[-1], len(steps.sensor_noise)
    shift = xp.concatenate([layout.origin, 0 * mixture.mean[0]])[: mixture.mean.shape[1]]
    prior = Gaussian(
        Matrix.column(vector_blocks(mixture.mean - shift, blocks)[ways.component]),
        Matrix.of(matrix_blocks(birth_covariances(model), blocks)[ways.component, ways.mode]),
    )
    if not any(mixture.uniform):
        return prior, 0.0
    step = steps.transition(ways.scan, layout.scan[ways.detection], ways.mode)
    lift = steps.lifted(Matrix.eye(size, size))
    expected, flat = predict(predict(prior, step), steps.sensor), xp.asarray(mixture.uniform)[ways.component]
    effect = steps.sensor.matrix @ step.matrix @ lift
    prior, log_factor = flatten(prior, expected, lift, effect, steps.measured(ways.detection), flat)
    return prior, log_factor - xp.where(flat, xp.log(region_volume(model)), 0.0)


def birth_periods(layout: Layout, scan: Array) -> Array:
    """The births of how many periods appear at this scan."""
    return namespace(layout, scan).where(scan > 0, (layout.time[scan] - layout.time[scan - 1]) / layout.period, 1.0)


def log_first_wait(steps: Steps, model: Model, ways: Ways) -> Array:
    """Of an object born at each way's scan being first detected at the scan of its detection."""
    seen, chance = steps.layout.scan[ways.detection], model.sensor.detection_probability
    periods = (steps.layout.time[seen] - steps.layout.time[ways.scan]) / steps.layout.period
    log_alive = periods * floored_log(survival_probabilities(model))[ways.component]
    return log_alive + (seen - ways.scan) * floored_log(1 - chance) + floored_log(chance)


def exposures(steps: Steps, model: Model) -> Array:
    """For each component, the expected number of objects that are ever detected, for each unit of its weight."""
    xp, layout = namespace(steps, model), steps.layout
    scan, log_miss = np.arange(len(layout.time)), floored_log(1 - model.sensor.detection_probability)
    mixture, periods = birth_mixture(model), birth_periods(layout, scan)
    seen = -xp.expm1(log_miss + log_ends(layout, steps.log_survival, log_miss))
    found = xp.where(mixture.initial, seen[0], seen @ periods)
    if steps.ghosts is None:
        return found
    seen = -xp.expm1(log_miss + log_ends(layout, steps.log_survival + steps.ghosts.log_survival, log_miss))
    return xp.where(mixture.ghost, seen @ periods, found)


def first_detected(steps: Steps, model: Model, ways: Ways) -> tuple[Gaussian, Array]:
    """The state after the detection, and the log intensity of the detection arising in each of these ways."""
    prior, log_factor = birth_prior(steps, model, ways)
    prior = predict(prior, steps.transition(ways.scan, steps.layout.scan[ways.detection], ways.mode))
    posterior, log_likelihood = update(prior, steps.sensor, steps.measured(ways.detection))
    weight = birth_mixture(model).weight[ways.component] * mode_shares(model)[ways.mode]
    log_weight = floored_log(weight * birth_periods(steps.layout, ways.scan))
    return posterior, log_weight + log_factor + log_first_wait(steps, model, ways) + log_likelihood


def choose_ways(steps: Steps, model: Model, pruning: Pruning) -> tuple[Ways, np.ndarray]:
    """The pool of ways that survive pruning with one of padding, and where each detection's begin.

    Every detection keeps at least one way. Where only the initial population exists and pruning has removed it,
    that is a birth after the first scan, which the caller must not allow.
    """
    layout, mixture = steps.layout, birth_mixture(model)
    ages = [np.arange(oldest_birth(model, pruning, weight, layout.scans) + 1) for weight in mixture.weight]
    component, age = np.repeat(np.arange(len(ages)), [len(each) for each in ages]), np.concatenate(ages)
    modes = steps.modes or 1
    component, age, mode = np.tile(component, modes), np.tile(age, modes), np.repeat(np.arange(modes), len(age))
    advice = "raise pruning.start_probability, or use fewer birth components"
    count, kept = 0, [Ways(*np.zeros((4, 0), int))]
    batch = max(1, _BATCH // len(age))
    for low in range(0, layout.detections, batch):
        detection = np.arange(low, min(low + batch, layout.detections))[:, None]
        born = layout.scan[detection] - age
        possible = np.where(mixture.initial[component], born == 0, born >= 0)
        ways = Ways(*np.broadcast_arrays(detection, component, np.maximum(born, 0), mode))
        log_weight = np.where(possible, first_detected(steps, model, ways)[1], -np.inf)
        order = np.argsort(-log_weight, axis=1, kind="stable")
        # Ghosts and objects are pruned apart, since a long track is an object however seldom one is born there.
        # So are the modes.
        kind, totals = 2 * mode + mixture.ghost[component], np.empty_like(log_weight)
        for own in (kind == each for each in np.unique(kind)):
            totals[:, own] = np.logaddexp.reduce(log_weight[:, own], 1, keepdims=True)
        keep = np.take_along_axis(log_weight > totals + np.log(max(pruning.start_probability, 1e-300)), order, 1)
        keep[:, 0] = True
        kept.append(Ways(*(np.take_along_axis(values, order, 1)[keep] for values in ways)))
        count += keep.sum()
        check_limit(count, BIRTH_WAYS, "ways of being born", advice)
    pool = Ways(*map(np.concatenate, zip(*kept, strict=True)))
    first = np.searchsorted(pool.detection, np.arange(len(layout.scan))).astype(np.int32)
    spare = Ways(len(layout.scan) - 1, 0, 0, 0)
    return Ways(*(pad(values, len(values) + 1, fill) for values, fill in zip(pool, spare, strict=True))), first
