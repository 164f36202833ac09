"""A model's transitions (F, Q) on the full state: the object's, and then the sensor's bias if it has one."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import (
    Array,
    Floats,
    Indices,
    Scalar,
)
from jtpmbm._base.gaussian.blocks import vector_blocks
from jtpmbm._base.gaussian.dense import dense_matrix
from jtpmbm._base.gaussian.messages import Linear
from jtpmbm._model.matrices import bias_variance, block_count
from jtpmbm._model.model import Model
from jtpmbm._model.modes import filled_modes
from jtpmbm._model.motions.motion import Dynamics


class Biased(NamedTuple):
    """An object's dynamics, and after them those of an error that fades."""

    of_motion: Dynamics
    variance: Float[Array, "own block"]
    rate: Scalar  # one over its duration

    def transition(self, scan: Indices, gap: Indices, elapsed: Floats, mode: Indices) -> Linear:
        unbiased = self.of_motion.transition(scan, gap, elapsed, mode)
        kept = namespace(elapsed, self.rate).exp(-self.rate * elapsed[..., None])
        renewed = [(1 - kept * kept) * variance for variance in self.variance]
        return Linear(unbiased.matrix.extended([kept] * len(renewed)), unbiased.noise.extended(renewed))


def scan_intervals(model: Model, elapsed: np.ndarray, period: float) -> Any:
    """What `dynamics` needs to know of scans that are these times apart; None if the motion has a closed form."""
    return model.motion._intervals(filled_modes(model), elapsed, period, model.dimensions)


def dynamics(model: Model, intervals: Any, gaps: int) -> Dynamics:
    """The transitions over fewer than `gaps` scans."""
    blocks = block_count(model)
    modes = filled_modes(model) if model.mode else ()
    of_motion = model.motion._dynamics(modes, intervals, gaps, model.dimensions, blocks)
    if (bias := model.sensor.lasting_error()) is None:
        return of_motion
    return Biased(
        of_motion=of_motion,
        variance=vector_blocks(bias_variance(model), blocks),
        rate=1 / namespace(model).asarray(bias[1]),
    )


def transitions(model: Model, time: Array, period: float) -> tuple[np.ndarray, np.ndarray]:
    """Return F and Q from each scan to the next, as (interval, mode, state, state)."""
    elapsed = np.diff(time) if len(time) > 1 else np.array([period])
    scan, mode = np.indices((len(elapsed), len(model.mode) or 1)).reshape(2, -1)
    step = dynamics(model, scan_intervals(model, elapsed, period), 2).transition(scan, 1, elapsed[scan], mode)
    matrix, noise = (dense_matrix(part, len(scan), block_count(model)) for part in step)
    shape = len(elapsed), -1, *matrix.shape[1:]
    return matrix.reshape(shape), noise.reshape(shape)
