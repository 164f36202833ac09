"""Smoothing on the general path, as a sum of Gaussians.

A filter makes each detection linear about what it knew then, which early in a track may be far off. So it may ask for
further passes, each linear about the last smoothed track. A search along each step keeps those from overshooting.

Where the sensor measures no position, a track is smoothed once from every cell of its birth that could have given its
first detection. The result has the moments of their sum, so a range that the data leave open shows in its covariance.
"""

import numpy as np

from jtpmbm._base.arrays.grouping import ranges
from jtpmbm._base.arrays.numerics import segment_logsumexp
from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.gaussian.matrix import Matrix
from jtpmbm._base.gaussian.messages import Gaussian, pack
from jtpmbm._inference.estimates.filtered import Tracks, costs, one_pass
from jtpmbm._inference.estimates.smoothing import Entries
from jtpmbm._model.model import Model
from jtpmbm._posterior.births import BirthHypotheses
from jtpmbm._posterior.filtered_scene import birth_moments_of, possible_cells
from jtpmbm._posterior.steps import Steps

_STRIDES = (1.0, 0.5, 0.2, 0.05)  # shares of the way to a pass's result, which the search tries in turn
_SETTLED = 0.01  # the gain in log density that a pass must promise, for a further one to be made
_LAG = 8.0  # in log weight, by which a term may fall behind the sum of its track's


def _searched(steps: Steps, tracks: Tracks, states: np.ndarray, aim: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """Return the states of each track, moved toward their aim by the longest stride that lowers their cost."""
    moved = states.copy()
    waiting = np.ones(len(cost), bool)
    for stride in _STRIDES:
        if not len(left := np.flatnonzero(waiting[tracks.owner])):
            break
        some = tracks.at(left)
        tried = states[left] + stride * (aim - states)[left]
        better = costs(steps, some, tried) < cost[waiting]
        moved[left[better[some.owner]]], waiting[waiting] = tried[better[some.owner]], ~better
    return moved


def _refined(steps: Steps, tracks: Tracks) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the smoothed means and covariances, and the log likelihood of each track."""
    mean, covariance, log_likelihoods = one_pass(steps, tracks, None)
    log_weight = np.bincount(tracks.owner, log_likelihoods)
    active = np.ones(tracks.owner[-1] + 1, bool)
    for _ in range(steps._filtering.filter.relinearisations):
        if not len(at := np.flatnonzero(active[tracks.owner])):
            break
        some = tracks.at(at)
        about = mean[at]
        aim, covariance[at], log_likelihoods = one_pass(steps, some, about)
        # Laplace's approximation: the linear model's likelihood, less the gain that it only promises so far.
        cost = costs(steps, some, about)
        hoped = np.bincount(some.owner, log_likelihoods)
        promised = cost - costs(steps, some, aim, about)
        log_weight[active] = hoped - promised
        mean[at] = _searched(steps, some, about, aim, cost)
        # Where no stride gained, a further pass would only repeat this one.
        active[active] = (promised > _SETTLED) & (np.bincount(some.owner, (mean[at] != about).any(1)) > 0)
    return mean, covariance, log_weight


def _log_shares(log_weight: np.ndarray, track: np.ndarray) -> np.ndarray:
    """Return each term's log share of its track. That is NaN only where all terms of the track failed."""
    log_weight = np.where(np.isnan(log_weight), -np.inf, log_weight)
    return np.asarray(log_weight - segment_logsumexp(log_weight, track, track[-1] + 1)[track])


def _terms(
    steps: Steps, model: Model, entries: Entries, birth: BirthHypotheses
) -> tuple[Tracks, np.ndarray, np.ndarray]:
    """Return the copies of the tracks that are worth smoothing, the track of each, and the origin of each entry."""
    track, births = possible_cells(steps, model, birth, np.exp(-_LAG))
    bounds = np.r_[np.flatnonzero(entries.restart), len(entries.scan)]
    term, entry = ranges(bounds[track], bounds[track + 1])
    terms = Tracks.of(Entries._make(column[entry] for column in entries), *birth_moments_of(steps, model, births)[:2])
    if len(track) == len(birth.scan):
        return terms, track, entry
    log_weight = np.bincount(term, one_pass(steps, terms, None, back=False).log_likelihood)
    kept = ~(_log_shares(log_weight, track) < -_LAG)
    return terms.at(kept[term]), track[kept], entry[kept[term]]


@np.errstate(all="ignore")
def smoothed_moments(
    steps: Steps, model: Model, entries: Entries, birth: BirthHypotheses
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the covariance of the state at each entry, given all detections of its track."""
    mean = np.zeros((len(entries.scan), model.state_size))
    covariance = np.zeros((len(entries.scan), *[model.state_size] * 2))
    if not len(mean):
        return mean, covariance
    terms, track, entry = _terms(steps, model, entries, birth)
    term_mean, term_covariance, log_weight = _refined(steps, terms)
    weight = np.exp(_log_shares(log_weight, track))[terms.owner]
    kept = weight != 0
    np.add.at(mean, entry[kept], (weight[:, None] * term_mean)[kept])
    offset = term_mean - mean[entry]
    spread = term_covariance + offset[:, :, None] * offset[:, None]
    np.add.at(covariance, entry[kept], (weight[:, None, None] * spread)[kept])
    if not np.isfinite(covariance).all():
        raise InputError(
            "the filter gives numbers that are not finite; check the model's functions, and their derivatives"
        )
    return mean, covariance


def smoothed_states(steps: Steps, model: Model, entries: Entries, birth: BirthHypotheses) -> np.ndarray:
    """Return `smoothed_moments` as packed Gaussians."""
    mean, covariance = smoothed_moments(steps, model, entries, birth)
    return np.asarray(pack(Gaussian(Matrix.column(mean[..., None]), Matrix.of(covariance[..., None]))))
