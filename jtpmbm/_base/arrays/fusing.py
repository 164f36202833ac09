"""Compiling a user's code into one function with a kernel, where it is simple enough for that. See `native`."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxprs_in_params

from jtpmbm._base.arrays.edge import public
from jtpmbm._base.arrays.loops import fused, native, on_cpu

_SIMPLE = """
    abs add add_any and atan2 bitcast_convert_type broadcast_in_dim ceil clamp concatenate cond convert_element_type
    copy cos custom_jvp_call div dot_general dynamic_slice dynamic_update_slice empty eq erf_inv exp expm1 floor
    gather ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg nextafter not or pad pow
    pvary random_bits random_fold_in random_split random_unwrap random_wrap rem reshape reshard rev round rsqrt scan
    select_n shift_left shift_right_arithmetic shift_right_logical sign sin slice split sqrt square squeeze stack
    stop_gradient sub tanh transpose unstack while xor
"""
_REDUCTIONS = "argmax argmin reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum"
_SMALL = 32  # entries; XLA rewrites larger reductions


def _obstacles(jaxpr: Any) -> Iterator[str]:
    for step in jaxpr.eqns:
        if (name := step.primitive.name) in _REDUCTIONS.split():
            yield from [f"{name} over more than {_SMALL} entries"] * (step.invars[0].aval.size > _SMALL)
        elif name not in _SIMPLE.split():
            yield name
        for inner in jaxprs_in_params(step.params):
            yield from _obstacles(inner)


def obstacle(function: Callable[..., Any], *arguments: Any) -> str | None:
    """An operation that is not known to be so simple, if it has one."""
    return next(_obstacles(jax.make_jaxpr(function)(*arguments).jaxpr), None)


@public
def scan(function: Callable[[Any, Any], tuple[Any, Any]], init: Any, xs: Any) -> tuple[Any, Any]:
    """`lax.scan` for a loop over `step`. On a CPU it compiles the whole loop into one function, also under `vmap`.

    Where the body sorts, scatters or reduces large arrays, it is plain `lax.scan`. Use that for gradients too.
    """
    if not on_cpu():
        return lax.scan(function, init, xs)
    with fused(True):
        traced, shapes = jax.make_jaxpr(lambda *given: lax.scan(function, *given), return_shape=True)(init, xs)
    if next(_obstacles(traced.jaxpr), None):
        return lax.scan(function, init, xs)
    run = native.__wrapped__(lambda consts, given: jax.core.eval_jaxpr(traced.jaxpr, consts, *given))
    return jax.tree.unflatten(
        jax.tree.structure(shapes), run(*jax.tree.map(jnp.asarray, (list(traced.consts), jax.tree.leaves((init, xs)))))
    )
