"""Whether the detections that no track holds line up beyond chance, as an object's would."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jtpmbm._base.arrays.types import (
    Scalar,
)
from jtpmbm._model.detections import Detections

_ANCHORS = 3000
_NEIGHBOURS = 4
_SCANS = 7
# A detection's surprise is minus the log of how many chance would put so near its prediction: about 1 for clutter.
_MISS, _MOST_SURPRISE, _RUN_SURPRISE = 1.0, 4.0, 2.9 * _SCANS
_FEWEST = 8
_LEAST_SHARE = 0.01
_OVER_CHANCE = 4
_BALL = (2.0, np.pi, 4 * np.pi / 3)


class Runs(NamedTuple):
    """Lengths are along an axis, over a period."""

    detections: int  # about how many begin a run
    step: float
    bend: float


def _runs(position: np.ndarray, scan: np.ndarray, time: np.ndarray, volume: Scalar) -> np.ndarray:
    """Return the step and the bend of the paths from a spread of anchors that go on meeting detections."""
    axes = position.shape[1]
    reach = 4 * np.linalg.norm(np.ptp(position, axis=0)) + 1e-100
    tree = KDTree(np.c_[position, 2 * reach * scan])
    density = np.maximum(np.bincount(scan, minlength=len(time)), 1) / volume
    anchor = np.lexsort((*position.T, scan))[:: -(-len(scan) // _ANCHORS)]
    anchor = np.repeat(anchor[scan[anchor] + _SCANS < len(time)], _NEIGHBOURS)
    last = position[anchor]
    when = time[scan[anchor]]
    velocity = np.zeros((len(anchor), axes))
    surprise, steps, bends, met = np.zeros((4, len(anchor)))
    rank = np.arange(len(anchor)) % _NEIGHBOURS
    for ahead in range(1, _SCANS + 1):
        now = scan[anchor] + ahead
        wanted = rank * (ahead == 1)
        periods = (time[now] - when)[:, None]
        asked = np.c_[last + velocity * periods, 2 * reach * now]
        neighbours = tree.query(asked, range(1, 2 + wanted.max(initial=0)), distance_upper_bound=reach)
        distance, near = (column[np.arange(len(anchor)), wanted] for column in neighbours)
        of_step = -np.log(np.clip(density[now] * _BALL[axes - 1] * distance**axes, np.exp(-_MOST_SURPRISE), 1))
        hit = (of_step > _MISS) | ((ahead == 1) & np.isfinite(distance))
        velocity[hit] = (position[near[hit]] - last[hit]) / periods[hit]
        last[hit], when[hit], surprise, met = position[near[hit]], time[now[hit]], surprise + of_step * hit, met + hit
        steps[hit] += np.square(velocity[hit]).mean(1)
        bends[hit] += (ahead > 1) * distance[hit] ** 2 / axes
    best = surprise.reshape(-1, _NEIGHBOURS).argmax(1) + np.arange(0, len(anchor), _NEIGHBOURS)
    best = best[surprise[best] > _RUN_SURPRISE]
    return np.sqrt(np.c_[steps[best] / met[best], bends[best] / (met[best] - 1)])


def lined_up(detections: Detections, left: np.ndarray, volume: Scalar) -> Runs | None:
    """The runs among the detections `left`, if there are many, and far more than with their scans shuffled."""
    filled, scan = np.unique(detections.scan, return_inverse=True)
    if left.sum() < _FEWEST:
        return None
    position = detections.position[left] - detections.position.min(0)
    time = detections.time[filled] / detections.period
    real, chance = (
        _runs(position, order[scan[left]], time, volume)
        for order in (np.arange(len(time)), np.random.default_rng(0).permutation(len(time)))
    )
    count = len(real) * -(-len(position) // _ANCHORS)
    if len(real) < _FEWEST + _OVER_CHANCE * len(chance) or count < _LEAST_SHARE * len(left):
        return None
    return Runs(count, *np.median(real, axis=0).tolist())
