"""What a model's sensor says of some detections and scans, checked and in one shape whichever sensor it is."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jtpmbm._arrays.numerics import floored_log, namespace
from jtpmbm._arrays.types import (
    Array,
    Floats,
    Scalar,
    Scalars,
)
from jtpmbm._checks.errors import InputError
from jtpmbm._model.keys import check_covariances
from jtpmbm._model.matrices import bias_variance, full_size
from jtpmbm._model.model import Model
from jtpmbm._model.part import computed
from jtpmbm._model.sensors.sensor import Measurement, Readings


class Measured(NamedTuple):
    """A `Measurement` on the full state. Arrays that all detections share have one row."""

    noise: Float[Array, "#n measured measured"]
    extra: Float[Array, "n extra"] | None
    extra_matrix: Float[Array, "#n extra full"] | None
    log_ratio: Float[Array, " #n"] | None


class Visibility(NamedTuple):
    """A state that an object can be in from one detection to the next: in view, or hidden."""

    share: Scalar
    detection_probability: Scalars  # one number, or one for each scan


def _shaped(xp: Any, value: Any, what: str, count: int, shape: tuple[int, ...]) -> Floats:
    value = xp.asarray(value) * 1.0
    if value.shape not in (shape, (1, *shape), (count, *shape)):
        raise InputError(f"{what} must have the shape {(count, *shape)}, or {shape} for all, not {value.shape}")
    if xp is np and not np.isfinite(value).all():
        raise InputError(f"{what} must be finite")
    return value if value.ndim > len(shape) else value[None]


def measure(model: Model, position: Float[Array, "n axis"], columns: Readings) -> Measured:
    xp, sensor, (count, axes) = namespace(model, position), model.sensor, position.shape
    found, what = computed(xp, sensor.measure, position, columns), f"the {{}} of {type(sensor).__name__}.measure".format
    if not isinstance(found, Measurement) or (found.extra is None) != (found.extra_matrix is None):
        raise InputError(
            f"{what('result')} must be a jtpmbm.Measurement, with both or neither of extra and extra_matrix"
        )
    extra = matrix = None
    if found.extra is not None:
        rows, width = (1, 1, *np.shape(found.extra_matrix))[-2:]
        width = min(width, model.state_size)
        matrix = _shaped(xp, found.extra_matrix, what("extra_matrix"), count, (rows, width))
        matrix = xp.pad(matrix, [(0, 0), (0, 0), (0, full_size(model) - width)])
        extra = xp.broadcast_to(_shaped(xp, found.extra, what("extra"), count, (rows,)), (count, rows))
    size = axes + (0 if extra is None else extra.shape[1])
    noise = _shaped(xp, found.noise_covariance, what("noise_covariance"), count, (size, size))
    if xp is np:
        check_covariances(noise, what("noise_covariance"), definite=True)
    if sensor.independent_axes and (size > axes or (xp is np and (noise * (1 - np.eye(size))).any())):
        raise InputError(f"{type(sensor).__name__} couples the axes, so it must set independent_axes = False")
    log_ratio = None if found.log_ratio is None else _shaped(xp, found.log_ratio, what("log_ratio"), count, ())
    return Measured(noise=noise, extra=extra, extra_matrix=matrix, log_ratio=log_ratio)


def error_variance(model: Model, position: Array, columns: Readings) -> np.ndarray:
    """(axis,) of the whole error of a typical one of these detections."""
    variance = np.diagonal(measure(model, position, columns).noise, axis1=1, axis2=2)[:, : model.dimensions]
    bias = bias_variance(model)
    return (np.median(variance, axis=0) if len(variance) else np.ones(model.dimensions)) + (bias if len(bias) else 0)


def log_link_ratios(model: Model, start: Readings, end: Readings) -> Float[Array, " n"]:
    """A link that the sensor rules out keeps a floor, like every other factor of zero."""
    xp, count = namespace(model, start), len(start["time"])
    found = computed(xp, model.sensor.log_link_ratio, start, end)
    found = xp.maximum(xp.asarray(0.0 if found is None else found), floored_log(0.0))
    return xp.broadcast_to(_shaped(xp, found, f"{type(model.sensor).__name__}.log_link_ratio", count, ()), (count,))


def visibilities(model: Model, time: Float[Array, " scan"] | None) -> list[Visibility]:
    """The first is that of a new object. Where scans differ, a hidden object's chance varies in proportion."""
    xp, sensor = namespace(model, time), model.sensor
    usual, hidden, again = sensor.detection_probability, sensor.occlusion_probability, sensor.reappearance_probability
    if time is not None and (own := computed(xp, sensor.detection_probabilities, time)) is not None:
        what = f"{type(sensor).__name__}.detection_probabilities"
        own = xp.broadcast_to(_shaped(xp, own, what, len(time), ()), time.shape)
        if xp is np and ((own < 0) | (own > 1)).any():
            raise InputError(f"{what} must be between 0 and 1")
        usual, again = own, None if hidden is None else xp.minimum(again * own / usual, 1.0)
    return [Visibility(1.0, usual)] if hidden is None else [Visibility(1 - hidden, usual), Visibility(hidden, again)]
