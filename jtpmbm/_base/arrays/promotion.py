"""The rules of arithmetic that the package is written for, whatever the host program has told JAX."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def usual_promotion() -> Iterator[None]:
    """Broadcast and mix types as NumPy does. As a decorator, it goes on every public function that may trace."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextmanager
def in_precision(double: bool = True) -> Iterator[None]:
    """Compute in float64, or else in float32, under the usual promotion."""
    with jax.enable_x64(double), usual_promotion():
        yield
