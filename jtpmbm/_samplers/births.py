"""Drawing how a track was born."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jtpmbm._arrays.draws import uniform
from jtpmbm._arrays.loops import member_of
from jtpmbm._arrays.types import (
    Array,
    Flag,
    Index,
    Indices,
    Packed,
    Scalars,
    Stream,
)
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene, pool_of
from jtpmbm._hypotheses.weights import Span, log_born_so
from jtpmbm._hypotheses.widths import members


def member_in_shared_pool(batched: tuple[Any, ...], arguments: tuple[Any, ...], i: Index) -> tuple[Any, ...]:
    """`member_of` for arguments that begin with a scene. Its births point into the pools of all, laid end to end.

    The pool is most of a scene, and a sweep reads little of it.
    """
    (scene, *rest), births, mapped = member_of(batched, arguments, i), arguments[0].births, batched[0].births
    if not all(jax.tree.leaves(pool_of(mapped))) or births.ghost.size >= 2**31:
        return scene, *rest
    pool = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), pool_of(births))
    first = scene.births.first + jnp.int32(i) * births.ghost.shape[1]
    return scene._replace(births=scene.births._replace(first=first, **pool)), *rest


def draw_birth(
    scene: Scene, stream: Stream, first: Index, wanted: Flag, after: Packed, span: Span, mode: Indices
) -> tuple[Indices, Scalars]:
    """One of a first detection's birth hypotheses, by reservoir sampling, and their log total. See `log_born_so`.

    `after` and `mode` may hold several versions of the track.
    """

    def offer(birth: Index, state: tuple[Indices, Scalars]) -> tuple[Indices, Scalars]:
        log_weight = log_born_so(scene, birth, after, span, mode)
        log_total = jnp.logaddexp(state[1], log_weight)
        chance = uniform(stream, birth - scene.births.first[0])  # the same wherever the scene's pool lies in a batch's
        return jnp.where(chance < jnp.exp(log_weight - log_total), birth, state[0]), log_total

    low = scene.births.first[first]
    high = jnp.where(wanted, scene.births.first[first + 1], low)
    return lax.fori_loop(
        low, high, offer, (jnp.full(jnp.shape(mode), low), jnp.full(jnp.shape(mode), -jnp.inf, after.dtype))
    )


def weigh_births(
    scene: Scene, first: Index, after: Packed, span: Span, mode: Index
) -> tuple[Int[Array, " of_detection"], Float[Array, " of_detection"]]:
    """Return, in a fixed shape, all of a first detection's birth hypotheses, and their `log_born_so`."""
    birth = members(scene.births.first, first, len(scene._widths.births))
    return birth, jnp.where(birth == NONE, -jnp.inf, log_born_so(scene, birth, after, span, mode))


def prior_births(scene: Scene, stream: Stream) -> Int[Array, " detection"]:
    """Draw, in a fixed shape, a birth hypothesis for every detection, as if no other followed it."""
    births, steps = scene.births, [1 << i for i in range((len(scene._widths.births) - 1).bit_length())]
    low, sums = births.first[births.hypotheses.detection], jnp.exp(births.log_probability)
    for step in steps:  # the sums so far, within each detection's range
        sums += jnp.where(jnp.arange(len(sums)) - step >= low, jnp.roll(sums, step), 0.0)
    drawn, high = births.first, jnp.roll(births.first, -1)
    chance = uniform(stream, jnp.arange(len(drawn), dtype=jnp.int32))
    for step in reversed(steps):
        drawn += step * ((drawn + step < high) & (sums[drawn + step - 1] < chance))
    return drawn
