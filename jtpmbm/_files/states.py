"""How states and rows appear in the tables that we write."""

import numpy as np
import pandas as pd

from jtpmbm._model.detections import AXES
from jtpmbm._model.matrices import sensor_matrices
from jtpmbm._model.model import ConstantVelocity, LinearSensor, Model


def state_columns(model: Model) -> tuple[list[str], np.ndarray]:
    """The columns' names, and the matrix that gives them from a state. x, y and z are what the sensor measures."""
    axes, size = list(AXES[: model.dimensions]), model.state_size
    if isinstance(model.sensor, LinearSensor):
        return axes + [f"state_{i}" for i in range(size)], np.r_[sensor_matrices(model)[0], np.eye(size)]
    if isinstance(model.motion, ConstantVelocity):
        return axes + [f"v{axis}" for axis in axes], np.eye(size)
    return axes + [f"state_{i}" for i in range(len(axes), size)], np.eye(size)


def optional_rows(row: np.ndarray) -> pd.arrays.IntegerArray:
    """Whole numbers, with empty cells for the negative ones."""
    return pd.arrays.IntegerArray(row.astype(np.int64), row < 0)
