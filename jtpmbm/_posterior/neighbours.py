"""Find the detections of a scan near a point, in a time that hardly depends on how full the scan is.

Each scan's detections are stored in the order of a balanced k-d tree, so the tree needs no pointers: the node over
the detections [low, high) splits them at (low + high) // 2. A leaf lists its nearest detections.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from jtpmbm._base.arrays.loops import select
from jtpmbm._base.arrays.types import (
    Array,
    Index,
)

NEIGHBOURS = 8


class NeighbourIndex(NamedTuple):
    axis: Int[Array, " detection"]  # of the split just before this detection
    threshold: Float[Array, " detection"]
    nearest: Int[Array, "detection neighbour"]  # in the same scan, itself included, padded with -1


def without_index(position: np.ndarray, scan: np.ndarray) -> tuple[np.ndarray, NeighbourIndex]:
    """An order of the detections by scan that does not depend on the order given, and an index that finds nothing."""
    nothing = NeighbourIndex(
        axis=np.zeros(0, np.int32), threshold=np.zeros(0), nearest=np.zeros((0, NEIGHBOURS), np.int32)
    )
    return np.lexsort((*position.T[::-1], scan)), nothing


def build_index(position: np.ndarray, scan: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, NeighbourIndex]:
    """The order in which to store the detections, which does not depend on the order given, and their index.

    Distances are measured in units of `scale`, one per axis.
    """
    count = len(scan)
    order, nothing = without_index(position, scan)
    if count == 0:
        return order, nothing
    axis = np.zeros(count, np.int32)
    threshold = np.zeros(count)
    low = np.flatnonzero(np.diff(scan[order], prepend=-1))
    while len(low) < count:
        size = np.diff(low, append=count)
        points = position[order]
        widest = ((np.maximum.reduceat(points, low) - np.minimum.reduceat(points, low)) / scale).argmax(1)
        node = np.repeat(np.arange(len(low)), size)
        order = order[np.lexsort((points[np.arange(count), widest[node]], node))]
        middle = (low + size // 2)[size > 1]
        widest = widest[size > 1]
        axis[middle] = widest
        threshold[middle] = (position[order[middle - 1], widest] + position[order[middle], widest]) / 2
        low = np.sort(np.r_[low, middle])
    return order, NeighbourIndex(axis=axis, threshold=threshold, nearest=_nearest(position[order] / scale, scan[order]))


def _nearest(points: np.ndarray, scan: np.ndarray) -> np.ndarray:
    reach = 2 * np.linalg.norm(np.ptp(points, axis=0)) + 1
    points = np.c_[points, scan * 2 * reach]
    neighbours = KDTree(points).query(points, NEIGHBOURS, distance_upper_bound=reach)[1]
    # Among many coincident detections, the search may leave out the one asked about.
    point = np.arange(len(points))
    neighbours[:, 0] = np.where((neighbours == point[:, None]).any(1), neighbours[:, 0], point)
    return np.where(neighbours < len(points), neighbours, -1).astype(np.int32)


def leaf_at(index: NeighbourIndex, low: Index, high: Index, point: Float[Array, " axis"], width: int = 0) -> Index:
    """The detection among [low, high) whose cell holds `point`. With a `width` that bounds them, it takes no loop."""

    def descend(bounds: tuple[Index, Index]) -> tuple[Index, Index]:
        middle = jnp.right_shift(bounds[0] + bounds[1], 1)
        left = point[index.axis[middle]] < index.threshold[middle]
        return jnp.where(left, bounds[0], middle), jnp.where(left, middle, bounds[1])

    if not width:
        return lax.while_loop(lambda bounds: bounds[1] - bounds[0] > 1, descend, (low, high))[0]
    for _ in range((width - 1).bit_length()):
        low, high = select(high - low > 1, descend((low, high)), (low, high))
    return low
