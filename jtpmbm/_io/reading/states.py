"""How states and rows appear in the tables that we write."""

import numpy as np
import pandas as pd

from jtpmbm._base.arrays.types import (
    Array,
)
from jtpmbm._model.detections import AXES
from jtpmbm._model.matrices import position_matrix
from jtpmbm._model.model import Model

_PREFIXES = {"position": "", "velocity": "v", "acceleration": "a"}


def state_columns(model: Model) -> tuple[list[str], np.ndarray]:
    """The columns' names, and the matrix that gives them from a state. x, y and z are what the sensor measures."""
    axes = list(AXES[: model.dimensions])
    size = model.state_size
    numbered = [f"state_{i}" for i in range(size)]
    if model.sensor.position_rows() is not None:
        return axes + numbered, np.r_[position_matrix(model), np.eye(size)]
    names = [_PREFIXES.get(name, f"{name}_") + axis for name in model.motion.quantities for axis in axes] or [*axes]
    names += model.motion.further_birth_stds()
    return names + numbered[len(names) :], np.eye(size)


def optional_rows(row: Array) -> pd.arrays.IntegerArray:
    """Whole numbers, with empty cells for the negative ones."""
    return pd.arrays.IntegerArray(row.astype(np.int64), row < 0)
