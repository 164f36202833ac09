"""Signs that each detection has its own time, as from a rotating radar or from objects' own clocks."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

_ANCHORS = 400
_MOST_ROWS = 16_384
_FEWEST_TIMES = 8
_NEAR = 0.25  # the quantile of the distance to a later detection that stands for an object's step
_SLACK = 1.5
_CLEAR_DROP = 4.0  # where times are shared by several rows, which speaks for scans
_TOO_SHORT = 0.02  # the share of the intervals that may be below the shortest
_MOST_HALVINGS = 3
_CHEAP_HALVINGS, _FEW_ROWS = 3, 8  # further ones, where a bin holds so few rows that finer bins cost little more
_RETURNS, _AT_ONCE = 3, 0.02  # detections of an object, which one look seldom gives; and a share of the time for those


class Rhythm(NamedTuple):
    times_between: int  # about how many distinct times it takes until an object is detected again
    period: float
    shortest_interval: float


class _Outlook(NamedTuple):
    """The later rows of some anchors, as (anchor, row)."""

    lag: np.ndarray  # in distinct times
    elapsed: np.ndarray
    distance: np.ndarray
    aheads: np.ndarray  # the lags that are worth looking at
    axes: int

    def nearest(self, ahead: int, rank: int = 1) -> np.ndarray:
        """Return each anchor's distance to the nearest row within so many times, or to the one of this rank."""
        width = int((self.lag <= ahead).any(0).sum()) + rank
        distance = np.where(self.lag[:, :width] <= ahead, self.distance[:, :width], np.inf)
        return np.partition(distance, rank - 1, axis=1)[:, rank - 1]

    def soonest(self, rank: int = 1, least_drop: float = 0.0) -> tuple[int, float]:
        """Return the least lag within which so many rows come nearer than by chance, and their distance.

        A lag above 1 must be `least_drop` times as surprising as that.
        """
        near = np.array([np.quantile(self.nearest(ahead, rank), _NEAR, method="lower") for ahead in self.aheads])
        surprise = near * self.aheads ** (1 / self.axes)
        dropped = not least_drop or surprise[0] > least_drop * surprise.min()
        best = (surprise <= _SLACK * surprise.min()).argmax() if dropped else 0
        return int(self.aheads[best]), float(near[best])


def _outlook(time: np.ndarray, position: np.ndarray) -> _Outlook:
    order = np.lexsort((*position.T, time))
    time = time[order]
    position = position[order]
    times, rank = np.unique(time, return_inverse=True)
    anchor = np.flatnonzero(rank < 0.75 * len(times))
    anchor = anchor[:: len(anchor) // _ANCHORS + 1]
    later = np.searchsorted(rank, rank[anchor], "right")[:, None] + np.arange(min(_MOST_ROWS, len(time)))
    real = later < len(time)
    later = np.minimum(later, len(time) - 1)
    distance = np.sqrt(sum((coordinate[later] - coordinate[anchor, None]) ** 2 for coordinate in position.T))
    farthest = max(min(len(times) / 3, _MOST_ROWS * len(times) / len(time)), 1)
    return _Outlook(
        lag=np.where(real, rank[later] - rank[anchor, None], len(times)),
        elapsed=time[later] - time[anchor, None],
        distance=distance + 1e-9 * np.ptp(position, axis=0).max() + 1e-300,
        aheads=2 ** np.arange(int(np.log2(farthest)) + 1),
        axes=position.shape[1],
    )


def _intervals(outlook: _Outlook, ahead: int) -> np.ndarray:
    """Return the time to the first later detection that is about as near as any, for anchors that have a near one."""
    nearest = outlook.nearest(ahead)
    first = ((outlook.lag <= ahead) & (outlook.distance <= 3 * nearest[:, None])).argmax(1)
    has_one = np.isfinite(nearest) & (nearest <= np.quantile(nearest, 0.6, method="lower"))
    return outlook.elapsed[np.arange(len(first)), first][has_one]


def first_of_each_look(time: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Return the rows that do not follow a near one at once, as the second half of a split plot does."""
    rows = np.arange(len(time))
    if len(np.unique(time)) < _FEWEST_TIMES:
        return rows
    outlook = _outlook(time, position)
    ahead, reach = outlook.soonest(_RETURNS)
    moment = _AT_ONCE * np.median(np.where(outlook.lag <= ahead, outlook.elapsed, 0).max(1))
    if not np.isfinite(reach) or ((outlook.elapsed < moment) & (outlook.distance < reach)).any(1).mean() < _TOO_SHORT:
        return rows
    points = np.c_[position / reach, time / moment]
    near = KDTree(points).query(points, _RETURNS + 1, p=np.inf, distance_upper_bound=1)[1]
    return rows[~(np.r_[time, np.inf][near] < time[:, None]).any(1)]


def rhythm(time: np.ndarray, position: np.ndarray) -> Rhythm:
    """Return how often an object is detected.

    In scans, its next detection is at the next time. Under own times, other objects' times come between. So we look
    for how many distinct times ahead a detection nearby turns up, sooner than by chance.
    """
    if len(times := np.unique(time)) < _FEWEST_TIMES:
        step = float(np.median(np.diff(times))) if len(times) > 1 else 1.0
        return Rhythm(times_between=1, period=step, shortest_interval=step / 2**0.5)
    outlook = _outlook(time, position)
    ahead = outlook.soonest(least_drop=_CLEAR_DROP * (len(time) > 2 * len(times)))[0]
    intervals = _intervals(outlook, 2 * ahead)
    period = float(np.median(intervals))
    options = period / 2**0.5 / 2.0 ** np.arange(_MOST_HALVINGS + 1)
    shortest = next((width for width in options if (intervals < width).mean() < _TOO_SHORT), options[-1])
    if shortest == options[-1] and len(time) * shortest < _FEW_ROWS * np.ptp(time):
        shortest /= 2**_CHEAP_HALVINGS
    return Rhythm(times_between=ahead, period=period, shortest_interval=float(shortest))
