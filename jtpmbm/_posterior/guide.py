"""A fixed distribution over a scene's links, from which informed moves draw where to act."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jtpmbm._base.arrays.draws import integer
from jtpmbm._base.arrays.grouping import ranks
from jtpmbm._base.arrays.numerics import total
from jtpmbm._base.arrays.types import Array, Index, Stream
from jtpmbm._posterior.layout import NONE, pad

_SUCCESSORS = 8  # of each detection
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


def guide_to(size: int, start: np.ndarray, end: np.ndarray, probability: np.ndarray) -> Guide:
    """Return the guide to a scene of this padded size, from the approximate probabilities of some of its links."""
    order = np.lexsort((-probability, start))
    place = ranks(start[order])
    kept = order[place < _SUCCESSORS]
    place = place[place < _SUCCESSORS]
    weight = np.maximum(probability[kept] * (1 - probability[kept]), _LEAST_DOUBT) ** _POWER
    successor = np.full((size, _SUCCESSORS), NONE, np.int32)
    held = np.zeros((size, _SUCCESSORS), np.int32)
    successor[start[kept], place] = end[kept]
    held[start[kept], place] = 1 + (_TICKETS * size - len(kept)) * weight // max(weight.sum() * (1 + 1e-9), 1e-30)
    tickets = np.repeat(np.arange(held.size), held.ravel())
    return Guide(successor, held, pad(tickets, _TICKETS * size, -1), np.asarray(len(tickets), np.int32))
