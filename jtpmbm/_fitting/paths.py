"""Pieces of objects' tracks, drawn from the beliefs, on which the noises are learned."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jtpmbm._base.arrays.grouping import depths, largest, ranges
from jtpmbm._base.arrays.types import Array
from jtpmbm._inference.beliefs.growing import Web
from jtpmbm._posterior.layout import NONE, Layout

# They give a noise to about 2%. Under one mode a link costs far less, and the subtler values of the sensor need more.
_LINKS, _LINKS_OF_ONE_MODE = 1200, 4000
_LENGTH = 32  # links, over which a filter forgets its start
_MOST_COPIES = 2  # of a piece that is certain
_GOLDEN = (5**0.5 - 1) / 2  # whose multiples spread evenly between 0 and 1


class Paths(NamedTuple):
    """All pieces' first links come first, then their second links, and so on. Longer pieces come before shorter."""

    layout: Layout
    start: Int[Array, " link"]
    end: Int[Array, " link"]
    mode: Int[Array, " link"]
    widths: list[int]  # how many pieces have a first link, a second, and so on
    first_mode: Int[Array, " piece"]  # in which its first detection is reached
    unit: float  # for how many pieces each stands

    @property
    def size(self) -> float:
        """The number of links for which these paths stand."""
        return len(self.start) * self.unit


def _cuts(web: Web) -> np.ndarray:
    """Mark the detections at which one piece ends and the next begins."""
    start, end = web.graph.candidates[:2]
    previous = np.full(len(web.scene.row), NONE)
    likeliest = largest(end, web.beliefs.candidate)
    previous[end[likeliest]] = start[likeliest]
    return depths(previous) % _LENGTH == 0


def drawn_paths(web: Web) -> Paths:
    """Return some pieces, in which each link is about as frequent as the beliefs expect it to be.

    A detection's random numbers are fixed, so the fit needs no seed, and similar beliefs give the same pieces.
    """
    graph = web.graph
    beliefs = web.beliefs
    cut = _cuts(web)
    heads = graph.heads
    chances = np.random.default_rng(0).random((3, len(cut)))
    most_links = _LINKS if web.scene.steps.modes else _LINKS_OF_ONE_MODE
    unit = max(float(beliefs.candidate @ ~graph.candidates.ghost) / most_links, 1 / _MOST_COPIES)

    detection = heads.detection[graph.join_head]
    opening = np.flatnonzero(((graph.join_head < graph.births) | cut[detection]) & ~heads.ghost[graph.join_head])
    opening = opening[np.argsort(detection[opening], kind="stable")]
    mass = np.bincount(detection[opening], beliefs.join[opening], len(cut))
    copies = (mass / unit + chances[0]).astype(int)
    first, copy = ranges(0 * copies, copies)
    levels = (np.cumsum(mass) - mass)[first] + mass[first] * (copy + chances[1, first]) / copies[first]
    join = opening[np.minimum(np.searchsorted(np.cumsum(beliefs.join[opening]), levels), len(opening) - 1)]

    # Joins are in order of their heads. A level beyond a head's joins stands for the end of its track.
    below = np.r_[0, np.cumsum(beliefs.join)]
    bounds = np.searchsorted(graph.join_head, np.arange(len(beliefs.head) + 1))
    first_mode = heads.mode[graph.join_head[join]]
    piece = np.arange(len(join))
    walked: list[tuple[np.ndarray, Array]] = []
    while len(piece) and len(walked) < 3 * _LENGTH // 2:
        walked.append((piece, join))
        head = graph.births + graph.join_candidate[join]
        level = (chances[2, heads.detection[head]] + _GOLDEN * copy[piece]) % 1 * beliefs.head[head]
        join = np.searchsorted(below, below[bounds[head]] + level, "right") - 1
        going = (join < bounds[head + 1]) & ~cut[heads.detection[head]]
        piece = piece[going]
        join = join[going]

    nothing = np.zeros(0, int)
    order = np.argsort(-np.bincount(np.concatenate([nothing, *(piece for piece, _ in walked)])), kind="stable")
    place = np.argsort(order)
    joins = np.concatenate([nothing, *(join[np.argsort(place[piece])] for piece, join in walked)])
    links = graph.candidates.at(graph.join_candidate[joins])
    widths = [len(piece) for piece, _ in walked]
    return Paths(web.scene.layout, *links[:3], widths, first_mode[order], unit)
