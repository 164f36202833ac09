"""The gradient of a random outcome that is not differentiable, such as what a chain reaches under some p(c)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jtpmbm._base.arrays.edge import public
from jtpmbm._base.arrays.types import Key, Scalar
from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.checks.options import whole


@public
def search_gradient(
    key: Key,
    outcome: Callable[[Key, Any], Any],
    parameters: Any,
    *,
    chains: int = 32,
    spread: Scalar = 0.5,
    batched: bool = False,
) -> tuple[Scalar, Any]:
    """The mean outcome of chains that each have their own parameters, and an estimate of its gradient.

    Each chain's parameters get Gaussian noise. Chains come in pairs with opposite noise and the same key. The
    estimate is unbiased for the mean outcome under that noise, and is the direction in which it rises.

    Args:
        outcome: a function from a key and the parameters to a number. It runs under `vmap`.
        parameters: a pytree of unconstrained numbers, such as the logits of p(c).
        chains: an even number.
        spread: the noise's standard deviation.
        batched: the function takes all chains' keys and parameters at once, and so need not be traceable.
    """
    if whole("chains", chains, 2) % 2:
        raise InputError(f"chains must be even, not {chains}")
    centre, unravel = ravel_pytree(parameters)
    first, second = jax.random.split(key)
    noise = jax.random.normal(first, (chains // 2, len(centre)), centre.dtype)
    keys = jax.random.split(second, chains // 2)
    tried = jax.vmap(unravel)(centre + spread * jnp.concatenate([noise, -noise]))
    outcomes = jnp.asarray((outcome if batched else jax.vmap(outcome))(jnp.concatenate([keys, keys]), tried))
    if outcomes.shape != (chains,):
        raise InputError("the outcome must be one number for each chain")
    return outcomes.mean(), unravel(jnp.subtract(*jnp.split(outcomes, 2)) @ noise / (chains * spread))
