"""One body of numerical code for both NumPy (no compilation) and JAX (traced, differentiable)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import tree_leaves
from jaxtyping import Float, Int, Real

from jtpmbm._base.arrays.types import (
    Array,
    Floats,
    Scalars,
)

_HOST_TYPES = frozenset([np.ndarray, float, int, np.float64, np.int32])


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is a JAX array, otherwise `numpy`."""
    # The test for a JAX array is slow, so the usual other types are ruled out first.
    if _HOST_TYPES.issuperset(map(type, trees)) or _HOST_TYPES.issuperset(map(type, leaves := tree_leaves(trees))):
        return np
    return jnp if any(type(leaf) not in _HOST_TYPES and isinstance(leaf, jax.Array) for leaf in leaves) else np


def total(values: Any) -> Real[Array, "..."]:
    """Sum over a short last axis, written out: XLA fuses additions with their neighbours, but not reductions."""
    return sum((values[..., i] for i in range(1, values.shape[-1])), values[..., 0])


def floored_log(value: Scalars) -> Floats:
    """Logarithm of a probability or intensity that may be zero.

    Zero counts as 1e-300, so a chain that starts in an impossible state can still compare states and leave it.
    """
    xp = namespace(value)
    if xp is np:
        return np.log(np.maximum(value, 1e-300))
    positive = value > 1e-300
    return xp.where(positive, xp.log(xp.where(positive, value, 1.0)), np.log(1e-300).item())


def segment_logsumexp(
    values: Float[Array, " value *rest"], segment: Int[Array, " value"], segments: int
) -> Float[Array, " segment *rest"]:
    """log of the sum of exp(values) within each segment; -inf for one without finite values. -1 is no segment."""
    xp = namespace(values, segment)
    if xp is np:
        values = values[segment >= 0]
        segment = segment[segment >= 0]
        peak = np.full((segments, *values.shape[1:]), -np.inf)
        total = np.zeros((segments, *values.shape[1:]))
        np.maximum.at(peak, segment, values)
        np.add.at(total, segment, np.exp(values - np.where(np.isfinite(peak), peak, 0.0)[segment]))
        return peak + np.log(np.maximum(total, 1.0))
    top = jax.lax.stop_gradient(jax.ops.segment_max(values, segment, segments))
    filled = jnp.isfinite(top)
    top = jnp.where(filled, top, 0.0)
    mass = jax.ops.segment_sum(jnp.exp(values - top[segment]), segment, segments)
    return jnp.where(filled, top + jnp.log(jnp.where(filled, mass, 1.0)), -jnp.inf)


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a tracer, whose value cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in tree_leaves(trees))
