"""Stone Soup's detections as a table, without importing the package."""

from typing import Any

import numpy as np
import pandas as pd

from jtpmbm._checks.errors import InputError
from jtpmbm._model.detections import AXES


def _is_theirs(value: Any) -> bool:
    return any(kind.__module__.startswith("stonesoup.") for kind in type(value).__mro__)


def holds_stonesoup(source: Any, depth: int = 3) -> bool:
    """A reader, detections, sets of them, or pairs of a time and a set."""
    if isinstance(source, list | tuple | set | frozenset):
        return depth > 0 and any(holds_stonesoup(entry, depth - 1) for entry in source)
    return _is_theirs(source)


def _position(detection: Any) -> np.ndarray:
    sensor = getattr(detection, "measurement_model", None)
    linear = sensor is None or any(kind.__name__ == "LinearModel" for kind in type(sensor).__mro__)
    if not linear or any(map(_is_theirs, np.ravel(detection.state_vector))):
        raise InputError("Stone Soup detections must be positions; convert angles and ranges with inverse_function")
    return np.asarray(detection.state_vector, float).ravel()


def stonesoup_frame(source: Any) -> pd.DataFrame:
    """Sets have no order, so rows are sorted by time and position. A time without detections is an empty scan."""
    rows: list[tuple[Any, ...]] = []
    for entry in source:
        timed = isinstance(entry, tuple) and len(entry) == 2 and hasattr(entry[0], "isoformat")
        detections = entry[1] if timed else [entry] if hasattr(entry, "state_vector") else entry
        rows += [(each.timestamp, *_position(each)) for each in detections] or ([entry[:1]] if timed else [])
    widths = {len(row) - 1 for row in rows} - {0} or {2}
    if len(widths) > 1 or max(widths) > 3 or any(row[0] is None for row in rows):
        raise InputError("Stone Soup detections must each have a timestamp, and equally many coordinates, from 1 to 3")
    names = ["time", *AXES[: max(widths)]]
    return pd.DataFrame([row + (np.nan,) * (len(names) - len(row)) for row in sorted(rows)], columns=names)
