"""From a table to detections grouped into scans."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jtpmbm._arrays.types import (
    Array,
)
from jtpmbm._checks.errors import InputError, warn
from jtpmbm._checks.notes import note
from jtpmbm._files.columns import Columns
from jtpmbm._files.frames import with_zone
from jtpmbm._files.further import FurtherColumns, column_for
from jtpmbm._files.geodesy import Projection, project
from jtpmbm._files.groups import unnamed_group
from jtpmbm._files.identities import named_rows
from jtpmbm._files.points import Located, is_flat, locate
from jtpmbm._files.polar import from_polar
from jtpmbm._files.scans import into_scans
from jtpmbm._files.sources import TableLike, read_table
from jtpmbm._files.table import Table
from jtpmbm._model.detections import Detections, Named
from jtpmbm._model.model import Model, Scans
from jtpmbm._model.schema import to_dict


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
        own = self.detections
        columns = {own.clock: self.zoned(own.label[scan] if own.stamp is None else self.label[row])}
        if own.group is not None:
            columns = {self.columns["group"]: np.array(own.group.names, object)[own.group.index[scan]]} | columns
        return columns | (
            {} if own.sensor is None else {"sensor": np.array(own.sensor.names, object)[own.sensor.index[scan]]}
        )

    def describe(self) -> str:
        """What was read, and how."""
        own = self.detections
        said = ", ".join(part if part == name else f"{part} = {name!r}" for part, name in self.columns.items())
        scans = f"in {len(own.time)} scans" if own.stamp is None else "that each have their own time"
        lines = [f"{self.table.source}: {len(own.row)} detections {scans}, from columns {said}"]
        if own.stamp is not None:
            lines.append(f"an object is seen about every {own.period:.3g} s, and at most every {own.width:.3g} s")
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


def _groups(table: Table, located: Located, group: str | None) -> Named | None:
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
) -> Recording:
    """`tables` are those of a model file, as far as they are known.

    `several` says whether sensors are to be told apart. By default they are if the table has more than one.
    """
    table, scans, tables = read_table(source, columns, "the detections"), scans or Scans(), tables or {}
    note("reading", 0.7)
    located, region = locate(table), tables.get("clutter", {}).get("region")
    grouped, sensors = _groups(table, located, group), _sensors(table, several)
    position, filled, projection = located.position, ~np.isnan(located.position[:, 0]), None
    derived = {} if located.size is None else dict(zip(("width", "height"), located.size.T, strict=True))
    if located.form == "polar":
        name = np.array(sensors.names)[sensors.index] if sensors else np.full(len(table), "")
        position, derived = from_polar(
            table, position, located.since * (scans.period or 1 if located.clock == "frame" else 1), name, tables
        )
    elif located.geographic:
        position = position.copy()
        projection, position[filled] = project(position[filled], located.since[filled])
    note("reading", 0.9)
    found = into_scans(
        table, located, position, scans, *(None if each is None else each.index for each in (grouped, sensors))
    )
    row, taken = np.flatnonzero(filled), {part: table.names[i].strip() for part, i in located.columns.items()}
    position, dimensions = position[row], len(region) if isinstance(region, list) else None
    if "z" in taken and is_flat(position) and dimensions != 3 and "z" not in table.given:
        position, _ = position[:, :2], taken.pop("z")
    if not len(row) and dimensions:
        position = np.zeros((0, dimensions))
    taken |= {
        part: table.names[column_for(table, str(name))].strip()
        for part, name, own in (("group", group, grouped), ("sensor", "sensor", sensors))
        if own
    }
    further = FurtherColumns(table, filled, derived)
    detections = Detections(
        position=position,
        scan=found.scan[row],
        row=row,
        time=found.time,
        period=found.period,
        clock=located.clock,
        label=found.label,
        further=further,
        stamp=None if found.stamp is None else found.stamp[row],
        width=found.width,
        group=None if grouped is None or found.group is None else replace(grouped, index=found.group),
        sensor=None if sensors is None or found.sensor is None else replace(sensors, index=found.sensor),
    )
    return Recording(
        detections=detections,
        table=table,
        further=further,
        columns=taken,
        start=float(found.label[0]) if located.clock == "frame" else located.start,
        label=located.label,
        projection=projection,
        polar=located.form == "polar",
        sensors=sensors.names if sensors else (),
    )


def read_under(model: Model, source: TableLike, columns: Columns = None, group: str | None = None) -> Recording:
    return read_recording(source, columns, model.scans, to_dict(model), group=group, several=bool(model.source))
