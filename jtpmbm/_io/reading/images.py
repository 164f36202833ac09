"""The names of images as their frames, or as their times where they are named by the clock."""

import re
from collections.abc import Sequence
from pathlib import PureWindowsPath
from typing import NamedTuple

import numpy as np
import pandas as pd

_DATE = r"((?:19|20)\d\d)[-_.]?(0[1-9]|1[0-2])[-_.]?([0-2]\d|3[01])"
_TIME = r"([01]\d|2[0-3])([-_:.h]?)([0-5]\d)[-_:.m]?([0-5]\d)(?:[-_.,]?(\d{3}|\d{6}))?"
_CLOCK = re.compile(rf"(?<!\d)(?:{_DATE}[-_ T]?)?{_TIME}(?!\d)")
_NUMBER = re.compile(r"(\d+(?:\.\d+)?)")


class Images(NamedTuple):
    """An entry for each name."""

    clock: str  # "frame" or "time"
    when: np.ndarray  # as text: a whole number, a time in seconds, a time of day, or a date with one
    series: np.ndarray | None  # the rest of the name, if two images would otherwise be one


def _stem(name: str) -> str:
    """Return the name without its folder and its ending, in which some tools put a hash."""
    return re.split(r"\.(?=\D)", PureWindowsPath(name.strip()).name)[0]


def _unevenness(values: np.ndarray) -> float:
    steps = np.diff(np.unique(values))
    return float(np.ptp(steps) / np.median(steps)) if len(steps) else 0.0


def _by_clock(stems: Sequence[str]) -> tuple[list[str], list[str]] | None:
    """Return the times, and the rest of the names.

    Six digits without a date or separators may be a plain number. They are a time if they are more evenly spaced so.
    """
    found = [match for match in map(_CLOCK.search, stems) if match]
    if len(found) < len(stems) or len({match[0] for match in found}) < 2:
        return None
    hours, minutes, seconds = np.array([match.group(4, 6, 7) for match in found], int).T
    as_time = 3600 * hours + 60 * minutes + seconds
    as_number = 10_000 * hours + 100 * minutes + seconds
    if not (all(match[1] or match[5] for match in found) or _unevenness(as_time) < _unevenness(as_number)):
        return None
    dates = ["{}-{}-{} ".format(*match.group(1, 2, 3)) if match[1] else "" for match in found]
    times = ["{}:{}:{}".format(*match.group(4, 6, 7)) + (f".{match[8]}" if match[8] else "") for match in found]
    rest = [stem.replace(match[0], "*", 1) for stem, match in zip(stems, found, strict=True)]
    return [date + time for date, time in zip(dates, times, strict=True)], rest


def _by_number(stems: Sequence[str]) -> tuple[list[str], list[str]] | None:
    """Return the number that takes the most values, or the last of several such, and the rest of the names."""
    pieces = [_NUMBER.split(stem) for stem in stems]
    if not (count := min(map(len, pieces)) // 2):
        return None
    place = max(range(-2, -2 * count - 1, -2), key=lambda place: len({parts[place] for parts in pieces}))
    return [parts[place] for parts in pieces], ["".join([*parts[:place], "*", *parts[place + 1 :]]) for parts in pieces]


def read_images(names: np.ndarray) -> Images | None:
    """Return when each of these images was taken, or None if some name does not tell."""
    code, distinct = pd.factorize(names.astype(str).astype(object))
    stems = list(map(_stem, distinct))
    by_clock = _by_clock(stems) if stems else None
    if not stems or not (found := by_clock or _by_number(stems)):
        return None
    when, rest = found
    # A number of ten digits or more counts from 1970.
    is_time = by_clock or any("." in number or len(number.lstrip("0")) >= 10 for number in when)
    moments = {text.lstrip("0") for text in when}
    series = [str(PureWindowsPath(name).with_name(own).as_posix()) for name, own in zip(distinct, rest, strict=True)]
    several = len(moments) < len(distinct) and len(set(series)) > 1
    return Images(
        "time" if is_time else "frame", np.array(when, object)[code], _shortened(series)[code] if several else None
    )


def _shortened(paths: Sequence[str]) -> np.ndarray:
    """Return the paths without the folders that all share."""
    parts = [path.split("/") for path in paths]
    shared = next((i for i, names in enumerate(zip(*parts, strict=False)) if len(set(names)) > 1), 0)
    return np.array(["/".join(own[shared:]) for own in parts], object)
