"""A head may give its detection to a track that begins a little later, which then begins with it.

Without this, a detection near an object's birth could change hands only by way of being clutter, which is a high
barrier. The way back is an ordinary offer, of that track's first detection to the head.
"""

import jax.numpy as jnp

from jtpmbm._arrays.numerics import Array, total
from jtpmbm._hypotheses.association import Association, mode_at
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.neighbours import leaf_at
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._hypotheses.weights import log_way, tail_after, tail_from
from jtpmbm._samplers.sweep.tails import Tails

# So many of the detections near the gift, in each of so many later scans, have so many tickets each.
_NEAREST, _SCANS, _EACH = 3, 3, 32
TICKETS = _NEAREST * _SCANS * _EACH


def _near(scene: Scene, gift: Array, scan: Array) -> Array:
    """(_NEAREST,) NONE where the scan has fewer."""
    layout = scene.layout
    low, high = (layout.first[jnp.minimum(scan + i, layout.scans)] for i in (0, 1))
    leaf = leaf_at(layout.neighbours, low, high, layout.position[gift])
    return jnp.where(low < high, layout.neighbours.nearest[leaf, :_NEAREST], NONE)


def taker(scene: Scene, association: Association, gift: Array, ticket: Array) -> Array:
    """The first detection of the track that one of the `TICKETS` stands for; NONE if no track begins there."""
    later, rank = jnp.divmod(ticket // _EACH, _NEAREST)
    first = _near(scene, gift, scene.scan[gift] + 1 + later)[rank]
    return jnp.where(
        (first != NONE) & (association.previous[first] == NONE) & (association.next[first] != NONE), first, NONE
    )


def tickets_for(scene: Scene, association: Association, gift: Array, first: Array) -> Array:
    """How many would stand for this taker, if its track began with `first`."""
    possible = (first != NONE) & (association.next[first] != NONE) & (scene.scan[first] - scene.scan[gift] <= _SCANS)
    return total(jnp.where(possible & (_near(scene, gift, scene.scan[first]) == first), _EACH, 0))


def log_unjoined(scene: Scene, association: Association, tails: Tails, first: Array, way: Array) -> Array:
    """The price of a tail as a track of its own that was born in this way, on the scale of its joins."""
    following, mode = association.next[first], mode_at(association.mode, first)
    after = tail_after(scene, first, following, tails.packed[following], mode, mode_at(association.mode, following))[0]
    born = (
        log_way(scene, way, after, 0 if tails.last is None else tails.last[first], mode)
        - scene.births.log_probability[way]
    )
    return scene.log_birth[first] + born - tail_from(scene, first, after)[1]
