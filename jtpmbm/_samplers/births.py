"""Drawing how a track was born."""

import jax.numpy as jnp
from jax import lax

from jtpmbm._arrays.draws import uniform
from jtpmbm._arrays.types import (
    Flag,
    Index,
    Packed,
    Scalar,
    Stream,
)
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._hypotheses.weights import Extent, log_born_so


def draw_birth(
    scene: Scene, stream: Stream, first: Index, wanted: Flag, after: Packed, extent: Extent, mode: Index
) -> tuple[Index, Scalar]:
    """One of a first detection's birth hypotheses, by reservoir sampling, and their log total. See `log_born_so`."""

    def offer(birth: Index, state: tuple[Index, Scalar]) -> tuple[Index, Scalar]:
        log_weight = log_born_so(scene, birth, after, extent, mode)
        log_total = jnp.logaddexp(state[1], log_weight)
        return jnp.where(uniform(stream, birth) < jnp.exp(log_weight - log_total), birth, state[0]), log_total

    low = scene.births.first[first]
    high = jnp.where(wanted, scene.births.first[first + 1], low)
    return lax.fori_loop(low, high, offer, (low, jnp.array(-jnp.inf, after.dtype)))
