"""A head may hand its detection over to a track that begins a little later, which then begins with it.

Without this, a detection near an object's birth could change hands only by way of being clutter, which is a high
barrier. The way back is an ordinary proposal, of that track's first detection to the head.
"""

import jax.numpy as jnp
from jaxtyping import Int

from jtpmbm._base.arrays.numerics import total
from jtpmbm._base.arrays.types import (
    Array,
    Index,
)
from jtpmbm._inference.samplers.kernel import Kinds
from jtpmbm._posterior.association import Association
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.neighbours import leaf_at
from jtpmbm._posterior.scene import Scene

# So many of the detections near the one handed over, in each of so many later scans, have this proposal weight each.
_NEAREST, _SCANS, _EACH = 3, 3, 12
PLACES = _NEAREST * _SCANS


def each(kinds: Kinds) -> Index:
    return jnp.int32(_EACH * kinds.handover) + 1


def _near(scene: Scene, detection: Index, scan: Index) -> Int[Array, " nearest"]:
    """NONE where the scan has fewer."""
    layout = scene.layout
    low, high = (layout.first[jnp.minimum(scan + i, layout.scans)] for i in (0, 1))
    leaf = leaf_at(layout.neighbours, low, high, layout.position[detection])
    return jnp.where(low < high, layout.neighbours.nearest[leaf, :_NEAREST], NONE)


def taker(scene: Scene, association: Association, detection: Index, place: Index) -> Index:
    """The first detection of the track that one of the `PLACES` stands for; NONE if no track begins there."""
    later, rank = jnp.divmod(place, _NEAREST)
    first = _near(scene, detection, scene.scan[detection] + 1 + later)[rank]
    begins = (first != NONE) & (association.previous[first] == NONE) & (association.next[first] != NONE)
    return jnp.where(begins, first, NONE)


def proposal_weight(scene: Scene, each: Index, association: Association, detection: Index, first: Index) -> Index:
    """Return the proposal weight of this taker, if its track began with `first`."""
    possible = (
        (first != NONE) & (association.next[first] != NONE) & (scene.scan[first] - scene.scan[detection] <= _SCANS)
    )
    return total(jnp.where(possible & (_near(scene, detection, scene.scan[first]) == first), each, 0))
