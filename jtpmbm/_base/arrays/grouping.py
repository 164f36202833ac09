"""Index arithmetic on flat arrays that hold many groups of unequal size."""

from collections.abc import Iterator

import numpy as np

from jtpmbm._base.arrays.types import (
    Array,
)


def renumber(values: Array) -> np.ndarray:
    """Return each value's rank among the distinct values."""
    return np.unique(values, return_inverse=True)[1]


def groups(label: Array) -> Iterator[np.ndarray]:
    """The indices that share each label."""
    order = np.argsort(label, kind="stable")
    return iter(np.split(order, np.flatnonzero(np.diff(label[order])) + 1) if len(label) else ())


def ranks(label: Array) -> np.ndarray:
    """Return each entry's place among those of its label, counted from 0. The labels must be sorted."""
    return np.arange(len(label)) - np.searchsorted(label, label)


def bundles(label: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """Return the indices of each label, with small groups put together, whole, into about `size` indices."""
    return groups((np.cumsum(np.bincount(label)) // size)[label])


def largest(label: Array, value: Array) -> np.ndarray:
    """The index of the largest value for each label, in the order of the labels. The first wins a tie."""
    size = label.max(initial=-1) + 1
    top = np.full(size, -np.inf)
    first = np.full(size, len(label))
    np.maximum.at(top, label, value)
    np.minimum.at(first, label[best := np.flatnonzero(value == top[label])], best)
    return first[first < len(label)]


def ranges(low: Array, high: Array) -> tuple[np.ndarray, np.ndarray]:
    """All of the ranges [low, high) in a row: which range each number is from, and the number."""
    which = np.repeat(np.arange(len(low)), high - low)
    return which, np.arange(len(which)) + (high - np.cumsum(high - low))[which]


def depths(previous: Array) -> np.ndarray:
    """How many entries come before each one in its chain. `previous` is negative where a chain begins."""
    depth = (previous >= 0) * 1
    top = np.where(previous >= 0, previous, np.arange(len(previous)))
    while depth[top].any():  # each turn doubles the distance covered
        depth = depth + depth[top]
        top = top[top]
    return np.asarray(depth)


def resampled(weight: Array, unit: float) -> tuple[np.ndarray, np.ndarray]:
    """Systematic resampling: the entries that get any of the draws of this weight each, and how many they get."""
    counts = np.diff(np.floor(np.r_[0, np.cumsum(weight)] / unit + 0.5)).astype(int)
    return np.flatnonzero(counts), counts[counts > 0]
