"""How many seconds one unit of a column of times is."""

import re

import numpy as np

from jtpmbm._base.checks.errors import InputError, log
from jtpmbm._io.reading.names import words
from jtpmbm._io.reading.table import Table

_SECONDS = {
    name: seconds
    for names, seconds in (
        ("ns nsec nano nanosecond", 1e-9),
        ("us μs µs usec μsec micro microsecond", 1e-6),
        ("ms msec milli millisec millisecond", 1e-3),
        ("s sec second", 1.0),
        ("min minute", 60.0),
        ("h hr hour", 3600.0),
        ("d day", 86400.0),
        ("wk week", 604800.0),
    )
    for singular in names.split()
    for name in (singular, singular + "s" * (len(singular) > 1))
}
_NO_UNITS = {"", "frame", "frames", "utc", "gmt", "local", "unix", "epoch", "posix"}
_ORIGINS = re.compile(r"\b(since|from|after)\b.*")
_EPOCH = 9e8, 4.2e9  # seconds from 1970 to the years 1998 and 2103
_RATES = 1000, 60, 128  # of clocks and cameras, in a second
_SERIAL_DATES, _RECENT_DATES = (25569, 73051), (32874, 51136)  # a spreadsheet's, from 1970 to 2099 and 1990 to 2039


def typical_step(values: np.ndarray) -> float:
    steps = np.diff(np.unique(values))
    return float(np.quantile(steps, 0.5, method="lower")) if len(steps) else 1.0


def stated_seconds(table: Table, column: int) -> float | None:
    """Return the unit that the header states, in brackets or as the name's last word. An unknown one is refused."""
    unit = table.unit(column)
    name = table.names[column].strip()
    said = set(re.split(r"[\s,.]+", _ORIGINS.sub("", unit))) - _NO_UNITS
    if not said:
        return _SECONDS.get(["", *words(name)][-1])
    if len(said) > 1 or not said <= _SECONDS.keys():
        raise InputError(
            f"{table.source}, column {name}: the unit {unit!r} is not known; write one of ns, us, ms, s, min, h and d"
        )
    return _SECONDS[said.pop()]


def _lie_within(values: np.ndarray, bounds: tuple[float, float]) -> bool:
    return bool(len(values) and bounds[0] <= values.min() <= values.max() < bounds[1])


def _may_be_serial_dates(values: np.ndarray, name: str) -> bool:
    """Whether these numbers are as plausible as a spreadsheet's days as they are as seconds."""
    if not _lie_within(values, _SERIAL_DATES):
        return False

    def are_whole(numbers: np.ndarray, slack: float) -> bool:
        return bool(np.abs(numbers - numbers.round()).max() < slack)

    # As days they are whole minutes, and as seconds they are neither whole milliseconds nor a camera's frames.
    on_the_minute = are_whole(values * 1440, 0.01) and not any(are_whole(values * rate, 1e-3) for rate in _RATES)
    daily = _lie_within(values, _RECENT_DATES) and are_whole(values - values[0], 1e-6)
    return "date" in name or typical_step(values) < 1e-3 or on_the_minute or daily


def unstated_seconds(table: Table, column: int, values: np.ndarray) -> float:
    """Return the unit of times whose header has none: seconds, unless their size says otherwise."""
    if _may_be_serial_dates(values, table.bare[column]):
        raise table.error(0, column, "could be seconds or a spreadsheet's date; name the column time [s] or time [d]")
    for unit in ("milliseconds", "microseconds", "nanoseconds"):
        if _lie_within(values * _SECONDS[unit], _EPOCH):
            log.info("%s: the times are taken as %s since 1970", table.source, unit)
            return _SECONDS[unit]
    return 1.0
