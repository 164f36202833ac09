"""The column that says which track a row is of."""

import numpy as np
import pandas as pd

from jtpmbm._checks.errors import InputError
from jtpmbm._files.table import Table


def track_numbers(table: Table) -> np.ndarray:
    """Each row's track, counted from 0, or -1 where the cell is empty. 3 and 3.0 are one track."""
    if "track_id" not in table.found:
        raise InputError(f"{table.source}: no column for track_id; name it as in --columns track_id=label")
    code, names = pd.factorize(table.cells[table.column("track_id")])
    text = pd.Series([str(name).strip() for name in names], dtype=object).str.replace(
        r"^(-?\d+)[.,]0*$", r"\1", regex=True
    )
    return np.r_[pd.factorize(text.where(text != ""))[0], -1][code]
