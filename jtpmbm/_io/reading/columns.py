"""Which column plays which part."""

import re
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.checks.options import one_of
from jtpmbm._io.reading.names import MAYBE_OTHER, Point, named_points, split_name
from jtpmbm._io.reading.programs import program_of

Columns: TypeAlias = Mapping[str, str | int] | str | None
"""Parts and their columns, by name or by number from 1: {"x": "east"}, or "x=east,y=north"."""

COUNTED_FROM_ONE = ("slice", "slicen", "imagenumber")  # the frames of ImageJ and of CellProfiler
# Earlier spellings win. `t` is a frame or a time, as its values suggest.
_SPELLINGS = {
    "frame": [
        *("frame", "frames", "frameid", "frameno", "framenumber", "frameindex", "scan", *COUNTED_FROM_ONE),
        "frameidx",
    ],
    "time": ["time", "timestamp", "datetime", "basedatetime", "date", "seconds", "timeh", "timed"],
    "t": ["t", "positiont"],
    "image": [
        *("image", "imagename", "imagefile", "imagepath", "imageid", "img", "filename", "file", "filepath", "path")
    ],
    **{
        axis: [
            axis,
            f"position{axis}",
            f"pos{axis}",
            f"{axis}pos",
            f"{axis}position",
            f"centroid{axis}",
            f"{axis}centroid",
            f"center{axis}",
            f"centre{axis}",
            f"{axis}center",
            f"{axis}centre",
            f"locationcenter{axis}",
            f"areashapecenter{axis}",
            f"{axis}m",
        ]
        for axis in "xyz"
    },
    "latitude": ["latitude", "lat"],
    "longitude": ["longitude", "lon", "long", "lng"],
    "track_id": [
        *("trackid", "track", "particle", "trajectory", "objectid", "id", "trackerid", "trackn", "tid", "mmsi"),
        "individual",
    ],
    "parent_id": ["parentid", "parenttrackid"],
    "row": ["row"],
    "left": ["bbleft", "left", "xmin", "minx", "x1", "xtl", "bboxleft", "bboxx", "bx"],
    "top": ["bbtop", "top", "ymin", "miny", "y1", "ytl", "bboxtop", "bboxy", "by"],
    "right": ["right", "xmax", "maxx", "x2", "xbr"],
    "bottom": ["bottom", "ymax", "maxy", "y2", "ybr"],
    "width": ["bbwidth", "width", "w", "bboxwidth", "bboxw"],
    "height": ["bbheight", "height", "h", "bboxheight", "bboxh"],
    "score": ["score", "conf", "confidence"],
    "class": ["class", "classname", "classid", "category", "categoryid"],
    "uncertainty": ["uncertaintyxy", "uncertainty"],
    "range": ["range", "slantrange", "rho", "r"],
    "bearing": ["bearing", "azimuth", "az"],
    "elevation": ["elevation", "elev", "el"],
    "doppler": ["doppler", "rangerate", "radialvelocity"],
    "sensor": ["sensor", "sensorid", "sensorname"],
    **{f"sensor_{name}": [f"sensor{name}"] for name in ("x", "y", "z", "vx", "vy", "vz", "heading")},
}
PARTS = tuple(part for part in _SPELLINGS if part not in ("t", "image", "row"))
CLOCKS = ("frame", "time", "t", "image")  # an earlier one wins
CHOICES = ("pairs", "body_part")  # are given beside the parts, and say how to read a row of several points
# Each set of parts can give a position, and an earlier one wins.
POSITIONS = {
    "cartesian": {"x"},
    "corners": {"left", "top", "right", "bottom"},
    "corner": {"left", "top", "width", "height"},
    "polar": {"range", "bearing"},
    "geographic": {"latitude", "longitude"},
    "bearings": {"bearing", "sensor_x", "sensor_y"},
}
_MOT_NAMES = {"bbleft", "bbtop", "bbwidth", "bbheight", "x", "y", "z"}
# CellProfiler may put the kind of object before a measurement.
_MEASURED = re.compile(r".+((?:location|areashape)center[xyz])")
# scikit-image numbers the axes of an array, whose last is x. A box is its first corner, and then its second.
_NUMBERED = {
    "centroid": {1: "x", 2: "y x", 3: "z y x"},
    "centroidweighted": {1: "x", 2: "y x", 3: "z y x"},
    "weightedcentroid": {1: "x", 2: "y x", 3: "z y x"},
    "bbox": {4: "ymin xmin ymax xmax"},
}


def _bare_names(names: Sequence[str]) -> list[str]:
    bare = [_MEASURED.sub(r"\1", split_name(name)[0][:200]) for name in names]
    for stem, forms in _NUMBERED.items():
        numbered = [
            i for i, name in enumerate(bare) if re.fullmatch(rf"{stem}\d", name) and (stem != "bbox" or "-" in names[i])
        ]
        numbers = {int(bare[i][-1]) for i in numbered}
        axes = forms.get(len({bare[i] for i in numbered}), "").split()
        # Under the last spelling of a centre, so that columns named x and y win.
        if numbers == set(range(len(axes))) and ("xmin" if stem == "bbox" else "xm") not in bare:
            for i in numbered:
                bare[i] = axes[int(bare[i][-1])] + "m" * (stem != "bbox")
    return bare


def parse_columns(columns: Columns) -> dict[str, str]:
    if isinstance(columns, str):
        pairs = [pair.partition("=") for pair in columns.split(",")]
        if not all(column.strip() for _, _, column in pairs):
            raise InputError(f"columns must be written like frame=image,x=east,y=north, not {columns!r}")
        columns = {part.strip().lower(): column.strip() for part, _, column in pairs}
    given = {part: str(column) for part, column in (columns or {}).items()}
    if unknown := given.keys() - {*PARTS, *CHOICES}:
        raise InputError(f"columns: {min(unknown)!r} is not one of {', '.join(PARTS + CHOICES)}")
    one_of("columns: pairs", given.get("pairs", "objects"), ("objects", "parts"))
    if {"frame", "time"} <= given.keys():
        raise InputError("columns: give frame or time, not both")
    if len(set(given.values())) < len(given):
        raise InputError("columns: one column is given two parts")
    return given


def named(names: Sequence[str], column: str) -> list[int]:
    for same in (str.strip, str.casefold, split_name, lambda name: split_name(name)[0] or name):
        if found := [i for i, name in enumerate(names) if same(name) == same(column)]:
            return found
    return [int(column) - 1] if re.fullmatch(r"[0-9]{1,9}", column) and 1 <= int(column) <= len(names) else []


def _spelt(names: Sequence[str], given: Mapping[str, str]) -> dict[str, list[int]]:
    columns_of = {part: named(names, column) for part, column in given.items() if part not in CHOICES}
    taken = {i for columns in columns_of.values() for i in columns}
    bare = ["" if i in taken else name for i, name in enumerate(_bare_names(names))]
    settled = set(CLOCKS) if given.keys() & {"frame", "time"} else set()
    for form, others in (("corners", ()), ("polar", ("left",)), ("geographic", ("left", "range"))):
        settled |= {"x", "y", "z", *others} if given.keys() & POSITIONS[form] else set()
    settled |= {"z", "latitude", "longitude"} if {"x", "y"} <= given.keys() else set()
    # Beside MOTChallenge's names for a box, x, y and z are a place in the world, and mostly -1.
    settled |= {"x", "y", "z"} if set(bare) >= _MOT_NAMES else set()
    for part in _SPELLINGS.keys() - given.keys() - settled:
        if spelling := next((spelt for spelt in _SPELLINGS[part] if spelt in bare), None):
            columns_of[part] = [i for i, name in enumerate(bare) if name == spelling]
    if columns_of.keys() & set(CLOCKS[:-1]):  # the name of a file may then be a group
        columns_of.pop("image", None)
    if (program := program_of(names)) and program.corner and "x" not in given and {"x", "y"} <= columns_of.keys():
        columns_of |= {"left": columns_of.pop("x"), "top": columns_of.pop("y")}
    return columns_of


def row_points(names: Sequence[str], given: Mapping[str, str]) -> list[Point]:
    """Return the points of a row, if it has named ones in place of one position."""
    return _row_points(names, given, _spelt(names, given))


def _row_points(names: Sequence[str], given: Mapping[str, str], columns_of: Mapping[str, list[int]]) -> list[Point]:
    if given.keys() & {"x", "left", "range", "latitude"}:
        return []
    points = named_points(names)
    form = position_form(columns_of)
    numbered = [point for point in points if point.label[0].isdecimal()]
    # Beside a third numbered point, x1, y1, x2 and y2 are no corners of a box.
    boxless = (
        form == "corners" and len(numbered) > 2 and columns_of["left"][0] in (point.columns[0] for point in numbered)
    )
    pose = any(names[point.columns[0]].strip().endswith(".x") for point in points) and "frameidx" in _bare_names(names)
    # Beside x_f, the ending of x_m is no unit.
    short = all(len("".join(point.label)) <= 2 and point.label[0] not in MAYBE_OTHER for point in points)
    lettered = form == "cartesian" and short and columns_of["x"][0] in (point.columns[0] for point in points)
    several = len(points) > 1 and (form is None or lettered)
    return points if pose or boxless or several or given.keys() & set(CHOICES) else []


def candidates(names: Sequence[str], given: Mapping[str, str]) -> dict[str, list[int]]:
    """Return, for each part, the columns with the best claim to it. A part that is given but absent has none.

    Of several points in a row, the first stands for all.
    """
    columns_of = _spelt(names, given)
    if points := _row_points(names, given, columns_of):
        coordinates = {column for point in points for column in point.columns}
        columns_of = {
            part: columns for part, columns in columns_of.items() if part != "z" and coordinates.isdisjoint(columns)
        }
        columns_of |= {axis: [column] for axis, column in zip("xyz", points[0].columns, strict=False)}
    return columns_of


def position_form(columns_of: Mapping[str, list[int]]) -> str | None:
    return next((form for form, parts in POSITIONS.items() if parts <= columns_of.keys()), None)


def lacking(columns_of: Mapping[str, list[int]]) -> list[str]:
    """What keeps these from being the columns of a table of points."""
    missing = [f"{part} (as given)" for part, columns in columns_of.items() if not columns]
    if not columns_of.keys() & set(CLOCKS):
        missing.append("frame or time")
    if position_form(columns_of) is None:
        missing.append("x (or, beside a bearing alone, sensor_x and sensor_y)" if "bearing" in columns_of else "x")
    if "z" in columns_of and "y" not in columns_of and "x" in columns_of:
        missing.append("y")
    return missing


def spelt_parts(names: Sequence[str]) -> list[str | None]:
    """Return the part that each name is a spelling of."""
    return [
        next((part for part, spellings in _SPELLINGS.items() if name in spellings), None) for name in _bare_names(names)
    ]
