"""A model's parameters as dense matrices.

The *full* state, which all filtering is done on, is the object's state and then the sensor's bias, if it has one.
"""

import math
from typing import NamedTuple

import numpy as np

from jtpmbm._arrays.numerics import Array, floored_log, namespace
from jtpmbm._model.model import Birth, ConstantVelocity, LinearMotion, LinearSensor, Model, UniformBirth
from jtpmbm._model.modes import filled_modes


class BirthMixture(NamedTuple):
    """The model's `components`."""

    weight: Array  # (component,)
    mean: Array  # (component, state)
    covariance: Array  # (component, state, state)
    uniform: np.ndarray  # (component,) whether the measured part of the state is flat instead
    initial: np.ndarray  # (component,)
    ghost: np.ndarray  # (component,)


def per_axis(model: Model, value: Array) -> Array:
    """One number or one for each axis, as one for each axis."""
    xp = namespace(model)
    return xp.asarray(value) * xp.ones(model.dimensions)


def bias_variance(model: Model) -> Array:
    """(axis,), or empty if the sensor has no bias."""
    std = getattr(model.sensor, "bias_std", None)
    return np.zeros(0) if std is None else per_axis(model, std) ** 2


def full_size(model: Model) -> int:
    return model.state_size + len(bias_variance(model))


def sensor_matrices(model: Model) -> tuple[Array, Array]:
    """H on the object's state, and the covariance of a detection's whole error."""
    (observation, noise), bias = full_sensor_matrices(model), bias_variance(model)
    return observation[:, : model.state_size], noise + namespace(bias).diag(bias) if len(bias) else noise


def position_lift(model: Model) -> Array:
    """(full state, axis): the smallest move of the object's state that moves its detections by one."""
    xp = namespace(model)
    if isinstance(model.sensor, LinearSensor):
        return xp.linalg.pinv(model.sensor.observation)
    return xp.eye(full_size(model), model.dimensions)


def full_sensor_matrices(model: Model) -> tuple[Array, Array]:
    """H and R."""
    xp, sensor = namespace(model), model.sensor
    if isinstance(sensor, LinearSensor):
        return xp.asarray(sensor.observation), xp.asarray(sensor.noise_covariance)
    shape = model.dimensions, full_size(model)
    return xp.eye(*shape) + xp.eye(*shape, model.state_size), xp.diag(per_axis(model, sensor.noise_std) ** 2)


def region_volume(model: Model) -> Array:
    region = namespace(model).asarray(model.clutter.region)
    return (region[:, 1] - region[:, 0]).prod()


def log_clutter(model: Model, position: Array) -> Array:
    """The log intensity of false detections at each (..., axis) position, echoes aside."""
    clutter, density = model.clutter, 1 / region_volume(model) + 0.0 * position[..., 0]
    if clutter.spot_share is not None:
        spots = spot_densities(position, clutter.spot_position, clutter.spot_std)
        density = density * (1 - clutter.spot_share.sum()) + spots @ clutter.spot_share
    return floored_log(clutter.rate * density)


def echo_intensity(model: Model, offset: Array) -> Array:
    """Of one detection's echoes, at each (..., axis) offset from it."""
    return model.clutter.echo_rate * spot_densities(offset, 0.0, per_axis(model, model.clutter.echo_std))[..., 0]


def spot_densities(position: Array, centre: Array, std: Array) -> Array:
    """(..., spot): of Gaussians with independent axes."""
    square = (((position[..., None, :] - centre) / std) ** 2).sum(-1)
    return namespace(square).exp(-square / 2) / (std * math.sqrt(math.tau)).prod(-1)


def detection_modes(model: Model) -> list[tuple[Array, Array]]:
    """The states that an object can be in from one detection to the next: how likely each is, and its pD."""
    sensor, hidden = model.sensor, model.sensor.occlusion_probability
    if hidden is None:
        return [(1.0, sensor.detection_probability)]
    return [(1 - hidden, sensor.detection_probability), (hidden, sensor.reappearance_probability)]


def _moments(model: Model, birth: Birth) -> tuple[Array, Array]:
    xp = namespace(model)
    if birth.covariance is not None:
        return xp.zeros(model.state_size) if birth.mean is None else xp.asarray(birth.mean), xp.asarray(
            birth.covariance
        )
    names = ["position", "velocity"] if isinstance(model.motion, ConstantVelocity) else ["position"]

    def gather(suffix: str) -> Array:
        values = (getattr(birth, name + suffix, None) for name in names)
        return xp.concatenate([per_axis(model, 0.0 if value is None else value) for value in values])

    return gather(""), xp.diag(gather("_std") ** 2)


def birth_mixture(model: Model) -> BirthMixture:
    xp, births = namespace(model), model.components
    means, covariances = zip(*(_moments(model, birth) for birth in births), strict=True)
    population = np.repeat(range(3), [len(model.birth), len(model.initial), len(model.ghost)])
    mean, covariance = xp.stack(means), xp.stack(covariances)
    if len(bias := bias_variance(model)):
        added, lasting = (0, len(bias)), xp.diag(xp.pad(bias, (model.state_size, 0)))
        mean, covariance = xp.pad(mean, [(0, 0), added]), xp.pad(covariance, [(0, 0), added, added]) + lasting
    return BirthMixture(
        weight=xp.asarray([birth.weight for birth in births]),
        mean=mean,
        covariance=covariance,
        uniform=np.array([isinstance(birth, UniformBirth) for birth in births]),
        initial=population == 1,
        ghost=population == 2,
    )


def birth_covariances(model: Model) -> Array:
    """(component, mode, state, state): a mode may have its own spread of velocities."""
    xp, covariance, axes = namespace(model), birth_mixture(model).covariance, model.dimensions

    def in_mode(std: Array) -> Array:
        if std is None:
            return covariance
        widths = axes, covariance.shape[-1] - 2 * axes
        kept = np.pad(np.zeros(axes), widths, constant_values=1)
        return covariance * np.outer(kept, kept) + xp.diag(xp.pad(per_axis(model, std) ** 2, widths))

    return xp.stack([in_mode(mode.velocity_std) for mode in filled_modes(model)], axis=1)


def survival_probabilities(model: Model) -> Array:
    """(component,) over one period."""
    own = model.clutter.ghost_survival_probability if model.ghost else 0.0
    return namespace(model).where(birth_mixture(model).ghost, own, model.motion.survival_probability)


def block_count(model: Model) -> int:
    """Into how many independent blocks the state falls: one per axis where nothing couples the axes, else 1."""
    coupled = (
        isinstance(model.motion, LinearMotion)
        or isinstance(model.sensor, LinearSensor)
        or any(mode.turn_rate is not None for mode in model.mode)
        or any(birth.covariance is not None for birth in model.components)
    )
    return 1 if coupled else model.dimensions


def vector_blocks(vector: Array, blocks: int) -> Array:
    """(..., state) as (..., entry, block)."""
    return vector.reshape(*vector.shape[:-1], vector.shape[-1] // blocks, blocks)


def matrix_blocks(matrix: Array, blocks: int) -> Array:
    """The blocks of (..., row, column) as (..., row, column, block)."""
    return namespace(matrix).stack([matrix[..., i::blocks, i::blocks] for i in range(blocks)], axis=-1)
