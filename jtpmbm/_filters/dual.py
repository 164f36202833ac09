"""Multi-frame assignment by dual decomposition (Xia, Granström, Svensson, García-Fernández and Williams, 2019).

Pick one leaf of each tree, no two sharing a detection, with the largest total gain. Each scan's constraints alone
make a two-dimensional assignment; subgradient steps on the leaves' prices drive those to agree.
"""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, linear_sum_assignment, milp
from scipy.sparse import coo_array

from jtpmbm._arrays.grouping import renumber
from jtpmbm._hypotheses.layout import NONE

_ITERATIONS = 30
_GAP = 1e-6
_MOST_BRANCHED = 300


class _OneScan:
    """The assignment of trees to one scan's detections, each cell standing for its best leaf."""

    def __init__(self, tree: np.ndarray, detection: np.ndarray) -> None:
        trees, column = tree.max() + 1, renumber(np.r_[NONE, detection])[1:] - 1
        self.shape = trees, column.max() + 1 + trees
        self.cell = tree * self.shape[1] + np.where(detection == NONE, column.max() + 1 + tree, column)

    def solve(self, gain: np.ndarray) -> np.ndarray:
        table, leaf = np.full(self.shape, -np.inf).ravel(), np.zeros(np.prod(self.shape), int)
        np.maximum.at(table, self.cell, gain)
        best = np.flatnonzero(gain == table[self.cell])
        leaf[self.cell[best]] = best
        return leaf.reshape(self.shape)[linear_sum_assignment(table.reshape(self.shape), maximize=True)]


def _is_feasible(detections: np.ndarray) -> bool:
    used = detections[detections != NONE]
    return len(np.unique(used)) == len(used)


def _branch_and_bound(tree: np.ndarray, detections: np.ndarray, gain: np.ndarray) -> np.ndarray:
    leaf, scan = np.nonzero(detections != NONE)
    once = coo_array((np.ones(len(leaf)), (renumber(detections[leaf, scan]), leaf)), shape=(len(leaf), len(tree)))
    each = coo_array((np.ones(len(tree)), (tree, np.arange(len(tree)))))
    rules = [LinearConstraint(once, 0, 1), LinearConstraint(each, 1, 1)]
    return np.flatnonzero(
        milp(-gain, constraints=rules, integrality=1, bounds=Bounds(0, 1), options={"mip_rel_gap": 0}).x > 0.5
    )


def best_leaves(tree: np.ndarray, detections: np.ndarray, gain: np.ndarray, feasible: np.ndarray) -> np.ndarray:
    """A leaf for each tree, in order.

    Args:
        tree: (leaf,) increasing, from 0 without gaps.
        detections: (leaf, scan) or NONE.
        feasible: one solution that is known to be allowed.
    """
    scans = [_OneScan(tree, column) for column in detections.T]
    share, tried, best = np.tile(gain / len(scans), (len(scans), 1)), np.zeros(len(gain), bool), feasible
    for iteration in range(_ITERATIONS):
        picks = np.array([scan.solve(own) for scan, own in zip(scans, share, strict=True)])
        upper, tried[picks] = np.take_along_axis(share, picks, 1).sum(), True
        best = max(
            [best, *(pick for pick in picks if _is_feasible(detections[pick]))], key=lambda pick: gain[pick].sum()
        )
        if upper - gain[best].sum() < _GAP:
            return best
        leaves = np.unique(picks)
        chosen = (picks[:, :, None] == leaves).any(1) * 1.0
        direction = chosen - chosen.mean(0)
        share[:, leaves] -= (
            min(upper - gain[best].sum(), 10 / (1 + iteration) ** 0.5) / (direction**2).sum() * direction
        )
    # The scans still disagree: search the leaves that any of them picked, and those that came closest.
    top = np.full((len(scans), tree.max() + 1), -np.inf)
    for own, highest in zip(share, top, strict=True):
        np.maximum.at(highest, tree, own)
    tried[best] = tried[np.argsort((top[:, tree] - share).sum(0), kind="stable")[:_MOST_BRANCHED]] = True
    leaves = np.flatnonzero(tried)
    return leaves[_branch_and_bound(tree[leaves], detections[leaves], gain[leaves])]
