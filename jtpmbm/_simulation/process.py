"""Drawing objects and their detections from a model."""

from typing import NamedTuple

import numpy as np

from jtpmbm._arrays.grouping import groups
from jtpmbm._arrays.types import (
    Array,
)
from jtpmbm._checks.errors import InputError
from jtpmbm._gaussian.dense import draw_noise
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._model.dynamics import transitions
from jtpmbm._model.matrices import (
    birth_covariances,
    birth_mixture,
    position_lift,
    position_matrix,
    survival_probabilities,
)
from jtpmbm._model.measuring import Visibility, visibilities
from jtpmbm._model.model import Model
from jtpmbm._model.modes import mode_shares, switching_matrix


class Truth(NamedTuple):
    """One entry for each object and scan of its life, sorted so."""

    track: np.ndarray
    scan: np.ndarray
    state: np.ndarray
    ghost: np.ndarray  # whether it is a ghost's
    mode: np.ndarray  # in which it goes on from here
    seen: np.ndarray | None  # whether it is detected; None where that is still to be drawn


def _in_region(rng: np.random.Generator, model: Model, count: int) -> np.ndarray:
    return rng.uniform(model.clutter.region[:, 0], model.clutter.region[:, 1], (count, model.dimensions))


def _categorical(rng: np.random.Generator, probabilities: Array) -> np.ndarray:
    return (np.cumsum(probabilities[:, :-1], 1) < rng.random((len(probabilities), 1))).sum(1)


def draw_births(rng: np.random.Generator, model: Model, component: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The states and the modes."""
    mixture, observation = birth_mixture(model), position_matrix(model)[:, : model.state_size]
    mode = _categorical(rng, np.tile(mode_shares(model), (len(component), 1))) if model.mode else 0 * component
    state = mixture.mean[component] + draw_noise(rng, birth_covariances(model)[component, mode], len(component))
    shift = (_in_region(rng, model, len(state)) - state[:, : model.state_size] @ observation.T) @ position_lift(model).T
    return state + shift * mixture.uniform[component, None], mode


def switched(rng: np.random.Generator, model: Model, mode: Array) -> np.ndarray:
    return _categorical(rng, switching_matrix(model)[mode])


def moved(
    rng: np.random.Generator, state: np.ndarray, mode: np.ndarray, matrix: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """The states one scan later, by F and Q for each mode."""
    later = np.empty_like(state)
    for own in groups(mode):
        later[own] = state[own] @ matrix[mode[own[0]]].T + draw_noise(rng, noise[mode[own[0]]], len(own))
    return later


def _look(
    states: list[Visibility], scan: np.ndarray | int, hidden: np.ndarray, chance: np.ndarray, hiding: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From two uniform numbers for each object: whether it is detected, and whether it is hidden afterwards."""
    usual, again = (np.take(states[i].detection_probability, scan, mode="clip") for i in (0, -1))
    seen = chance < np.where(hidden, again, usual)
    return seen, np.where(seen, hiding < 1 - states[0].share, hidden)


def draw_truth(rng: np.random.Generator, model: Model, time: np.ndarray, period: float) -> Truth:
    """Modes switch at detections, so where there are modes those are drawn here too."""
    mixture, (matrix, noise) = birth_mixture(model), transitions(model, time, period)
    periods = np.r_[1, np.diff(time) / period]
    expected = mixture.weight * np.where(mixture.initial, np.arange(len(time))[:, None] == 0, periods[:, None])
    born, component = np.divmod(np.repeat(np.arange(expected.size), rng.poisson(expected).ravel()), len(mixture.weight))
    (state, mode), first = draw_births(rng, model, component), np.searchsorted(born, np.arange(len(time) + 1))
    alive, entries, survival = np.zeros(0, int), [], survival_probabilities(model)[component]
    (seen, hidden), visibility = np.zeros((2, len(born)), bool), visibilities(model, time)
    for scan in range(len(time)):
        if len(alive):
            alive = alive[rng.random(len(alive)) < survival[alive] ** periods[scan]]
            state[alive] = moved(rng, state[alive], mode[alive], matrix[scan - 1], noise[scan - 1])
        alive = np.r_[alive, first[scan] : first[scan + 1]]
        if model.mode:
            seen[alive], hidden[alive] = _look(visibility, scan, hidden[alive], *rng.random((2, len(alive))))
            mode[alive] = np.where(seen[alive], switched(rng, model, mode[alive]), mode[alive])
        entries.append((alive, np.full(len(alive), scan), state[alive], mode[alive], seen[alive]))
    columns = list(map(np.concatenate, zip(*entries, strict=True)))
    track, scans, states, modes, detected = (values[np.argsort(columns[0], kind="stable")] for values in columns)
    return Truth(
        track=track,
        scan=scans,
        state=states,
        ghost=mixture.ghost[component[track]],
        mode=modes,
        seen=detected if model.mode else None,
    )


def _detected(rng: np.random.Generator, model: Model, truth: Truth, time: np.ndarray) -> np.ndarray:
    if truth.seen is not None:
        return truth.seen
    chance, states = rng.random(len(truth.scan)), visibilities(model, time)
    if len(states) == 1:
        return _look(states, truth.scan, np.zeros(len(chance), bool), chance, chance)[0]
    hiding, seen = rng.random(len(chance)), np.zeros(len(chance), bool)
    hidden = np.zeros(truth.track.max(initial=0) + 1, bool)
    for own in groups(truth.scan):
        track = truth.track[own]
        seen[own], hidden[track] = _look(states, truth.scan[own], hidden[track], chance[own], hiding[own])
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


class Observed(NamedTuple):
    """Detections, in no order within a scan."""

    scan: np.ndarray
    position: np.ndarray
    columns: dict[str, np.ndarray]
    row: np.ndarray  # for each entry of the truth


def _columns(
    rng: np.random.Generator, model: Model, position: np.ndarray, state: np.ndarray | None
) -> dict[str, np.ndarray]:
    drawn, wanted = model.sensor.draw_columns(rng, position, state), set(model.sensor.columns) - {"time"}
    if wrong := [name for name in sorted(wanted) if np.shape(drawn.get(name, ())) != (len(position),)]:
        raise InputError(f"{type(model.sensor).__name__}.draw_columns must give a {wrong[0]} for each detection")
    return {name: np.asarray(drawn[name], float) for name in model.sensor.columns if name in wanted}


def observe(rng: np.random.Generator, model: Model, truth: Truth, time: np.ndarray) -> Observed:
    seen = np.flatnonzero(_detected(rng, model, truth, time))
    false = np.repeat(np.arange(len(time)), rng.poisson(model.clutter.rate, len(time)))
    scan, exact = np.r_[truth.scan[seen], false], truth.state[seen] @ position_matrix(model).T
    own = _columns(rng, model, exact, truth.state[seen, : model.state_size])
    errors = model.sensor.draw_errors(rng, exact, own | {"time": time[truth.scan[seen]]})
    position = np.r_[exact + errors, _false_positions(rng, model, len(false))]
    if model.clutter.echo_rate is not None:
        scan, position = _with_echoes(rng, model, scan, position, len(time))
    others = _columns(rng, model, position[len(seen) :], None)
    order, row = np.lexsort((rng.random(len(scan)), scan)), np.full(len(truth.scan), NONE)
    row[seen] = np.argsort(order)[: len(seen)]
    columns = {name: np.r_[own[name], others[name]][order] for name in own}
    return Observed(scan=scan[order], position=position[order], columns=columns, row=row)
