"""The backward pass: every track's tails, a draw of how it was born, and the weight of the whole hypothesis."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jtpmbm._base.arrays.loops import put, while_active
from jtpmbm._base.arrays.types import Array, Flag, Index, Stream
from jtpmbm._posterior.association import Association, mode_at
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.origins import draw_birth
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.tracks import Tail, close, reread, retreat, table_of, written


class Tails(NamedTuple):
    table: Tail  # at each detection of a track
    birth: Int[Array, " detection"]  # the hypothesis drawn given the whole track, at its first detection; else NONE
    log_gain: Float[Array, ""]  # log weight over that of the all-clutter hypothesis


def no_tails(scene: Scene) -> Tails:
    example = close(scene, jnp.int32(NONE), jnp.int32(NONE))[0]
    return Tails(table_of(example, len(scene.row)), jnp.full_like(scene.row, NONE), jnp.zeros((), example.later.dtype))


def backward_pass(scene: Scene, association: Association, stream: Stream) -> Tails:
    def member_before(detection: Index) -> Index:
        def lone(i: Index) -> Flag:
            return (i >= 0) & (association.previous[i] == NONE) & (association.next[i] == NONE)

        return lax.while_loop(lone, lambda i: i - 1, detection - 1)

    def step(active: Flag, state: tuple[Index, Tails]) -> tuple[Index, Tails]:
        detection, tails = state
        is_first = active & (association.previous[detection] == NONE)
        later = reread(tails.table, association.next[detection])
        tail, log_step = retreat(scene, later, detection, mode_at(association.mode, detection))
        birth, log_born = draw_birth(scene, tail, stream, is_first)
        gain = log_step + jnp.where(is_first, log_born, 0.0) - scene.log_lone[detection]
        return member_before(detection), Tails(
            table=written(tails.table, tail, active),
            birth=put(tails.birth, detection, birth, is_first),
            log_gain=tails.log_gain + jnp.where(active, gain, 0.0),
        )

    start = member_before(scene.layout.detections), no_tails(scene)
    return while_active(lambda state: state[0] >= 0, step, start)[1]
