"""When and where each row of a table is: what detections, truths and tracks have in common."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jtpmbm._base.checks import limits
from jtpmbm._base.checks.errors import log, warn
from jtpmbm._io.reading.columns import POSITIONS, position_form, spelt_parts
from jtpmbm._io.reading.dates import read_dates
from jtpmbm._io.reading.images import read_images
from jtpmbm._io.reading.names import split_name
from jtpmbm._io.reading.numbers import is_number, read_numbers
from jtpmbm._io.reading.seconds import stated_seconds, typical_step, unstated_seconds
from jtpmbm._io.reading.table import Table
from jtpmbm._io.reading.unused import check_whole
from jtpmbm._model.detections import AXES

_AXES = {
    "cartesian": AXES,
    "corners": ("left", "top", "right", "bottom"),
    "corner": ("left", "top", "width", "height"),
    "polar": ("range", "bearing", "elevation"),
    "geographic": ("latitude", "longitude"),
    "bearings": ("bearing",),
}


class Located(NamedTuple):
    clock: str  # "frame" or "time"
    start: float  # the earliest frame, or the earliest time in seconds
    since: np.ndarray  # (row,) frames or seconds since then
    label: np.ndarray  # (row,) as the table has it
    position: np.ndarray  # (row, axis) NaN in a row without coordinates
    form: str  # of the position: "cartesian", "polar", "bearings", or "geographic" for latitude and longitude
    columns: dict[str, int]
    size: np.ndarray | None  # (row, 2) of a box that is given by its corner
    series: np.ndarray | None = None  # (row,) where the names of the images are those of several recordings

    @property
    def geographic(self) -> bool:
        return self.form == "geographic"


def _is_words(cells: np.ndarray) -> bool:
    """Whether most of the cells hold something else than a number."""
    sample = [cell for cell in cells[:50] if cell.strip()] if cells.dtype.kind == "O" else []
    return cells.dtype.kind == "M" or 2 * sum(map(is_number, sample)) < len(sample)


def _read_clock(
    table: Table, part: str, values: np.ndarray, usual_seconds: float | None
) -> tuple[str, float, np.ndarray, np.ndarray]:
    column = table.column(part)
    whole = values == values.round()
    table.require(~np.isnan(values), column, f"is not a {'frame' if part == 'frame' else 'time'}")
    seconds = None if part == "frame" else stated_seconds(table, column) or usual_seconds
    start = float(values.min()) if len(values) else 0.0
    if part == "frame" or (part == "t" and whole.all() and seconds is None and typical_step(values) == 1):
        advice = f"if these are times, name the column time or pass --columns time={table.names[column].strip()}"
        table.require(whole, column, f"is not a whole number; {advice}")
        table.require(np.abs(values) < 2**53, column, "is too large for a frame number")
        return "frame", start, values - start, values.astype(np.int64)
    table.require(np.abs(values) < 1e30, column, "is too large for a time")
    seconds = seconds or unstated_seconds(table, column, values)
    label = values.astype(np.int64) if whole.all() and (np.abs(values) < 2**63).all() else values
    if table.cells[column].dtype.kind == "i":  # floats hold no more than 16 digits
        label = table.cells[column].astype(np.int64)
    return "time", start * seconds, (values - start) * seconds, label


def _unavailable(table: Table, places: list[int], position: np.ndarray) -> np.ndarray:
    """Return whether each row has the latitude 91 or the longitude 181, by which AIS says that it has no position."""
    spelt = spelt_parts([table.names[column] for column in places])
    if table.found.get("latitude") == places[:1] or spelt[:2] == ["latitude", "longitude"]:
        latitude, longitude = position.T[:2]
    elif len(places) > 1 and (spelt[:2] == ["longitude", "latitude"] or _has_ships_in_degrees(table, position)):
        longitude, latitude = position.T[:2]
    else:
        return np.zeros(len(position), bool)
    # Longitudes may also run from 0 to 360.
    unavailable = (latitude == 91) | ((longitude == 181) & ~((longitude > 180) & (longitude != 181)).any())
    if unavailable.any():
        count = unavailable.sum()
        warn(f"{table.source}: left out {count} rows at latitude 91 or longitude 181, which mean not available")
    return unavailable


def _has_ships_in_degrees(table: Table, position: np.ndarray) -> bool:
    return "mmsi" in table.bare and not (np.abs(position[:, :2]) > (181, 91)).any()


def _tell_anchor(table: Table, columns: Mapping[str, int]) -> None:
    """Say which point of a box was taken, where the names of its columns leave that open."""
    first, second = (columns.get(part, columns.get(other)) for part, other in (("x", "left"), ("y", "top")))
    if first is None or second is None or not {"width", "height"} <= table.found.keys():
        return
    x = table.names[first].strip()
    y = table.names[second].strip()
    if split_name(x)[0] == "x" and not table.given.keys() & {"x", "left"} and not table.found.keys() >= {"x", "left"}:
        taken = "centre"
        other = f"top left corner, pass --columns left={x},top={y}"
        if "left" in columns:
            taken = "top left corner"
            other = f"centre, pass --columns x={x},y={y}"
        log.info("%s: %s and %s are taken as each box's %s; if they are its %s", table.source, x, y, taken, other)


def _with_images_read(table: Table) -> tuple[Table, np.ndarray | None]:
    """Return the table with frames or times in place of any images' names, and the series that those belong to."""
    column = table.column(table.clock)
    cells = table.cells[column]
    clock = "frame"
    series = None
    named = table.clock in ("frame", "image") and cells.dtype.kind == "O" and _is_words(cells)
    if not named and table.clock != "image":
        return table, None
    if named:
        numbered = pd.Series(cells).str.contains(r"\d").to_numpy(bool)
        table.require(numbered, column, "is neither a number nor the name of an image that has one")
        if not (images := read_images(cells)):
            raise table.error(0, column, "and its like give no order; add a column frame")
        clock, cells, series = images
        log.info("%s: %ss are read from the names in column %s", table.source, clock, table.names[column].strip())
    given = {part: name for part, name in table.given.items() if part != "frame"} | {clock: table.names[column]}
    return replace(table.with_column(column, cells), given=given), series


def locate(table: Table, geographic: bool = False, seconds: float | None = None) -> Located:
    """A frame wins over a time, and x and y over latitude and longitude unless those are asked for.

    `seconds` is the unit of times whose header has none, if it is known.
    """
    table, series = _with_images_read(table)
    part = table.clock
    form = (
        "geographic"
        if geographic and POSITIONS["geographic"] <= table.found.keys()
        else str(position_form(table.found))
    )
    axes = [axis for axis in _AXES[form] if axis in table.found]
    clock = table.column(part)
    places = [table.column(axis) for axis in axes]
    # Dates beside times of day, as loggers write them, belong together.
    bare = list(table.bare)
    if part != "frame" and _is_words(table.cells[clock]):
        label = table.cells[clock]
        if (
            bare[clock] == "time"
            and "date" in bare
            and label.dtype.kind == "O"
            and len(label[0].strip().split(":")[0]) <= 2
        ):
            label = np.array(
                [f"{day} {time}" for day, time in zip(table.cells[bare.index("date")], label, strict=True)], object
            )
        moments = read_dates(table.with_column(clock, label), clock)
        second = np.timedelta64(1, "s")
        start = moments.min() if len(moments) else np.datetime64(0, "s")
        when = "time", float((start - np.datetime64(0, "s")) / second), (moments - start) / second, label
        coordinates = read_numbers(table, places)
    else:
        values, *coordinates = read_numbers(table, [clock, *places])
        when = _read_clock(table, part, values, seconds)
    while len(coordinates) == 3 and np.isnan(coordinates[-1]).all():
        coordinates = coordinates[:-1]
        places = places[:-1]
    position = np.stack(coordinates, axis=1)
    position[_unavailable(table, places, position)] = np.nan
    empty = np.isnan(position).all(1)
    for axis, column, values in zip(axes, places, position.T, strict=False):
        table.require(empty | ~np.isnan(values), column, "is not a number")
        most = {"latitude": 90, "longitude": 360}.get(axis, limits.COORDINATE)
        table.require(empty | (np.abs(values) <= most), column, f"is past the limit of {most:g} for {axis}")
    columns = dict(zip([when[0], *axes], [clock, *places], strict=False))
    size = None
    check_whole(table, columns)
    _tell_anchor(table, columns)
    if form.startswith("corner"):
        size = position[:, 2:] - position[:, :2] * (form == "corners")
        for column, values in zip(places[2:], size.T, strict=True):
            table.require(~(values < 0), column, "gives the box a negative size")
        position = position[:, :2] + size / 2
        form = "cartesian"
    return Located(*when, position, form, columns, size, series)


def is_flat(position: np.ndarray) -> bool:
    """Whether there is a z that is the same everywhere."""
    return position.shape[1] == 3 and (not len(position) or np.ptp(position[:, 2]) == 0)
