"""The one accept step."""

import jax.numpy as jnp

from jtpmbm._base.arrays.types import (
    Flag,
    Scalar,
)


def accepts(chance: Scalar, log_ratio: Scalar) -> Flag:
    """Whether the uniform number `chance` is below A = min(1, Hastings ratio), equation (23)."""
    return jnp.log(chance) < log_ratio
