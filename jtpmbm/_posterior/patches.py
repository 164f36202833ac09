"""Which detections of a scan may share a cluster.

A *patch* is a set of detections of one scan that steps within the gate connect. Pruning keeps every cluster within one.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from jtpmbm._base.arrays.types import Array
from jtpmbm._base.checks.limits import PAIRS, check_limit

_NEIGHBOURS = 8


class Patches(NamedTuple):
    """They are numbered in order of scan."""

    patch: Int[Array, " detection"]
    member: Int[Array, " detection"]  # all detections, one patch after the other
    first: Int[Array, " detection"]  # for each patch, its first place in `member`; the next entry ends the range
    neighbours: Int[Array, "detection companion"]  # the nearest others within the gate, and then -1


def _search(points: np.ndarray, scan: Array, gate: float) -> tuple[KDTree, float]:
    """A tree in which no detection is within reach of another scan's. Two detections differ by twice the variance."""
    reach = min((2 * gate) ** 0.5, np.linalg.norm(np.ptp(points, axis=0)) + 1) if len(points) else 1.0
    return KDTree(np.c_[points, 2 * reach * scan]), float(reach)


def patch_labels(points: np.ndarray, scan: Array, gate: float) -> np.ndarray:
    """Return each detection's patch. The points are in units of the extent, and in order of scan."""
    tree, reach = _search(points, scan, gate)
    check_limit(
        tree.count_neighbors(tree, reach) // 2, PAIRS, "pairs of detections within an extent", "lower extent.std"
    )
    pairs = tree.query_pairs(reach, output_type="ndarray").T
    label = connected_components(coo_array((np.ones(pairs.shape[1]), pairs), (len(scan),) * 2), directed=False)[1]
    return np.unique(np.unique(label, return_index=True)[1][label], return_inverse=True)[1]


def patches_of(points: np.ndarray, scan: Array, gate: float, size: int) -> Patches:
    """Return the patches, padded to this size."""
    patch = patch_labels(points, scan, gate)
    tree, reach = _search(points, scan, gate)
    count = len(scan)
    near = tree.query(tree.data, _NEIGHBOURS + 1, distance_upper_bound=reach)[1].reshape(count, _NEIGHBOURS + 1)
    near = np.where((near == count) | (near == np.arange(count)[:, None]), -1, near)
    neighbours = np.full((size, _NEIGHBOURS), -1, np.int32)
    neighbours[:count] = np.take_along_axis(near, np.argsort(near < 0, 1, kind="stable"), 1)[:, :_NEIGHBOURS]
    patches = patch.max(initial=-1) + 1
    member = np.argsort(patch, kind="stable")
    return Patches(
        patch=np.r_[patch, patches + np.arange(size - count)].astype(np.int32),
        member=np.r_[member, count:size].astype(np.int32),
        first=np.searchsorted(patch[member], np.arange(size)).astype(np.int32),
        neighbours=neighbours,
    )
