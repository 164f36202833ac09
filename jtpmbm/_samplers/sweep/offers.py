"""Which detections of a scan are offered to a head. Only the head decides, and no move at that scan changes it.

Each offer is a whole number of tickets in the scan's lottery. So the work goes where detections compete for a
track, and the chance of any draw is known exactly.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp

from jtpmbm._arrays.draws import below, pick
from jtpmbm._arrays.loops import computed_once
from jtpmbm._arrays.numerics import Array, total
from jtpmbm._gaussian.messages import Gaussian, pack, predict, squared_distance, unpack
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.neighbours import leaf_at
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._samplers.sweep import gifts

CHANCES = 5
"""How many uniform numbers `offer` takes."""

TICKETS_PER_DRAW = 128

# For a detection at the predicted position. One at three standard deviations gets a sixth of them.
_CLOSEST_TICKETS = 256
# For dropping the detection that the head holds. A track that has strayed into clutter can only be unwound from its
# end, so dropping a last detection has many more.
_MISS_TICKETS, _END_TICKETS = 32, 384
# Tickets fall with this power of the probability of the head surviving its run of misses.
_DECAY = 0.2
# And with this power of the density of a mode's prediction at its centre.
_FLATTENING = 0.3
# Now and then look anywhere in the scan, so that every detection can be reached however they are crowded.
_ANYWHERE = 1 / 64


class Offer(NamedTuple):
    detection: Array  # (NEIGHBOURS,)
    tickets: Array  # (NEIGHBOURS,)


def _appeal(scene: Scene, expected: Gaussian, arrived: Array) -> Array:
    """(mode,) up to 1: a root of how likely each is, and of how sharp its prediction."""
    variances = sum(total(jnp.log(expected.covariance[i, i])) for i in range(len(expected.mean)))
    log_peak = scene.steps.log_switching[arrived, :-1] - variances / 2  # type: ignore[index]
    return jnp.exp(_FLATTENING * (log_peak - reduce(jnp.maximum, log_peak)))


def offer(scene: Scene, head: Gaussian, arrived: Array, start: Array, scan: Array, chances: Array) -> Offer:
    """The detections around a random point near the predicted one.

    The head is filtered up to the scan `start`, where it `arrived` in some mode.
    """
    layout, steps = scene.layout, scene.steps
    predicted = predict(head, steps.transition(start, scan, jnp.arange(steps.modes or 1, dtype=jnp.int32)))
    expected = computed_once(unpack(pack(predict(predicted, steps.sensor))), scan)
    size, blocks = len(expected.mean), steps.sensor_noise.shape[-1]
    appeal = _appeal(scene, expected, arrived) if steps.modes else jnp.ones(1, chances.dtype)
    mode = pick(chances[4], list(appeal)) if steps.modes else 0
    centre = jnp.concatenate([expected.mean[i, 0][mode] for i in range(size)])
    spread = jnp.sqrt(jnp.concatenate([expected.covariance[i, i][mode] for i in range(size)]))
    low, high = layout.first[scan], layout.first[scan + 1]
    leaf = leaf_at(layout.neighbours, low, high, centre + spread * (4 * chances[: size * blocks] - 2))
    leaf = jnp.where(chances[3] < _ANYWHERE, low + below(chances[3] / _ANYWHERE, high - low), leaf)
    detection = layout.neighbours.nearest[leaf]
    distance = squared_distance(expected, steps.measured(detection[:, None]))
    alive = jnp.exp(_DECAY * (steps.log_link(start, scan) - steps.log_run[0]))
    closeness = reduce(jnp.maximum, (appeal * (1 + distance * (1 / 16)) ** -4).T)
    tickets = (_CLOSEST_TICKETS * alive * closeness).astype(jnp.int32) + 1
    gated = reduce(jnp.minimum, distance.T) <= layout.gate
    return Offer(detection, jnp.where((detection != NONE) & gated, tickets, 0))


def all_tickets(offered: Offer) -> Array:
    return total(offered.tickets) + _END_TICKETS


def choose(offered: Offer, ticket: Array, held: Array, tail: Array) -> Array:
    """The detection that one of the head's tickets stands for, NONE for a miss, or `held` for a blank."""
    chosen, rest = jnp.where((tail == NONE) | (ticket < _MISS_TICKETS), NONE, held), ticket - _END_TICKETS
    for detection, tickets in zip(*offered, strict=True):
        chosen, rest = jnp.where(rest >= 0, detection, chosen), rest - tickets
    return chosen


def gift_ticket(ticket: Array) -> Array:
    """Its place among the head's last tickets for ending, which are else blanks if it has a tail; or negative."""
    return jnp.where(ticket < _END_TICKETS, ticket - (_END_TICKETS - gifts.TICKETS), NONE)


def tickets_for(offered: Offer, chosen: Array, tail: Array) -> Array:
    """(chosen, tail): how many tickets stand for each detection, or for a miss, when the head has each tail."""
    tickets = total(jnp.where(offered.detection == chosen[:, None], offered.tickets, 0))
    return jnp.where(chosen[:, None] == NONE, jnp.where(tail == NONE, _END_TICKETS, _MISS_TICKETS), tickets[:, None])
