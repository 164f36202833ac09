"""Drawing objects from a model."""

from typing import Any, NamedTuple

import numpy as np

from jtpmbm._base.arrays.grouping import groups
from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import (
    Array,
)
from jtpmbm._base.checks.limits import DETECTIONS, check_limit
from jtpmbm._base.gaussian.dense import draw_noise
from jtpmbm._model.birth import periods_of_births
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
from jtpmbm._model.motions.nonlinear import NonlinearMotion
from jtpmbm._model.source import covers
from jtpmbm._posterior.layout import NONE
from jtpmbm._scenes.simulation.cells import daughters_at, dividing, entered
from jtpmbm._scenes.simulation.nonlinear import moved_by


class Truth(NamedTuple):
    """One entry for each object and scan of its life, sorted so."""

    track: np.ndarray
    scan: np.ndarray
    state: np.ndarray
    ghost: np.ndarray  # whether it is a ghost's
    mode: np.ndarray  # in which it goes on from here
    seen: np.ndarray | None  # whether it is detected; None where that is still to be drawn
    mother: np.ndarray | None = None  # the track of its object's, or NONE; only where objects divide


def in_region(rng: np.random.Generator, model: Model, count: int) -> np.ndarray:
    return rng.uniform(model.clutter.region[:, 0], model.clutter.region[:, 1], (count, model.dimensions))


def categorical(rng: np.random.Generator, probabilities: Any) -> np.ndarray:
    return (probabilities[:, :-1].cumsum(1) < rng.random((len(probabilities), 1))).sum(1)


def draw_births(rng: np.random.Generator, model: Model, component: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The states and the modes."""
    mixture = birth_mixture(model)
    observation = position_matrix(model)[:, : model.state_size]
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
    for members in groups(mode):
        later[members] = state[members] @ matrix[mode[members[0]]].T + draw_noise(
            rng, noise[mode[members[0]]], len(members)
        )
    return later


def covered(model: Model, source: np.ndarray | None, scan: np.ndarray | int, state: np.ndarray) -> np.ndarray | bool:
    """Whether the sensors of these scans can see these states."""
    if source is None:
        return True
    covered = np.array([covers(sensor, state @ position_matrix(model).T) for sensor in model.source])
    return covered[source[scan], np.arange(len(state))]


def look(
    states: list[Visibility], scan: np.ndarray | int, hidden: np.ndarray, chance: np.ndarray, hiding: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return whether each object is detected, and whether it is hidden afterwards, from two uniform numbers."""
    xp = namespace(states, chance)
    usual, again = (xp.take(xp.ravel(states[i].detection_probability), scan, mode="clip") for i in (0, -1))
    seen = chance < xp.where(hidden, again, usual)
    return seen, xp.where(seen, hiding < 1 - states[0].share, hidden)


class _Objects(NamedTuple):
    """All that were drawn so far, as they are now."""

    component: np.ndarray
    state: np.ndarray
    mode: np.ndarray
    mother: np.ndarray
    hidden: np.ndarray
    first_seen: np.ndarray  # the time, or inf

    @classmethod
    def new(cls, rng: np.random.Generator, model: Model, component: np.ndarray, mother: Any = NONE) -> "_Objects":
        state, mode = draw_births(rng, model, component)
        return cls(component, state, mode, mother + 0 * component, component < 0, np.full(len(component), np.inf))

    def position(self, model: Model, members: np.ndarray) -> np.ndarray:
        return np.asarray(self.state[members] @ position_matrix(model).T)

    def place(self, model: Model, members: np.ndarray, position: np.ndarray) -> None:
        self.state[members] += (position - self.position(model, members)) @ position_lift(model).T


def _divided(
    rng: np.random.Generator, model: Model, objects: _Objects, alive: np.ndarray, age: np.ndarray, periods: float
) -> tuple[_Objects, np.ndarray, np.ndarray]:
    """The objects with the new daughters, those that were alive and did not divide, and the daughters."""
    assert model.division is not None
    position = objects.position(model, alive)
    divides = dividing(rng, model.division, position, age, objects.mother[alive] != NONE, periods)
    weight = birth_mixture(model).weight
    component = rng.choice(len(weight), 2 * divides.sum(), p=weight / weight.sum())
    new = _Objects.new(rng, model, component, alive[divides].repeat(2))
    members = np.arange(len(component))
    new.place(model, members, daughters_at(rng, model.division, position[divides], periods))
    both = _Objects(*map(np.concatenate, zip(objects, new, strict=True))) if len(members) else objects
    return both, alive[~divides], len(objects.mother) + members


def draw_truth(
    rng: np.random.Generator, model: Model, time: np.ndarray, period: float, source: np.ndarray | None
) -> Truth:
    """Modes switch at detections, and cells leave and age by them. So for those, the detections are drawn here too."""
    mixture = birth_mixture(model)
    curved = model.motion if isinstance(model.motion, NonlinearMotion) else None
    matrix, noise = (time, time) if curved else transitions(model, time, period)
    periods = np.r_[1, np.diff(time) / period]
    watched = model.mode or model.division or model.edge
    first = np.arange(len(time))[:, None] == 0
    expected = mixture.weight * np.where(mixture.initial, first, periods_of_births(periods[:, None]))
    born, component = np.divmod(np.repeat(np.arange(expected.size), rng.poisson(expected).ravel()), len(mixture.weight))
    objects = _Objects.new(rng, model, component)
    first = np.searchsorted(born, np.arange(len(time) + 1))
    if model.edge is not None:
        uniform = np.flatnonzero(mixture.uniform[component] & (component < len(model.birth)))
        objects.place(model, uniform, entered(rng, model.edge, objects.position(model, uniform), model.clutter.region))
    alive = np.zeros(0, int)
    entries = []
    survival = survival_probabilities(model)
    visibility = visibilities(model, time, source)
    points = 0
    for scan in range(len(time)):
        daughters = alive[:0]
        if len(alive) and model.division:
            age = np.maximum(time[scan - 1] - objects.first_seen[alive], 0) / period
            objects, alive, daughters = _divided(rng, model, objects, alive, age, periods[scan])
            daughters = daughters[rng.random(len(daughters)) < model.motion.survival_probability ** periods[scan]]
        state = objects.state
        mode = objects.mode
        if len(alive):
            alive = alive[rng.random(len(alive)) < survival[objects.component[alive]] ** periods[scan]]
            state[alive] = (
                moved_by(rng, curved, state[alive], time[scan] - time[scan - 1], model.dimensions)
                if curved
                else moved(rng, state[alive], mode[alive], matrix[scan - 1], noise[scan - 1])
            )
        alive = np.r_[alive, daughters, first[scan] : first[scan + 1]]
        seen = np.zeros(len(alive), bool)
        points = points + len(alive)
        if watched:
            chance, hiding = rng.random((2, len(alive)))
            chance = np.where(covered(model, source, scan, state[alive]), chance, 1.0)
            seen, objects.hidden[alive] = look(visibility, scan, objects.hidden[alive], chance, hiding)
            objects.first_seen[alive[seen]] = np.minimum(objects.first_seen[alive[seen]], time[scan])
        if model.mode:
            mode[alive] = np.where(seen, switched(rng, model, mode[alive]), mode[alive])
        entries.append((alive, np.full(len(alive), scan), state[alive], mode[alive], seen))
        if model.edge is not None:
            exits = model.edge._exits(objects.position(model, alive), model.clutter.region)
            alive = alive[rng.random(len(alive)) >= seen * exits]
        if model.division is not None:
            check_limit(points, DETECTIONS, "points on tracks", "lower division.probability, or simulate fewer scans")
    columns = list(map(np.concatenate, zip(*entries, strict=True)))
    track, scans, states, modes, detected = (values[np.argsort(columns[0], kind="stable")] for values in columns)
    return Truth(
        track=track,
        scan=scans,
        state=states,
        ghost=mixture.ghost[objects.component[track]],
        mode=modes,
        seen=detected if watched else None,
        mother=objects.mother[track] if model.division else None,
    )
