"""A search for whole tracks, from which the beliefs start on the general path.

Beliefs that grow link by link join pieces that only fit locally, such as the bearings of two different objects. This
search goes through the scans in order. Every detection roots a *tree* of *paths*, which are the ways in which an
object that was first seen there may have gone on. Each tree keeps its likeliest paths, and trees do not compete for
detections until the end.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jtpmbm._base.arrays.grouping import largest, ranges, ranks
from jtpmbm._base.arrays.types import Resized
from jtpmbm._inference.beliefs.graph import Candidates
from jtpmbm._inference.beliefs.propagation import Messages
from jtpmbm._posterior.filtered_scene import filter_each, look_ahead
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene

_WIDTH, _BRANCHES = 24, 3  # the paths that a tree keeps, and the detections of a scan that a path tries
_LAG = 10.0  # in log weight, by which a path may trail the best that its tree has reached
_MEMORY = 6  # Paths that agree in so many last detections follow the same object.
_WHOLE_SHARES = 0.95, 0.95, 0.5  # for each pass, the share of its detections that a track must keep


class _Paths(NamedTuple):
    root: np.ndarray  # the tree's first detection
    node: np.ndarray  # the place of the last detection in the record of all steps
    recent: np.ndarray  # (path, _MEMORY) the last detections, with the latest last and NONE before the first
    state: np.ndarray  # the filter's belief at the scan in hand
    log_gain: np.ndarray  # the log weight so far, over that of the same detections standing alone

    def at(self, index: np.ndarray) -> "_Paths":
        return _Paths(*(values[index] for values in self))


def _roots(scene: Scene, scan: int, free: np.ndarray) -> _Paths:
    """Return one path for each birth hypothesis of the scan's free detections."""
    births = scene.births
    detection = np.arange(*scene.layout.first[scan : scan + 2])
    detection = detection[free[detection] & births.allowed[detection]]
    which, birth = ranges(births.first[detection], births.first[detection + 1])
    root = detection[which]
    recent = np.c_[np.full((len(root), _MEMORY - 1), NONE), root]
    log_gain = scene.log_birth[root] + births.log_probability[birth] - scene.log_lone[root]
    return _Paths(root, np.full(len(root), NONE), recent, np.asarray(births.state)[birth], np.asarray(log_gain))


def _extended(scene: Scene, paths: _Paths, scan: int, nearest: np.ndarray) -> _Paths:
    """Return each path with each of its nearest detections. Their nodes are still those of their parents."""
    parent, place = np.nonzero(nearest != NONE)
    paths = paths.at(parent)
    detection = nearest[parent, place]
    state, log_likelihood = filter_each(scene.steps, paths.state, np.full(len(parent), scan), detection)
    log_step = log_likelihood + scene.steps.log_link(paths.recent[:, -1], detection) - scene.log_lone[detection]
    return paths._replace(recent=np.c_[paths.recent[:, 1:], detection], state=state, log_gain=paths.log_gain + log_step)


def _promising(scene: Scene, paths: _Paths, scan: int, peak: np.ndarray) -> np.ndarray:
    """Return the paths that are worth following beyond this scan, and raise each tree's `peak` to its best."""
    timing = scene.steps.timing
    last = paths.recent[:, -1]
    hope = paths.log_gain + timing.log_alive(scene.scan[last], scan) + timing.log_unseen(last, scan + 0 * last)
    np.maximum.at(peak, paths.root, hope)
    kept = np.flatnonzero(hope > peak[paths.root] - _LAG)
    kept = kept[np.argsort(-hope[kept], kind="stable")]
    # Of the paths that follow the same object, the likeliest stays. A tree whose best path loses so is given up.
    young = np.where(paths.recent[kept, 0] == NONE, kept, NONE)
    stays = np.zeros(len(kept), bool)
    stays[np.unique(np.c_[paths.recent[kept], young], axis=0, return_index=True)[1]] = True
    _, leader, tree = np.unique(paths.root[kept], return_index=True, return_inverse=True)
    kept = kept[stays & stays[leader][tree]]
    kept = kept[np.argsort(paths.root[kept], kind="stable")]
    return np.asarray(kept[ranks(paths.root[kept]) < _WIDTH])


def _best_of_each_tree(scene: Scene, free: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the detections of each tree's best track, if that is likelier than none. The likeliest comes first."""
    size = len(scene.row)
    scans = np.unique(scene.scan[free])
    peak = np.full(size, -np.inf)
    best_gain = np.zeros(size)
    best_node = np.full(size, NONE)
    paths = _roots(scene, 0, free & False)
    record = []
    nodes = 0
    for before, scan in zip(np.r_[0, scans], scans, strict=False):
        paths = paths.at(scene.layout.reach[scene.scan[paths.recent[:, -1]]] >= scan)
        ones = np.ones_like(paths.root)
        state, nearest = look_ahead(scene.steps, paths.state, before * ones, scan * ones, free)
        missed = paths._replace(state=state)
        groups = missed, _extended(scene, missed, scan, nearest[:, :_BRANCHES]), _roots(scene, scan, free)
        paths = _Paths(*map(np.concatenate, zip(*groups, strict=True)))
        paths = paths.at(_promising(scene, paths, scan, peak))
        new = np.flatnonzero(scene.scan[paths.recent[:, -1]] == scan)
        record.append(np.c_[paths.node[new], paths.recent[new, -1]].astype(np.int32))
        paths.node[new], nodes = nodes + np.arange(len(new)), nodes + len(new)
        gain = paths.log_gain[new] + scene.steps.timing.log_end(paths.recent[new, -1])
        best = largest(paths.root[new], gain)
        best = best[(gain[best] > best_gain[paths.root[new[best]]]) & (paths.recent[new[best], -2] != NONE)]
        best_gain[paths.root[new[best]]], best_node[paths.root[new[best]]] = gain[best], paths.node[new[best]]
    steps = np.concatenate([*record, np.zeros((0, 2), np.int32)])
    for node in best_node[np.argsort(-best_gain, kind="stable")[: np.count_nonzero(best_gain)]]:
        track = []
        while node != NONE:
            node, detection = steps[node]
            track.append(detection)
        yield np.array(track[::-1])


def searched_links(scene: Scene) -> np.ndarray:
    """Return the `next` array of tracks that share no detection.

    A track gives up the detections that likelier ones have taken. If those are many, it is sought again without them.
    """
    free = np.asarray(scene.row != NONE)
    following = np.full(len(scene.row), NONE, np.int32)
    for least in _WHOLE_SHARES:
        unclaimed = free.copy()
        for track in list(_best_of_each_tree(scene, free)):
            share = unclaimed[track].mean()
            track = track[unclaimed[track]]
            unclaimed[track] = share <= _WHOLE_SHARES[-1]
            if share > least:
                following[track[:-1]] = track[1:]
                free[track] = False
        if (unclaimed == free).all():
            break
    following[scene.scan[following] > scene.layout.reach[scene.scan]] = NONE
    return following


def along_tracks(scene: Scene, following: np.ndarray) -> Resized[tuple[Candidates, Messages]]:
    """Return these links, each with the filter's belief at its end from all of its track's past."""
    births = scene.births
    start = np.flatnonzero(following != NONE)
    first = np.setdiff1d(start, following)
    state = np.zeros((len(following), *births.state.shape[1:]))
    track, birth = ranges(births.first[first], births.first[first + 1])
    at = first[track]
    belief = births.state[birth]
    log_weight = births.log_probability[birth]
    while len(at):  # Every birth hypothesis has its filter, for as long as it keeps up with the likeliest.
        belief, log_likelihood = filter_each(scene.steps, belief, scene.scan[at], following[at])
        at = following[at]
        log_weight = log_weight + log_likelihood
        best = largest(at, log_weight)
        group = np.unique(at, return_inverse=True)[1]
        state[at[best]] = belief[best]
        going = (following[at] != NONE) & (log_weight >= log_weight[best][group] - _LAG)
        at = at[going]
        belief = belief[going]
        log_weight = log_weight[going]
    end = following[start].astype(int)
    return Candidates(start, end, 0 * start, start < 0), Messages(0.0 * start, 0.0 * start, state[end])
