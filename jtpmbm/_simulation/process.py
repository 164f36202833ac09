"""Drawing objects from a model."""

from typing import Any, NamedTuple

import numpy as np

from jtpmbm._arrays.grouping import groups
from jtpmbm._arrays.numerics import namespace
from jtpmbm._arrays.types import (
    Array,
)
from jtpmbm._gaussian.dense import draw_noise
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
from jtpmbm._model.source import covers


class Truth(NamedTuple):
    """One entry for each object and scan of its life, sorted so."""

    track: np.ndarray
    scan: np.ndarray
    state: np.ndarray
    ghost: np.ndarray  # whether it is a ghost's
    mode: np.ndarray  # in which it goes on from here
    seen: np.ndarray | None  # whether it is detected; None where that is still to be drawn


def in_region(rng: np.random.Generator, model: Model, count: int) -> np.ndarray:
    return rng.uniform(model.clutter.region[:, 0], model.clutter.region[:, 1], (count, model.dimensions))


def categorical(rng: np.random.Generator, probabilities: Any) -> np.ndarray:
    return (probabilities[:, :-1].cumsum(1) < rng.random((len(probabilities), 1))).sum(1)


def draw_births(rng: np.random.Generator, model: Model, component: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The states and the modes."""
    mixture, observation = birth_mixture(model), position_matrix(model)[:, : model.state_size]
    xp = namespace(model, component)
    mode = categorical(rng, xp.tile(mode_shares(model), (len(component), 1))) if model.mode else 0 * component
    state = mixture.mean[component] + draw_noise(rng, birth_covariances(model), len(component), (component, mode))
    shift = (in_region(rng, model, len(state)) - state[:, : model.state_size] @ observation.T) @ position_lift(model).T
    return state + shift * xp.asarray(mixture.uniform)[component, None], mode


def switched(rng: np.random.Generator, model: Model, mode: Array) -> np.ndarray:
    return categorical(rng, switching_matrix(model)[mode])


def moved(
    rng: np.random.Generator, state: np.ndarray, mode: np.ndarray, matrix: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """The states one scan later, by F and Q for each mode."""
    later = np.empty_like(state)
    for own in groups(mode):
        later[own] = state[own] @ matrix[mode[own[0]]].T + draw_noise(rng, noise[mode[own[0]]], len(own))
    return later


def covered(model: Model, source: np.ndarray | None, scan: np.ndarray | int, state: np.ndarray) -> np.ndarray | bool:
    """Whether the sensors of these scans can see these states."""
    if source is None:
        return True
    each = np.array([covers(own, state @ position_matrix(model).T) for own in model.source])
    return each[source[scan], np.arange(len(state))]


def look(
    states: list[Visibility], scan: np.ndarray | int, hidden: np.ndarray, chance: np.ndarray, hiding: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From two uniform numbers for each object: whether it is detected, and whether it is hidden afterwards."""
    xp = namespace(states, chance)
    usual, again = (xp.take(xp.ravel(states[i].detection_probability), scan, mode="clip") for i in (0, -1))
    seen = chance < xp.where(hidden, again, usual)
    return seen, xp.where(seen, hiding < 1 - states[0].share, hidden)


def draw_truth(
    rng: np.random.Generator, model: Model, time: np.ndarray, period: float, source: np.ndarray | None
) -> Truth:
    """Modes switch at detections, so where there are modes those are drawn here too."""
    mixture, (matrix, noise) = birth_mixture(model), transitions(model, time, period)
    periods = np.r_[1, np.diff(time) / period]
    expected = mixture.weight * np.where(mixture.initial, np.arange(len(time))[:, None] == 0, periods[:, None])
    born, component = np.divmod(np.repeat(np.arange(expected.size), rng.poisson(expected).ravel()), len(mixture.weight))
    (state, mode), first = draw_births(rng, model, component), np.searchsorted(born, np.arange(len(time) + 1))
    alive, entries, survival = np.zeros(0, int), [], survival_probabilities(model)[component]
    (seen, hidden), visibility = np.zeros((2, len(born)), bool), visibilities(model, time, source)
    for scan in range(len(time)):
        if len(alive):
            alive = alive[rng.random(len(alive)) < survival[alive] ** periods[scan]]
            state[alive] = moved(rng, state[alive], mode[alive], matrix[scan - 1], noise[scan - 1])
        alive = np.r_[alive, first[scan] : first[scan + 1]]
        if model.mode:
            chance, hiding = rng.random((2, len(alive)))
            chance = np.where(covered(model, source, scan, state[alive]), chance, 1.0)
            seen[alive], hidden[alive] = look(visibility, scan, hidden[alive], chance, hiding)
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
