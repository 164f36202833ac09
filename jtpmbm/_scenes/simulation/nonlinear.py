"""Drawing the steps of a nonlinear motion, and what a nonlinear sensor measures."""

import jax
import numpy as np

from jtpmbm._base.arrays.types import Array
from jtpmbm._base.gaussian.dense import draw_noise
from jtpmbm._model.motions.nonlinear import NonlinearMotion
from jtpmbm._model.part import computed
from jtpmbm._model.sensors.nonlinear import NonlinearSensor
from jtpmbm._model.sensors.sensor import Readings

_ROOM = 64  # states that are moved at once, so that their number compiles nothing


@jax.jit
def _stepped(motion: NonlinearMotion, state: np.ndarray, elapsed: float, position: np.ndarray) -> tuple[Array, Array]:
    return jax.vmap(motion.f, (0, None))(state, elapsed), motion.process_noise(elapsed, len(position))


def moved_by(
    rng: np.random.Generator, motion: NonlinearMotion, state: np.ndarray, elapsed: float, axes: int
) -> np.ndarray:
    """Return these states so much later."""
    padded = np.resize(state, (-(-len(state) // _ROOM) * _ROOM, state.shape[1]))
    later, noise = computed(np, _stepped, motion, padded, float(elapsed), np.zeros(axes))
    return np.asarray(later[: len(state)] + draw_noise(rng, noise, len(state)))


def measured_by(
    rng: np.random.Generator, sensor: NonlinearSensor, state: np.ndarray | None, columns: Readings
) -> dict[str, np.ndarray]:
    """Return the measured columns of objects in these states, or else of as many false detections as `columns` has."""
    count = len(columns["time"])
    view = np.asarray(sensor._view)
    if state is None:
        values = rng.uniform(view[:, 0], view[:, 1], (count, len(view)))
    else:
        values = sensor._values_at(state, columns) + rng.normal(size=(count, len(view))) * sensor.noise_std
    middle = view.mean(1)
    return dict(zip(sensor.measured, (middle + sensor._wrapped(values - middle)).T, strict=True))
