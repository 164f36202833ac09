"""A model's parameters as dense matrices.

The *full* state, which all filtering is done on, is the object's state and then the sensor's bias, if it has one.
"""

from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import (
    Array,
)
from jtpmbm._model.birth import UniformBirth, birth_moments
from jtpmbm._model.model import Model


class BirthMixture:
    """The model's `components`. Most uses need no moments, so those are found on demand."""

    def __init__(self, model: Model) -> None:
        births = model.components
        self._model = model
        population = np.repeat(range(3), [len(model.birth), len(model.initial), len(model.ghost)])
        self.weight: Array = namespace(model).asarray([birth.weight for birth in births])
        # Whether the measured part of the state is flat instead.
        self.uniform = np.array([isinstance(birth, UniformBirth) for birth in births])
        self.initial = population == 1
        self.ghost = population == 2

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        model = self._model
        xp = namespace(self.weight)
        moments = (birth_moments(birth, model.motion, model.dimensions) for birth in model.components)
        mean, covariance = map(xp.stack, zip(*moments, strict=True))
        if len(bias := bias_variance(model)):
            added = (0, len(bias))
            lasting = xp.diag(xp.pad(bias, (model.state_size, 0)))
            mean = xp.pad(mean, [(0, 0), added])
            covariance = xp.pad(covariance, [(0, 0), added, added]) + lasting
        return mean, covariance

    @property
    def mean(self) -> Float[Array, "component full"]:
        return self._moments[0]

    @property
    def covariance(self) -> Float[Array, "component full full"]:
        return self._moments[1]


def _variances(model: Model, std: Any) -> Float[Array, " axis"]:
    xp = namespace(model)
    return (xp.asarray(std) * xp.ones(model.dimensions)) ** 2


def bias_variance(model: Model) -> Float[Array, " lasting"]:
    """Return the variance of the bias for each axis, or nothing if the sensor has no bias."""
    bias = model.sensor.lasting_error()
    return np.zeros(0) if bias is None else _variances(model, bias[0])


def full_size(model: Model) -> int:
    return model.state_size + len(bias_variance(model))


def position_matrix(model: Model) -> Float[Array, "axis full"]:
    """The rows of H that give a detection's position."""
    xp = namespace(model)
    given = model.sensor.position_rows()
    shape = model.dimensions, full_size(model)
    return xp.eye(*shape) + xp.eye(*shape, model.state_size) if given is None else xp.asarray(given)


def position_lift(model: Model) -> Float[Array, "full axis"]:
    """The smallest move of the object's state that moves its detections by one."""
    xp = namespace(model)
    given = model.sensor.position_rows()
    return xp.eye(full_size(model), model.dimensions) if given is None else xp.linalg.pinv(given)


def can_be_uniform(model: Model) -> bool:
    """Whether a birth can be uniform over the region, which takes a state for every position."""
    matrix = model.sensor.position_rows()
    return matrix is None or np.linalg.matrix_rank(matrix) == model.dimensions


def birth_mixture(model: Model) -> BirthMixture:
    return BirthMixture(model)


def birth_covariances(model: Model) -> Float[Array, "component mode full full"]:
    """A mode may have its own spread of velocities."""
    xp = namespace(model)
    covariance = birth_mixture(model).covariance
    axes = model.dimensions
    speeds = np.eye(axes, covariance.shape[-1], axes)
    others = covariance * np.outer(*[1 - speeds.sum(0)] * 2)
    stds = [mode.velocity_std for mode in model.mode] or [None]
    in_modes = [covariance if std is None else others + xp.diag((std * xp.ones(axes)) ** 2 @ speeds) for std in stds]
    return xp.stack(in_modes, axis=1)


def survival_probabilities(model: Model) -> Float[Array, " component"]:
    """Return each birth component's probability of surviving one period."""
    of_ghosts = model.clutter.ghost_survival_probability if model.ghost else 0.0
    return namespace(model).where(birth_mixture(model).ghost, of_ghosts, model.motion.survival_probability)


def is_kinematic(model: Model) -> bool:
    """Whether the state is positions and velocities that are measured as they are, and no origin is special."""
    return model.motion._closed_form and model.sensor.position_rows() is None and not model._is_filtered


def block_count(model: Model) -> int:
    """Into how many independent blocks the state falls: one per axis where nothing couples the axes, else 1."""
    coupled = (
        not (is_kinematic(model) and model.sensor.independent_axes)
        or any(mode.turn_rate is not None for mode in model.mode)
        or any(birth.covariance is not None for birth in model.components)
    )
    return 1 if coupled else model.dimensions
