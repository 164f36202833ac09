"""A fixed distribution over a scene's links, from which informed moves draw where to act."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jtpmbm._base.arrays.draws import integer
from jtpmbm._base.arrays.numerics import namespace, total
from jtpmbm._base.arrays.sparse import segment_max, segment_sum
from jtpmbm._base.arrays.types import Array, Index, Stream
from jtpmbm._posterior.choices import RoughLinks
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.neighbours import NEIGHBOURS

_SUCCESSORS = NEIGHBOURS  # of each detection
_TICKETS = 2 * _SUCCESSORS  # for each detection, on average
# A link of probability p is best tried as the root of p (1 - p). The beliefs are too sure, hence a second root.
_POWER, _LEAST_DOUBT = 0.25, 1e-4


class Guide(NamedTuple):
    """Each link holds a whole number of tickets, so that a draw takes one look-up and its chance is exact."""

    successor: Int[Array, "detection successor"]  # NONE for none
    held: Int[Array, "detection successor"]  # how many tickets
    tickets: Int[Array, " ticket"]  # each is its link's place in those arrays, flattened
    issued: Index  # how many of those are real

    def link(self, stream: Stream) -> tuple[Index, Index]:
        """A draw; both are NONE if there is no link at all."""
        start, place = jnp.divmod(self.tickets[integer(stream, 1, self.issued)], _SUCCESSORS)
        return start, self.successor[start, place]

    def chance(self, start: Index, end: Index) -> Index:
        """Return the link's chance of being drawn, in tickets. It is 0 if either is NONE."""
        return total(jnp.where(self.successor[start] == end, self.held[start], 0))


def guide_to(size: int, links: RoughLinks) -> Guide:
    """Return the guide to a scene of this padded size."""
    xp = namespace(links)
    (start, end, probability), place = links.ranked()
    kept = place != NONE
    weight = xp.maximum(probability * (1 - probability), _LEAST_DOUBT) ** _POWER * kept
    room = _TICKETS * size
    tickets = kept + xp.floor((room - kept.sum()) * weight / xp.maximum(weight.sum() * (1 + 1e-5), 1e-30))
    entry = xp.where(kept, start * _SUCCESSORS + place, size * _SUCCESSORS - 1)
    successor = segment_max(xp.where(kept, end, NONE).astype(np.int32), entry, size * _SUCCESSORS)
    held = segment_sum(tickets, entry, size * _SUCCESSORS).astype(np.int32)
    owner = xp.cumsum(
        segment_sum(xp.ones(len(held)), xp.cumsum(held), room + 1)[:room].astype(np.int32), dtype=np.int32
    )
    issued = held.sum(dtype=np.int32)
    owner = xp.where(xp.arange(room) < issued, owner, NONE)
    return Guide(
        successor=successor.reshape(size, -1),
        held=held.reshape(size, -1),
        tickets=owner,
        issued=xp.asarray(issued),
    )
