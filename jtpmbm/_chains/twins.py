"""Zipping twins: two tracks that share one object's detections between them, where each detection has its own time.

Without scans, skipping a detection costs little, so chains grow such twins. Undoing them one detection at a time
takes very long. So the burn-in tries each pair of tracks that lie along each other as one.

The model takes objects for independent, so twins can even profit from sorting an object's errors between them. But
real objects do not share a path, and so zipping may lose a little weight.
"""

import numpy as np
from scipy.spatial import KDTree

from jtpmbm._hypotheses.association import code_of, decode, first_detections, modes_in, without_long_gaps
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene, on_device
from jtpmbm._hypotheses.weighing import weigh_blocks

_NEIGHBOURS, _PASSES = 4, 5
_LEAST_SHARE = 0.2  # of the shorter track's neighbours, that are the other's
_ALLOWANCE = 1.0  # in log weight, for each new link


def _neighbours(scene: Scene, following: np.ndarray) -> np.ndarray:
    """(detection, neighbour) in space and in time, which counts as far as the links go in it."""
    layout, own, start = scene.layout, np.arange(int(scene.layout.detections)), np.flatnonzero(following != NONE)
    step = np.linalg.norm(layout.position[following[start]] - layout.position[start], axis=1)
    speed = np.mean(step / (layout.time_of(following[start]) - layout.time_of(start)))
    points = np.c_[layout.position[own], speed * layout.time_of(own)]
    return KDTree(points).query(points, range(2, min(_NEIGHBOURS + 1, len(own)) + 1))[1]


def _paired(block: np.ndarray, near: np.ndarray, tried: set[tuple[int, ...]]) -> np.ndarray:
    """For each detection, the first of its pair of tracks; NONE if it is in no pair. Adds those to `tried`."""
    size, ends = np.bincount(block, minlength=len(block)), np.broadcast_arrays(block[: len(near), None], block[near])
    pairs, votes = np.unique(np.sort(np.reshape(ends, (2, -1)), 0), axis=1, return_counts=True)
    shorter, pair_of = size[pairs].min(0), np.full(len(block), NONE)
    share = votes / (near.shape[1] * shorter) * (pairs[0] != pairs[1]) * (shorter > 1)
    for pair in pairs.T[np.argsort(-share, kind="stable")[: np.count_nonzero(share > _LEAST_SHARE)]]:
        if (pair_of[pair] == NONE).all() and (known := (*pair, *size[pair])) not in tried:
            pair_of[pair] = pair[0]
            tried.add(known)
    return pair_of[block]


def _merged(scene: Scene, following: np.ndarray, pair: np.ndarray) -> np.ndarray:
    """With each pair's detections linked in order of time, except for any that come too soon after the last."""
    assert scene.layout.own_times is not None
    (stamp, edges), members = scene.layout.own_times, np.flatnonzero(pair != NONE)
    members = members[np.lexsort((stamp[members], pair[members]))]
    members = members[(np.diff(stamp[members], prepend=0) >= edges[0]) | (np.diff(pair[members], prepend=NONE) != 0)]
    merged, inner = np.where(pair == NONE, following, NONE), np.diff(pair[members]) == 0
    merged[members[:-1][inner]] = members[1:][inner]
    return without_long_gaps(scene, merged)


def zipped(scene: Scene, code: np.ndarray) -> np.ndarray:
    """The hypothesis with all twins zipped that gain by it, or nearly. New links keep their modes, or all take one."""
    if scene.layout.own_times is None or (code == NONE).all():
        return code
    placed, near, modes = on_device(scene), _neighbours(scene, np.asarray(decode(scene, code).next)), scene.steps.modes
    tried: set[tuple[int, ...]] = set()
    for _ in range(_PASSES):
        association = decode(scene, code)
        if ((pair := _paired(np.asarray(first_detections(association)), near, tried)) == NONE).all():
            break
        merged, kept = _merged(scene, np.asarray(association.next), pair), modes_in(code)
        choices = [kept, *(np.where(merged == association.next, kept, mode) for mode in range(modes))]
        options = np.array([code, *(code_of(merged, mode) for mode in choices)], np.int32)
        weights = (weigh_blocks(scene, placed, decode(scene, each)).log_block for each in options)
        worth = np.array([np.bincount(pair + 1, np.maximum(each, -1e30)) for each in weights])
        worth[0] -= _ALLOWANCE * np.bincount(pair + 1, merged != association.next)
        code = options[worth.argmax(0)[pair + 1] * (pair != NONE), np.arange(len(code))]
    return code
