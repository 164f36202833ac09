"""Detections grouped into scans: the plain form that tables are read into."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jtpmbm._checks.errors import InputError

AXES = ("x", "y", "z")


@dataclass(frozen=True)
class Detections:
    """Point detections and the scans they came from, including scans that saw nothing.

    Attributes:
        position: (detection, axis).
        scan: (detection,) index into `time`.
        row: (detection,) place among the table's data rows, from 0.
        time: (scan,) time since the first scan, increasing.
        period: the interval to which the survival probability and the birth weights refer.
        clock: "frame" or "time", as in the table.
        label: (scan,) each scan's frame or time, as in the table.
        read_column: gives a further column's number in each of the table's rows, and a spare one after them.
    """

    position: np.ndarray
    scan: np.ndarray
    row: np.ndarray
    time: np.ndarray
    period: float
    clock: str
    label: np.ndarray
    read_column: Callable[[str], np.ndarray] | None = None

    def columns(self, names: tuple[str, ...]) -> dict[str, np.ndarray]:
        """For each detection, these columns and its "time"."""
        if names and self.read_column is None:
            raise InputError(f"the sensor needs the column {names[0]}, but these detections have only positions")
        own = {name: self.read_column(name)[self.row] for name in names if self.read_column and name != "time"}
        return own | {"time": self.time[self.scan]}
