"""Drawing how a track was born."""

import jax.numpy as jnp
from jax import lax

from jtpmbm._arrays.draws import uniform
from jtpmbm._arrays.numerics import Array
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._hypotheses.weights import log_way


def draw_way(
    scene: Scene, stream: Array, first: Array, wanted: Array, after: Array, last: Array, mode: Array
) -> tuple[Array, Array]:
    """One of a first detection's ways by reservoir sampling, and the log of their total weight. See `log_way`."""

    def offer(way: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        log_weight = log_way(scene, way, after, last, mode)
        log_total = jnp.logaddexp(state[1], log_weight)
        return jnp.where(uniform(stream, way) < jnp.exp(log_weight - log_total), way, state[0]), log_total

    low = scene.births.first[first]
    high = jnp.where(wanted, scene.births.first[first + 1], low)
    return lax.fori_loop(low, high, offer, (low, jnp.array(-jnp.inf, after.dtype)))
