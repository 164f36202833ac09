"""What a column's name is made of: words, a unit, and the point whose coordinate it is."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

# Beside an axis, these words name something else than an object's place.
NO_PLACE = {"std", "sd", "sigma", "var", "err", "error", "uncertainty", "v", "vel", "velocity", "sensor"}
_OTHER_VECTORS = NO_PLACE | {"speed", "acc", "accel", "acceleration", "size", "min", "max", "delta", "d"}
_UNITS = (
    r"px|pix|pixels?|vox|voxels?|[nuμmck]?m|microns?|(?:nano|micro|milli|centi|kilo)?met(?:er|re)s?|ft|feet"
    r"|[nuμm]?s|sec|(?:milli)?seconds|min|minutes|hours|deg|degrees?|rad|radians?|utc"
)
_UNIT = re.compile(rf"\s*[\[(]([^\[\]()]*)[\])]\s*$|(?:[_ ]|\s*/\s*)({_UNITS})$")


class Point(NamedTuple):
    """One of several points in a row, like x2, y2 or snout.x, snout.y."""

    label: tuple[str, ...]  # the pieces of its columns' names, without the axis
    columns: list[int]  # of x, y, and z where present


def split_name(name: str) -> tuple[str, str]:
    """The bare name and the unit: ("x", "nm") for "X [nm]"."""
    name = unicodedata.normalize("NFKC", name).strip().lower()
    unit = _UNIT.search(name) if len(name) < 200 else None
    bare = re.sub(r"[\W_]", "", name[: unit.start()] if unit else name)
    if unit and unit[2] == "min" and bare in ("x", "y", "z"):  # no minutes, but a corner
        return f"{bare}min", ""
    return bare, (unit[1] or unit[2] or "").strip() if unit else ""


def words(name: str) -> list[str]:
    """["pos", "y", "raw"] for "posY_raw"."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[XYZ])(?=[A-Z][a-z])", " ", name[:200]).lower())


def pieces(name: str) -> tuple[str, ...]:
    """The words and numbers of a name, without its unit: ("fish", "12", "x") for "Fish12_X [mm]"."""
    name = unicodedata.normalize("NFKC", name[:200]).strip()
    unit = _UNIT.search(name.lower())
    runs = re.findall(r"\d+|\D+", name[: unit.start()] if unit else name)
    return tuple(piece for run in runs for piece in ([run] if run.isdecimal() else words(run)))


def _axes_by_label(names: Sequence[str]) -> dict[tuple[str, ...], dict[str, int]]:
    points: dict[tuple[str, ...], dict[str, int]] = {}
    for column, words in enumerate(map(pieces, names)):
        axes = [i for i, piece in enumerate(words) if piece in ("x", "y", "z")]
        if axes and (label := words[: axes[-1]] + words[axes[-1] + 1 :]) and not _OTHER_VECTORS & set(label):
            points.setdefault(label, {}).setdefault(words[axes[-1]], column)
    return points


def halved_points(names: Sequence[str]) -> list[str]:
    """Return the names of a labelled x that has no y, or the reverse."""
    return [
        names[min(axes.values())].strip() for axes in _axes_by_label(names).values() if ("x" in axes) != ("y" in axes)
    ]


def named_points(names: Sequence[str]) -> list[Point]:
    """Return the points that have a label, and a column for both x and y."""
    whole = {label: axes for label, axes in _axes_by_label(names).items() if {"x", "y"} <= axes.keys()}
    axes_of_all = "xyz" if all("z" in axes for axes in whole.values()) else "xy"
    return [Point(label, [axes[axis] for axis in axes_of_all]) for label, axes in whole.items()]
