"""Between pandas' frames and our tables."""

from typing import Any

import numpy as np
import pandas as pd

from jtpmbm._io.reading.table import Table


def _cells(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return column.dt.tz_convert(None).to_numpy()
    if pd.api.types.is_timedelta64_dtype(column):
        return column.dt.total_seconds().to_numpy()
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufM":
        return column.to_numpy()
    return np.array(["" if absent else str(cell) for cell, absent in zip(column, column.isna(), strict=True)], object)


def frame_cells(frame: pd.DataFrame) -> list[np.ndarray]:
    """Return an array for each column: of numbers, of dates in UTC, or else of text."""
    return [_cells(column) for _, column in frame.items()]


def own_frame(table: Table) -> pd.DataFrame:
    """Return the table with the types that its source had."""
    if table.frame is None:
        return pd.DataFrame(dict(enumerate(table.cells))).set_axis(list(table.names), axis=1)
    return table.frame.copy()


def with_index(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its named index levels as columns too, unless a column has that name."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(levels) if levels else frame


def with_zone(label: np.ndarray, table: Table, name: str) -> Any:
    """Dates from the column of that name, back in its zone."""
    if table.frame is None or label.dtype.kind != "M":
        return label
    types = dict(zip((label.strip() for label in table.names), with_index(table.frame.iloc[:0]).dtypes, strict=False))
    zone = getattr(types.get(name), "tz", None)
    return label if zone is None else pd.DatetimeIndex(label, tz="UTC").tz_convert(zone)
