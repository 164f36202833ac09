"""The track-oriented trajectory PMBM filter: the best global hypothesis over a sliding window, with N-scan pruning."""

import numpy as np

from jtpmbm._arrays.grouping import renumber
from jtpmbm._arrays.types import (
    Array,
)
from jtpmbm._filters.dual import best_leaves
from jtpmbm._filters.recursion import Recursion
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.pruning import Pruning
from jtpmbm._model.model import Model
from jtpmbm._model.sensors.sensor import Readings


class WindowFilter:
    """Each Bernoulli is a tree whose leaves are the local hypotheses, of which it keeps the `leaves` likeliest."""

    def __init__(self, model: Model, window: int, leaves: int, pruning: Pruning) -> None:
        self.recursion, self.window, self.leaves = Recursion(model, pruning), window, leaves
        self.tree, self.best = np.zeros(0, int), np.zeros(0, int)
        self.detections = np.zeros((0, 0), int)  # (leaf, scan in the window)
        self.settled = np.zeros(0, int)  # (leaf,) its last detection before the window
        self.log_clutter = np.zeros(0)  # (leaf,) the weight of its detections as clutter
        self.links: list[np.ndarray] = [np.zeros((0, 2), int)]

    def _take(self, points: Array, elapsed: float | None, columns: Readings) -> None:
        self.recursion.predict(elapsed)
        weights = self.recursion.weigh(points, columns)
        new, old = self.recursion.may_exist(weights), np.arange(len(self.tree))
        hit, taken = np.nonzero(weights.detected > -np.inf)
        # Every leaf may be missed. A new tree has two leaves: it does not exist, or it starts with its detection.
        nothing = np.full(len(new), NONE)
        parent, choice = np.r_[old, nothing, hit, nothing], np.r_[np.full(len(old), NONE), nothing, taken, new]
        planted = len(self.best) + np.arange(len(new))
        tree = np.r_[self.tree, planted, self.tree[hit], planted]
        log_clutter = np.r_[self.log_clutter, 0][parent] + np.r_[weights.clutter, 0][choice]
        missed = np.logaddexp(weights.missed, self.recursion.log_gone)
        gain = (
            np.r_[missed, 0.0 * new, weights.detected[hit, taken], np.logaddexp(weights.born, weights.clutter)[new]]
            - log_clutter
        )
        safe = np.isin(np.arange(len(tree)), np.r_[self.best, len(old) + np.arange(len(new))])
        order = np.lexsort((-gain, tree))
        order = order[(np.arange(len(order)) - np.searchsorted(tree[order], tree[order]) < self.leaves) | safe[order]]

        parent, choice, self.tree, self.log_clutter = parent[order], choice[order], tree[order], log_clutter[order]
        earlier = np.r_[self.detections, np.full((1, self.detections.shape[1]), NONE)][parent]
        self.detections = np.c_[earlier, np.where(choice == NONE, NONE, self.recursion.seen + choice)]
        self.settled = np.r_[self.settled, NONE][parent]
        self.recursion.update(parent, choice)
        self.recursion.prune()
        if len(order):
            self.best = best_leaves(self.tree, self.detections, gain[order], np.flatnonzero(safe[order]))
        if self.detections.shape[1] == self.window:
            self._settle_oldest_scan()

    def _settle_oldest_scan(self) -> None:
        oldest, self.detections = self.detections[:, 0], self.detections[:, 1:]
        self.links.append(np.c_[self.settled, oldest][self.best])
        self.settled, kept = np.maximum(self.settled, oldest), oldest == oldest[self.best][self.tree]
        open_leaf = kept & ((self.recursion.log_alive > -np.inf) | (self.detections != NONE).any(1))
        kept &= np.isin(self.tree, self.tree[open_leaf])
        self.recursion.keep(kept)
        self.best, self.tree = (np.cumsum(kept) - 1)[self.best[kept[self.best]]], renumber(self.tree[kept])
        self.detections, self.settled, self.log_clutter = (
            self.detections[kept],
            self.settled[kept],
            self.log_clutter[kept],
        )

    def successors(self) -> np.ndarray:
        """For each detection so far, the next of its object, or NONE."""
        rest = np.c_[self.settled, self.detections][self.best]
        pending = np.c_[np.maximum.accumulate(rest, axis=1)[:, :-1].ravel(), rest[:, 1:].ravel()]
        links, following = np.concatenate([*self.links, pending]), np.full(self.recursion.seen, NONE, np.int32)
        source, target = links[(links != NONE).all(1)].T
        following[source] = target
        return following
