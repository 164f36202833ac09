"""What a column's name is made of: words, a unit, and the point whose coordinate it is."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import NamedTuple

# Beside an axis, these words name something else than an object's place.
NO_PLACE = {"std", "sd", "sigma", "var", "err", "error", "uncertainty", "v", "vel", "velocity", "sensor"}
_OTHER_VECTORS = NO_PLACE - {"v", "sd"} | {"speed", "acc", "accel", "acceleration", "size"}
# These do so too, but only as an addition to a point's name. Elsewhere they name an animal or a body part.
MAYBE_OTHER = {"v", "sd", "d", "delta", "min", "max"}
_UNITS = (
    r"px|pix|pixels?|vox|voxels?|[nuμmck]?m|microns?|(?:nano|micro|milli|centi|kilo)?met(?:er|re)s?|ft|feet"
    r"|[nuμm]?s|secs?|(?:milli|micro|nano)?seconds?|millis|mins?|minutes?|hours?|hrs?|days"
    r"|deg|degrees?|rad|radians?|utc"
)
_UNIT = re.compile(rf"\s*[\[(]([^\[\]()]*)[\])]\s*$|(?:[_ ]|\s*/\s*)({_UNITS})$")
_NAMED_LIKE_A_UNIT = re.compile(r"[xyz][_ ](m|s|min)")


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
    unit = None if _NAMED_LIKE_A_UNIT.fullmatch(name.lower()) else _UNIT.search(name.lower())
    runs = re.findall(r"\d+|\D+", name[: unit.start()] if unit else name)
    return tuple(piece for run in runs for piece in ([run] if run.isdecimal() else words(run)))


def _vectors(names: Sequence[str]) -> dict[tuple[str, ...], dict[str, int]]:
    """Return the columns of each label that stands beside an axis."""
    points: dict[tuple[str, ...], dict[str, int]] = {}
    for column, words in enumerate(map(pieces, names)):
        axes = [i for i, piece in enumerate(words) if piece in ("x", "y", "z")]
        if axes and (label := words[: axes[-1]] + words[axes[-1] + 1 :]) and not _OTHER_VECTORS & set(label):
            points.setdefault(label, {}).setdefault(words[axes[-1]], column)
    return points


def _is_derived(label: tuple[str, ...], labels: Collection[tuple[str, ...]]) -> bool:
    return any(word in MAYBE_OTHER and label[:i] + label[i + 1 :] in labels for i, word in enumerate(label))


def _axes_by_label(names: Sequence[str]) -> dict[tuple[str, ...], dict[str, int]]:
    """A name like snout.x is a pose program's, which writes nothing but points so."""
    vectors = _vectors(names)
    return {
        label: axes
        for label, axes in vectors.items()
        if not _is_derived(label, vectors) or names[min(axes.values())].strip().endswith(".x")
    }


def derived_vectors(names: Sequence[str]) -> list[str]:
    """Return the names, like ann_d_x beside ann_x, that could be a point's but are not taken as one."""
    points = _axes_by_label(names)
    return [names[min(axes.values())].strip() for label, axes in _vectors(names).items() if label not in points]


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
