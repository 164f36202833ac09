"""What a model's sensor says of some detections and scans, checked and in one shape whichever sensor it is."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jtpmbm._arrays.numerics import floored_log, namespace
from jtpmbm._arrays.types import (
    Array,
    Floats,
    Scalar,
    Scalars,
)
from jtpmbm._checks.errors import InputError
from jtpmbm._model.clutter import log_clutter
from jtpmbm._model.detections import Detections
from jtpmbm._model.features.feature import Feature, LinkRatio
from jtpmbm._model.keys import check_covariances
from jtpmbm._model.matrices import bias_variance, full_size
from jtpmbm._model.model import Model
from jtpmbm._model.part import computed
from jtpmbm._model.sensors.sensor import Measurement, Readings
from jtpmbm._model.source import clutter_of, sensor_of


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


def _feature_key(i: int) -> str:
    return f"feature[{i}]"


def read_columns(model: Model, detections: Detections) -> dict[str, np.ndarray]:
    """All that the model reads of each detection beside its position. "sensor" is a place in `model.source`."""
    columns = {name: detections.numbers(name) for name in (*model.sensor.columns, "time")}
    columns |= {_feature_key(i): feature._read(detections) for i, feature in enumerate(model.feature)}
    return columns | ({"sensor": source_index(model, detections.text("sensor")) * 1.0} if model.source else {})


def feature_values(model: Model, columns: Readings) -> list[tuple[Feature, Floats]]:
    return [(feature, columns[_feature_key(i)]) for i, feature in enumerate(model.feature)]


def log_faintness(model: Model, columns: Readings) -> Float[Array, " n"] | None:
    """Of each detection's scores as a ghost's, over those as an object's."""
    scores = [own._log_faint(value) for own, value in feature_values(model, columns) if own._marks_ghosts]
    return sum(scores) if scores and model.ghost else None  # type: ignore[return-value]


def source_index(model: Model, names: Any) -> np.ndarray:
    index = pd.Index([source.name for source in model.source]).get_indexer(names)
    if (index < 0).any():
        raise InputError(
            f"the table has a sensor {np.asarray(names)[index < 0][0]!r}, but the model has no source of that name"
        )
    return index


def each_source(model: Model) -> list[Model]:
    """The model as each of its sensors has it."""
    own = (
        {"sensor": sensor_of(each, model.sensor), "clutter": clutter_of(each, model.clutter)} for each in model.source
    )
    return [replace(model, **parts, source=()) for parts in own] or [model]  # type: ignore[arg-type]


def _by_source(model: Model, columns: Readings, compute: Callable[[Model], Any]) -> Any:
    """Arrays with a row for each detection, or one for all, each from the detection's own sensor."""
    found, *others = map(compute, each_source(model))
    for i, other in enumerate(others, 1):
        own = columns["sensor"] == i
        found = jax.tree.map(lambda new, old, own=own: namespace(new, own).where(own, new.T, old.T).T, other, found)
    return found


def log_background(model: Model, position: Float[Array, "n axis"], columns: Readings) -> Float[Array, " n"]:
    """The log intensity of false detections in a scan, echoes aside."""
    return _by_source(
        model, columns, lambda own: log_clutter(own.clutter, position, own.sensor._clutter_density(position, columns))
    )


def measure(model: Model, position: Float[Array, "n axis"], columns: Readings) -> Measured:
    found = _by_source(model, columns, lambda own: _measure(own, position, columns))
    for feature, value in feature_values(model, columns):
        log_object, log_false = feature._log_densities(value)
        found = found._replace(log_ratio=log_object - log_false + (0.0 if found.log_ratio is None else found.log_ratio))
    return found


def _measure(model: Model, position: Float[Array, "n axis"], columns: Readings) -> Measured:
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
    variance = measure(model, position, columns).noise.diagonal(0, 1, 2)[:, : model.dimensions]
    bias, xp = bias_variance(model), namespace(variance)
    return (xp.median(variance, axis=0) if len(variance) else np.ones(model.dimensions)) + (bias if len(bias) else 0)


def checked_log_ratios(xp: Any, found: Any, what: str, count: int) -> Float[Array, " n"]:
    """A link that is ruled out keeps a floor, like every other factor of zero."""
    found = xp.maximum(xp.asarray(0.0 if found is None else found), floored_log(0.0))
    return xp.broadcast_to(_shaped(xp, found, what, count, ()), (count,))


def sensors_link_ratios(model: Model, start: Readings, end: Readings) -> Float[Array, " n"]:
    xp, what = namespace(model, start), f"{type(model.sensor).__name__}.log_link_ratio"
    return checked_log_ratios(xp, computed(xp, model.sensor.log_link_ratio, start, end), what, len(start["time"]))


def features_link_ratios(model: Model, columns: Readings) -> tuple[LinkRatio, ...]:
    each = (feature._links(value, columns["time"]) for feature, value in feature_values(model, columns))
    return tuple(own for own in each if own is not None)


def visibilities(
    model: Model, time: Float[Array, " scan"] | None, source: Int[Array, " scan"] | None = None
) -> list[Visibility]:
    """The first is that of a new object. Where scans differ, a hidden object's chance varies in proportion."""
    xp, sensor = namespace(model, time), model.sensor
    usual, hidden, again = sensor.detection_probability, sensor.occlusion_probability, sensor.reappearance_probability
    own = None if time is None else computed(xp, sensor.detection_probabilities, time)
    if time is not None and own is not None:
        what = f"{type(sensor).__name__}.detection_probabilities"
        own = xp.broadcast_to(_shaped(xp, own, what, len(time), ()), time.shape)
        if xp is np and ((own < 0) | (own > 1)).any():
            raise InputError(f"{what} must be between 0 and 1")
    if source is not None:
        theirs = xp.stack([xp.asarray(each.sensor.detection_probability) for each in each_source(model)])[source]
        own = theirs if own is None else xp.minimum(theirs * own / usual, 1.0)
    if own is not None:
        usual, again = own, None if hidden is None else xp.minimum(again * own / usual, 1.0)
    return [Visibility(1.0, usual)] if hidden is None else [Visibility(1 - hidden, usual), Visibility(hidden, again)]
