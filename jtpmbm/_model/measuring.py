"""What a model's sensor says of some detections and scans, checked and in one shape whichever sensor it is."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jtpmbm._base.arrays.numerics import floored_log, namespace
from jtpmbm._base.arrays.types import (
    Array,
    Floats,
    Scalar,
    Scalars,
)
from jtpmbm._base.checks.errors import InputError
from jtpmbm._model.clutter import log_clutter
from jtpmbm._model.detections import Detections
from jtpmbm._model.extent import Extent
from jtpmbm._model.features.feature import Feature, LinkRatio
from jtpmbm._model.keys import check_covariances
from jtpmbm._model.matrices import bias_variance, full_size
from jtpmbm._model.model import Model
from jtpmbm._model.part import computed
from jtpmbm._model.sensors.sensor import Measurement, Readings
from jtpmbm._model.source import clutter_of, extent_of, sensor_of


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
    columns = {name: detections.numbers(name) for name in (*model.sensor.columns_read, "time")}
    columns |= {_feature_key(i): feature._read(detections) for i, feature in enumerate(model.feature)}
    return columns | ({"sensor": source_index(model, detections.text("sensor")) * 1.0} if model.source else {})


def feature_values(model: Model, columns: Readings) -> list[tuple[Feature, Floats]]:
    return [(feature, columns[_feature_key(i)]) for i, feature in enumerate(model.feature)]


def log_faintness(model: Model, columns: Readings) -> Float[Array, " n"] | None:
    """Return the log density of each detection's scores as a ghost's, over that as an object's."""
    scores = [feature._log_faint(value) for feature, value in feature_values(model, columns) if feature._marks_ghosts]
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
    return [
        replace(
            model,
            sensor=sensor_of(source, model.sensor),
            clutter=clutter_of(source, model.clutter),
            extent=extent_of(source, model.extent),
            source=(),
        )
        for source in model.source
    ] or [model]


def _by_source(model: Model, columns: Readings, compute: Callable[[Model], Any]) -> Any:
    """Arrays with a row for each detection, or one for all, each from the detection's own sensor."""
    merged, *others = map(compute, each_source(model))
    for i, other in enumerate(others, 1):
        is_its = columns["sensor"] == i
        merged = jax.tree.map(
            lambda new, old, chosen=is_its: namespace(new, chosen).where(chosen, new.T, old.T).T, other, merged
        )
    return merged


def log_background(model: Model, position: Float[Array, "n axis"], columns: Readings) -> Float[Array, " n"]:
    """The log intensity of false detections in a scan, echoes aside."""
    return _by_source(
        model,
        columns,
        lambda view: log_clutter(view.clutter, position, view.sensor.clutter_density_at(position, columns)),
    )


def extent_values(model: Model, columns: Readings) -> Extent:
    """Return the model's extent with all of its values, each with a row for each detection or one for all."""
    xp = namespace(model)

    def rows(view: Model) -> Extent:
        assert view.extent is not None
        filled = replace(view.extent._filled(), std=view.extent.std * xp.ones(view.dimensions))
        return jax.tree.map(lambda value: xp.asarray(value)[None], filled)

    return _by_source(model, columns, rows)


def measured_variances(model: Model, columns: Readings) -> Float[Array, "#n #measured"]:
    """Return those of a `NonlinearSensor`'s errors."""
    return _by_source(model, columns, lambda view: np.reshape(view.sensor.noise_std, (1, -1)) ** 2)  # type: ignore[attr-defined]


def sensors_log_ratio(model: Model, position: Float[Array, "n axis"], columns: Readings) -> Scalars:
    """Return the part of `Measured.log_ratio` that is no feature's."""
    log_ratio = measure(replace(model, feature=()), position, columns).log_ratio
    return 0.0 if log_ratio is None else log_ratio


def measure(model: Model, position: Float[Array, "n axis"], columns: Readings) -> Measured:
    measurement = _by_source(model, columns, lambda view: _measure(view, position, columns))
    for feature, value in feature_values(model, columns):
        log_object, log_false = feature._log_densities(value)
        measurement = measurement._replace(
            log_ratio=log_object - log_false + (0.0 if measurement.log_ratio is None else measurement.log_ratio)
        )
    return measurement


def _measure(model: Model, position: Float[Array, "n axis"], columns: Readings) -> Measured:
    xp = namespace(model, position)
    sensor = model.sensor
    count, axes = position.shape
    measurement = computed(xp, sensor.measure, position, columns)
    what = f"the {{}} of {type(sensor).__name__}.measure".format
    if not isinstance(measurement, Measurement) or (measurement.extra is None) != (measurement.extra_matrix is None):
        raise InputError(
            f"{what('result')} must be a jtpmbm.Measurement, with both or neither of extra and extra_matrix"
        )
    extra = matrix = None
    if measurement.extra is not None:
        rows, width = (1, 1, *np.shape(measurement.extra_matrix))[-2:]
        width = min(width, model.state_size)
        matrix = _shaped(xp, measurement.extra_matrix, what("extra_matrix"), count, (rows, width))
        matrix = xp.pad(matrix, [(0, 0), (0, 0), (0, full_size(model) - width)])
        extra = xp.broadcast_to(_shaped(xp, measurement.extra, what("extra"), count, (rows,)), (count, rows))
    size = axes + (0 if extra is None else extra.shape[1])
    noise = _shaped(xp, measurement.noise_covariance, what("noise_covariance"), count, (size, size))
    if xp is np:
        check_covariances(noise, what("noise_covariance"), definite=True)
    if sensor.independent_axes and (size > axes or (xp is np and (noise * (1 - np.eye(size))).any())):
        raise InputError(f"{type(sensor).__name__} couples the axes, so it must set independent_axes = False")
    log_ratio = (
        None if measurement.log_ratio is None else _shaped(xp, measurement.log_ratio, what("log_ratio"), count, ())
    )
    return Measured(noise=noise, extra=extra, extra_matrix=matrix, log_ratio=log_ratio)


def error_variance(model: Model, position: Array, columns: Readings) -> np.ndarray:
    """Return, for each axis, the variance of the whole error of a typical one of these detections."""
    variance = measure(model, position, columns).noise.diagonal(0, 1, 2)[:, : model.dimensions]
    bias = bias_variance(model)
    xp = namespace(variance)
    if model.extent is not None:
        extent = extent_values(model, columns)
        variance = variance + extent._blur(xp.round(1 + extent.rate))
    return (xp.median(variance, axis=0) if len(variance) else np.ones(model.dimensions)) + (bias if len(bias) else 0)


def checked_log_ratios(xp: Any, log_ratios: Any, what: str, count: int) -> Float[Array, " n"]:
    """A link that is ruled out keeps a floor, like every other factor of zero."""
    log_ratios = xp.maximum(xp.asarray(0.0 if log_ratios is None else log_ratios), floored_log(0.0))
    return xp.broadcast_to(_shaped(xp, log_ratios, what, count, ()), (count,))


def sensors_link_ratios(model: Model, start: Readings, end: Readings) -> Float[Array, " n"]:
    xp = namespace(model, start)
    what = f"{type(model.sensor).__name__}.log_link_ratio"
    return checked_log_ratios(xp, computed(xp, model.sensor.log_link_ratio, start, end), what, len(start["time"]))


def features_link_ratios(model: Model, columns: Readings) -> tuple[LinkRatio, ...]:
    ratios = (feature._links(value, columns["time"]) for feature, value in feature_values(model, columns))
    return tuple(ratio for ratio in ratios if ratio is not None)


def visibilities(
    model: Model, time: Float[Array, " scan"] | None, source: Int[Array, " scan"] | None = None
) -> list[Visibility]:
    """The first is that of a new object. Where scans differ, a hidden object's chance varies in proportion."""
    xp = namespace(model, time)
    sensor = model.sensor
    usual = sensor.detection_probability
    hidden = sensor.occlusion_probability
    again = sensor.reappearance_probability
    by_scan = None if time is None else computed(xp, sensor.detection_probabilities, time)
    if time is not None and by_scan is not None:
        what = f"{type(sensor).__name__}.detection_probabilities"
        by_scan = xp.broadcast_to(_shaped(xp, by_scan, what, len(time), ()), time.shape)
        if xp is np and ((by_scan < 0) | (by_scan > 1)).any():
            raise InputError(f"{what} must be between 0 and 1")
    if source is not None:
        theirs = xp.stack([xp.asarray(view.sensor.detection_probability) for view in each_source(model)])[source]
        by_scan = theirs if by_scan is None else xp.minimum(theirs * by_scan / usual, 1.0)
    if by_scan is not None:
        usual, again = by_scan, None if hidden is None else xp.minimum(again * by_scan / usual, 1.0)
    return [Visibility(1.0, usual)] if hidden is None else [Visibility(1 - hidden, usual), Visibility(hidden, again)]
