"""Tables as the models and checkpoints of earlier releases saw them, so that those still apply."""

from dataclasses import replace

import numpy as np

from jtpmbm._base.checks.errors import warn
from jtpmbm._io.reading.clocks import rhythm
from jtpmbm._io.reading.points import Located
from jtpmbm._io.reading.table import Table
from jtpmbm._model.model import Scans

# Under any other unit, the numbers were taken as seconds.
_UNITS = {"ns", "us", "μs", "ms", "msec", "milliseconds", "min", "minutes", "h", "hr", "hours", "d", "day", "days"}
_SAME_PERIOD = 1.5


def in_former_unit(table: Table, located: Located) -> Located:
    if located.clock == "frame" or located.label.dtype.kind not in "if" or not len(table):
        return located
    if table.unit(located.columns["time"]) in _UNITS:
        return located
    start = float(located.label.min())
    return located._replace(start=start, since=located.label.astype(float) - start)


def in_unit_of(scans: Scans, table: Table, located: Located) -> Located:
    """Return the times unconverted if a model's period shows that it was fitted to them so."""
    if not scans.period or np.array_equal((former := in_former_unit(table, located)).since, located.since):
        return located
    filled = ~np.isnan(located.position[:, 0])
    period = rhythm(former.since[filled], located.position[filled]).period
    if not 1 / _SAME_PERIOD < period / scans.period < _SAME_PERIOD:
        return located
    warn(f"{table.source}: the model's period is in the unit of these times, so they are not converted to seconds")
    return former


def former_scans(given: Scans, stored: Scans) -> Scans:
    """Return what makes the rows fall into the scans of a stored run."""
    return stored if stored.own_times else replace(given, own_times=False)


def former_stride(frames: np.ndarray) -> int:
    """Return n where only every n-th frame has rows. All frames at this stride counted as scanned."""
    steps = np.diff(np.unique(frames))
    stride = int(np.gcd.reduce(steps)) if len(steps) > 1 else 1
    return stride if len(frames) * np.log(stride) > 14 and np.median(steps) == stride else 1
