"""Clusters in belief propagation. Of the nodes of a dendrogram that hold a detection, just one is active.

So a node has one more state, in which it is inactive and has no links. Its weight comes from two passes over the tree.
A pair that crosses the tree passes messages between its two leaves.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jtpmbm._base.arrays.numerics import floored_log, segment_logsumexp
from jtpmbm._base.arrays.types import Array, Floats
from jtpmbm._posterior.dendrogram import Dendrogram

_PASSES = 3  # of the crossing pairs' messages


class Nesting(NamedTuple):
    log_inactive: Float[Array, " detection"]  # the weight of each node's being so, on the scale of its being active
    log_total: float  # of the ways to cover all detections


def _log_subtrees(dendrogram: Dendrogram, log_active: Floats) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each node, the total weight of the ways to cover its detections: of those without it, and of all."""
    log_split = np.full(len(log_active), -np.inf)
    log_whole = np.array(log_active)
    for nodes in dendrogram.levels:
        log_split[nodes] = log_whole[dendrogram.children[nodes]].sum(1)
        log_whole[nodes] = np.logaddexp(log_active[nodes], log_split[nodes])
    return log_split, log_whole


def _log_others(dendrogram: Dendrogram, log_active: Floats) -> np.ndarray:
    """Return, for each node of the tree, the weight of the covers without it, on the scale of its own."""
    log_split, log_whole = _log_subtrees(dendrogram, log_active)
    log_above = np.full(len(log_active), -np.inf)
    for nodes in reversed(dendrogram.levels):
        children = dendrogram.children[nodes]
        log_covered = np.logaddexp(log_above[nodes], log_active[nodes])
        log_above[children] = log_covered[:, None] - log_whole[children[:, ::-1]]
    return np.logaddexp(log_split, log_above)


def nesting(dendrogram: Dendrogram, log_active: Float[Array, " detection"]) -> Nesting:
    """Return what follows from the weight of each node's being active. It is exact unless pairs cross the tree."""
    ends = dendrogram.children[dendrogram.crossing]
    log_pair = log_active[dendrogram.crossing, None]
    log_message = np.full(ends.shape, -np.inf)
    for _ in range(1 + _PASSES * bool(len(ends))):
        log_crossed = segment_logsumexp(log_message.ravel(), ends.ravel(), len(log_active))
        log_others = _log_others(dendrogram, log_covering := np.logaddexp(log_active, log_crossed))
        # At each end of a pair, the weight of all that can happen there without it.
        log_rivals = log_crossed[ends] + floored_log(
            -np.expm1(np.maximum(log_message, -1e30) - np.maximum(log_crossed[ends], -1e30))
        )
        log_without = np.logaddexp(np.logaddexp(log_active, log_others)[ends], log_rivals)
        log_message = log_pair - log_without[:, ::-1]
    log_inactive = np.logaddexp(log_others, log_crossed)
    log_inactive[dendrogram.crossing] = log_without.sum(1)
    log_forest = _log_subtrees(dendrogram, log_covering)[1][dendrogram.roots].sum()
    return Nesting(log_inactive, float(log_forest - np.logaddexp(0, log_pair[:, 0] - log_without.sum(1)).sum()))


def chosen_nodes(dendrogram: Dendrogram, activity: Floats, rng: np.random.Generator | None = None) -> np.ndarray:
    """Return, for each node, the active one that holds its lead: in the likeliest cover, or in a random one."""
    free = np.ones(len(activity))
    chosen = np.full(len(activity), -1)
    level = np.full(len(activity), 0.5) if rng is None else rng.random(len(activity))
    wanted = dendrogram.crossing[(activity > level)[dendrogram.crossing]]
    broken = np.zeros(len(activity), bool)
    for pair in wanted[np.argsort(-activity[wanted], kind="stable")]:
        if not broken[leaves := dendrogram.children[pair]].any():
            broken[leaves] = True
            chosen[leaves] = pair
    for nodes in dendrogram.levels:
        broken[nodes] = broken[dendrogram.children[nodes]].any(1)
    for nodes in reversed(dendrogram.levels):
        taken = (chosen[nodes] < 0) & ~broken[nodes] & (activity[nodes] > level[nodes] * free[nodes])
        chosen[nodes[taken]] = nodes[taken]
        chosen[dendrogram.children[nodes]] = np.maximum(chosen[dendrogram.children[nodes]], chosen[nodes, None])
        free[dendrogram.children[nodes]] = (free[nodes] - activity[nodes])[:, None]
    leaf = np.r_[dendrogram.leaves, len(activity) - 1][dendrogram.lead]
    return np.where(chosen[leaf] < 0, leaf, chosen[leaf])
