"""The consensus of many sampled hypotheses on where given tracks lie, which is nearer the truth than any one of them.

At each scan, match every sample's objects to the tracks' points, and move each point to the median of its matches.
Which detections a track holds is settled beforehand, by the links' probabilities.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jtpmbm._base.arrays.assignment import match
from jtpmbm._base.arrays.devices import Map
from jtpmbm._base.arrays.grouping import ranges
from jtpmbm._base.arrays.types import (
    Array,
)
from jtpmbm._base.gaussian.dense import dense_covariance, dense_mean
from jtpmbm._inference.estimates.linking import commonest
from jtpmbm._inference.estimates.trajectories import Estimate, Points, as_estimate, trimmed
from jtpmbm._posterior.layout import NONE

ROUNDS = 2
_REACH = 8.0  # in standard deviations of a detection about the smoothed position
_AT_ONE_PLACE = 0.5  # in the same unit
_CANDIDATES = 6
POINTS_AT_ONCE = 8192


class _Cloud(NamedTuple):
    scan: Array
    position: np.ndarray  # in units of the typical standard deviation

    def at(self, points: np.ndarray) -> "_Cloud":
        return _Cloud(self.scan[points], self.position[points])


def _spread(points: Points, observation: Array, noise: np.ndarray) -> np.ndarray:
    return np.sqrt(
        np.tensordot(dense_covariance(points.state), np.einsum("ai,aj->ija", observation, observation)) + noise
    )


def _undisputed(tracks: Points, cloud: _Cloud, samples: Sequence[Points], clouds: Sequence[_Cloud]) -> np.ndarray:
    """Return the matches of the points whose detection every sample holds at the same place. They need no search."""
    size = max(points.detection.max(initial=0) for points in (tracks, *samples)) + 2
    matches = np.empty((len(samples), len(tracks.scan)), np.int32)
    agreed = tracks.detection != NONE
    for sample_matches, sample, other in zip(matches, samples, clouds, strict=True):
        point = np.full(size, NONE, np.int32)
        point[sample.detection] = np.arange(len(sample.detection))
        sample_matches[:] = point[tracks.detection]
        position = np.r_[other.position, np.full_like(cloud.position[:1], np.inf)][sample_matches]
        agreed &= (np.abs(position - cloud.position) < _AT_ONE_PLACE).all(1)
    matches[:, ~agreed] = NONE
    return matches


def _matches(cloud: _Cloud, reaches: np.ndarray, samples: Sequence[_Cloud], map_over: Map) -> np.ndarray:
    """Return, for each sample and point, the index of the sample's match, or NONE."""
    reach = reaches.max()
    tree = KDTree(np.c_[cloud.position, cloud.scan * 2 * reach])

    def matched(batch: Sequence[_Cloud]) -> np.ndarray:
        """Several small samples are one problem, each with its own copy of the points."""
        counts = np.array([len(sample.scan) for sample in batch])
        owner, position = ranges(0 * counts, counts)
        size = len(cloud.scan)
        asked = np.concatenate([np.c_[sample.position, sample.scan * 2 * reach] for sample in batch])
        distance, near = tree.query(asked, _CANDIDATES, p=1, distance_upper_bound=reach)
        theirs, rank = np.nonzero(np.isfinite(distance))
        ours = near[theirs, rank]
        partner = np.full((len(batch), size), NONE, np.int32)
        chosen = match(theirs, owner[theirs] * size + ours, reaches[ours] - distance[theirs, rank])
        partner[owner[theirs[chosen]], ours[chosen]] = position[theirs[chosen]]
        return partner

    step = -(-POINTS_AT_ONCE // len(cloud.scan))
    return np.concatenate(list(map_over(matched, (samples[i : i + step] for i in range(0, len(samples), step)))))


def _median(values: Sequence[np.ndarray], matches: np.ndarray, unmatched: np.ndarray) -> np.ndarray:
    held = (matches != NONE).sum(0)
    point = np.arange(matches.shape[1])
    columns = []
    for axis in range(values[0].shape[1]):
        ordered = np.sort(
            [np.r_[value[:, axis], np.inf][matched] for value, matched in zip(values, matches, strict=True)], 0
        )
        columns.append((ordered[(held - 1) // 2, point] + ordered[held // 2, point]) / 2)
    return np.where(held[:, None] > 0, np.stack(columns, axis=1), unmatched)


def consensus(
    tracks: Points,
    samples: Sequence[Points],
    observation: Array,
    noise: np.ndarray,
    map_over: Map = map,
) -> Estimate:
    """Covariances include the spread between the samples. Beyond its detections, a track keeps what most samples hold.

    `observation` is H, `noise` the diagonal of R, and `map_over` a `map` that may use threads.
    """
    unmoved = as_estimate(tracks)
    if not len(tracks.scan):
        return unmoved
    spread = _spread(tracks, observation, noise)
    unit = np.median(spread, axis=0)
    means = [dense_mean(sample.state) for sample in samples]
    cloud = _Cloud(tracks.scan, unmoved.mean @ observation.T / unit)
    clouds = [_Cloud(sample.scan, mean @ observation.T / unit) for sample, mean in zip(samples, means, strict=True)]
    matches = _undisputed(tracks, cloud, samples, clouds)
    if len(open_points := np.flatnonzero(matches[0] == NONE)):
        left = [
            np.delete(np.arange(len(other.scan)), matched[matched != NONE])
            for other, matched in zip(clouds, matches, strict=True)
        ]
        cloud = cloud.at(open_points)
        reaches = _REACH * (spread[open_points] / unit).mean(1)
        clouds = [other.at(unmatched) for other, unmatched in zip(clouds, left, strict=True)]
        for _ in range(ROUNDS):
            partners = _matches(cloud, reaches, clouds, map_over)
            cloud = cloud._replace(position=_median([other.position for other in clouds], partners, cloud.position))
        matches[:, open_points] = [
            np.r_[unmatched, NONE][theirs] for unmatched, theirs in zip(left, partners, strict=True)
        ]
    mean = _median(means, matches, unmoved.mean)
    held = (matches != NONE).sum(0)
    covariance = unmoved.covariance * (held == 0)[:, None, None]
    packed = np.zeros_like(tracks.state)
    for sample, centre, theirs in zip(samples, means, matches, strict=True):
        if len(centre):
            has = theirs != NONE
            offset = (centre[theirs] - mean) * has[:, None]
            packed += sample.state[theirs] * has[:, None, None]
            covariance += offset[:, :, None] * offset[:, None]
    covariance += dense_covariance(packed)
    mode = unmoved.mode
    if modes := max(sample.mode.max(initial=0) for sample in samples):
        votes = [
            np.r_[sample.mode, NONE].astype(np.int8)[theirs] for sample, theirs in zip(samples, matches, strict=True)
        ]
        mode = np.where(held > 0, commonest(np.array(votes), modes + 1), mode)
    agreed = unmoved._replace(
        existence=held / len(samples), mode=mode, mean=mean, covariance=covariance / np.maximum(held, 1)[:, None, None]
    )
    return trimmed(agreed, (unmoved.detection != NONE) | (2 * held > len(samples)))
