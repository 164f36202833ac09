"""Drawing objects and their detections from a model."""

from typing import NamedTuple

import numpy as np

from jtpmbm._gaussian.dense import draw_noise
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._model.dynamics import transitions
from jtpmbm._model.matrices import (
    birth_mixture,
    full_sensor_matrices,
    position_lift,
    sensor_matrices,
    survival_probabilities,
)
from jtpmbm._model.model import Model


class Truth(NamedTuple):
    """One entry for each object and scan of its life, sorted so."""

    track: np.ndarray
    scan: np.ndarray
    state: np.ndarray
    ghost: np.ndarray  # whether it is a ghost's


def _in_region(rng: np.random.Generator, model: Model, count: int) -> np.ndarray:
    return rng.uniform(model.clutter.region[:, 0], model.clutter.region[:, 1], (count, model.dimensions))


def draw_births(rng: np.random.Generator, model: Model, component: np.ndarray) -> np.ndarray:
    mixture, observation = birth_mixture(model), sensor_matrices(model)[0]
    state = mixture.mean[component] + draw_noise(rng, mixture.covariance[component], len(component))
    shift = (_in_region(rng, model, len(state)) - state[:, : model.state_size] @ observation.T) @ position_lift(model).T
    return state + shift * mixture.uniform[component, None]


def draw_truth(rng: np.random.Generator, model: Model, time: np.ndarray, period: float) -> Truth:
    mixture, (matrix, noise) = birth_mixture(model), transitions(model, time, period)
    periods = np.r_[1, np.diff(time) / period]
    expected = mixture.weight * np.where(mixture.initial, np.arange(len(time))[:, None] == 0, periods[:, None])
    born, component = np.divmod(np.repeat(np.arange(expected.size), rng.poisson(expected).ravel()), len(mixture.weight))
    state, first = draw_births(rng, model, component), np.searchsorted(born, np.arange(len(time) + 1))
    alive, entries, survival = np.zeros(0, int), [], survival_probabilities(model)[component]
    for scan in range(len(time)):
        if len(alive):
            alive = alive[rng.random(len(alive)) < survival[alive] ** periods[scan]]
            state[alive] = state[alive] @ matrix[scan - 1].T + draw_noise(rng, noise[scan - 1], len(alive))
        alive = np.r_[alive, first[scan] : first[scan + 1]]
        entries.append((alive, np.full(len(alive), scan), state[alive]))
    track, scans, states = map(np.concatenate, zip(*entries, strict=True))
    order = np.argsort(track, kind="stable")
    return Truth(track[order], scans[order], states[order], mixture.ghost[component[track[order]]])


def _detected(rng: np.random.Generator, model: Model, truth: Truth) -> np.ndarray:
    sensor, chance = model.sensor, rng.random(len(truth.scan))
    seen = chance < sensor.detection_probability
    if sensor.occlusion_probability is not None:
        hides, hidden = rng.random(len(seen)) < sensor.occlusion_probability, False
        for i, first in enumerate(np.diff(truth.track, prepend=-1).tolist()):
            hidden = hidden and not first
            seen[i] = chance[i] < sensor.reappearance_probability if hidden else seen[i]
            hidden = hides[i] if seen[i] else hidden
    return seen


def _false_positions(rng: np.random.Generator, model: Model, count: int) -> np.ndarray:
    clutter, position = model.clutter, _in_region(rng, model, count)
    if clutter.spot_share is not None:
        spot = np.searchsorted(np.cumsum(clutter.spot_share), rng.random(count))
        inside = spot < len(clutter.spot_share)
        position[inside] = rng.normal(clutter.spot_position[spot[inside]], clutter.spot_std[spot[inside]])
    return position


def _with_echoes(
    rng: np.random.Generator, model: Model, scan: np.ndarray, position: np.ndarray, scans: int
) -> tuple[np.ndarray, np.ndarray]:
    """Echoes have echoes of their own."""
    generations = [(scan, position)]
    while len(scan):
        source = np.repeat(np.arange(len(scan)), rng.poisson(model.clutter.echo_rate * (scan < scans - 1)))
        scan, position = scan[source] + 1, rng.normal(position[source], model.clutter.echo_std)
        generations.append((scan, position))
    return np.concatenate([each[0] for each in generations]), np.concatenate([each[1] for each in generations])


def observe(
    rng: np.random.Generator, model: Model, truth: Truth, scans: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The detections' scans and positions, in no order within a scan, and the row of each entry of the truth."""
    observation, noise = full_sensor_matrices(model)
    seen = np.flatnonzero(_detected(rng, model, truth))
    false = np.repeat(np.arange(scans), rng.poisson(model.clutter.rate, scans))
    scan = np.r_[truth.scan[seen], false]
    position = np.r_[
        truth.state[seen] @ observation.T + draw_noise(rng, noise, len(seen)), _false_positions(rng, model, len(false))
    ]
    if model.clutter.echo_rate is not None:
        scan, position = _with_echoes(rng, model, scan, position, scans)
    order, row = np.lexsort((rng.random(len(scan)), scan)), np.full(len(truth.scan), NONE)
    row[seen] = np.argsort(order)[: len(seen)]
    return scan[order], position[order], row
