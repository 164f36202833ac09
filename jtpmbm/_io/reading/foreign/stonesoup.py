"""Stone Soup's detections as a table, without importing the package."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jtpmbm._base.checks.errors import InputError
from jtpmbm._model.detections import AXES
from jtpmbm._model.sensors.angles import Angles
from jtpmbm._model.sensors.range_bearing import PLACE


def _is_theirs(value: Any) -> bool:
    return any(kind.__module__.startswith("stonesoup.") for kind in type(value).__mro__)


def holds_stonesoup(source: Any, depth: int = 3) -> bool:
    """A reader, detections, sets of them, or pairs of a time and a set."""
    if isinstance(source, list | tuple | set | frozenset):
        return depth > 0 and any(holds_stonesoup(entry, depth - 1) for entry in source)
    return _is_theirs(source)


def _is_polar(sensor: Any) -> bool:
    return any(
        re.fullmatch(r"Cartesian(2D)?To(Elevation)?BearingRange(Rate)?(2D)?", kind.__name__)
        for kind in type(sensor).__mro__
    )


def _in_order(sensor: Any, values: Any, axes: int) -> np.ndarray:
    """Reorder values from the order of the sensor's `mapping` to that of the state, which is x, y, z."""
    mapping = list(getattr(sensor, "mapping", range(axes)))[:axes]
    coordinates = np.asarray(values, float).ravel()[:axes]
    # An entry without a place in the state is not a measurement of it.
    if len(mapping) != len(coordinates) or None in mapping:
        raise InputError(f"a Stone Soup detection of {len(coordinates)} coordinates cannot have the mapping {mapping}")
    return coordinates[np.argsort(mapping)]


def _plot(detection: Any) -> dict[str, float]:
    """Theirs is elevation, bearing from +x, range and range rate, in the sensor's own frame."""
    sensor = detection.measurement_model
    values = np.asarray(detection.state_vector, float).ravel()
    axes = 3 if any("Elevation" in kind.__name__ for kind in type(sensor).__mro__) else 2
    place = Angles(unit=1.0, from_north=False).to_offset(values[:axes][::-1])
    offset = _in_order(sensor, np.asarray(sensor.rotation_matrix, float)[:axes, :axes].T @ place, axes)
    columns = dict(zip(("range", "bearing", "elevation"), Angles.of({}).to_polar(offset), strict=False))
    columns |= dict(zip(PLACE, _in_order(sensor, sensor.translation_offset, axes), strict=False))
    if len(values) > axes:
        speeds = zip(AXES, _in_order(sensor, sensor.velocity, axes), strict=False)
        columns |= {"doppler": values[axes]} | {f"sensor_v{axis}": speed for axis, speed in speeds}
    return columns


def _columns(detection: Any) -> dict[str, float]:
    sensor = getattr(detection, "measurement_model", None)
    if _is_polar(sensor):
        return _plot(detection)
    linear = sensor is None or any(kind.__name__ == "LinearModel" for kind in type(sensor).__mro__)
    values = np.ravel(detection.state_vector)
    if not linear or any(map(_is_theirs, values)) or len(values) > len(AXES):
        raise InputError(
            "Stone Soup detections must be positions of 1 to 3 coordinates, or have a bearing and range model"
        )
    return dict(zip(AXES, _in_order(sensor, values, len(values)), strict=False))


def stonesoup_frame(source: Any) -> pd.DataFrame:
    """Sets have no order, so rows are sorted by time and position. A time without detections is an empty scan."""
    records: list[tuple[Any, dict[str, float]]] = []
    for entry in source:
        timed = isinstance(entry, tuple) and len(entry) == 2 and hasattr(entry[0], "isoformat")
        detections = entry[1] if timed else [entry] if hasattr(entry, "state_vector") else entry
        records += [(detection.timestamp, _columns(detection)) for detection in detections] or (
            [(entry[0], {})] if timed else []
        )
    forms = {tuple(columns) for _, columns in records} - {()} or {AXES[:2]}
    if len(forms) > 1 or any(time is None for time, _ in records):
        raise InputError("Stone Soup detections must each have a timestamp, and equally many coordinates of one kind")
    if len({time.tzinfo is None for time, _ in records}) > 1:
        raise InputError("either all Stone Soup timestamps must have a time zone, or none")
    names = ["time", *forms.pop()]
    rows = sorted((time, *columns.values()) for time, columns in records)
    return pd.DataFrame([row + (np.nan,) * (len(names) - len(row)) for row in rows], columns=names)
