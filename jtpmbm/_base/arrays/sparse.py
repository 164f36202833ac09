"""Sums and look-ups along lists of indices, in NumPy and JAX alike."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from scipy.sparse import coo_array

from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import Array, Floats, Indices, Ints

_Tree = TypeVar("_Tree")
_CHUNK = 1 << 13  # rows, whose intermediate results stay in a core's cache


def segment_sum(values: Floats, segment: Ints, segments: int) -> Floats:
    """Return the sum of the values in each segment."""
    if namespace(values, segment) is np:
        return np.bincount(segment, values, segments).astype(float, copy=False)
    return jax.ops.segment_sum(values, segment, segments)


def segment_max(values: Array, segment: Ints, segments: int, least: float = -1) -> Array:
    """Return the largest of the values in each segment, but no less than `least`."""
    xp = namespace(values, segment)
    largest = xp.full(segments, least, values.dtype)
    if xp is not np:
        return largest.at[segment].max(values)
    np.maximum.at(largest, segment, values)
    return largest


def sparse_product(entries: Floats, row: Ints, column: Ints, shape: tuple[int, int]) -> Callable[[Floats], Floats]:
    """Return the function that multiplies a vector or a matrix by the sparse matrix with these entries."""
    if namespace(entries, row) is np:
        matrix = coo_array((entries, (row, column)), shape=shape)
        return lambda values: (matrix @ values).reshape(shape[0], *values.shape[1:])
    return lambda values: jax.ops.segment_sum((entries * values[column].T).T, row, shape[0])


def take(array: Array, index: Indices) -> Array:
    """Return `array[index]`. NumPy's result is laid out by column.

    A Gaussian's last axis is short, and NumPy's arithmetic is many times slower if that axis is the innermost.
    """
    if isinstance(array, np.ndarray) and isinstance(index, np.ndarray):
        return (
            array.T.take(index.T, axis=-1).T
            if array.flags.f_contiguous or len(array) < index.size
            else np.asfortranarray(array[index])
        )
    return array[index]


def take_rows(tree: _Tree, index: Ints) -> _Tree:
    """Return these rows of each array that has two or more axes. Other leaves are the same for all rows, and stay."""
    xp = namespace(tree, index)
    taken = dict[int, Array]()

    def rows(leaf: Any) -> Any:
        if getattr(leaf, "ndim", 0) < 2:
            return leaf
        if id(leaf) not in taken:  # a symmetric matrix holds an entry twice
            taken[id(leaf)] = take(xp.asarray(leaf), index)
        return taken[id(leaf)]

    return jax.tree.map(rows, tree)


def by_column(tree: _Tree) -> _Tree:
    """Return the same values, with NumPy's arrays laid out as `take` lays them out."""
    return jax.tree.map(lambda leaf: np.asfortranarray(leaf) if isinstance(leaf, np.ndarray) else leaf, tree)


def in_chunks(xp: Any, function: Callable[..., Array], *indices: Ints) -> Array:
    """Return `function(*indices)`, which has a row for each index. NumPy computes it for some thousands at a time."""
    if xp is not np or len(indices[0]) <= _CHUNK:
        return function(*indices)
    lows = range(0, len(indices[0]), _CHUNK)
    return np.concatenate([function(*(index[low : low + _CHUNK] for index in indices)).T for low in lows], axis=-1).T
