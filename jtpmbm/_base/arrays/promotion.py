"""The rules of arithmetic that the package is written for, whatever the host program has told JAX."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


@contextmanager
def usual_promotion() -> Iterator[None]:
    """Broadcast and mix types as NumPy does.

    It also keeps a GPU from multiplying matrices in TF32, which would round a coordinate near 5,000 by up to 2.
    """
    exact = jax.default_matmul_precision("highest")
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"), exact:
        yield


@contextmanager
def in_precision(double: bool = True) -> Iterator[None]:
    """Compute in float64, or else in float32, under the usual promotion."""
    with jax.enable_x64(double), usual_promotion():
        yield


def in_force(tree: Any) -> Any:
    """Return the tree as JAX arrays, with its real numbers in the precision that is in force."""

    def converted(leaf: Any) -> Any:
        is_double = getattr(leaf, "dtype", None) == np.float64
        return jnp.asarray(leaf, float) if is_double else jnp.asarray(leaf)

    return jax.tree.map(converted, tree)


def as_jax(tree: Any) -> Any:
    """Return the tree as JAX arrays that keep their precision, so that float64 can still be had from them."""
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        return jax.device_put(jax.tree.map(np.asarray, tree))
