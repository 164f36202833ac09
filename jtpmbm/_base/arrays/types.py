"""The types of arrays. Their axes are named in the annotations, which tests/test_shapes.py checks.

An axis has one length throughout a call. `...` stands for any batch, and `#` lets an axis have the length 1.
"""

from typing import TYPE_CHECKING, Annotated, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Real, UInt32

# Much of the numerical code serves both NumPy (no compilation) and JAX (traced, differentiable).
if TYPE_CHECKING:
    Array: TypeAlias = jax.Array | np.ndarray
else:  # NumPy's stubs call an array what comes out as a scalar
    Array = jax.Array | np.ndarray | np.bool_ | np.number

Index: TypeAlias = Int[Array | int, ""]
Scalar: TypeAlias = Real[Array | float | int, ""]
Flag: TypeAlias = Bool[Array | bool, ""]

# Any number of them, or a constant.
Indices: TypeAlias = Int[Array | int, "..."]
Scalars: TypeAlias = Real[Array | float | int, "..."]
Flags: TypeAlias = Bool[Array | bool, "..."]

Ints: TypeAlias = Int[Array, "..."]
Floats: TypeAlias = Float[Array, "..."]

Packed: TypeAlias = Float[Array, "... entry block"]
"""Gaussians or tails, as `_base.gaussian.messages.pack` lays them out."""

Key: TypeAlias = jax.Array
Stream: TypeAlias = UInt32[Array, "... 2"]
"""The seed of a sequence of random numbers; see `draws`."""

_Record = TypeVar("_Record")
Stacked: TypeAlias = Annotated[_Record, "stacked"]
"""A record whose arrays have further leading axes, for `vmap`."""
Resized: TypeAlias = Annotated[_Record, "resized"]
"""A record whose axes need not be as long as those of the same names elsewhere in the call."""
