"""The clusters that the beliefs weigh: in each patch, those of Ward's hierarchical clustering.

A layout with a dendrogram has an entry for each of its *nodes*, of which the single detections are the leaves. Every
detection then belongs to just one active node.

Where two objects are near each other, the hierarchy may pair a detection with the wrong one's. So each detection's
likeliest other pairs are nodes too. These *cross* the hierarchy.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.cluster.hierarchy import linkage

from jtpmbm._base.arrays.grouping import groups, largest
from jtpmbm._base.arrays.types import Array
from jtpmbm._model.extent import Extent, products
from jtpmbm._posterior.patches import patch_labels, patches_of

_PARTNERS, _WORSE = (
    3,
    5.0,
)  # of a detection in pairs; and how much less likely than the first they may be, as a logarithm


class Dendrogram(NamedTuple):
    """Nodes are in order of scan, and the last is padding."""

    lead: Int[Array, " detection"]  # among the detections that it was built from
    centre: Float[Array, "detection axis"]
    children: Int[Array, "detection 2"]  # -1 at a leaf
    levels: tuple[
        Int[Array, " _node"], ...
    ]  # the nodes of the hierarchy above its leaves, each after both of its children
    crossing: Int[Array, " _pair"]  # the nodes that are in no level, and are no other's child
    owner: Int[Array, " member"]  # a node, once for each of its detections
    member: Int[Array, " member"]  # that detection's leaf

    @property
    def leaves(self) -> np.ndarray:
        """For each of the detections that it was built from, its node."""
        childless = np.flatnonzero(self.children[:-1, 0] < 0)
        return childless[np.argsort(self.lead[childless])]

    @property
    def roots(self) -> np.ndarray:
        """Whether each node is at the top of a hierarchy."""
        root = np.ones(len(self.lead), bool)
        root[np.delete(self.children, self.crossing, 0)] = root[self.crossing] = root[-1] = False
        return root


def _merges(points: np.ndarray, scan: Array, gate: float) -> tuple[list[list[int]], list[tuple[int, int]], list[int]]:
    """The members, the children and the height of each node, the leaves first."""
    members = [[i] for i in range(len(scan))]
    children = [(-1, -1)] * len(scan)
    heights = [0] * len(scan)
    for patch in (patch for patch in groups(patch_labels(points, scan, gate)) if len(patch) > 1):
        node = patch.tolist()
        for *pair, distance, _ in linkage(points[patch], "ward") if len(patch) > 2 else [(0, 1, 0.0, 2)]:
            left, right = (node[int(child)] for child in pair)
            # Ward's squared distance is twice what the merge adds to the squares about the centre.
            possible = min(left, right) >= 0 and distance**2 <= 2 * gate * min(len(members[left]), len(members[right]))
            node.append(len(members) if possible else -1)
            if possible:
                members.append(members[left] + members[right])
                children.append((left, right))
                heights.append(max(heights[left], heights[right]) + 1)
    return members, children, heights


def _likeliest_pairs(extent: Extent, position: Array, scan: Array, gate: float) -> list[tuple[int, int]]:
    near = patches_of(np.asarray(position / extent.std), scan, gate, len(scan)).neighbours
    log_density = extent._log_spread(np.array(2.0), products(position[near.T] - position) / 2).T
    log_density[near < 0] = -np.inf
    best = np.argsort(-log_density, 1, kind="stable")[:, :_PARTNERS]
    point, place = np.nonzero(np.take_along_axis(log_density, best, 1) > log_density.max(1, keepdims=True) - _WORSE)
    return list(map(tuple, np.unique(np.sort([point, near[point, best[point, place]]], 0), axis=1).T.tolist()))


def dendrogram_of(extent: Extent, position: Array, scan: Array, gate: float, preference: Array) -> Dendrogram:
    """Return the dendrogram of these detections. A node's lead has the highest `preference`, and then is most central.

    The extent has a row of values for each detection, or one for all.
    """
    std = np.broadcast_to(extent.std, position.shape)
    members, children, heights = _merges(np.asarray(position / std), scan, gate)
    crossing = sorted(
        set(_likeliest_pairs(extent, position, scan, gate)) - {(min(pair), max(pair)) for pair in children}
    )
    members = [*members, *map(list, crossing)]
    children = children + crossing
    heights = heights + [-1] * len(crossing)
    counts = np.array(list(map(len, members)), int)
    owner = np.repeat(np.arange(len(members)), counts)
    member = np.array([i for held in members for i in held], int)
    centre = np.zeros((len(members), position.shape[1]))
    np.add.at(centre, owner, position[member] / counts[owner, None])
    favoured = np.flatnonzero(preference[member] == preference[member][largest(owner, preference[member])][owner])
    distance = np.square((position[member] - centre[owner]) / std[member]).sum(1)
    lead = member[favoured[largest(owner[favoured], -distance[favoured])]]
    order = np.argsort(scan[lead], kind="stable")
    place = np.r_[np.argsort(order), -1]
    height = np.array(heights, int)[order]
    return Dendrogram(
        lead=np.r_[lead[order], -1],
        centre=np.r_[centre[order], np.zeros((1, position.shape[1]))],
        children=np.r_[place[np.array(children, int).reshape(-1, 2)[order]], [[-1, -1]]],
        levels=tuple(nodes for nodes in groups(height) if height[nodes[0]] > 0),
        crossing=np.flatnonzero(height < 0),
        owner=place[owner],
        member=place[member],
    )
