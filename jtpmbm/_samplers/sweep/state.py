"""What a forward pass keeps, and what it holds fixed."""

from typing import NamedTuple

import jax.numpy as jnp

from jtpmbm._arrays.draws import pick_in_range, uniform
from jtpmbm._arrays.numerics import Array
from jtpmbm._hypotheses.association import Association
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._samplers.sweep.tails import Tails


class Fixed(NamedTuple):
    """What stays the same through a forward pass."""

    scene: Scene
    tails: Tails
    heat: Array
    growing: Array
    patience: Array  # (detection,) for how many scans it looks for a successor if it has no predecessor
    way_stream: Array
    move_streams: Array
    offer_streams: Array


class Moves(NamedTuple):
    association: Association
    visits: Array
    proposals: Array
    acceptances: Array


class Heads(NamedTuple):
    packed: Array  # (detection, entry, block) the filtered state at each detection passed so far
    ghost: Array | None  # (detection,) whether its track was born a ghost; only where there are ghosts
    arrived: Array | None  # (detection,) the mode in which its object got there; only where there are modes
    open: Array  # (detection,) the list of heads that look for a detection at this scan
    count: Array


class Lottery(NamedTuple):
    offers: Array  # (detection, 2, NEIGHBOURS) the offer to each open head
    first: Array  # (detection,) the first ticket of each entry in the list of open heads
    tickets: Array  # in all, at this scan
    made: Array  # offers so far


def is_open(fixed: Fixed, association: Association, head: Array, scan: Array) -> Array:
    """Whether a head looks for a detection at this scan. Only the head's past has a say, so moves leave it alone."""
    gap = scan - fixed.scene.scan[head]
    return (gap <= fixed.scene.layout.longest_gap) & (
        (association.previous[head] != NONE) | (gap <= fixed.patience[head])
    )


def way_of(fixed: Fixed, detection: Array) -> Array:
    """How an object first seen here was born. Detections that start no track draw that from the prior."""
    births, drawn = fixed.scene.births, fixed.tails.way[detection]
    low = births.first[detection]
    high = jnp.where(detection == NONE, low, births.first[detection + 1])
    prior = pick_in_range(uniform(fixed.way_stream, detection), births.log_probability, low, high)
    return jnp.where(drawn == NONE, prior, drawn)
