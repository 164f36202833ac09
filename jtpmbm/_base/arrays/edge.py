"""What every public function that may trace needs around it."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import jax
from jax import lax

from jtpmbm._base.arrays.promotion import usual_promotion

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _varying_axes(leaf: Any) -> frozenset[Any]:
    """The axes of a `shard_map` along which a value differs."""
    return jax.typeof(leaf).mat.varying if isinstance(leaf, jax.core.Tracer) else frozenset()


def _on_each_shard(function: Callable[..., Any], leaves: list[Any], structure: Any) -> Any:
    """`shard_map` wants every loop and branch to say which values differ between shards. Here all results may."""
    axes = frozenset().union(*map(_varying_axes, leaves))
    traced = {place: leaf for place, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}

    def call(traced: dict[int, Any]) -> Any:
        arguments, options = jax.tree.unflatten(
            structure, [traced.get(place, leaf) for place, leaf in enumerate(leaves)]
        )
        return function(*arguments, **options)

    def varying(result: Any) -> Any:
        return lax.pcast(result, tuple(axes - _varying_axes(result)), to="varying")

    whole = jax.sharding.PartitionSpec()
    unchecked = jax.shard_map(call, in_specs=whole, out_specs=whole, axis_names=frozenset(), check_vma=False)
    return jax.tree.map(varying, unchecked(traced))


def public(function: _Function) -> _Function:
    """Run the function under the usual promotion, also where its arguments are sharded."""

    @wraps(function)
    def at_the_edge(*arguments: Any, **options: Any) -> Any:
        with usual_promotion():
            if jax.sharding.get_abstract_mesh().manual_axes:
                leaves, structure = jax.tree.flatten((arguments, options))
                if any(map(_varying_axes, leaves)):
                    return _on_each_shard(function, leaves, structure)
            return function(*arguments, **options)

    return cast(_Function, at_the_edge)
