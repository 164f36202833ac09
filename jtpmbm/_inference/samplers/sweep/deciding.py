"""From a pair that was picked to the outcome of its exchange, for both kinds of sweep."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float, Int, Real

from jtpmbm._base.arrays.draws import uniform
from jtpmbm._base.arrays.loops import computed_once
from jtpmbm._base.arrays.types import Array, Index
from jtpmbm._inference.samplers.sweep.exchange import (
    Modes,
    Pair,
    Parts,
    draw_modes,
    draw_outcome,
    log_weights_of,
    onward_modes,
    summed_over_modes,
)
from jtpmbm._inference.samplers.sweep.state import Fixed, Front
from jtpmbm._posterior.association import Association
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.tracks import read, start


class Meeting(NamedTuple):
    pair: Pair
    birth: Int[Array, "2"]  # the hypothesis of each detection, should it have no head
    picked: Real[Array, "2 2"]  # see `draw_outcome`
    log_unjoined: Float[Array, "2"]  # of each tail being a track of its own


def _parts(fixed: Fixed, heads: Front, association: Association, meeting: Meeting, number: Index) -> Parts:
    scene = fixed.scene
    pair = meeting.pair
    head = read(heads.table, pair.head)
    onward = None
    if scene.steps.modes:
        onward = onward_modes(scene, pair, association._modes, head, uniform(fixed.move_streams[5:], number))
    return Parts(
        head=head,
        is_lone=association.previous[pair.head] == NONE,
        newborn=start(scene, meeting.birth)._replace(detection=pair.detection),
        tail=read(fixed.tails.table, pair.tail),
        log_unjoined=meeting.log_unjoined,
        onward=onward,
    )


def decide(
    fixed: Fixed, heads: Front, association: Association, scan: Index, meeting: Meeting, number: Index
) -> tuple[Index, Modes]:
    """The outcome and its modes. No two exchanges of a sweep have the same `number`."""
    tail, rival_tail = meeting.pair.tail
    open_ended = fixed.growing & (tail == NONE) & (rival_tail == NONE)
    parts = _parts(fixed, heads, association, meeting, number)
    log_factor = weight = computed_once(log_weights_of(fixed.scene, scan, parts, open_ended), scan)
    if parts.onward is not None:
        log_factor, weight = summed_over_modes(log_factor)
    # Where there are no tails, swapping them is no change.
    picked = jnp.where((tail == rival_tail) & (jnp.arange(2) == 1), 0, meeting.picked)
    outcome = draw_outcome(log_factor, picked, fixed.inverse_temperature, uniform(fixed.move_streams[1], number))
    if parts.onward is None:
        return outcome, (jnp.full(2, NONE, jnp.int32),) * 2
    return outcome, (draw_modes(weight, outcome, uniform(fixed.move_streams[3:5], number)), parts.onward.mode)
