"""Optimal assignment on sparse graphs, one independent cluster at a time."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, min_weight_full_bipartite_matching

from jtpmbm._base.arrays.grouping import bundles, largest, renumber

_LARGEST_DENSE = 1 << 22
_BUNDLED_EDGES = 256


def clusters(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return, for each edge of a bipartite graph, the number of its connected component."""
    if not len(left):
        return np.zeros(0, int)
    right = right + left.max() + 1
    graph = coo_array((np.ones(len(left), bool), (left, right)), shape=(right.max() + 1,) * 2)
    return connected_components(graph, directed=False)[1][left]


def _solve(left: np.ndarray, right: np.ndarray, gain: np.ndarray) -> np.ndarray:
    left = renumber(left)
    right = renumber(right)
    rows = left.max() + 1
    columns = right.max() + 1
    if rows * columns <= _LARGEST_DENSE:
        table = np.zeros((rows, columns))
        table[left, right] = gain
        matching = linear_sum_assignment(table, maximize=True)
    else:
        # A column of its own lets each row go unmatched.
        spare = np.arange(rows)
        top = 2 * gain.max()
        edges = np.r_[left, spare].astype(np.int32), np.r_[right, columns + spare].astype(np.int32)
        matching = min_weight_full_bipartite_matching(coo_array((np.r_[top - gain, np.full(rows, top)], edges)).tocsr())
    partner = np.full(rows, -1)
    partner[matching[0]] = matching[1]
    return partner[left] == right


def match(left: np.ndarray, right: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """The indices of the edges, no two sharing an end, with the largest total gain. Edges must be distinct."""
    useful = np.flatnonzero(gain > 0)
    if not len(useful):
        return useful
    left = left[useful]
    right = right[useful]
    gain = gain[useful]
    chosen = np.zeros(len(left), bool)
    favourite = largest(left, gain)
    chosen[favourite] = True
    contested = favourite[np.bincount(right[favourite])[right[favourite]] > 1]
    if len(contested):
        cluster = clusters(left, right)
        hard = np.flatnonzero(np.isin(cluster, cluster[contested]))
        # A call costs more than a small cluster's work, so those are solved several at once.
        for members in bundles(cluster[hard], _BUNDLED_EDGES):
            edges = hard[members]
            chosen[edges] = _solve(left[edges], right[edges], gain[edges])
    return useful[chosen]
