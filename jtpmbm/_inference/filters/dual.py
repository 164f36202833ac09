"""Multi-frame assignment by dual decomposition (Xia, Granström, Svensson, García-Fernández and Williams, 2019).

Pick one leaf of each tree, no two sharing a detection, with the largest total gain. Each scan's constraints alone
make a two-dimensional assignment; subgradient steps on the leaves' prices drive those to agree.

Steps alone close the gap slowly, and never where the relaxation is not tight. So the same dual is then solved exactly,
as a price on each detection. That bounds what any leaf can gain, and a search of the leaves within reach ends it.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, linear_sum_assignment, linprog, milp
from scipy.sparse import coo_array, csr_array

from jtpmbm._base.arrays.grouping import ranks, renumber
from jtpmbm._posterior.layout import NONE

GAP = 0.01
"""In log weight, by which a solution may fall short of the best."""

_ITERATIONS = 10
_AT_ONCE = 10  # leaves of each tree that join the working set
_FIRST_SEARCHED = 200


class Solution(NamedTuple):
    best: np.ndarray  # a leaf for each tree, in order
    regret: np.ndarray  # (leaf,) any solution that holds it is at least so far below the dual bound


class _OneScan:
    """The assignment of trees to one scan's detections, each cell standing for its best leaf."""

    def __init__(self, tree: np.ndarray, detection: np.ndarray) -> None:
        trees = tree.max() + 1
        column = renumber(np.r_[NONE, detection])[1:] - 1
        self.shape = trees, column.max() + 1 + trees
        self.cell = tree * self.shape[1] + np.where(detection == NONE, column.max() + 1 + tree, column)

    def solve(self, gain: np.ndarray) -> np.ndarray:
        table = np.full(self.shape, -np.inf).ravel()
        leaf = np.zeros(np.prod(self.shape), int)
        np.maximum.at(table, self.cell, gain)
        best = np.flatnonzero(gain == table[self.cell])
        leaf[self.cell[best]] = best
        return leaf.reshape(self.shape)[linear_sum_assignment(table.reshape(self.shape), maximize=True)]


def _is_feasible(detections: np.ndarray) -> bool:
    used = detections[detections != NONE]
    return len(np.unique(used)) == len(used)


def _by_scans(tree: np.ndarray, detections: np.ndarray, gain: np.ndarray, best: np.ndarray) -> np.ndarray:
    """The best allowed solution that the subgradient steps come upon, from one that is known."""
    scans = [_OneScan(tree, column) for column in detections.T]
    share = np.tile(gain / len(scans), (len(scans), 1))
    for iteration in range(_ITERATIONS):
        picks = np.array([scan.solve(scan_share) for scan, scan_share in zip(scans, share, strict=True)])
        best = max(
            [best, *(pick for pick in picks if _is_feasible(detections[pick]))], key=lambda pick: gain[pick].sum()
        )
        if (gap := np.take_along_axis(share, picks, 1).sum() - gain[best].sum()) < GAP:
            break
        leaves = np.unique(picks)
        chosen = (picks[:, :, None] == leaves).any(1) * 1.0
        direction = chosen - chosen.mean(0)
        share[:, leaves] -= min(gap, 10 / (1 + iteration) ** 0.5) / (direction**2).sum() * direction
    return best


def leading(tree: np.ndarray, regret: np.ndarray, most: int) -> np.ndarray:
    """A mask of so many leaves of each tree, with the least regret."""
    order = np.lexsort((regret, tree))
    kept = np.zeros(len(tree), bool)
    kept[order[ranks(tree) < most]] = True
    return kept


class _Problem:
    def __init__(self, tree: np.ndarray, detections: np.ndarray, gain: np.ndarray) -> None:
        self.tree = tree
        self.gain = gain
        self.first = np.flatnonzero(np.diff(tree, prepend=-1))
        held = detections != NONE
        used = detections[held] - detections[held].min(initial=np.iinfo(np.int32).max)
        # (leaf, detection) with a spare column, so that there always is one.
        self.holds = csr_array(
            (np.ones(len(used)), used, np.r_[0, held.sum(1).cumsum()]), (len(tree), used.max(initial=0) + 1)
        )

    def _rules(self, leaves: np.ndarray) -> tuple[coo_array, coo_array]:
        """Return the constraints: each detection is used at most once, and each tree once."""
        return self.holds[leaves].T, coo_array((np.ones(len(leaves)), (self.tree[leaves], np.arange(len(leaves)))))

    def priced(self, working: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The dual bound, each leaf's regret, and the leaves of the relaxed solution. Leaves that beat it join in."""
        while True:
            once, per_track = self._rules(leaves := np.flatnonzero(working))
            solution = linprog(
                -self.gain[leaves],
                once,
                np.ones(once.shape[0]),
                per_track,
                np.ones(per_track.shape[0]),
                method="highs-ds",
            )
            prices = np.maximum(-solution.ineqlin.marginals, 0)
            net = self.gain - self.holds @ prices
            top = np.maximum.reduceat(net, self.first)
            bound = float(top.sum() + prices.sum())
            regret = top[self.tree] - net
            better = np.flatnonzero((net > -solution.eqlin.marginals[self.tree] + 1e-7) & ~working)
            if bound + solution.fun < GAP / 2 or not len(better):
                return bound, regret, leaves[solution.x > 1e-6]
            working[better[leading(self.tree[better], regret[better], _AT_ONCE)]] = True

    def searched(self, leaves: np.ndarray) -> np.ndarray:
        """Return the best choice among these leaves, by branch and bound."""
        once, per_track = self._rules(leaves)
        rules = [LinearConstraint(once, 0, 1), LinearConstraint(per_track, 1, 1)]
        options = {"mip_rel_gap": 0}
        return leaves[
            milp(-self.gain[leaves], constraints=rules, integrality=1, bounds=Bounds(0, 1), options=options).x > 0.5
        ]


def best_leaves(
    tree: np.ndarray, detections: np.ndarray, gain: np.ndarray, feasible: np.ndarray, guess: np.ndarray
) -> Solution:
    """The best solution, to within `GAP`.

    Args:
        tree: (leaf,) increasing, from 0 without gaps.
        detections: (leaf, scan) or NONE.
        feasible: one solution that is known to be allowed.
        guess: (leaf,) at its regret, which says where to begin.
    """
    problem = _Problem(tree, detections, gain)
    working = leading(tree, guess, _AT_ONCE)
    working[feasible] = True
    few = np.flatnonzero(working)
    best = few[_by_scans(tree[few], detections[few], gain[few], np.searchsorted(few, feasible))]
    bound, regret, relaxed = problem.priced(working)
    searched = 0
    if len(relaxed) == len(best) and gain[relaxed].sum() > gain[best].sum():
        best = relaxed
    while (gap := bound - gain[best].sum()) > GAP and searched < len(hopeful := np.flatnonzero(regret < gap)):
        searched = max(_FIRST_SEARCHED, 4 * searched)
        best = problem.searched(np.union1d(best, hopeful[np.argsort(regret[hopeful], kind="stable")[:searched]]))
    return Solution(best=best, regret=regret)
