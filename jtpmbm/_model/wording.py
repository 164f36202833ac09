"""Lengths and times in words, in the units of the table that a model is being described for."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from jtpmbm._model.detections import AXES


class Units(NamedTuple):
    length: str  # empty if the table does not say
    seconds: float | None  # of a period; None where time is counted in scans


_UNITS = ContextVar("units", default=Units("", None))  # noqa: B039


@contextmanager
def in_units(units: Units) -> Iterator[None]:
    token = _UNITS.set(units)
    try:
        yield
    finally:
        _UNITS.reset(token)


def by_axis(values: Any, unit: str = "") -> str:
    """Return "2 m", or "2 m in x and 3 m in y" where the axes differ."""
    said = [f"{value:.3g} {unit}".strip() for value in np.ravel(values)]
    if len(set(said)) == 1:
        return said[0]
    *others, last = (f"{words} in {axis}" for words, axis in zip(said, AXES, strict=False))
    return f"{', '.join(others)} and {last}"


def lengths(values: Any) -> str:
    return by_axis(values, _UNITS.get().length)


def per_period() -> str:
    seconds = _UNITS.get().seconds
    return "a scan" if seconds is None else f"per {seconds:.3g} s"


def duration(periods: Any) -> str:
    seconds = _UNITS.get().seconds
    amount = float(f"{periods * (seconds or 1):.3g}")
    return f"{amount:,.12g} {'scans' if seconds is None else 's'}"
