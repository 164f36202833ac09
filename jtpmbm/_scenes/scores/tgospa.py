"""The LP trajectory GOSPA metric of García-Fernández, Rahmathullah and Svensson (2020).

With w[i, j, k] the share of true track i that is assigned to estimated track j at scan k, the metric's power p is

    cutoff^p / 2 (all points) - sum of w (cutoff^p - distance^p)+ + switch^p / 2 sum of |w[k + 1] - w[k]|

at the best w whose rows and columns sum to at most 1. Three reductions keep the programme small and the optimum
unchanged. Pairs that never come within the cutoff are left out. While a pair is apart, its w may as well stay at
its lowest value there. While it is close and neither track is close to another, w may as well stay at its highest.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import block_array, coo_array, csr_array, eye_array
from scipy.spatial import KDTree

from jtpmbm._base.arrays.assignment import clusters
from jtpmbm._base.arrays.grouping import bundles, ranges, renumber

# Small clusters are solved together, since each call of the solver has a fixed cost.
_BATCH = 2000


class TrackPoints(NamedTuple):
    """A set of trajectories, one entry for each track and scan. Tracks and scans are numbered from 0."""

    track: np.ndarray
    scan: np.ndarray
    position: np.ndarray


class _Contacts(NamedTuple):
    """Pairs of points within the cutoff, sorted by pair of tracks and scan."""

    truth: np.ndarray
    estimate: np.ndarray
    pair: np.ndarray
    scan: np.ndarray
    distance: np.ndarray


class _Spans(NamedTuple):
    """The variables: each pair's scans cut into spans of constant w, in order."""

    truth: np.ndarray  # track
    estimate: np.ndarray
    pair: np.ndarray
    start: np.ndarray  # scan


def _contacts(truth: TrackPoints, estimate: TrackPoints, cutoff: float, norm: float) -> _Contacts:
    ours, theirs = (KDTree(np.c_[side.position / cutoff, 2.0 * side.scan]) for side in (truth, estimate))
    near = ours.sparse_distance_matrix(theirs, 1.0, p=norm, output_type="ndarray")
    near = near[near["v"] < 1]
    pair = renumber(truth.track[near["i"]].astype(np.int64) * len(estimate.track) + estimate.track[near["j"]])
    order = np.lexsort((truth.scan[near["i"]], pair))
    i = near["i"][order]
    j = near["j"][order]
    distance = np.linalg.norm(truth.position[i] - estimate.position[j], norm, axis=1)
    return _Contacts(i, j, pair[order], truth.scan[i], distance)


def _spans(truth: TrackPoints, estimate: TrackPoints, contacts: _Contacts, scans: int) -> tuple[_Spans, np.ndarray]:
    """The spans, and the one that each contact lies in."""
    alone = (np.bincount(contacts.truth)[contacts.truth] == 1) & (
        np.bincount(contacts.estimate)[contacts.estimate] == 1
    )
    key = contacts.pair.astype(np.int64) * scans + contacts.scan
    joined = (np.diff(key) == 1) & (np.diff(contacts.pair) == 0) & alone[1:] & alone[:-1]
    after = key[np.r_[~joined, True] & (contacts.scan < scans - 1)] + 1
    starts = np.unique(np.r_[key[np.r_[True, ~joined]], after, key - contacts.scan])
    pair, start = np.divmod(starts, scans)
    example = np.searchsorted(contacts.pair, pair)
    spans = _Spans(truth.track[contacts.truth[example]], estimate.track[contacts.estimate[example]], pair, start)
    return spans, np.searchsorted(starts, key, "right") - 1


def _limits(track: np.ndarray, spans: _Spans, close: np.ndarray, scans: int) -> csr_array:
    """A track's shares sum to at most 1. It is enough to say so wherever one of its pairs begins a close span."""
    low = track.astype(np.int64) * scans + spans.start
    stop = np.where(np.diff(spans.pair, append=-1) == 0, np.roll(spans.start, -1), scans)
    moments = np.unique(low[close])
    span, moment = ranges(np.searchsorted(moments, low), np.searchsorted(moments, low - spans.start + stop))
    return coo_array((np.ones(len(span)), (moment, span)), shape=(len(moments), len(low))).tocsr()


def _solve(spans: _Spans, gain: np.ndarray, penalty: float, scans: int) -> np.ndarray:
    size = len(gain)
    before = np.flatnonzero(np.diff(spans.pair) == 0)
    identity = eye_array(size, format="csr")
    rise = identity[before + 1] - identity[before]
    limits = [_limits(track, spans, gain > 0, scans) for track in (spans.truth, spans.estimate)]
    table = block_array([[limits[0], None], [limits[1], None], [rise, -eye_array(len(before))]], format="csr")
    # |x| = 2 max(x, 0) - x, which takes one constraint and not two.
    cost = np.r_[-gain - penalty * rise.sum(0), np.full(len(before), 2 * penalty)]
    most = np.arange(table.shape[0]) < table.shape[0] - len(before)
    solution = linprog(cost, A_ub=table, b_ub=most.astype(float), bounds=(0, 1), method="highs")
    if not solution.success:
        raise RuntimeError(f"the linear programme of the metric failed: {solution.message}")
    return solution.x[:size].round(9)


def tgospa_parts(
    truth: TrackPoints, estimate: TrackPoints, scans: int, cutoff: float, order: float, switch: float, norm: float
) -> np.ndarray:
    """Return each scan's localisation, missed, false and switches, in the power `order`.

    A switch counts at its later scan.
    """
    parts = np.zeros((scans, 4))
    half = cutoff**order / 2
    parts[:, 1], parts[:, 2] = (half * np.bincount(side.scan, minlength=scans) for side in (truth, estimate))
    if not (
        len(truth.scan) and len(estimate.scan) and len((contacts := _contacts(truth, estimate, cutoff, norm)).pair)
    ):
        return parts
    spans, span = _spans(truth, estimate, contacts, scans)
    gain = np.bincount(span, 1 - (contacts.distance / cutoff) ** order, len(spans.pair))
    cluster = renumber(clusters(spans.truth, spans.estimate))
    share = np.zeros(len(gain))
    for members in bundles(cluster, _BATCH):
        part = _Spans(*(values[members] for values in spans))
        share[members] = _solve(part, gain[members], (switch / cutoff) ** order / 2, scans)
    parts[:, 0] = np.bincount(contacts.scan, share[span] * contacts.distance**order, scans)
    parts[:, 1:3] -= half * np.bincount(contacts.scan, share[span], scans)[:, None]
    changes = np.abs(np.diff(share)) * (np.diff(spans.pair) == 0)
    parts[:, 3] = switch**order / 2 * np.bincount(spans.start[1:], changes, scans)
    return np.maximum(parts, 0)
