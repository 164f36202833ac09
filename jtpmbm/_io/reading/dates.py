"""Cells as moments in time, in the usual spellings."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jtpmbm._base.checks.errors import warn
from jtpmbm._io.reading.table import Table

_TIME_OF_DAY = re.compile(r"\d{1,2}:\d\d:\d\d(\.\d+)?")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})(?!\d)(.*)")
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d\d)(?!\d),?(.*)")
_MONTH_NAME = re.compile(
    r"(?=.*\d{4})(?=.*\d.*\D.*\d).*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)", re.IGNORECASE
)
_ZONE = re.compile(r":\d\d(\.\d+)?(\s*[AP]M)?\s*(Z|UTC|GMT|[-+]\d\d(:?\d\d)?)( \d{4})?$", re.IGNORECASE)
_ZONE_NAME = re.compile(r"(:\d\d(?:\.\d+)?(?:\s*[AP]M)?)\s*(?![AP]M\b)([A-Z]{3,5})(?:\s*([-+]\d\d?):?(\d\d)?)?\b")
_HOURS_EAST = {"UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
_HOURS_EAST |= {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_FIRST_SHORT_YEAR = 69  # of the 1900s, as in POSIX


def _as_offset(zone: re.Match[str]) -> str:
    time, name, hours, minutes = zone.groups()
    if name not in _HOURS_EAST:
        return zone[0]
    return f"{time} {hours[0]}{hours[1:]:0>2}:{minutes or '00'}" if hours else f"{time} {_HOURS_EAST[name]:+03}:00"


def _with_offset(text: str) -> str:
    """Return the text with a zone's name as a plain offset.

    The parser would turn the sign of UTC+01:00 round, and drop EST.
    """
    return _ZONE_NAME.sub(_as_offset, text.strip())


def has_zone(text: str) -> bool:
    return bool(_ZONE.search(_with_offset(text)))


def _spelt_out(text: str, day_first: bool) -> str:
    """Return the date in a form that has one reading only, or empty."""
    if len(text) > 60:
        return ""
    if _TIME_OF_DAY.fullmatch(text):
        return f"2000-01-01 {text}"
    if parts := _YEAR_FIRST.fullmatch(text):
        year, month, day, rest = parts.groups()
    elif parts := _YEAR_LAST.fullmatch(text):
        day, mark, month, year, rest = parts.groups()
        day, month = (day, month) if day_first or mark == "." else (month, day)
    else:
        return text if _MONTH_NAME.match(text) or re.match(r"\d{8}T\d{6}", text) else ""
    century = "" if len(year) == 4 else "20" if int(year) < _FIRST_SHORT_YEAR else "19"
    return f"{century}{year}-{month:0>2}-{day:0>2}{rest}" if int(month) <= 12 else ""


def _parse(texts: Sequence[str], day_first: bool) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        moments = pd.to_datetime(
            [_spelt_out(text, day_first) for text in texts], format="mixed", utc=True, errors="coerce"
        )
    return moments.where((moments.year >= 1800) & (moments.year <= 2200)).tz_convert(None).as_unit("ns").to_numpy()


def read_dates(table: Table, column: int) -> np.ndarray:
    """Return a column's dates as datetime64 in UTC. Dates without a zone are taken as they stand."""
    cells = table.cells[column]
    if cells.dtype.kind == "M":
        table.require(~np.isnat(cells), column, "is not a date")
        return cells
    code, distinct = pd.factorize(cells.astype(str).astype(object))
    texts = [re.sub(r"(:\d\d),(\d)", r"\1.\2", _with_offset(text)) for text in distinct]
    known = np.array([not _ZONE_NAME.search(text) for text in texts])
    table.require(known[code], column, "has a time zone that is not known; write its offset, like +01:00")
    two_ways = any(_YEAR_LAST.fullmatch(text) for text in texts)
    readings = [_parse(texts, day_first) for day_first in (True, False)[: 1 + two_ways]]
    best, *other = sorted(readings, key=lambda moments: np.isnat(moments).sum())
    table.require(~np.isnat(best)[code], column, "is neither a number nor a date like 2024-01-31 12:00:00")
    if other and not np.isnat(other[0]).any():
        same = best - best[0] == other[0] - other[0][0]
        table.require(same[code], column, "could have its day or its month first; write dates like 2024-01-31")
        if best[0] != other[0][0]:
            advice = "that changes no interval, but write dates like 2024-01-31 where the date itself matters"
            warn(f"{table.source}: {texts[0]!r} is read with its day first, though it could be its month; {advice}")
    for pattern, name in ((has_zone, "time zone"), (_TIME_OF_DAY.fullmatch, "date")):
        has = np.array([bool(pattern(text)) for text in texts])
        table.require(has[code] == has[0], column, f"cannot be compared with the first row: only one has a {name}")
    if _TIME_OF_DAY.fullmatch(texts[0]) and (np.diff(np.sort(best)) > np.timedelta64(12, "h")).any():
        raise table.error(int(best[code].argmin()), column, "may be after midnight; add the date")
    return best[code]
