"""The named scenarios."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import Array
from jtpmbm._base.gaussian.dense import draw_noise
from jtpmbm._model.birth import GaussianBirth, UniformBirth
from jtpmbm._model.clutter import Clutter
from jtpmbm._model.dynamics import transitions
from jtpmbm._model.model import Model, Scans
from jtpmbm._model.motions.constant_velocity import ConstantVelocity
from jtpmbm._model.motions.random_walk import RandomWalk
from jtpmbm._model.schema import from_dict
from jtpmbm._model.sensors.position import PositionSensor
from jtpmbm._scenes.simulation.process import Truth
from jtpmbm._scenes.simulation.samples import SAMPLES

_MOTION = ConstantVelocity(noise_std=0.3, survival_probability=0.98)


def _square(side: float) -> np.ndarray:
    return np.array([[-side, side]] * 2) / 2


def _crossing_model(starts: Array) -> Model:
    births = tuple(GaussianBirth(0.01, start[:2], 2.0, start[2:], 2.0) for start in starts.round() + 0.0)
    return Model(_MOTION, PositionSensor(1.0, 0.7), Clutter(30.0, _square(400)), births, scans=Scans(1, 81, 1.0))


def crossing(rng: np.random.Generator) -> tuple[Model, Truth | None]:
    """The paper's: six objects of 61 scans each that meet at scan 41, and are run both ways from there."""
    matrix, noise = (matrix[0, 0] for matrix in transitions(_crossing_model(np.zeros((1, 4))), np.arange(2.0), 1.0))
    place = 2 * rng.normal(size=(6, 2))
    xp = namespace(place)
    meeting = xp.concatenate([place, xp.full((6, 2), 2.0)], 1)
    shocks = draw_noise(rng, noise, 40 * 2 * 6).reshape(40, 2, 6, 4)
    later = [meeting]
    earlier = [meeting]
    for forward, backward in shocks:
        later.append(later[-1] @ matrix.T + forward)
        earlier.append(earlier[-1] @ np.linalg.inv(matrix).T + backward)
    state = xp.stack(earlier[::-1] + later[1:], 1)
    track, age = np.divmod(np.arange(6 * 61), 61)
    scan = track // 2 * 10 + age
    truth = Truth(track, scan, state[track, scan], ghost=np.zeros(len(scan), bool), mode=0 * scan, seen=None)
    return _crossing_model(truth.state[age == 0]), truth


def sparse(_: np.random.Generator) -> tuple[Model, Truth | None]:
    """Return a scenario of about five well-separated objects at a time, among 60 false detections a scan."""
    birth = UniformBirth(0.1, velocity_std=2.0)
    clutter = Clutter(60.0, _square(600))
    initial = replace(birth, weight=5.0)
    return Model(_MOTION, PositionSensor(1.0, 0.8), clutter, (birth,), (initial,), Scans(1, 50, 1.0)), None


def crowd(_: np.random.Generator) -> tuple[Model, Truth | None]:
    """Return a scenario of about 100,000 detections in 1,000 scans, each with 60 objects and 46 false ones."""
    birth = GaussianBirth(1.2, np.zeros(2), 250.0, velocity_std=2.0)
    clutter = Clutter(46.0, _square(2000))
    initial = replace(birth, weight=58.8)
    return Model(_MOTION, PositionSensor(1.0, 0.9), clutter, (birth,), (initial,), Scans(1, 1000, 1.0)), None


def swarm(_: np.random.Generator) -> tuple[Model, Truth | None]:
    """Return a scenario of about 35 diffusing objects close together, with hardly any clutter."""
    motion = RandomWalk(noise_std=1.5, survival_probability=0.97)
    births = (UniformBirth(1.0),), (UniformBirth(35.0),)
    return Model(motion, PositionSensor(0.5, 0.95), Clutter(1.0, _square(60)), *births, Scans(1, 25, 1.0)), None


def _sample(values: Mapping[str, Any], _: np.random.Generator) -> tuple[Model, Truth | None]:
    return from_dict(values), None


# Each gives a model, and a truth unless that is to be drawn from the model.
SCENARIOS: dict[str, Callable[[np.random.Generator], tuple[Model, Truth | None]]] = {
    "crossing": crossing,
    "sparse": sparse,
    "crowd": crowd,
    "swarm": swarm,
    **{name: partial(_sample, values) for name, values in SAMPLES.items()},
}
