"""Keeping a loop in one machine-code function under JAX 0.12.2 and later. See `native`.

Their XLA declines to do so if the body of a loop or a branch holds operations on large arrays that could run side by
side. A body that is one call of a function has no such operations, so here each body is made one.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jtpmbm._base.arrays.types import Array, Index

NEEDS_SEALING = jax.__version_info__ >= (0, 12, 2)


def as_small_call(results: Any) -> Any:
    """Mark the call that gave these results as one that XLA is to compile into a single function."""
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def _called(function: Callable[[], Sequence[Any]]) -> list[Any]:
    """Return the function's results, from a marked call. Those that it only hands on do not pass through the call."""
    traced: Any = jax.make_jaxpr(function)()
    results = traced.jaxpr.outvars
    handed_on = dict(zip(traced.jaxpr.constvars, traced.consts, strict=True))
    computed = [result for result in results if not isinstance(result, Literal) and result not in handed_on]
    call = jax.jit(partial(jax.core.eval_jaxpr, traced.jaxpr.replace(outvars=computed), traced.consts))
    values = handed_on | dict(zip(computed, as_small_call(call()), strict=True))
    return [
        jnp.asarray(result.val, shape.dtype) if isinstance(result, Literal) else values[result]
        for result, shape in zip(results, traced.out_avals, strict=True)
    ]


def _loop(go_on: Callable[..., Sequence[Any]], step: Callable[..., Sequence[Any]], start: Sequence[Any]) -> list[Any]:
    def condition(carry: list[Any]) -> Array:
        return _called(partial(go_on, *carry))[0]

    return _called(lambda: lax.while_loop(condition, lambda carry: _called(partial(step, *carry)), list(start)))


def _while(equation: JaxprEqn, *operands: Any) -> list[Any]:
    for_condition = equation.params["cond_nconsts"]
    constants = for_condition + equation.params["body_nconsts"]
    go_on = partial(_evaluate, equation.params["cond_jaxpr"], *operands[:for_condition])
    step = partial(_evaluate, equation.params["body_jaxpr"], *operands[for_condition:constants])
    return _loop(go_on, step, operands[constants:])


def _unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
    """Return how many of a scan's operands, or of its results, have the same shape in its body. Those come first."""
    return sum(whole.aval.shape == one.shape for whole, one in zip(outer, inner, strict=True))


def _scan(equation: JaxprEqn, *operands: Any) -> list[Any]:
    """As a while loop, so that reading its entries and storing its results are part of the body too."""
    body = equation.params["jaxpr"]
    length = equation.params["length"]
    carried = _unstacked(equation.outvars, body.out_avals)
    whole = _unstacked(equation.invars, body.in_avals)
    constants = operands[: whole - carried]
    start = operands[whole - carried : whole]
    entries = operands[whole:]
    stores = [jnp.zeros(result.aval.shape, result.aval.dtype) for result in equation.outvars[carried:]]  # type: ignore[attr-defined]

    def step(done: Index, *carry: Any) -> list[Any]:
        i = length - 1 - done if equation.params["reverse"] else done
        entry = [lax.dynamic_index_in_dim(array, i, keepdims=False, allow_negative_indices=False) for array in entries]
        results = _evaluate(body, *constants, *carry[:carried], *entry)
        stored = [
            lax.dynamic_update_index_in_dim(store, result, i, 0, allow_negative_indices=False)
            for store, result in zip(carry[carried:], results[carried:], strict=True)
        ]
        return [done + 1, *results[:carried], *stored]

    if not length:
        return [*start, *stores]
    return _loop(lambda done, *_: [done < length], step, [jnp.int32(0), *start, *stores])[1:]


def _cond(equation: JaxprEqn, index: Index, *operands: Any) -> list[Any]:
    branches = [partial(_evaluate, branch, *operands) for branch in equation.params["branches"]]
    return lax.switch(index, [partial(_called, branch) for branch in branches])


def _jit(equation: JaxprEqn, *operands: Any) -> list[Any]:
    return _evaluate(equation.params["jaxpr"], *operands)


def _plain(equation: JaxprEqn, *operands: Any) -> list[Any]:
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


_WITH_BODIES: dict[str, Callable[..., list[Any]]] = {"while": _while, "scan": _scan, "cond": _cond, "jit": _jit}


def _evaluate(traced: ClosedJaxpr, *arguments: Any) -> list[Any]:
    jaxpr = traced.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *arguments], strict=True))

    def value_of(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        rule = _WITH_BODIES.get(equation.primitive.name, _plain)
        values.update(zip(equation.outvars, rule(equation, *map(value_of, equation.invars)), strict=True))
    return [*map(value_of, jaxpr.outvars)]


def sealed(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return the function's result, with each of its loops, their bodies and its branches as a marked call."""
    traced, shapes = jax.make_jaxpr(partial(function, *arguments), return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), _evaluate(traced))
