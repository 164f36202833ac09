"""Detections grouped into scans: the plain form that tables are read into."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import numpy as np

from jtpmbm._base.checks.errors import InputError

AXES = ("x", "y", "z")


class Further(Protocol):
    """A table's other columns, with an entry for each row and a spare one after them."""

    def numbers(self, name: str, gaps: bool = False) -> np.ndarray: ...

    def text(self, name: str) -> np.ndarray: ...


@dataclass(frozen=True)
class Named:
    """A choice among a few names, for each scan or detection."""

    names: tuple[Any, ...]
    index: np.ndarray


class Claim(IntEnum):
    """What a person may say of one detection."""

    ENDS = 0  # it is an object's, and nothing follows it
    BEGINS = 1  # it is an object's, and nothing comes before it
    CLUTTER = 2
    DIVIDES = 3  # it is a mother's last
    UNDIVIDED = 4  # it is not


class Corrections(NamedTuple):
    """What a person knows, by the rows of the detections.

    Attributes:
        start, end, linked: the earlier and the later detection of each link that was judged, and whether it holds.
        row, claim: a `Claim` for each of some single detections.
    """

    start: np.ndarray
    end: np.ndarray
    linked: np.ndarray
    row: np.ndarray
    claim: np.ndarray

    def among(self, rows: np.ndarray) -> "Corrections":
        """Return these with each row's place among those `rows`, or -1."""
        place = np.full(np.r_[rows, self.start, self.end, self.row].max() + 2, -1)
        place[rows] = np.arange(len(rows))
        place[-1] = -1
        return self._replace(start=place[self.start], end=place[self.end], row=place[self.row])


@dataclass(frozen=True)
class Detections:
    """Point detections and the scans they came from, including scans that saw nothing.

    Attributes:
        position: (detection, axis).
        scan: (detection,) index into `time`.
        row: (detection,) place among the table's data rows, from 0.
        time: (scan,) time since the first scan, which never falls. Groups follow each other in it.
        period: the interval to which the survival probability and the birth weights refer.
        clock: "frame" or "time", as in the table.
        label: (scan,) each scan's frame or time, as in the table.
        stamp: (detection,) its own time, if it has one. Scans are then mere bins, `width` long, that begin at `time`.
        group: for each scan. No link leads from one to another.
        sensor: for each scan, where there are several and the scans are theirs.
        link_log_ratio: the user's, from the rows at both ends of some links.
        corrections: those with a row that is not among these detections do not count.
    """

    position: np.ndarray
    scan: np.ndarray
    row: np.ndarray
    time: np.ndarray
    period: float
    clock: str
    label: np.ndarray
    further: Further | None = None
    stamp: np.ndarray | None = None
    width: float = 0.0
    group: Named | None = None
    sensor: Named | None = None
    link_log_ratio: Callable[[np.ndarray, np.ndarray], Any] | None = None
    corrections: Corrections | None = None

    def _further(self, name: str) -> Further:
        if self.further is None:
            raise InputError(f"the model needs the column {name}, but these detections have only positions")
        return self.further

    def numbers(self, name: str, gaps: bool = False) -> np.ndarray:
        """Return each detection's number in a column.

        That of "time" counts from the first scan. With `gaps`, some may be NaN.
        """
        if name == "time":
            return self.time[self.scan] if self.stamp is None else self.stamp
        return self._further(name).numbers(name, gaps)[self.row]

    def known(self, name: str) -> np.ndarray:
        """The numbers of a column, without its gaps."""
        values = self.numbers(name, gaps=True) if len(self.row) else np.zeros(0)
        return values[~np.isnan(values)]

    def text(self, name: str) -> np.ndarray:
        return self._further(name).text(name)[self.row]

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the first and the last scan of each scan's group."""
        group = np.zeros(len(self.time), int) if self.group is None else self.group.index
        return np.searchsorted(group, group), np.searchsorted(group, group, "right") - 1

    def of_scans(self, kept: np.ndarray) -> "Detections":
        """Return only these scans, in order, with time counted from the first of them."""
        inside = np.isin(self.scan, kept)
        start = self.time[kept[0]]
        group, sensor = (
            None if named is None else replace(named, index=named.index[kept]) for named in (self.group, self.sensor)
        )
        return replace(
            self,
            position=self.position[inside],
            scan=np.searchsorted(kept, self.scan[inside]),
            row=self.row[inside],
            time=self.time[kept] - start,
            label=self.label[kept],
            stamp=None if self.stamp is None else self.stamp[inside] - start,
            group=group,
            sensor=sensor,
        )

    def of_sensor(self, name: Any) -> "Detections | None":
        """What one sensor saw, if it is here at all."""
        if self.sensor is not None:
            scans = np.flatnonzero(np.array(self.sensor.names, object)[self.sensor.index] == name)
            return replace(self.of_scans(scans), sensor=None) if len(scans) else None
        seen = self.text("sensor") == name
        stamp = None if self.stamp is None else self.stamp[seen]
        return replace(self, position=self.position[seen], scan=self.scan[seen], row=self.row[seen], stamp=stamp)

    def in_plain_scans(self) -> "Detections":
        """Return the detections roughly as one sensor's scans, each of which may see every object once."""
        if self.stamp is not None:
            scan = (self.stamp // self.period).astype(int)
            time = np.arange(scan.max(initial=0) + 1) * self.period
            return replace(self, scan=scan, time=time, label=time, stamp=None, width=0.0, group=None)
        if self.sensor is None or not len(self.scan):
            return self
        return self.of_sensor(self.sensor.names[np.bincount(self.sensor.index[self.scan]).argmax()]) or self
