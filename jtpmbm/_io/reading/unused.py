"""Columns that look like a coordinate but were not taken as one. Part of a position must never pass for all of it."""

from collections.abc import Collection

import numpy as np

from jtpmbm._base.checks.errors import InputError, warn
from jtpmbm._io.reading.names import NO_PLACE, words
from jtpmbm._io.reading.table import Table

# For each coordinate that may be lacking, the words that give it away.
_SIGNS = {"y": {"y"}, "z": {"z"}, "elevation": {"elevation", "elev", "el"}}
_SAME_UNIT = {
    "pix": "px",
    "pixel": "px",
    "pixels": "px",
    "um": "μm",
    "micron": "μm",
    "microns": "μm",
    "meters": "m",
    "metres": "m",
}


def _varies(cells: np.ndarray) -> bool:
    return bool((cells != cells[:1]).any()) and (cells.dtype.kind != "f" or not np.isnan(cells).all())


def _lookalike(table: Table, axis: str, used: Collection[int]) -> str | None:
    for i, name in enumerate(table.names):
        name_words = set(words(name))
        bare = table.bare[i]
        # A name that differs from that of x in this letter alone counts too, as Ypos1 does beside Xpos1.
        twin = any(bare == table.bare[j].replace("x", axis, 1) for j in used if j != i)
        sliced = axis == "z" and bare == "slice"  # beside a frame, in ImageJ
        if (
            i not in used
            and (name_words & _SIGNS[axis] or twin or sliced)
            and not name_words & NO_PLACE
            and _varies(table.cells[i])
        ):
            return name.strip()
    return None


def check_whole(table: Table, columns: dict[str, int]) -> None:
    """`columns` are those that were taken, by their parts."""
    if "range" in columns:
        axis = None if "elevation" in columns else "elevation"
    else:
        axis = "y" if columns.keys() & {"x", "y"} == {"x"} else None if columns.keys() & {"z", "latitude"} else "z"
    if axis and not {"x", "y"} <= table.given.keys() and (name := _lookalike(table, axis, columns.values())):
        advice = f"pass --columns {axis}={name} to use it"
        if axis == "y" and "x" not in table.given:
            x = table.names[columns["x"]].strip()
            raise InputError(f"{table.source}: column {name} looks like y; {advice}, or x={x} for one dimension")
        warn(
            f"{table.source}: column {name} looks like {axis}, but is not used"
            + f"; {advice}" * ("left" not in columns)
        )
    units = {_SAME_UNIT.get(unit, unit) for axis in "xyz" if axis in columns and (unit := table.unit(columns[axis]))}
    if len(units) > 1:
        warn(f"{table.source}: the coordinates are in {' and '.join(sorted(units))}, and are taken as they stand")
