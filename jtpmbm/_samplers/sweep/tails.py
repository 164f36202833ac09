"""The backward pass: every track's tails, a draw of how it was born, and the weight of the whole hypothesis."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jtpmbm._arrays.loops import fetch, put, while_active
from jtpmbm._arrays.numerics import Array
from jtpmbm._hypotheses.association import Association, mode_at
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._hypotheses.weights import tail_after, tail_from
from jtpmbm._samplers.ways import draw_way


class Tails(NamedTuple):
    packed: Array  # (detection, entry, block) the tail that begins with each detection of a track
    way: Array  # (detection,) drawn given the whole track at its first detection; NONE elsewhere
    last: Array | None  # (detection,) the scan of its track's last; only where there are ghosts
    log_gain: Array  # () log weight over that of the all-clutter hypothesis


def backward_pass(scene: Scene, association: Association, stream: Array) -> Tails:
    def member_before(detection: Array) -> Array:
        def lone(i: Array) -> Array:
            return (i >= 0) & (association.previous[i] == NONE) & (association.next[i] == NONE)

        return lax.while_loop(lone, lambda i: i - 1, detection - 1)

    def step(active: Array, state: tuple[Array, Tails]) -> tuple[Array, Tails]:
        detection, tails = state
        following, first = association.next[detection], active & (association.previous[detection] == NONE)
        mode, next_mode = mode_at(association.mode, detection), mode_at(association.mode, following)
        after, log_after = tail_after(scene, detection, following, fetch(tails.packed, following), mode, next_mode)
        tail, log_own = tail_from(scene, detection, after)
        last = scene.scan[detection]
        if tails.last is not None:
            last = jnp.maximum(last, fetch(tails.last, following))
        way, log_ways = draw_way(scene, stream, detection, first, after, last, mode)
        gain = log_after + jnp.where(first, scene.log_birth[detection] + log_ways, log_own) - scene.log_lone[detection]
        return member_before(detection), Tails(
            put(tails.packed, detection, tail, active),
            put(tails.way, detection, way, first),
            None if tails.last is None else put(tails.last, detection, last, active),
            tails.log_gain + jnp.where(active, gain, 0.0),
        )

    state = scene.births.state
    empty = Tails(
        jnp.zeros((len(scene.row), *state.shape[1:]), state.dtype),
        jnp.full_like(scene.row, NONE),
        None if scene.steps.ghosts is None else jnp.zeros_like(scene.row),
        jnp.zeros((), state.dtype),
    )
    return while_active(lambda state: state[0] >= 0, step, (member_before(scene.layout.detections), empty))[1]
