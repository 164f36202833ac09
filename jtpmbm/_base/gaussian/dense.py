"""Packed and blockwise Gaussians as ordinary matrices, for results and simulation."""

from typing import Any

import numpy as np

from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import (
    Array,
)
from jtpmbm._base.gaussian.matrix import Matrix
from jtpmbm._base.gaussian.messages import unpack


def dense_mean(packed: Any) -> Any:
    """Return the means of packed Gaussians, as (entry, state)."""
    return namespace(packed).concatenate(unpack(packed).mean.T.rows[0], axis=-1)


def dense_matrix(matrix: Matrix, count: int, blocks: int) -> np.ndarray:
    """Return a matrix of independent blocks as a dense one, (entry, row, column)."""
    height = len(matrix)
    width = len(matrix.T)
    block = np.arange(blocks)
    xp = namespace(matrix)
    dense = xp.zeros((count, height * blocks, width * blocks))
    for i, j in np.ndindex(height, width):
        at = slice(None), i * blocks + block, j * blocks + block
        if xp is np:
            dense[at] = matrix[i, j]
        else:
            dense = dense.at[at].set(matrix[i, j])
    return dense


def dense_covariance(packed: np.ndarray) -> np.ndarray:
    """Return the covariances of packed Gaussians, as (entry, state, state)."""
    return dense_matrix(unpack(packed).covariance, len(packed), packed.shape[-1])


def marginal(packed: np.ndarray, size: int) -> np.ndarray:
    """Packed Gaussians of the first `size` entries of the state."""
    whole = len(unpack(packed).mean)
    kept = size // packed.shape[-1]
    return packed if kept == whole else packed[:, np.r_[:kept, whole : whole + kept * (kept + 1) // 2]]


def draw_noise(rng: np.random.Generator, covariance: Array, count: int, which: Any = ...) -> np.ndarray:
    """Draw (count, size) from N(0, covariance[which]), which may be singular, and one for all draws or one for each."""
    xp = namespace(covariance, None if which is ... else which)
    spread, axes = (part[which] for part in xp.linalg.eigh(covariance))
    scaled = xp.sqrt(xp.maximum(spread, 0)) * rng.normal(size=(count, covariance.shape[-1]))
    return (axes @ scaled[..., None])[..., 0]
