"""One body of numerical code for both NumPy (no compilation) and JAX (traced, differentiable)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Real

from jtpmbm._arrays.types import (
    Array,
    Floats,
    Scalars,
)


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is a JAX array, otherwise `numpy`."""
    # The test for a JAX array is slow, so the usual other types are ruled out first.
    others = (leaf for leaf in jax.tree.leaves(trees) if not isinstance(leaf, np.ndarray | float))
    return jnp if any(isinstance(leaf, jax.Array) for leaf in others) else np


def total(values: Any) -> Real[Array, "..."]:
    """Sum over a short last axis, written out: XLA fuses additions with their neighbours, but not reductions."""
    return sum((values[..., i] for i in range(1, values.shape[-1])), values[..., 0])


def floored_log(value: Scalars) -> Floats:
    """Logarithm of a probability or intensity that may be zero.

    Zero counts as 1e-300, so a chain that starts in an impossible state can still compare states and leave it.
    """
    xp = namespace(value)
    positive = value > 1e-300
    return xp.where(positive, xp.log(xp.where(positive, value, 1.0)), np.log(1e-300).item())


def segment_logsumexp(
    values: Float[Array, " value *rest"], segment: Int[Array, " value"], segments: int
) -> Float[Array, " segment *rest"]:
    """log of the sum of exp(values) within each segment; -inf for a segment without finite values."""
    xp = namespace(values, segment)
    if xp is np:
        result = np.full(segments, -np.inf)
        np.logaddexp.at(result, segment, values)
        return result
    top = jax.lax.stop_gradient(jax.ops.segment_max(values, segment, segments))
    filled = jnp.isfinite(top)
    top = jnp.where(filled, top, 0.0)
    mass = jax.ops.segment_sum(jnp.exp(values - top[segment]), segment, segments)
    return jnp.where(filled, top + jnp.log(jnp.where(filled, mass, 1.0)), -jnp.inf)
