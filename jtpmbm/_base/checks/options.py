"""Checks of single arguments, with messages that name them."""

from collections.abc import Collection
from numbers import Integral, Real

from jtpmbm._base.checks.errors import InputError


def number(name: str, value: object, low: float, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise InputError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}")
    return float(value)


def whole(name: str, value: object, low: int, high: int = 2**63 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        most = f" to {high:,}" if high < 2**63 - 1 or (isinstance(value, int) and value > high) else " up"
        raise InputError(f"{name} must be a whole number from {low}{most}, not {value!r}")
    return int(value)


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value
