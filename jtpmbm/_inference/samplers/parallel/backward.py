"""The backward pass, a whole scan at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jtpmbm._base.arrays.loops import any_in_batch, put_all, while_active
from jtpmbm._base.arrays.types import Array, Flag, Index, Stream
from jtpmbm._inference.samplers.sweep.tails import Tails, no_tails
from jtpmbm._posterior.association import Association, mode_at
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.origins import draw_birth_at_once
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.tracks import read, retreat, written_all
from jtpmbm._posterior.widths import members

# Few tracks begin at any one scan. If it has more than one for so many slots, it is taken again for the rest.
_SLOTS_A_BIRTH = 8


class Behind(NamedTuple):
    tails: Tails  # without `log_gain`
    log_tail: Float[Array, " detection"]  # the sum of the tail's log factors
    log_block: Float[Array, " detection"]  # at a block's first detection


_Going = tuple[Index, Index, Behind]  # the scan, and the turns taken at it


def _retreat(
    scene: Scene, association: Association, stream: Stream, scan: Index, done: Index, known: Behind
) -> tuple[Behind, Flag]:
    """Add this scan's tails and its next few births after `done` turns. Also return whether births are left."""
    previous = association.previous
    following = association.next
    tails = known.tails
    lanes = max(len(scene._widths.heads) // _SLOTS_A_BIRTH, 1)
    of_scan = jnp.where(scan >= 0, members(scene.layout.first, scan, len(scene._widths.scan)), NONE)
    onward = following[of_scan]
    tail, log_tail = retreat(scene, read(tails.table, onward), of_scan, mode_at(association.mode, of_scan))
    log_tail += jnp.where(onward == NONE, 0.0, known.log_tail[onward])

    begins = (of_scan != NONE) & (previous[of_scan] == NONE) & (onward != NONE)
    counted = jnp.cumsum(begins, dtype=jnp.int32)
    wanted = done * lanes + jnp.arange(lanes, dtype=jnp.int32)
    place = (counted <= wanted[:, None]).sum(1, dtype=jnp.int32)
    first = jnp.where(place < len(of_scan), of_scan[place], NONE)
    whole = jax.tree.map(lambda leaf: leaf[place], tail)._replace(detection=first)
    birth, log_born = jax.vmap(draw_birth_at_once, (None, 0, None))(scene, whole, stream)
    behind = Behind(
        tails=tails._replace(table=written_all(tails.table, of_scan, tail), birth=put_all(tails.birth, first, birth)),
        log_tail=put_all(known.log_tail, of_scan, log_tail),
        log_block=put_all(known.log_block, first, log_born + log_tail[place]),
    )
    return behind, counted[-1] > wanted[-1] + 1


def backward_pass(scene: Scene, association: Association, stream: Stream) -> Behind:
    def step(_: Flag, state: _Going) -> _Going:
        known, left = _retreat(scene, association, stream, *state)
        again = any_in_batch(left)
        return state[0] - ~again, (state[1] + 1) * again, known

    lone = (association.previous == NONE) & (association.next == NONE) & (scene.row != NONE)
    nothing = Behind(no_tails(scene), jnp.zeros_like(scene.log_lone), jnp.where(lone, scene.log_lone, 0.0))
    start: _Going = scene.layout.scans - 1, jnp.int32(0), nothing
    return while_active(lambda state: state[0] >= 0, step, start)[2]
