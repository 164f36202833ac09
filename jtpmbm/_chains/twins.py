"""Zipping twins: two tracks that share one object's detections between them, where each detection has its own time.

Without scans, skipping a detection costs little, so chains grow such twins. Undoing them one detection at a time
takes very long. So the burn-in tries each pair of tracks as one, for as long as they lie along each other.

The model takes objects for independent, so twins can even profit from sorting an object's errors between them. But
real objects do not share a path, and so zipping may lose a little weight.
"""

import jax
import numpy as np
from scipy.spatial import KDTree

from jtpmbm._arrays.devices import on_host
from jtpmbm._arrays.draws import key_of
from jtpmbm._arrays.promotion import in_precision
from jtpmbm._arrays.types import Ints, Stream
from jtpmbm._hypotheses.association import Association, code_of, decode, encode, first_detections, without_long_gaps
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene, for_kernels, on_device
from jtpmbm._hypotheses.weighing import weigh_blocks
from jtpmbm._samplers.modes import redraw_modes
from jtpmbm._storage.programs import call_stored

_NEIGHBOURS, _PASSES, _REDRAWS = 4, 5, 2
_ADJACENT = 2  # of those neighbours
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


def _joining(stamp: np.ndarray, block: np.ndarray, near: np.ndarray, pair: np.ndarray) -> np.ndarray:
    """The pairs, less what their shorter tracks hold before they meet or after they part, unless the other holds none.

    Those parts may be of other objects.
    """
    size, members = np.bincount(block), np.flatnonzero(pair != NONE)
    own, time, others = pair[members], stamp[members], near[members, :_ADJACENT]
    touches = ((pair[others] == own[:, None]) & (block[others] != block[members, None])).any(1)
    rank, joining = size[block[members]] * len(block) + block[members], pair.copy()

    def largest(values: np.ndarray, among: np.ndarray) -> np.ndarray:
        top = np.full(len(pair), -np.inf)
        np.maximum.at(top, own[among], values[among])
        return top[own]

    longer = rank == largest(rank, own != NONE)
    for signed in (time, -time):
        edge = largest(signed, touches)
        joining[members[~longer & (signed > edge) & (largest(signed, longer) > edge)]] = NONE
    return joining


def _merged(scene: Scene, following: np.ndarray, pair: np.ndarray) -> np.ndarray:
    """With each pair's detections linked in order of time, except for any that come too soon after the last."""
    assert scene.layout.own_times is not None
    (stamp, edges), members = scene.layout.own_times, np.flatnonzero(pair != NONE)
    members = members[np.lexsort((stamp[members], pair[members]))]
    members = members[(np.diff(stamp[members], prepend=0) >= edges[0]) | (np.diff(pair[members], prepend=NONE) != 0)]
    merged = np.where((pair == NONE) & (pair[following] == NONE), following, NONE)
    inner = np.diff(pair[members]) == 0
    merged[members[:-1][inner]] = members[1:][inner]
    return without_long_gaps(scene, merged)


@jax.jit
def _redrawn(scene: Scene, association: Association, seed: Stream) -> Ints:
    return encode(redraw_modes(key_of(seed), scene, association, 1.0))


def _with_fitting_modes(scene: Scene, before: Association, merged: np.ndarray) -> np.ndarray:
    """New links begin in their widest mode, from which any other is in reach, and then all are drawn afresh."""
    if before.mode is None:
        return merged
    new, mode = np.flatnonzero((merged != before.next) & (merged != NONE)), np.where(merged == NONE, NONE, before.mode)
    step = scene.steps.between(new[:, None], merged[new, None], np.arange(scene.steps.modes))
    mode[new] = np.sum(step.noise[0, 0], -1).argmax(1)
    code = code_of(merged, mode)
    with in_precision(), on_host():
        for i in range(_REDRAWS):
            seed = np.array([0, i], np.uint32)
            code = np.asarray(call_stored(_redrawn, for_kernels(scene), decode(scene, code), seed))
    return np.asarray(code)


def zipped(scene: Scene, code: np.ndarray) -> np.ndarray:
    """The hypothesis with all twins zipped that gain by it, or nearly."""
    if (own_times := scene.layout.own_times) is None or (code == NONE).all():
        return code
    placed, near = on_device(scene), _neighbours(scene, np.asarray(decode(scene, code).next))
    tried: set[tuple[int, ...]] = set()
    for _ in range(_PASSES):
        block = np.asarray(first_detections(decode(scene, code)))
        if ((pair := _paired(block, near, tried)) == NONE).all():
            break
        twins = np.where(pair == NONE, NONE, code)
        before = decode(scene, twins)
        merged = _merged(scene, np.asarray(before.next), _joining(np.asarray(own_times.stamp), block, near, pair))
        single = _with_fitting_modes(scene, before, merged)
        old, new = (
            np.maximum(weigh_blocks(scene, placed, decode(scene, each)).log_block, -1e30) for each in (twins, single)
        )
        worth = [np.bincount(pair + 1, each) for each in (old, new + _ALLOWANCE * (merged != before.next))]
        code = np.where((pair != NONE) & (worth[1] > worth[0])[pair + 1], single, code)
    return code
