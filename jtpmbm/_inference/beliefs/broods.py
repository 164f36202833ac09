"""Divisions in belief propagation.

A link has one more state: it leads from a mother to a daughter. At its end that state is like a birth. At its start,
the detection's factor has one more term for each division, which needs both of its links in that state.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jtpmbm._base.arrays.numerics import floored_log
from jtpmbm._base.arrays.sparse import segment_sum
from jtpmbm._base.arrays.types import Array, Floats
from jtpmbm._inference.beliefs.graph import Graph
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene


class Divided(NamedTuple):
    """What the beliefs say of divisions."""

    probability: Float[Array, "detection option"]
    newborn: Float[Array, " origin"]  # the share of its probability that is a new object's, and not a daughter's


class Broods(NamedTuple):
    """The scene's divisions, and the links from a mother to a daughter."""

    start: Int[Array, " offspring"]
    end: Int[Array, " offspring"]
    link: Int[Array, " offspring"]  # as the graph numbers it, or NONE
    mother: Int[Array, " division"]
    option: Int[Array, " division"]
    log_weight: Float[Array, " division"]
    links: Int[Array, "2 division"]  # its two, among those above

    def beside(self, graph: Graph) -> tuple[np.ndarray, ...]:
        """The starts, the ends and the links of the graph's candidates, and then of these."""
        link = np.where(self.link == NONE, len(graph.link) + np.arange(len(self.link)), self.link)
        return np.r_[graph.candidates.start, self.start], np.r_[graph.candidates.end, self.end], np.r_[graph.link, link]

    def with_sisters(self, weight: Floats, backward: Floats) -> Floats:
        """Return, for each link, the weight of its divisions with the messages of their other links."""
        one, other = self.links
        size = len(self.start)
        return segment_sum(weight * backward[other], one, size) + segment_sum(weight * backward[one], other, size)

    def with_messages(self, weight: Floats, backward: Floats) -> Floats:
        """Return each division's weight with the messages of both its links."""
        return weight * backward[self.links[0]] * backward[self.links[1]]

    def odds(self, weight: Floats, forward: Floats, backward: Floats) -> Floats:
        """Return rough odds of each division: those of its weaker link, times its share of all that its links may be
        part of.
        """
        rivals = (self.with_sisters(weight, backward) * backward)[self.links].max(0)
        return (forward * backward)[self.links].min(0) * (self.with_messages(weight, backward) / (rivals + 1e-300))

    def among(self, kept: Array) -> tuple["Broods", np.ndarray]:
        """Return only these divisions with their links, and which links those are."""
        used, links = np.unique(self.links[:, kept], return_inverse=True)
        of_links = (column[used] for column in self[:3])
        of_divisions = (column[kept] for column in self[3:6])
        return Broods(*of_links, *of_divisions, links.reshape(2, -1)), used  # type: ignore[call-arg]


def broods_of(scene: Scene, graph: Graph, log_unit: Floats, log_owed: Floats) -> Broods:
    """The beliefs know no cell's age, so all cells divide at the one rate."""
    divisions = scene._divisions
    size, near = scene._divisions.after.shape
    start = np.arange(size).repeat(near)
    end = divisions.after.ravel()
    keys = start * size + end % size
    known = np.r_[graph.candidates.start * size + graph.candidates.end, size**2]
    place = np.searchsorted(known, keys)
    link = np.where(known[place] == keys, place, NONE)
    mother, option = np.nonzero(divisions.daughters[..., 0] != NONE)
    links = np.ascontiguousarray(divisions.places[mother, option].T) + mother * near
    log_weight = divisions.log_weight[mother, option] + floored_log(divisions.rule.probability)
    log_weight -= log_unit[end[links[0]]] + log_unit[end[links[1]]] + log_owed[mother]
    return Broods(start, end % size, link, mother, option, log_weight, links)
