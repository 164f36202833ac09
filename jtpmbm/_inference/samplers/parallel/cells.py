"""Who may exchange with whom at a scan. Only the heads and chance decide, and no move at that scan changes either.

In each round, two heads that favour each other form a cell. Every other head is a cell with two options, each a miss
or a detection that was given to it alone. No track is in two cells, so all cells can take a Gibbs step at once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jtpmbm._base.arrays.draws import uniform
from jtpmbm._base.arrays.numerics import total
from jtpmbm._base.arrays.types import Array, Floats, Index, Ints
from jtpmbm._base.gaussian.messages import squared_distance, unpack
from jtpmbm._inference.samplers.sweep.state import Fixed, Front
from jtpmbm._posterior.association import Association, mode_at
from jtpmbm._posterior.layout import NONE

ROUNDS = 2

# Weights beside that of a detection, or another head, at the very place where a head is expected.
_MISS, _ALONE = 0.25, 0.7
_LONE_HEAD = 0.3  # the factor for pairing with a head that has no past
_PLACE_BITS = 8


class Cells(NamedTuple):
    """For each round and slot; or for the slots of one round, or one of those."""

    head: Int[Array, "..."]  # NONE if the slot is empty, or is the second of a pair
    rival: Int[Array, "..."]
    options: Int[Array, "... 2"]


def _closeness(squared: Floats) -> Floats:
    return (1 + squared.astype(jnp.float32) * (1 / 16)) ** -4


def _ranked(weight: Floats, chance: Floats, place: Ints) -> Ints:
    """Numbers whose largest is about a draw by weight. Their low bits hold the place, so a maximum finds both."""
    bits = lax.bitcast_convert_type(jnp.where(weight > 0, weight / chance, 0.0).astype(jnp.float32), jnp.int32)
    return bits >> _PLACE_BITS << _PLACE_BITS | place


def _place(ranked: Ints) -> Ints:
    return ranked & ((1 << _PLACE_BITS) - 1)


def _expectation(
    fixed: Fixed, heads: Front, scan: Index, detections: Int[Array, " in_scan"], head: Index
) -> tuple[Float[Array, " axis"], Float[Array, " axis"], Float[Array, " in_scan"]]:
    """Return where a head is expected, with what variances, and how close each detection is to that."""
    steps = fixed.scene.steps
    head_mode = mode_at(heads.table.mode, head)
    predicted = steps.ahead(unpack(heads.table.state[head]), head, scan, head_mode)
    typical = head if fixed.scene.layout.own_times is None else detections[0]
    usual, at_detections = (steps.expected(predicted(at), at) for at in (typical, detections))
    axes = range(len(usual.mean))
    return (
        jnp.concatenate([usual.mean[i, 0] for i in axes]),
        jnp.concatenate([usual.covariance[i, i] for i in axes]),
        _closeness(squared_distance(at_detections, steps.position(detections))),
    )


def draw_cells(
    fixed: Fixed, association: Association, heads: Front, scan: Index, detections: Int[Array, " in_scan"]
) -> Cells:
    head = heads.open
    streams = fixed.candidate_streams
    slot, place = (jnp.arange(len(entries), dtype=jnp.int32) for entries in (head, detections))
    centre, variance, close = jax.vmap(lambda one_head: _expectation(fixed, heads, scan, detections, one_head))(head)
    # One number for each round and slot, with room after it for one for each place.
    number = ((scan * ROUNDS + jnp.arange(ROUNDS, dtype=jnp.int32)[:, None]) * len(slot) + slot) << _PLACE_BITS

    worth = jnp.where(association.previous[head] == NONE, _LONE_HEAD, 1.0) * (head != NONE)
    near = _closeness(total((centre[:, None] - centre) ** 2 / (variance[:, None] + variance)))
    affinity = jnp.where(slot[:, None] == slot, _ALONE, near * worth[:, None] * worth)
    mutual = uniform(streams[0], jnp.minimum(number[:, :, None] + slot, number[:, None] + slot[:, None]))
    favourite = _place(_ranked(affinity, mutual, slot).max(-1))
    partner = jnp.where(jnp.take_along_axis(favourite, favourite, 1) == slot, favourite, slot)

    alone = (partner == slot) & (head != NONE)
    weight = jnp.where(alone[..., None] & (detections != NONE), close, 0.0)
    claim = _ranked(weight, uniform(streams[1], number[..., None] + place), slot[:, None])
    owned = (claim == claim.max(1, keepdims=True)) & (weight > 0)
    # A scan leaves its last place free, and that stands for a miss.
    weight = jnp.where(place == len(place) - 1, _MISS, jnp.where(owned, weight, 0.0))
    liking = _ranked(weight, uniform(streams[2], number[..., None] + place), place)
    best = liking.max(-1)
    both = jnp.stack([best, jnp.where(liking == best[..., None], 0, liking).max(-1)], -1)
    return Cells(
        head=jnp.where(partner >= slot, head, NONE),
        rival=jnp.where(partner > slot, head[partner], NONE),
        options=jnp.where(alone[..., None] & (both > _place(both)), detections[_place(both)], NONE),
    )
