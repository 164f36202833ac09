"""Finding the links that are worth weighing: those that lead to where a likely head is going."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit

from jtpmbm._base.arrays.grouping import largest, ranges
from jtpmbm._base.arrays.sparse import by_column, take_rows
from jtpmbm._base.arrays.types import Array, Resized
from jtpmbm._inference.beliefs import factors
from jtpmbm._inference.beliefs.graph import Candidates, Graph, distinct, in_all_modes, mode_count
from jtpmbm._inference.beliefs.nesting import nesting
from jtpmbm._inference.beliefs.propagation import Beliefs
from jtpmbm._posterior.filtered_scene import look_ahead
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene

# How many detections of a scan a head is offered. A birth knows less of where it is going.
_AFTER_A_LINK, _AFTER_A_BIRTH = 3, 6
_NESTED = 2  # times as many, where they are the nodes of a dendrogram
_USUAL_SURPRISE, _FAINTEST_NODE = 3.0, 1e-5  # of a link, against a perfect prediction; and a probability
_LIKELY = 0.1  # probability of a link
# A head looks on for so many periods whatever it has found, since a neighbour may be seen before its own object is.
_DUE = 1.5
_AT_ONCE = 1 << 12  # looks, which bounds the memory


class Offer(NamedTuple):
    candidates: Candidates
    state: Array  # at the end of each


def _worth_seeking(scene: Scene, graph: Graph, beliefs: Beliefs) -> np.ndarray:
    """All detections; or the nodes of a dendrogram that are active now, or could be if any were an object's."""
    if (dendrogram := scene.layout.dendrogram) is None:
        return np.arange(int(scene.detections))
    log_active = np.logaddexp(scene.log_clutter, factors.log_units(scene) - _USUAL_SURPRISE)
    could = expit(log_active - nesting(dendrogram, log_active).log_inactive)
    activity = np.bincount(graph.heads.detection, beliefs.head, len(could)) + beliefs.clutter
    return np.flatnonzero(np.maximum(could, activity)[:-1] > _FAINTEST_NODE)


class _Search:
    """The likeliest head of each link, and the likeliest origin of each detection, look ahead on behalf of the rest."""

    def __init__(self, scene: Scene, graph: Graph, beliefs: Beliefs, least: float) -> None:
        self.scene = scene
        self.least = least
        self.births = graph.births
        self.heads = graph.heads
        self.state = by_column(np.r_[beliefs.born.state, beliefs.messages.state])
        self.log_arrival = beliefs.log_arrival
        # A head that nothing continues yet has paid for its end, and would get that back.
        hope = beliefs.head + beliefs.last * np.expm1(np.minimum(-factors.log_ends(scene, graph), 100))
        # On the general path each origin is another place, so each looks for itself.
        self.filtered = scene.steps.filtering is not None
        place = np.arange(graph.births) if self.filtered else graph.origins.heads.detection
        group = np.r_[place, len(scene.row) + graph.births * self.filtered + graph.link]
        self.leaders = largest(group, hope)
        self.hope = np.minimum(np.bincount(group, hope)[group], 1)

        self.origin = np.full((len(scene.row), mode_count(scene)), NONE)
        self.origin[graph.origins.heads[:2]] = np.arange(graph.births)

        self.scans, self.rank = np.unique(scene.scan[: scene.detections], return_inverse=True)
        position = scene.layout.position[: scene.detections]
        self.reach = 4 * np.linalg.norm(np.ptp(position, axis=0)) + 1e-100
        self.sought = _worth_seeking(scene, graph, beliefs)
        self.tree = KDTree(np.c_[position, 2 * self.reach * self.rank][self.sought], balanced_tree=False)
        # Candidates are in order of their starts and ends, so a range of them leaves a detection for earlier scans.
        self.keys = graph.candidates.start * len(self.scans) + self.rank[graph.candidates.end]
        self.linked = np.r_[0, np.cumsum(beliefs.candidate)]

    def waiting(self, head: np.ndarray, rank: np.ndarray) -> np.ndarray:
        """The probability that no link continues the head's detection before the scan of this rank."""
        low = self.heads.detection[head] * len(self.scans)
        taken = self.linked[np.searchsorted(self.keys, low + rank)] - self.linked[np.searchsorted(self.keys, low)]
        return np.maximum(1 - taken, 0)

    def nearest(self, head: np.ndarray, rank: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return which of the looks found a detection, and that detection."""
        steps = self.scene.steps
        detection = self.heads.detection[head]
        if self.filtered:
            scans = (self.scene.scan[detection], self.scans[rank])
            real = self.scene.row != NONE
            near = look_ahead(steps, take_rows(self.state, head), *scans, real)[1]
            near[head >= self.births, _AFTER_A_LINK:] = NONE
            return np.nonzero(near != NONE)[0], near[near != NONE]
        state = take_rows(self.state, head)
        mode = self.heads.mode[head]
        aim = np.c_[
            factors.expected_positions(self.scene, state, detection, mode, self.scans[rank]), 2 * self.reach * rank
        ]
        offers = []
        times = _NESTED if self.scene.layout.dendrogram else 1
        for among, count in ((head < self.births, _AFTER_A_BIRTH), (head >= self.births, _AFTER_A_LINK)):
            near = self.tree.query(aim[among], count * times, distance_upper_bound=self.reach)[1]
            look, place = np.nonzero(near < self.tree.n)
            offers.append([np.flatnonzero(among)[look], self.sought[near[look, place]]])
        look, end = np.concatenate(offers, axis=1)
        return look, end

    def look(self, head: np.ndarray, rank: np.ndarray, hope: np.ndarray) -> tuple[Offer, np.ndarray]:
        """Return what these looks find, and each one's odds of having found its link, against the present beliefs."""
        look, end = self.nearest(head, rank)
        link, link_moves = in_all_modes(self.scene, self.heads.detection[head[look]], end)
        moves = factors.moves(self.scene, link_moves)
        look = look[link]
        head = head[look]
        log_weight = factors.log_continued(self.state, moves, head, np.arange(len(look)))
        # Each mode has its own speeds at birth, so an origin shares its look with those of the other modes.
        born = np.flatnonzero((head < self.births) & (not self.filtered))
        for origin in self.origin[link_moves.start[born]].T:
            other = (origin != NONE) & (origin != head[born])
            place = born[other]
            origin = origin[other]
            log_other = factors.log_continued(self.state, moves, origin, place)
            head[place] = np.where(log_other > log_weight[place], origin, head[place])
            log_weight[place] = np.maximum(log_other, log_weight[place])
        odds = np.exp(np.minimum(log_weight - self.log_arrival[link_moves.end], 100))
        kept = np.flatnonzero(hope[look] * odds > self.least)
        kept = kept[np.argsort(-(hope[look] * odds)[kept], kind="stable")]
        kept = kept[distinct(self.scene, link_moves.at(kept))]
        state = factors.along(self.state, moves, head[kept], kept)
        return Offer(link_moves.at(kept), state), np.bincount(look, odds, len(rank)) * len(end) / max(len(link), 1)

    def offers(self, head: np.ndarray) -> Iterator[Offer]:
        """Look ever further ahead for these heads, until each has found its link or is unlikely to be still unseen."""
        timing = self.scene.steps.timing
        layout = self.scene.layout
        gap = 1
        unfound = np.ones(len(head))
        while True:
            detection = self.heads.detection[head]
            low = self.rank[detection] + gap
            stop = np.searchsorted(self.scans, layout.reach[layout.scan[detection]], "right")
            before = self.scans[np.minimum(low, stop - 1)] - (low < stop)
            log_unseen = timing.log_alive(layout.scan[detection], before) + timing.log_unseen(detection, before)
            hope = self.hope[head] * np.minimum(self.waiting(head, low), unfound) * (low < stop)
            hopeful = hope * np.exp(np.minimum(log_unseen - timing.log_end(detection), 0)) > self.least
            waited = layout.time[before + (low < stop)] - layout.time[layout.scan[detection]]
            hopeful |= (low < stop) & (waited < _DUE * layout.period)
            if not hopeful.any():
                return
            head, low, stop, hope, unfound = (values[hopeful] for values in (head, low, stop, hope, unfound))
            width = max(min(gap // 2, _AT_ONCE // len(head)), 1)
            which, rank = ranges(low, np.minimum(low + width, stop))
            offer, odds = self.look(head[which], rank, hope[which])
            gap = gap + width
            unfound = unfound / (1 + np.bincount(which, odds))
            yield offer

    def all_offers(self) -> list[Resized[Offer]]:
        heads = self.leaders[self.hope[self.leaders] > self.least]
        return [offer for low in range(0, len(heads), _AT_ONCE) for offer in self.offers(heads[low : low + _AT_ONCE])]


def _through_parents(scene: Scene, graph: Graph, beliefs: Beliefs) -> Resized[Offer]:
    """The likely links, with a larger cluster at either end or at both.

    Where two tracks share a cluster, the whole of it can win only if its links on both sides come at once.
    """
    dendrogram = scene.layout._dendrogram
    node = np.arange(len(scene.row))
    parent = node.copy()
    whole = np.intersect1d(_worth_seeking(scene, graph, beliefs), np.r_[0, *dendrogram.levels])
    parent[dendrogram.children[whole]] = whole[:, None]
    likely = np.flatnonzero(beliefs.candidate > _LIKELY)
    start, end, mode, ghost = graph.candidates.at(likely)
    ends = np.r_[parent[start], start, parent[start]], np.r_[end, parent[end], parent[end]]
    return Offer(
        Candidates(*ends, np.tile(mode, 3), np.tile(ghost, 3)), take_rows(beliefs.messages.state, np.tile(likely, 3))
    )


def _accepted(scene: Scene, graph: Graph, beliefs: Beliefs, start: Array, end: Array) -> Resized[Offer]:
    """Return an offer of these links in every mode, each as if its track began at its start."""
    moves = in_all_modes(scene, start, end)[1]
    origin = largest(graph.origins.heads.detection, beliefs.born.log_weight)[moves.start]
    state = factors.along(by_column(beliefs.born.state), factors.moves(scene, moves), origin, np.arange(len(origin)))
    return Offer(moves, state)


def offers(scene: Scene, graph: Graph, beliefs: Beliefs, least: float) -> list[Resized[Offer]]:
    """Return batches of candidates whose probability may be above `least`."""
    offers = _Search(scene, graph, beliefs, least).all_offers()
    if scene.layout.judged is not None and len((links := scene.layout.judged.accepted)[0]):
        offers.append(_accepted(scene, graph, beliefs, *links))
    return offers if scene.layout.dendrogram is None else [*offers, _through_parents(scene, graph, beliefs)]
