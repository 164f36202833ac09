"""Loops of many tiny steps that run fast on a CPU and in lockstep on an accelerator."""

import os
from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import compress
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Bool, Shaped

from jtpmbm._base.arrays.devices import default_platform
from jtpmbm._base.arrays.promotion import usual_promotion
from jtpmbm._base.arrays.sealing import NEEDS_SEALING, as_small_call, sealed
from jtpmbm._base.arrays.types import (
    Array,
    Flag,
    Flags,
    Index,
    Ints,
    Scalar,
    Scalars,
)

Carry = TypeVar("Carry")

# Set it, as `with lockstep(True):`, to trace the accelerator's form of the kernels on a machine that has only a CPU.
lockstep = jax.make_user_context(False)
# Set while tracing code that will be part of a larger native function.
fused = jax.make_user_context(False)


def on_cpu() -> bool:
    return default_platform() == "cpu" and not lockstep.value and os.environ.get("JTPMBM_PLAIN_XLA") != "1"


def _numbers(leaf: Any) -> Any:
    return jax.random.key_data(leaf) if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) else leaf


def member_of(batched: Any, batch: Any, i: Index) -> Any:
    """One member's part of a pytree under `vmap`. `batched` says which leaves have the batch's axis."""
    return jax.tree.map(lambda mapped, leaf: leaf[i] if mapped else leaf, batched, batch)


@cache
def native(
    function: Callable[..., Any], carried: int | None = None, member_of: Callable[..., Any] = member_of
) -> Callable[..., Any]:
    """On a CPU, have XLA compile all of `function` into one machine-code function.

    Otherwise its runtime dispatches each operation of each iteration, at many times the cost of the arithmetic.
    The attribute is the one that XLA puts on small loops by itself, so no process-wide flag is needed. The function
    must not sort, scatter or reduce large arrays. That rules out `vmap` and gradients, so both get their own rule.

    `carried` is the place of an argument that it returns changed, and that a loop around it should not have to copy.
    `member_of` takes one member's arguments out of a batch, and may avoid copying large ones.
    """

    # XLA aborts on such a call if any parameter is unused, so empty arrays stay out and all others are read.
    @partial(jax.jit, static_argnums=(0, 1, 2))
    def reading_all(
        structure: Any, empty: tuple[Any, ...], read: tuple[bool, ...], filled: list[Array]
    ) -> tuple[Any, Scalar]:
        rest = iter(filled)
        rebuilt = [next(rest) if blank is None else jnp.zeros(*blank) for blank in empty]
        arguments = jax.tree.unflatten(structure, rebuilt)
        result = sealed(function, *arguments) if NEEDS_SEALING else function(*arguments)
        return result, sum(_numbers(leaf).ravel()[0].astype(jnp.float32) for leaf in compress(filled, read))

    @custom_vmap
    def tagged(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        read = tuple(
            i != carried for i, argument in enumerate(arguments) for leaf in jax.tree.leaves(argument) if leaf.size
        )
        empty = tuple(None if leaf.size else (leaf.shape, leaf.dtype) for leaf in leaves)
        # The barrier keeps XLA from replacing parameters that are constants, as in a closure over a scene.
        filled = lax.optimization_barrier([leaf for leaf in leaves if leaf.size])
        # JAX sets an empty mesh where it applies a rule. With none set here, the function would be traced again there.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()), usual_promotion():
            result = reading_all(structure, empty, read, filled)
        return as_small_call(result)[0]

    # JAX may apply these rules after the function that called this one has returned.
    @tagged.def_vmap
    @usual_promotion()
    def one_by_one(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        def member(i: Index) -> Any:
            return tagged(*member_of(tuple(batched), arguments, i))

        result = jax.tree.map(lambda leaf: leaf[None], member(0)) if size == 1 else lax.map(member, jnp.arange(size))
        return result, jax.tree.map(lambda _: True, result)

    differentiable = jax.custom_jvp(tagged)

    @differentiable.defjvp
    @usual_promotion()
    def with_tangents(primals: Any, tangents: Any) -> tuple[Any, Any]:
        # The values come from the same call as without a gradient, so that `vmap` puts their axes in the same place.
        return differentiable(*primals), jax.jvp(function, primals, tangents)[1]

    return lambda *arguments: differentiable(*arguments) if on_cpu() and not fused.value else function(*arguments)


def in_turn(function: Callable[..., Any]) -> Callable[..., Any]:
    """On a CPU, have `vmap` run the members one after another, so that their working memory is needed only once."""
    function = usual_promotion()(function)
    return lambda *arguments: (sequential_vmap(function) if on_cpu() else function)(*arguments)


@custom_vmap
def any_in_batch(flag: Flag) -> Flag:
    """Return the flag or, under `vmap`, whether any member's is set."""
    return flag


@any_in_batch.def_vmap
def _(size: int, batched: list[bool], flag: Bool[Array, " batch"]) -> tuple[Flag, bool]:
    return any_in_batch(flag.any()), False


def while_active(active: Callable[[Carry], Flag], body: Callable[[Flag, Carry], Carry], carry: Carry) -> Carry:
    """A while loop over large arrays, whose `body(is_active, carry)` must change nothing that counts once inactive.

    Under `vmap`, `lax.while_loop` protects finished members by selecting over the whole carry at every step.
    """
    if on_cpu():
        return lax.while_loop(active, lambda carry: body(jnp.bool(True), carry), carry)
    return lax.while_loop(lambda carry: any_in_batch(active(carry)), lambda carry: body(active(carry), carry), carry)


def for_range(low: Index, high: Index, body: Callable[[Index, Flag, Carry], Carry], carry: Carry) -> Carry:
    """`while_active` over a range, with `body(i, is_active, carry)`."""
    return while_active(
        lambda state: state[0] < high,
        lambda active, state: (state[0] + 1, body(state[0], active, state[1])),
        (jnp.int32(low), carry),
    )[1]


def select(wanted: Flag, chosen: Carry, other: Carry) -> Carry:
    return jax.tree.map(lambda a, b: jnp.where(wanted, a, b), chosen, other)


def select_rows(wanted: Flags, chosen: Carry, other: Carry) -> Carry:
    """`select`, where the flags' axes are the first of each leaf."""

    def rows(one: Array, another: Array) -> Array:
        further = max(jnp.ndim(one), jnp.ndim(another)) - jnp.ndim(wanted)
        return jnp.where(jnp.expand_dims(wanted, tuple(range(-further, 0))), one, another)

    return jax.tree.map(rows, chosen, other)


def switch(index: Index, branches: Sequence[Callable[[], Carry]]) -> Carry:
    """`lax.switch` on a CPU. In lockstep all branches run, so each must be harmless where it is not wanted.

    That is what `vmap` makes of a conditional too, but it first gives each member its own copy of all that they read.
    """
    if on_cpu():
        return lax.switch(index, branches)
    chosen = branches[0]()
    for i, other in enumerate(branches[1:], 1):
        chosen = select(index >= i, other(), chosen)
    return chosen


def branch(wanted: Flag, chosen: Callable[[], Carry], other: Callable[[], Carry]) -> Carry:
    """Choose between two branches, by `lax.cond` on a CPU and by running both in lockstep."""
    return lax.cond(wanted, chosen, other) if on_cpu() else select(wanted, chosen(), other())


def put(
    array: Shaped[Array, " size *rest"], index: Index, value: Scalars | Flags, wanted: Flag = True
) -> Shaped[Array, " size *rest"]:
    """Write one entry in place. A write that is not wanted goes to the last entry, which is padding."""
    index = jnp.where(wanted & (index >= 0), index, len(array) - 1)
    return lax.dynamic_update_index_in_dim(
        array, jnp.asarray(value, array.dtype), index, 0, allow_negative_indices=False
    )


def put_all(
    array: Shaped[Array, " size *rest"], indices: Ints, values: Scalars | Flags
) -> Shaped[Array, " size *rest"]:
    """Write many entries at once, but none for a negative index. The others must differ."""
    return (
        jnp.asarray(array).at[indices].set(jnp.asarray(values, array.dtype), mode="drop", wrap_negative_indices=False)
    )


def computed_once(values: Carry, index: Index) -> Carry:
    """Return the same values, but stored. `index` is any traced number that is not negative.

    On a CPU, XLA fuses a long chain of cheap steps into each of its uses, and does it again for every entry that a
    value is broadcast to. It drops optimisation barriers before that, but fuses nothing across a conditional.
    """
    if not on_cpu():
        return values
    leaves, structure = jax.tree.flatten(values)
    arrays = {id(leaf): leaf for leaf in leaves if isinstance(leaf, jax.Array)}
    distinct = list(arrays.values())
    stored = dict(
        zip(arrays, lax.cond(index >= 0, lambda: distinct, lambda: list(map(jnp.zeros_like, distinct))), strict=True)
    )
    return jax.tree.unflatten(structure, [stored.get(id(leaf), leaf) for leaf in leaves])


def fetch(arrays: Any, index: Index) -> Any:
    """Read one entry of an array, or of each in a pytree, that the same step writes to.

    A negative index gives zeros. XLA fuses a plain read into each of its uses. If one of those may run after the
    write, it copies the whole array at every step. Nothing is fused across a conditional.
    """
    return branch(
        index >= 0,
        lambda: jax.tree.map(lambda array: array[index], arrays),
        lambda: jax.tree.map(lambda array: jnp.zeros(array.shape[1:], array.dtype), arrays),
    )
