"""Telling whether each detection has its own time, as from a rotating radar or from objects' own clocks."""

from typing import NamedTuple

import numpy as np

_ANCHORS, _MOST_ROWS = 400, 16_384
_NEAR = 0.25  # the quantile of the distance to a later detection that stands for an object's step
_SLACK = 1.5
_CLEAR_DROP = 8.0  # where times are shared by several rows, which speaks for scans
_TOO_SHORT = 0.02  # the share of the intervals that may be below the shortest
_MOST_HALVINGS = 3
_CHEAP_HALVINGS, _FEW_ROWS = 3, 8  # further ones, where a bin holds so few rows that finer bins cost little more


class Rhythm(NamedTuple):
    own_times: bool
    period: float
    shortest_interval: float


def _intervals(time: np.ndarray, distance: np.ndarray, within: np.ndarray) -> np.ndarray:
    """Return the time to the first later detection that is about as near as any, for anchors that have a near one."""
    distance = np.where(within, distance, np.inf)
    nearest = distance.min(1)
    first = (distance <= 3 * nearest[:, None]).argmax(1)
    return time[np.arange(len(time)), first][
        np.isfinite(nearest) & (nearest <= np.quantile(nearest, 0.6, method="lower"))
    ]


def rhythm(time: np.ndarray, position: np.ndarray) -> Rhythm:
    """Return how often an object is detected, and whether in scans.

    In scans, its next detection is at the next time. Under own times, other objects' times come between.

    So we look for how many distinct times ahead a detection nearby turns up, sooner than by chance.
    """
    order = np.lexsort((*position.T, time))
    time, position = time[order], position[order]
    times, rank = np.unique(time, return_inverse=True)
    if len(times) < 8:
        step = float(np.median(np.diff(times))) if len(times) > 1 else 1.0
        return Rhythm(own_times=False, period=step, shortest_interval=step / 2**0.5)
    anchor = np.flatnonzero(rank < 0.75 * len(times))
    anchor = anchor[:: len(anchor) // _ANCHORS + 1]
    later = np.searchsorted(rank, rank[anchor], "right")[:, None] + np.arange(min(_MOST_ROWS, len(time)))
    real, later = later < len(time), np.minimum(later, len(time) - 1)
    lag = np.where(real, rank[later] - rank[anchor, None], len(times))
    distance = np.sqrt(sum((coordinate[later] - coordinate[anchor, None]) ** 2 for coordinate in position.T))
    distance += 1e-9 * np.ptp(position, axis=0).max() + 1e-300
    aheads = 2 ** np.arange(int(np.log2(max(min(len(times) / 3, _MOST_ROWS * len(times) / len(time)), 1))) + 1)
    near = np.array(
        [np.quantile(np.where(lag <= ahead, distance, np.inf).min(1), _NEAR, method="lower") for ahead in aheads]
    )
    surprise = near * aheads ** (1 / position.shape[1])
    ahead, rows = aheads[(surprise <= _SLACK * surprise.min()).argmax()], len(time) / len(times)
    has_own_times = (
        ahead >= (2 if rows < 1.2 else 4) and surprise[0] > (_SLACK if rows <= 2 else _CLEAR_DROP) * surprise.min()
    )
    intervals = _intervals(time[later] - time[anchor, None], distance, lag <= 2 * ahead)
    period = float(np.median(intervals))
    options = period / 2**0.5 / 2.0 ** np.arange(_MOST_HALVINGS + 1)
    shortest = next((width for width in options if (intervals < width).mean() < _TOO_SHORT), options[-1])
    if shortest == options[-1] and len(time) * shortest < _FEW_ROWS * np.ptp(time):
        shortest /= 2**_CHEAP_HALVINGS
    return Rhythm(own_times=bool(has_own_times), period=period, shortest_interval=float(shortest))
