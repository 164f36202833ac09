"""The consensus of many sampled hypotheses, which is nearer the truth on average than any one of them.

Start from the best hypothesis. At each scan, match every sample's objects to the current points, move each point to
the median of its matches, and drop those that no more than half of the samples hold. Between rounds, what one of
the samples has left unmatched is tried as new points.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jtpmbm._assignment import match
from jtpmbm._estimates.trajectories import Estimate, Points, as_estimate
from jtpmbm._gaussian.dense import dense_covariance, dense_mean
from jtpmbm._grouping import ranges, renumber
from jtpmbm._hypotheses.association import first_detections, from_next
from jtpmbm._hypotheses.layout import NONE

ROUNDS = 4
_REACH = 8.0  # in standard deviations of a detection about the smoothed position
_CANDIDATES = 6
POINTS_AT_ONCE = 8192


class _Cloud(NamedTuple):
    scan: np.ndarray
    position: np.ndarray  # in units of the typical standard deviation
    reach: np.ndarray
    next: np.ndarray  # the point that continues the track


def _cloud(points: Points, observation: np.ndarray, noise: np.ndarray, unit: np.ndarray) -> _Cloud:
    spread = _spread(points, observation, noise)
    following = np.where(np.diff(points.track, append=-1) == 0, np.arange(len(points.track)) + 1, NONE)
    position = dense_mean(points.state) @ observation.T / unit
    return _Cloud(points.scan, position, _REACH * (spread / unit).mean(1), following)


def _spread(points: Points, observation: np.ndarray, noise: np.ndarray) -> np.ndarray:
    return np.sqrt(
        np.tensordot(dense_covariance(points.state), np.einsum("ai,aj->ija", observation, observation)) + noise
    )


def _matches(cloud: _Cloud, samples: Sequence[_Cloud], each: Callable[..., Iterable[Any]]) -> np.ndarray:
    """(sample, point): the index of the sample's match, or NONE."""
    if not len(cloud.scan):
        return np.zeros((len(samples), 0), np.int32)
    reach = cloud.reach.max()
    tree = KDTree(np.c_[cloud.position, cloud.scan * 2 * reach])

    def matched(batch: Sequence[_Cloud]) -> np.ndarray:
        """Several small samples are one problem, each with its own copy of the points."""
        counts = np.array([len(sample.scan) for sample in batch])
        (owner, own), size = ranges(0 * counts, counts), len(cloud.scan)
        asked = np.concatenate([np.c_[sample.position, sample.scan * 2 * reach] for sample in batch])
        distance, near = tree.query(asked, _CANDIDATES, p=1, distance_upper_bound=reach)
        theirs, rank = np.nonzero(np.isfinite(distance))
        ours, found = near[theirs, rank], np.full((len(batch), size), NONE, np.int32)
        chosen = match(theirs, owner[theirs] * size + ours, cloud.reach[ours] - distance[theirs, rank])
        found[owner[theirs[chosen]], ours[chosen]] = own[theirs[chosen]]
        return found

    step = -(-POINTS_AT_ONCE // len(cloud.scan))
    return np.concatenate(list(each(matched, (samples[i : i + step] for i in range(0, len(samples), step)))))


def _median(values: Sequence[np.ndarray], matches: np.ndarray) -> np.ndarray:
    held, point = (matches != NONE).sum(0), np.arange(matches.shape[1])
    columns = []
    for axis in range(values[0].shape[1]):
        ordered = np.sort([np.r_[each[:, axis], np.inf][own] for each, own in zip(values, matches, strict=True)], 0)
        columns.append((ordered[(held - 1) // 2, point] + ordered[held // 2, point]) / 2)
    return np.stack(columns, axis=1)


def _subset(cloud: _Cloud, wanted: np.ndarray, offset: int = 0) -> _Cloud:
    place = np.r_[np.where(wanted, np.cumsum(wanted) - 1 + offset, NONE), NONE]
    return _Cloud(*(values[wanted] for values in cloud._replace(next=place[cloud.next])))


def _votes(point: np.ndarray, choice: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct (point, choice) among (sample, point), NONE aside, and how often each occurs."""
    cast, base = choice != NONE, int(choice.max(initial=0)) + 1
    key, count = np.unique((point.astype(np.int64) * base + choice)[cast], return_counts=True)
    return *np.divmod(key, base), count


def _join(cloud: _Cloud, samples: Sequence[_Cloud], matches: np.ndarray) -> np.ndarray:
    """Link the end of one piece of track to the start of another where most samples do."""
    ends, following = np.flatnonzero(cloud.next == NONE), cloud.next.copy()
    starts = np.setdiff1d(np.arange(len(following)), following)
    wishes = []
    for sample, own in zip(samples, matches, strict=True):
        start_of = np.full(len(sample.scan) + 1, NONE)
        start_of[own[starts]], start_of[NONE] = starts, NONE
        wishes.append(start_of[np.r_[sample.next, NONE][own[ends]]])
    source, target, count = _votes(ends, np.array(wishes))
    chosen = match(source, target, count - len(samples) / 4)
    following[source[chosen]] = target[chosen]
    return following


def _detections(samples: Sequence[Points], matches: np.ndarray) -> np.ndarray:
    """The detection that the samples give each point more often than a miss, using none twice."""
    choice = np.array([np.r_[sample.detection, NONE][own] for sample, own in zip(samples, matches, strict=True)])
    point, detection, count = _votes(np.arange(matches.shape[1]), choice)
    chosen = match(point, detection, count - ((choice == NONE) & (matches != NONE)).sum(0)[point])
    result = np.full(matches.shape[1], NONE)
    result[point[chosen]] = detection[chosen]
    return result


def consensus(
    best: Points,
    samples: Sequence[Points],
    observation: np.ndarray,
    noise: np.ndarray,
    each: Callable[..., Iterable[Any]] = map,
) -> Estimate:
    """Covariances include the spread between the samples.

    `observation` is H, `noise` the diagonal of R, and `each` a `map` that may use threads, called once a round.
    """
    fullest = max([best, *samples], key=lambda points: len(points.scan))
    if not len(fullest.scan):
        return as_estimate(best)
    unit = np.median(_spread(fullest, observation, noise), axis=0)
    cloud, *clouds = (_cloud(points, observation, noise, unit) for points in (best, *samples))
    for round in range(ROUNDS):
        matches = _matches(cloud, clouds, each)
        donor = len(clouds) * round // ROUNDS
        unmatched = ~np.isin(np.arange(len(clouds[donor].scan)), matches[donor])
        held = 2 * (matches != NONE).sum(0) > len(samples)
        matches = matches[:, held]
        cloud = _subset(cloud, held)._replace(position=_median([other.position for other in clouds], matches))
        if round < ROUNDS - 1:
            added = _subset(clouds[donor], unmatched, len(cloud.scan))
            cloud = _Cloud(*map(np.concatenate, zip(cloud, added, strict=True)))

    first = first_detections(from_next(np.r_[_join(cloud, clouds, matches), NONE]))[:-1]
    detection = _detections(samples, matches)
    # Every object that a hypothesis holds was detected, so a piece without a detection is a leftover.
    order = np.lexsort((cloud.scan, first, cloud.scan[first]))
    order = order[np.isin(first[order], first[detection != NONE])]
    matches, means = matches[:, order], [dense_mean(sample.state) for sample in samples]
    mean, held = _median(means, matches), (matches != NONE).sum(0)
    covariance = np.zeros((*mean.shape, mean.shape[1]))
    for sample, centre, own in zip(samples, means, matches, strict=True):
        has = own != NONE
        offset = centre[own[has]] - mean[has]
        covariance[has] += dense_covariance(sample.state[own[has]]) + offset[:, :, None] * offset[:, None]
    track = renumber(cloud.scan[first[order]].astype(np.int64) * len(first) + first[order])
    return Estimate(
        track, cloud.scan[order], detection[order], held / len(samples), mean, covariance / held[:, None, None]
    )
