"""Link probabilities and whole hypotheses from the beliefs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from jtpmbm._arrays.grouping import largest
from jtpmbm._arrays.types import Array
from jtpmbm._beliefs.growing import Web
from jtpmbm._estimates.linking import matched_links
from jtpmbm._estimates.trajectories import Smoother
from jtpmbm._hypotheses.association import code_of, first_detections
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._model.model import Model

_UNLIKELY = 8.0  # what a track loses in log weight against its detections standing alone


class Kinds(NamedTuple):
    """What the beliefs say of objects apart from ghosts."""

    links: csr_array  # of objects
    of_objects: np.ndarray  # the probability that each detection is an object's
    of_ghosts: np.ndarray


def believed_links(web: Web, ghosts: bool = True) -> csr_array:
    """Return the (detection, detection) probabilities of the links of objects and, if wanted, of ghosts."""
    candidates, size = web.graph.candidates, len(web.scene.row)
    chance = web.beliefs.candidate * (ghosts | ~candidates.ghost)
    links = coo_array((chance, (candidates.start, candidates.end)), shape=(size, size)).tocsr()
    links.data = np.minimum(links.data, 1)
    links.eliminate_zeros()
    return links


def believed_kinds(web: Web) -> Kinds:
    detection, _, ghost = web.graph.heads
    chances = (np.bincount(detection, web.beliefs.head * kind, len(web.scene.row)) for kind in (~ghost, ghost))
    return Kinds(believed_links(web, ghosts=False), *(np.minimum(chance, 1) for chance in chances))


def believed_hypothesis(web: Web, rng: np.random.Generator | None = None) -> np.ndarray:
    """Return the code of the hypothesis with the likeliest links or, given random numbers, of a rough draw."""
    graph, beliefs, links = web.graph, web.beliefs, believed_links(web)
    lone = beliefs.clutter + np.bincount(graph.origins.heads.detection, beliefs.last[: graph.births], links.shape[0])
    unlinked = np.maximum(1 - np.array([links.sum(1), links.sum(0)]), 1e-300)
    following = matched_links(links, np.where(web.scene.row == NONE, 1, np.minimum(lone / unlinked, 1)), rng)
    start, end, mode, _ = graph.candidates
    held = np.flatnonzero(following[start] == end)
    likeliest, modes = held[largest(start[held], beliefs.candidate[held])], np.zeros_like(following)
    modes[start[likeliest]] = mode[likeliest]
    return np.asarray(code_of(following, modes))


def believed_starts(web: Web, model: Model, seeds: Sequence[np.ndarray]) -> list[Array]:
    """Return a draw for each seed, so that chains which start from them differ wherever the beliefs are in doubt."""
    smoother, starts = Smoother(web.scene, model), list[Array]()
    for code in (believed_hypothesis(web, np.random.default_rng(seed)) for seed in seeds):
        # A draw may hold a piece of track that cannot have been born. Sweeps seldom visit those, so it would linger.
        weighed = smoother.weigh(code)
        block = first_detections(weighed.association)
        gain = np.bincount(block, np.maximum(weighed.log_block, -1e30) - web.scene.log_lone, len(block))
        starts.append(np.where(gain[block] < -_UNLIKELY, NONE, code).astype(np.int32))
    return starts
