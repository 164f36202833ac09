"""The track-oriented trajectory PMBM filter: the best global hypothesis over a sliding window, with N-scan pruning."""

import numpy as np

from jtpmbm._base.arrays.grouping import renumber
from jtpmbm._base.arrays.types import (
    Array,
)
from jtpmbm._inference.filters.dual import best_leaves, leading
from jtpmbm._inference.filters.pruning import may_exist
from jtpmbm._inference.filters.recursion import Recursion
from jtpmbm._model.model import Model
from jtpmbm._model.sensors.sensor import Readings
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.pruning import Pruning


class WindowFilter:
    """Each Bernoulli is a tree whose leaves are the local hypotheses, of which it keeps so many `leaves`.

    Those are the ones with the least regret, and not the heaviest, which mostly hold other trees' detections.
    """

    def __init__(self, model: Model, window: int, leaves: int, pruning: Pruning) -> None:
        self.recursion = Recursion(model, pruning)
        self.window = window
        self.leaves = leaves
        self.tree = np.zeros(0, int)
        self.best = np.zeros(0, int)
        self.detections = np.zeros((0, 0), int)  # (leaf, scan in the window)
        self.settled = np.zeros(0, int)  # (leaf,) its last detection before the window
        self.log_clutter = np.zeros(0)  # (leaf,) the weight of its detections as clutter
        self.gain, self.regret = np.zeros((2, 0))  # (leaf,) its log weight over that, and see `Solution`
        self.links: list[np.ndarray] = [np.zeros((0, 2), int)]

    def _take(self, points: Array, elapsed: float | None, columns: Readings) -> None:
        self.recursion.predict(elapsed)
        weights = self.recursion.weigh(points, columns)
        new = np.flatnonzero(may_exist(weights, self.recursion.pruning))
        old = np.arange(len(self.tree))
        hit, taken = np.nonzero(weights.detected > -np.inf)
        # Every leaf may be missed. A new tree has two leaves: it does not exist, or it starts with its detection.
        nothing = np.full(len(new), NONE)
        parent = np.r_[old, nothing, hit, nothing]
        choice = np.r_[np.full(len(old), NONE), nothing, taken, new]
        planted = len(self.best) + np.arange(len(new))
        tree = np.r_[self.tree, planted, self.tree[hit], planted]
        log_clutter = np.r_[self.log_clutter, 0][parent] + np.r_[weights.clutter, 0][choice]
        missed = np.logaddexp(weights.missed, self.recursion.log_gone)
        gain = (
            np.r_[missed, 0.0 * new, weights.detected[hit, taken], np.logaddexp(weights.born, weights.clutter)[new]]
            - log_clutter
        )
        safe = np.isin(np.arange(len(tree)), np.r_[self.best, len(old) + np.arange(len(new))])
        earlier = np.r_[self.detections, np.full((1, self.detections.shape[1]), NONE)][parent]
        detections = np.c_[earlier, np.where(choice == NONE, NONE, self.recursion.seen + choice)]
        guess = np.r_[self.gain + self.regret, 0][parent] - gain
        order = np.argsort(tree, kind="stable")
        regret = np.zeros(0)
        if len(order):
            given = tree[order], detections[order], gain[order], np.flatnonzero(safe[order]), guess[order]
            best, regret = best_leaves(*given)
            kept = leading(tree[order], regret, self.leaves)
            kept[best] = True
            order = order[kept]
            regret = regret[kept]
            self.best = (np.cumsum(kept) - 1)[best]
        self.tree = tree[order]
        self.log_clutter = log_clutter[order]
        self.detections = detections[order]
        self.settled = np.r_[self.settled, NONE][parent[order]]
        self.gain = gain[order]
        self.regret = regret
        self.recursion.update(parent[order], choice[order])
        self.recursion.prune()
        if self.detections.shape[1] == self.window:
            self._settle_oldest_scan()

    def _settle_oldest_scan(self) -> None:
        oldest = self.detections[:, 0]
        self.detections = self.detections[:, 1:]
        self.links.append(np.c_[self.settled, oldest][self.best])
        self.settled, kept = np.maximum(self.settled, oldest), oldest == oldest[self.best][self.tree]
        open_leaf = kept & ((self.recursion.log_alive > -np.inf) | (self.detections != NONE).any(1))
        kept &= np.isin(self.tree, self.tree[open_leaf])
        self.recursion.keep(kept)
        self.best, self.tree = (np.cumsum(kept) - 1)[self.best[kept[self.best]]], renumber(self.tree[kept])
        self.detections, self.settled = self.detections[kept], self.settled[kept]
        self.log_clutter, self.gain, self.regret = self.log_clutter[kept], self.gain[kept], self.regret[kept]

    def successors(self) -> np.ndarray:
        """Return, for each detection so far, the next of its object, or NONE."""
        rest = np.c_[self.settled, self.detections][self.best]
        pending = np.c_[np.maximum.accumulate(rest, axis=1)[:, :-1].ravel(), rest[:, 1:].ravel()]
        links = np.concatenate([*self.links, pending])
        following = np.full(self.recursion.seen, NONE, np.int32)
        source, target = links[(links != NONE).all(1)].T
        following[source] = target
        return following
