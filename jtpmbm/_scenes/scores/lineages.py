"""Comparing the divisions of two sets of tracks."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jtpmbm._base.arrays.assignment import match
from jtpmbm._base.arrays.grouping import groups, largest
from jtpmbm._scenes.scores.tgospa import TrackPoints

_CANDIDATES = 6  # true points to which a point may be matched


class DivisionCounts(NamedTuple):
    found: int
    true: int
    right: int

    @property
    def f1(self) -> float:
        return 2 * self.right / (self.found + self.true) if self.found + self.true else 1.0


def _families(mother: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Return each track that has two or more daughters, with those. A single one is its mother under another number."""
    return [
        (int(mother[daughters[0]]), daughters)
        for daughters in groups(mother)
        if mother[daughters[0]] >= 0 and len(daughters) > 1
    ]


def _true_tracks(truth: TrackPoints, estimate: TrackPoints, cutoff: float, norm: float) -> np.ndarray:
    """Return, for each point, the track of the true one that the best assignment at its scan gives it, or -1."""
    true_row = np.full(len(estimate.scan), -1)
    if len(truth.scan) and len(true_row):
        ours, theirs = (np.c_[side.position, 2 * cutoff * side.scan] for side in (estimate, truth))
        distance, near = KDTree(theirs).query(ours, _CANDIDATES, p=norm, distance_upper_bound=cutoff)
        point, rank = np.nonzero(np.isfinite(distance))
        chosen = match(point, near[point, rank], cutoff - distance[point, rank])
        true_row[point[chosen]] = truth.track[near[point, rank][chosen]]
    return true_row


def compare_divisions(
    truth: TrackPoints, estimate: TrackPoints, mothers: tuple[np.ndarray, np.ndarray], cutoff: float, norm: float
) -> DivisionCounts:
    """A division is right if its mother ends on a true mother, and its daughters begin on all of hers.

    `mothers` has, for the tracks of each side, the track of the mother or -1.
    """
    matched = _true_tracks(truth, estimate, cutoff, norm)
    first, last = np.full((2, len(mothers[1])), -1)
    for true_track, sign in ((first, -1), (last, 1)):
        point = largest(estimate.track, sign * estimate.scan)
        true_track[estimate.track[point]] = matched[point]
    true = {(mother, *daughters) for mother, daughters in _families(mothers[0])}
    estimated = _families(mothers[1])
    right = true & {(last[mother], *np.sort(first[daughters])) for mother, daughters in estimated}
    return DivisionCounts(found=len(estimated), true=len(true), right=len(right))
