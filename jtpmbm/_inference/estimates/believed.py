"""Link probabilities and whole hypotheses from the beliefs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from jtpmbm._base.arrays.grouping import largest
from jtpmbm._base.arrays.types import Array, Resized
from jtpmbm._inference.beliefs.growing import HOPELESS, Web
from jtpmbm._inference.beliefs.nesting import chosen_nodes
from jtpmbm._inference.estimates.clusters import ClusterLinks
from jtpmbm._inference.estimates.families import likeliest_options, links_beside
from jtpmbm._inference.estimates.linking import matched_links
from jtpmbm._inference.estimates.trajectories import Smoother
from jtpmbm._model.model import Model
from jtpmbm._posterior.association import code_of, decode, modes_in, successors, with_options, without_long_gaps
from jtpmbm._posterior.honouring import honouring
from jtpmbm._posterior.layout import NONE, places_of
from jtpmbm._posterior.lineage import founders_of
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.weighing import weigh_blocks

_UNLIKELY = 8.0  # what a track loses in log weight against its detections standing alone


class Kinds(NamedTuple):
    """What the beliefs say of objects apart from ghosts."""

    links: csr_array  # of objects
    of_objects: np.ndarray  # the probability that each detection is an object's
    of_ghosts: np.ndarray
    clusters: ClusterLinks | None = None  # only where objects have an extent


def believed_links(web: Web, ghosts: bool = True) -> csr_array:
    """Return the (detection, detection) probabilities of the links of objects and, if wanted, of ghosts."""
    candidates = web.graph.candidates
    size = len(web.scene.row)
    start, end, chance = web.all_links
    chance[: len(candidates.ghost)] *= ghosts | ~candidates.ghost
    links = coo_array((chance, (start, end)), shape=(size, size)).tocsr()
    links.data = np.minimum(links.data, 1)
    links.eliminate_zeros()
    return links


def _kinds_of_detections(web: Resized[Web], scene: Scene, kinds: Kinds) -> Kinds:
    """Return the detections' probabilities from those of the web's clusters.

    A cluster's detections follow each other in the order of their rows.
    """
    dendrogram = web.scene.layout._dendrogram
    size = len(scene.row)
    links = kinds.links.tocoo()
    order = np.lexsort((web.scene.row[dendrogram.member], dendrogram.owner))
    owner = dendrogram.owner[order]
    member = places_of(scene.row)[web.scene.row[dendrogram.member[order]]]
    within = np.flatnonzero(np.diff(owner) == 0)
    start = member[np.r_[within, np.searchsorted(owner, links.row, "right") - 1]]
    end = member[np.r_[within + 1, np.searchsorted(owner, links.col)]]
    chain = coo_array((np.r_[kinds.of_objects[owner[within]], links.data], (start, end)), (size, size)).tocsr()
    chain.data = np.minimum(chain.data, 1) * (chain.data > HOPELESS)
    chain.eliminate_zeros()
    of_objects, of_ghosts = (np.minimum(np.bincount(member, chance[owner], size), 1) for chance in kinds[1:3])
    holds = csr_array((np.ones(len(owner)), (owner, member)), (len(web.scene.row), size))
    return Kinds(chain, of_objects, of_ghosts, ClusterLinks(kinds.links, holds))


def believed_kinds(web: Resized[Web], scene: Scene) -> Kinds:
    """Return them for the detections of this scene, which is the web's own unless that is one of clusters."""
    detection, _, ghost = web.graph.heads
    of_objects, of_ghosts = (
        np.bincount(detection, web.beliefs.head * kind, len(web.scene.row)) for kind in (~ghost, ghost)
    )
    kinds = Kinds(believed_links(web, ghosts=False), np.minimum(of_objects, 1), np.minimum(of_ghosts, 1))
    return kinds if web.scene.layout.dendrogram is None else _kinds_of_detections(web, scene, kinds)


def links_of_leads(web: Resized[Web], scene: Scene) -> csr_array:
    """Return `believed_links` for such a scene. Those of clusters join their leads."""
    links = believed_links(web).tocoo()
    place = places_of(scene.row)[web.scene.row]
    return coo_array((links.data, (place[links.row], place[links.col])), (len(scene.row),) * 2).tocsr().minimum(1)


def _among_chosen(web: Web, node: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
    """The links of each node count for the active one that holds its lead."""
    candidates = web.graph.candidates
    candidates = candidates._replace(start=node[candidates.start], end=node[candidates.end])
    return _matched(web._replace(graph=web.graph._replace(candidates=candidates)), rng)


def believed_entries(web: Web) -> np.ndarray:
    """Return the code of the likeliest hypothesis in the web's own scene."""
    dendrogram = web.scene.layout.dendrogram
    return (
        _matched(web, None) if dendrogram is None else _among_chosen(web, chosen_nodes(dendrogram, web.activity), None)
    )


def believed_hypothesis(web: Resized[Web], scene: Scene, rng: np.random.Generator | None = None) -> np.ndarray:
    """Return the code, in such a scene, of the likeliest hypothesis or, given random numbers, of a rough draw."""
    if web.searched is not None:  # Links that are matched one by one may not make possible tracks there.
        options = _matched(web, rng), honouring(scene, web.searched)
        return max(options, key=lambda code: weigh_blocks(scene, scene, decode(scene, code)).log_weight)
    if (dendrogram := web.scene.layout.dendrogram) is None:
        return _matched(web, rng)
    node = chosen_nodes(dendrogram, web.activity, rng)
    of_nodes = _among_chosen(web, node, rng)
    place = places_of(scene.row)[web.scene.row]
    leaves = dendrogram.leaves
    code = np.full_like(scene.row, NONE)
    lead = place[node[leaves]]
    linked = code_of(place[successors(of_nodes)], modes_in(of_nodes))[node[leaves]]
    code[place[leaves]] = with_options(linked, np.where(lead == place[leaves], NONE, lead))
    return honouring(scene, without_long_gaps(scene, code))


def _matched(web: Web, rng: np.random.Generator | None) -> np.ndarray:
    graph = web.graph
    beliefs = web.beliefs
    links = believed_links(web)
    options = np.full(len(web.scene.row), NONE)
    if (divisions := web.scene.divisions) is not None:
        options = likeliest_options(web.scene, web.divisions, rng)
        links = links_beside(links, divisions.daughters, options)
    lone = beliefs.clutter + np.bincount(graph.origins.heads.detection, beliefs.last[: graph.births], links.shape[0])
    unlinked = np.maximum(1 - np.array([links.sum(1), links.sum(0)]), 1e-300)
    following = matched_links(links, np.where(web.scene.row == NONE, 1, np.minimum(lone / unlinked, 1)), rng)
    start, end, mode, _ = graph.candidates
    held = np.flatnonzero(following[start] == end)
    likeliest = held[largest(start[held], beliefs.candidate[held])]
    modes = np.zeros_like(following)
    modes[start[likeliest]] = mode[likeliest]
    return honouring(web.scene, with_options(code_of(following, modes), options))


def believed_starts(web: Resized[Web], scene: Scene, model: Model, seeds: Sequence[np.ndarray]) -> list[Array]:
    """Return a draw for each seed, so that chains which start from them differ wherever the beliefs are in doubt."""
    smoother = Smoother(scene, model)
    starts = list[Array]()
    for code in (believed_hypothesis(web, scene, np.random.default_rng(seed)) for seed in seeds):
        # A draw may hold a piece of track that cannot have been born. Sweeps seldom visit those, so it would linger.
        weighed = smoother.weigh(code)
        block = founders_of(scene, weighed.association)
        gain = np.bincount(block, np.maximum(weighed.log_block, -1e30) - scene.log_lone, len(block))
        starts.append(np.where(gain[block] < -_UNLIKELY, NONE, code).astype(np.int32))
    return starts
