"""Coordinates that are codes for "unknown". A row with one is no detection."""

import numpy as np

from jtpmbm._base.checks.errors import warn

_NINES = [10.0**digits - less for digits in range(2, 10) for less in (1, 0.1, 0.01)]
_LARGE = np.array([*_NINES, 2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31])  # of either sign, on any axis
_SMALL = 0.0, -1.0  # on all axes at once
_FEWEST_OTHERS, _FEWEST_REPEATS = 20, 3  # distinct positions, from which their range is known; and rows


def _apart(code: float, others: np.ndarray) -> np.ndarray:
    """Return, for each axis, how far the code lies outside the others' range, as a share of their widest."""
    return np.maximum(others.min(0) - code, code - others.max(0)) / np.ptp(others, axis=0).max()


def coded(position: np.ndarray) -> np.ndarray:
    """Return which rows hold a code.

    A large one lies far from all other rows. A small one does too, or lies outside them again and again.
    """
    large = np.isin(np.abs(position), _LARGE)
    small = {code: (position == code).all(1) for code in _SMALL if position.shape[1] > 1}
    suspect = np.any([large.any(1), *small.values()], 0)
    others = position[~suspect & ~np.isnan(position[:, 0])]
    found = np.zeros(len(position), bool)
    if not suspect.any() or len(np.unique(others[: 1000 * _FEWEST_OTHERS], axis=0)) < _FEWEST_OTHERS:
        return found
    for code in np.unique(position[large]):
        found |= (position[:, _apart(code, others) > 1] == code).any(1)
    for code, rows in small.items():
        apart = _apart(code, others)
        found |= rows & (apart.max() > 1 or (apart.min() > 0 and rows.sum() >= _FEWEST_REPEATS))
    return found


def without_codes(source: str, position: np.ndarray) -> np.ndarray:
    """Return the positions, with NaN in the rows that hold a code."""
    if not (unknown := coded(position)).any():
        return position
    example = ", ".join(f"{value:.12g}" for value in position[unknown][0])
    warn(f"{source}: left out {unknown.sum()} rows at places like ({example}), which stand for unknown")
    return np.where(unknown[:, None], np.nan, position)
