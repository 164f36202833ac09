"""The beliefs' factors on the general path. States cannot be mixed there, so a head keeps its likeliest past's."""

from typing import NamedTuple

import numpy as np

from jtpmbm._base.arrays.grouping import largest
from jtpmbm._base.arrays.types import Array, Floats, Ints, Packed
from jtpmbm._inference.beliefs.graph import Candidates, Graph
from jtpmbm._posterior.filtered_scene import filter_each
from jtpmbm._posterior.scene import Scene


class FilteredMoves(NamedTuple):
    """What `Moves` is on the fast path."""

    scene: Scene
    candidates: Candidates
    log_factor: Floats

    def continued(self, state: Packed, head: Ints, candidate: Ints) -> tuple[np.ndarray, np.ndarray]:
        """The belief at the end of each candidate from that of its head, and the log weight of going on so."""
        start = self.candidates.start[candidate]
        end = self.candidates.end[candidate]
        later, log_likelihood = filter_each(self.scene.steps, state[head], self.scene.scan[start], end)
        return later, log_likelihood + self.log_factor[candidate]

    def advanced(self, graph: Graph, state: Packed, weight: Array) -> np.ndarray:
        """The candidates' beliefs, each through its join of the largest weight."""
        best = largest(graph.join_candidate, weight)
        return self.continued(state, graph.join_head[best], graph.join_candidate[best])[0]
