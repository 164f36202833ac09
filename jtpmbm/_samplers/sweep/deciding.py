"""From a pair that was picked to the outcome of its exchange, for both kinds of sweep."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float, Int, Real

from jtpmbm._arrays.draws import uniform
from jtpmbm._arrays.loops import computed_once
from jtpmbm._arrays.types import Array, Flag, Index
from jtpmbm._hypotheses.association import Association
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.lineage import log_life
from jtpmbm._samplers.sweep.exchange import (
    GhostTerms,
    Messages,
    Modes,
    Pair,
    draw_modes,
    draw_outcome,
    log_factors,
    pair_modes,
    summed_over_modes,
)
from jtpmbm._samplers.sweep.state import Fixed, Heads


class Offer(NamedTuple):
    pair: Pair
    birth: Int[Array, "2"]  # the hypothesis of each detection, should it have no head
    picked: Real[Array, "2 2"]  # see `draw_outcome`
    log_unjoined: Float[Array, "2"]  # of each tail being a track of its own


def _messages(
    fixed: Fixed, heads: Heads, association: Association, scan: Index, offer: Offer, open_ended: Flag, number: Index
) -> Messages:
    scene, timing, (pair, birth, _, log_unjoined) = fixed.scene, fixed.scene.steps.timing, offer
    log_end, ghosts, modes = timing.log_end(pair.head), None, None
    if heads.ghost is not None and fixed.tails.last is not None:
        ghosts = GhostTerms(
            head=heads.ghost[pair.head], birth=scene.births.ghost[birth], tail=fixed.tails.span(pair.tail)
        )
        log_end += timing.log_ghostly(ghosts.head, pair.head, pair.head)
    log_unseen = timing.log_alive(scene.scan[pair.head], scan) + timing.log_unseen(pair.head, scan)
    log_end = jnp.where(open_ended, jnp.maximum(log_end, log_unseen), log_end)
    log_lone = scene.log_lone[pair.head] - scene.log_birth[pair.head]
    if ghosts is not None and timing.has_faint_ghosts:  # which the other outcomes leave out
        log_lone -= ghosts.head * timing.log_faint(pair.head)
    if heads.arrived is not None:
        mode_arrays = association._modes, heads.arrived[pair.head], scene.births.hypotheses.mode[birth]
        modes = pair_modes(scene, pair, *mode_arrays, uniform(fixed.move_streams[5:], number))
    return Messages(
        head=heads.packed[pair.head],
        log_end=jnp.where(association.previous[pair.head] == NONE, log_lone, log_end),
        birth=scene.births.state[birth],
        tail=fixed.tails.packed[pair.tail],
        log_unjoined=log_unjoined,
        ghosts=ghosts,
        modes=modes,
    )


def _log_lives(fixed: Fixed, heads: Heads, pair: Pair) -> Float[Array, "2 2 2"]:
    """Return the factor for the age of each track that the parts can form, and for its division."""
    assert fixed.kin is not None and heads.first is not None and fixed.tails.last is not None
    head, detection, tail = pair.head[:, None, None], pair.detection[:, None], pair.tail
    first = jnp.where(head != NONE, heads.first[head], jnp.where(detection != NONE, detection, tail))
    last = jnp.where(tail != NONE, fixed.tails.last[tail], jnp.where(detection != NONE, detection, head))
    return jnp.asarray(log_life(fixed.scene, first, last, fixed.kin.daughter[first], fixed.kin.option[last]))


def decide(
    fixed: Fixed, heads: Heads, association: Association, scan: Index, offer: Offer, number: Index
) -> tuple[Index, Modes]:
    """The outcome and its modes. No two exchanges of a sweep have the same `number`."""
    tail, rival_tail = offer.pair.tail
    open_ended = fixed.growing & (tail == NONE) & (rival_tail == NONE)
    messages = _messages(fixed, heads, association, scan, offer, open_ended, number)
    log_factor = weight = computed_once(log_factors(fixed.scene, scan, offer.pair, messages, open_ended), scan)
    if messages.modes is not None:
        log_factor, weight = summed_over_modes(log_factor)
    if fixed.kin is not None:
        log_factor += _log_lives(fixed, heads, offer.pair)
    outcome = draw_outcome(log_factor, offer.picked, fixed.inverse_temperature, uniform(fixed.move_streams[1], number))
    # Where there are no tails, swapping them is no change.
    outcome = jnp.where(tail == rival_tail, outcome & 2, outcome)
    if messages.modes is None:
        return outcome, (jnp.full(2, NONE, jnp.int32),) * 2
    return outcome, (draw_modes(weight, outcome, uniform(fixed.move_streams[3:5], number)), messages.modes.detection)
