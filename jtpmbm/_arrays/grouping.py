"""Index arithmetic on flat arrays that hold many groups of unequal size."""

from collections.abc import Iterator

import numpy as np

from jtpmbm._arrays.types import (
    Array,
)


def renumber(values: Array) -> np.ndarray:
    """Each value's rank among the distinct values."""
    return np.unique(values, return_inverse=True)[1]


def groups(label: Array) -> Iterator[np.ndarray]:
    """The indices that share each label."""
    order = np.argsort(label, kind="stable")
    return iter(np.split(order, np.flatnonzero(np.diff(label[order])) + 1) if len(label) else ())


def bundles(label: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """Like `groups`, but small groups are put together, whole, into about `size` indices."""
    return groups((np.cumsum(np.bincount(label)) // size)[label])


def largest(label: np.ndarray, value: np.ndarray) -> np.ndarray:
    """The index of the largest value for each label, in the order of the labels. The first wins a tie."""
    order = np.lexsort((-value, label))
    return order[np.diff(label[order], prepend=-np.inf) != 0]


def ranges(low: Array, high: Array) -> tuple[np.ndarray, np.ndarray]:
    """All of the ranges [low, high) in a row: which range each number is from, and the number."""
    which = np.repeat(np.arange(len(low)), high - low)
    return which, np.arange(len(which)) + (high - np.cumsum(high - low))[which]
