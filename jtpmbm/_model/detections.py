"""Detections grouped into scans: the plain form that tables are read into."""

from dataclasses import dataclass

import numpy as np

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
    """

    position: np.ndarray
    scan: np.ndarray
    row: np.ndarray
    time: np.ndarray
    period: float
    clock: str
    label: np.ndarray
