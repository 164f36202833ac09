"""The backward pass: every track's tails, a draw of how it was born, and the weight of the whole hypothesis."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jtpmbm._arrays.loops import fetch, put, while_active
from jtpmbm._arrays.types import (
    Array,
    Flag,
    Index,
    Indices,
    Stream,
)
from jtpmbm._hypotheses.association import Association, mode_at
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._hypotheses.weights import Span, tail_after, tail_from
from jtpmbm._samplers.births import draw_birth


class Tails(NamedTuple):
    packed: Float[Array, "detection entry block"]  # the tail that begins with each detection of a track
    birth: Int[Array, " detection"]  # the hypothesis drawn given the whole track, at its first detection; else NONE
    last: Int[Array, " detection"] | None  # its track's last detection; only where there are ghosts or divisions
    log_faint: Float[Array, " detection"] | None  # summed over the tail; only where ghosts have scores
    log_gain: Float[Array, ""]  # log weight over that of the all-clutter hypothesis

    def span(self, detection: Indices) -> Span:
        """Return the span of the tail that begins with this detection."""
        last = detection if self.last is None else self.last[detection]
        return Span(last=last, log_faint=0.0 if self.log_faint is None else self.log_faint[detection])


def no_tails(scene: Scene) -> Tails:
    state, timing = scene.births.state, scene.steps.timing
    return Tails(
        packed=jnp.zeros((len(scene.row), *state.shape[1:]), state.dtype),
        birth=jnp.full_like(scene.row, NONE),
        last=None if timing.ghosts is None and scene.divisions is None else jnp.zeros_like(scene.row),
        log_faint=jnp.zeros_like(scene.log_lone) if timing.has_faint_ghosts else None,
        log_gain=jnp.zeros((), state.dtype),
    )


def backward_pass(scene: Scene, association: Association, stream: Stream) -> Tails:
    def member_before(detection: Index) -> Index:
        def lone(i: Index) -> Flag:
            return (i >= 0) & (association.previous[i] == NONE) & (association.next[i] == NONE)

        return lax.while_loop(lone, lambda i: i - 1, detection - 1)

    def step(active: Flag, state: tuple[Index, Tails]) -> tuple[Index, Tails]:
        detection, tails = state
        following, first = association.next[detection], active & (association.previous[detection] == NONE)
        mode, next_mode = mode_at(association.mode, detection), mode_at(association.mode, following)
        after, log_after = tail_after(scene, detection, following, fetch(tails.packed, following), mode, next_mode)
        tail, log_own = tail_from(scene, detection, after)
        last = detection if tails.last is None else jnp.maximum(detection, fetch(tails.last, following))
        faint = (
            0.0
            if tails.log_faint is None
            else timing.log_faint(detection) + fetch(tails.log_faint, following) * (following != NONE)
        )
        birth, log_born = draw_birth(scene, stream, detection, first, after, Span(last, faint), mode)
        gain = log_after + jnp.where(first, scene.log_birth[detection] + log_born, log_own) - scene.log_lone[detection]
        return member_before(detection), Tails(
            packed=put(tails.packed, detection, tail, active),
            birth=put(tails.birth, detection, birth, first),
            last=None if tails.last is None else put(tails.last, detection, last, active),
            log_faint=None if tails.log_faint is None else put(tails.log_faint, detection, faint, active),
            log_gain=tails.log_gain + jnp.where(active, gain, 0.0),
        )

    timing, empty = scene.steps.timing, no_tails(scene)
    return while_active(lambda state: state[0] >= 0, step, (member_before(scene.layout.detections), empty))[1]
