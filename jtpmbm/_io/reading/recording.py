"""From a table to detections grouped into scans."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jtpmbm._base.arrays.types import (
    Array,
)
from jtpmbm._base.checks.errors import InputError, warn
from jtpmbm._base.checks.limits import SENSORS
from jtpmbm._base.checks.notes import note
from jtpmbm._io.reading.codes import without_codes
from jtpmbm._io.reading.columns import POSITIONS, Columns, parse_columns
from jtpmbm._io.reading.former import in_former_unit, in_unit_of
from jtpmbm._io.reading.frames import with_zone
from jtpmbm._io.reading.further import FurtherColumns, column_for
from jtpmbm._io.reading.geodesy import Projection, project
from jtpmbm._io.reading.groups import unnamed_group
from jtpmbm._io.reading.identities import named_rows
from jtpmbm._io.reading.points import Located, is_flat, locate
from jtpmbm._io.reading.polar import from_bearings, from_polar
from jtpmbm._io.reading.scans import Judge, into_scans
from jtpmbm._io.reading.sources import TableLike, read_table
from jtpmbm._io.reading.table import Table
from jtpmbm._model.detections import Detections, Named
from jtpmbm._model.model import Scans
from jtpmbm._model.schema import sensor_class
from jtpmbm._model.sensors.bearing import BearingSensor
from jtpmbm._model.sensors.nonlinear import NonlinearSensor


@dataclass(frozen=True)
class Recording:
    """Detections, with what it takes to give results back in the user's own terms."""

    detections: Detections
    table: Table
    further: FurtherColumns
    columns: dict[str, str]
    start: float  # the first scan's frame, or its time in seconds
    label: np.ndarray  # (row,) its frame or time, as in the table
    projection: Projection | None
    polar: bool
    sensors: tuple[str, ...]  # their names, if they are told apart
    placeless: bool = False  # whether the sensor measures no position, so that those of `detections` are zeros
    corrected: bool = False  # whether the sensors' offsets are taken out of `detections`
    answers: pd.DataFrame | None = None  # the lines of its corrections, if it has any; see `answers.py`

    @property
    def has_boxes(self) -> bool:
        """Whether most detections have a width and a height."""
        count, axes = self.detections.position.shape
        sizes = ("width", "height")
        if axes != 2 or not all(name in self.further.derived or name in self.table.found for name in sizes):
            return False
        return all(2 * len(self.further.known(name)) >= count for name in sizes)

    def zoned(self, label: np.ndarray) -> Any:
        """Labels are held in UTC. These are in the zone that the table's times had, if any."""
        return with_zone(label, self.table, self.columns[self.detections.clock])

    def when(self, scan: Array, row: Array) -> dict[str, Any]:
        """The columns that place points in their group and in time, and say whose scan that is."""
        detections = self.detections
        columns = {
            detections.clock: self.zoned(detections.label[scan] if detections.stamp is None else self.label[row])
        }
        if detections.group is not None:
            names = np.array(detections.group.names, object)[detections.group.index[scan]]
            columns = {self.columns.get("group", "series"): names} | columns
        return columns | (
            {}
            if detections.sensor is None
            else {"sensor": np.array(detections.sensor.names, object)[detections.sensor.index[scan]]}
        )

    def describe(self) -> str:
        """What was read, and how."""
        detections = self.detections
        said = ", ".join(part if part == name else f"{part} = {name!r}" for part, name in self.columns.items())
        scans = f"in {len(detections.time)} scans" if detections.stamp is None else "that each have their own time"
        lines = [f"{self.table.source}: {len(detections.row)} detections {scans}, from columns {said}"]
        if detections.stamp is not None:
            lines.append(
                f"an object is seen about every {detections.period:.3g} s, and at most every {detections.width:.3g} s"
            )
        return "\n".join([*lines, self.projection.describe()] if self.projection else lines)


def _sensors(table: Table, several: bool | None) -> Named | None:
    if not len(table) or ("sensor" not in table.found and not several):
        return None
    if not several and len(set(table.cells[table.column("sensor")].astype(str)) - {""}) < 2:
        return None
    if several is False:
        warn(f"{table.source} has several sensors, which are taken as one; a model tells them apart by [[source]]")
        return None
    return named_rows(table, column_for(table, "sensor"), "sensor")


def _posts(table: Table, columns: Mapping[str, np.ndarray], filled: np.ndarray) -> Named | None:
    """Return the posts of a table without a column for the sensor.

    A few places that recur are as many posts, and more are the path of one.
    """
    place = np.c_[columns["sensor_x"], columns["sensor_y"]]
    known = ~np.isnan(place).any(1)
    posts, index = np.unique(place[known], axis=0, return_inverse=True)
    if not 1 < len(posts) <= SENSORS or len(posts) > filled.sum() / 2:
        return None
    table.require(known, table.column("sensor_x"), "is needed to tell which post saw nothing")
    return Named(tuple(f"at {x:.12g}, {y:.12g}" for x, y in posts), index.ravel())


def _groups(table: Table, located: Located, group: str | None) -> Named | None:
    if group is None and located.series is not None:
        index, names = pd.factorize(located.series, sort=True)
        warn(f"{table.source}: {len(names)} series of images, like {names[0]} and {names[1]}, are tracked apart")
        return Named(tuple(names), index)
    if group is None:
        if name := unnamed_group(table, located.since, located.columns.values()):
            warn(f"{table.source}: column {name} looks like separate recordings; if it is, pass --group {name!r}")
        return None
    if not isinstance(group, str | int) or isinstance(group, bool):
        raise InputError(f"group must name one column, not {group!r}")
    if (column := column_for(table, str(group), "group")) in located.columns.values():
        raise InputError(f"the column {group} cannot be both the group and a time or coordinate")
    return named_rows(table, column, "group") if len(table) else None


def read_recording(
    source: TableLike,
    columns: Columns = None,
    scans: Scans | None = None,
    tables: Mapping[str, Any] | None = None,
    *,
    group: str | None = None,
    several: bool | None = None,
    judge: Judge = lambda *_: False,
    former: bool = False,
) -> Recording:
    """`tables` are those of a model file, as far as they are known.

    `several` says whether sensors are to be told apart. By default they are if the table has more than one.
    `judge` says whether own times explain some rows better than scans do, where the times leave that open.
    `former` reads the table as it was read for a checkpoint of an earlier release.
    """
    scans = scans or Scans()
    tables = tables or {}
    sensor = sensor_class(tables.get("sensor", {}))
    measured = sensor.measured if issubclass(sensor, NonlinearSensor) else ()
    if measured and sensor is not BearingSensor:  # the first measured column tells which rows are detections
        columns = {"x": measured[0]} | parse_columns(columns)
    table = read_table(source, columns, "the detections")
    note("reading", 0.7)
    located = locate(table)
    region = tables.get("clutter", {}).get("region")
    located = in_former_unit(table, located) if former else in_unit_of(scans, table, located)
    unnamed = "sensor" not in table.found and located.form == "bearings"
    grouped = _groups(table, located, group)
    sensors = None if unnamed else _sensors(table, several)
    position = located.position if former else without_codes(table.source, located.position)
    filled = ~np.isnan(position[:, 0])
    projection = None
    derived = {} if located.size is None else dict(zip(("width", "height"), located.size.T, strict=True))
    if located.form == "bearings" or sensor is BearingSensor:
        if located.form != "bearings" and not table.found.keys() >= POSITIONS["bearings"]:
            raise InputError(
                f"a bearing sensor needs the columns bearing, sensor_x and sensor_y, which {table.source} lacks"
            )
        derived = from_bearings(table, filled, tables)
        measured = ("bearing",)
        if sensors is None and several is not False and (sensors := _posts(table, derived, filled)):
            derived["sensor"] = np.array(sensors.names, object)[sensors.index]
    elif measured:
        derived[measured[0]] = position[:, 0]
    if measured:
        position = np.zeros((len(table), len(region) if isinstance(region, list) else 2)) + 0 * position[:, :1]
        scans = replace(scans, own_times=False)
    elif located.form == "polar":
        name = np.array(sensors.names)[sensors.index] if sensors else np.full(len(table), "")
        position, derived = from_polar(
            table, position, located.since * (scans.period or 1 if located.clock == "frame" else 1), name, tables
        )
    elif located.geographic:
        position = position.copy()
        projection, position[filled] = project(position[filled], located.since[filled])
    note("reading", 0.9)
    scanned = into_scans(
        table,
        located,
        position,
        scans,
        judge,
        None if grouped is None else grouped.index,
        None if sensors is None else sensors.index,
        former,
    )
    row = np.flatnonzero(filled)
    taken = {part: table.names[i].strip() for part, i in located.columns.items()}
    position = position[row]
    dimensions = len(region) if isinstance(region, list) else None
    if measured:
        taken = {located.clock: taken[located.clock], **{name: name for name in measured}}
    if "z" in taken and is_flat(position) and dimensions != 3 and "z" not in table.given:
        position = position[:, :2]
    if not len(row) and dimensions:
        position = np.zeros((0, dimensions))
    taken |= {
        part: table.names[column_for(table, str(name))].strip()
        for part, name, named in (("group", group, grouped), ("sensor", "sensor", sensors))
        if named and name is not None and part not in derived
    }
    further = FurtherColumns(table, filled, derived)
    detections = Detections(
        position=position,
        scan=scanned.scan[row],
        row=row,
        time=scanned.time,
        period=scanned.period,
        clock=located.clock,
        label=scanned.label,
        further=further,
        stamp=None if scanned.stamp is None else scanned.stamp[row],
        width=scanned.width,
        group=None if grouped is None or scanned.group is None else replace(grouped, index=scanned.group),
        sensor=None if sensors is None or scanned.sensor is None else replace(sensors, index=scanned.sensor),
    )
    return Recording(
        detections=detections,
        table=table,
        further=further,
        columns=taken,
        start=float(scanned.label[0]) if located.clock == "frame" else located.start,
        label=located.label,
        projection=projection,
        polar=located.form == "polar",
        placeless=bool(measured),
        sensors=sensors.names if sensors else (),
    )
