"""The links that belief propagation weighs, and the ways in which they can follow each other.

A *candidate* is a link in one mode, of an object or of a ghost. A *head* is a way of reaching a detection: by being
born there, or along a candidate. A *join* is a head together with a candidate that leaves the head's detection.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jtpmbm._base.arrays.grouping import ranges
from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import Array, Ints
from jtpmbm._posterior.layout import pad
from jtpmbm._posterior.scene import Scene


class Heads(NamedTuple):
    detection: Ints
    mode: Ints  # in which it is reached
    ghost: Bool[Array, "..."]


class Candidates(NamedTuple):
    start: Int[Array, " candidate"]
    end: Int[Array, " candidate"]
    mode: Int[Array, " candidate"]
    ghost: Bool[Array, " candidate"]

    def at(self, index: Array) -> "Candidates":
        return Candidates(*(values[index] for values in self))


class Origins(NamedTuple):
    """The heads that are births. Each stands for one or more of the scene's birth hypotheses."""

    heads: Heads
    hypothesis: Int[Array, " hypothesis"]  # its place in the scene's pool
    head: Int[Array, " hypothesis"]  # that stands for it


class Graph(NamedTuple):
    """Heads are numbered with the origins first, and then the candidates."""

    origins: Origins
    candidates: Candidates
    link: Int[Array, " candidate"]  # the first candidate between the same two detections
    join_head: Int[Array, " join"]
    join_candidate: Int[Array, " join"]

    @property
    def births(self) -> int:
        """How many heads are origins."""
        return len(self.origins.heads.detection)

    @property
    def heads(self) -> Heads:
        xp = namespace(self)
        return Heads(*map(xp.concatenate, zip(self.origins.heads, self.candidates[1:], strict=True)))


def mode_count(scene: Scene) -> int:
    return scene.steps.modes or 1


def head_keys(scene: Scene, heads: Heads) -> Ints:
    return (heads.detection * mode_count(scene) + heads.mode) * 2 + heads.ghost


def origins_of(scene: Scene, merged: bool = True) -> Origins:
    """Return one head for each birth hypothesis or, if `merged`, for all those of a detection, mode and kind."""
    hypothesis = np.arange(int(scene.births.first[scene.detections]))
    born = scene.births.hypotheses.at(hypothesis)
    heads = Heads(born.detection.astype(int), born.mode.astype(int), scene.births.ghost[hypothesis])
    if scene.steps.filtering is not None:  # whose beliefs cannot be mixed, and whose hypotheses have cells for modes
        return Origins(heads._replace(mode=0 * heads.mode), hypothesis, hypothesis)
    if not merged:
        return Origins(heads, hypothesis, hypothesis)
    _, example, head = np.unique(head_keys(scene, heads), return_index=True, return_inverse=True)
    return Origins(Heads(*(values[example] for values in heads)), hypothesis, head)


def distinct(scene: Scene, candidates: Candidates) -> np.ndarray:
    """Return the place of each candidate's first occurrence, in the order that a graph needs."""
    link = candidates.start * len(scene.row) + candidates.end
    return np.unique((link * mode_count(scene) + candidates.mode) * 2 + candidates.ghost, return_index=True)[1]


def graph_of(scene: Scene, origins: Origins, candidates: Candidates) -> Graph:
    """Return the graph with all joins of these candidates, which must be in the order of `distinct`."""
    start = candidates.start
    end = candidates.end
    place = np.arange(len(candidates.start))
    link = np.maximum.accumulate(place * ((np.diff(start, prepend=-1) != 0) | (np.diff(end, prepend=-1) != 0)))
    first = np.r_[0, np.cumsum(np.bincount(start, minlength=len(scene.row)))]
    heads = Graph(origins, candidates, link, place, place).heads
    head, candidate = ranges(first[heads.detection], first[heads.detection + 1])
    if scene.steps.timing.ghosts is not None:
        alike = heads.ghost[head] == candidates.ghost[candidate]
        head = head[alike]
        candidate = candidate[alike]
    return Graph(origins, candidates, link, head, candidate)


def in_all_modes(scene: Scene, start: Array, end: Array) -> tuple[np.ndarray, Candidates]:
    """Return the candidates of these links in every mode and kind, and the link that each belongs to."""
    kinds = 1 if scene.steps.timing.ghosts is None else 2
    link, mode, ghost = np.indices((len(start), mode_count(scene), kinds)).reshape(3, -1)
    return link, Candidates(start[link], end[link], mode, ghost == 1)


def complete_graph(scene: Scene) -> Graph:
    """Return the graph of all links that pruning allows, with no birth hypotheses merged."""
    layout = scene.layout
    scan = scene.scan[: scene.detections]
    links = ranges(layout.first[scan + 1], layout.first[layout.reach[scan] + 1])
    return graph_of(scene, origins_of(scene, merged=False), in_all_modes(scene, *links)[1])


def padded(graph: Graph, size: int) -> Graph:
    """Return the graph with every array padded to this size, so that graphs of several scenes can be stacked.

    The size must be above that of every array. Padding belongs to the detection -1, which is the scene's padding.
    """
    origins = graph.origins
    last = size - 1
    head = np.where(graph.join_head < graph.births, graph.join_head, graph.join_head - graph.births + size)
    return Graph(
        origins=Origins(
            heads=Heads(*map(pad, origins.heads, [size] * 3, (-1, 0, False))),
            hypothesis=pad(origins.hypothesis, size, -1),
            head=pad(origins.head, size, last),
        ),
        candidates=Candidates(*map(pad, graph.candidates, [size] * 4, (-1, -1, 0, False))),
        link=pad(graph.link, size, last),
        join_head=pad(head, size, last),
        join_candidate=pad(graph.join_candidate, size, last),
    )
