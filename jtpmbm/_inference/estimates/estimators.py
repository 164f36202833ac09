"""The three estimators of García-Fernández, Williams, Granström and Svensson (2018) for a multi-Bernoulli mixture.

Each takes the hypotheses' log weights and their Bernoullis' existence probabilities, and gives one hypothesis and
how many of its likeliest Bernoullis to report.
"""

from collections.abc import Sequence

import numpy as np

from jtpmbm._base.arrays.numerics import floored_log


def _count_pmf(existence: np.ndarray, size: int) -> np.ndarray:
    """Return the distribution of how many Bernoullis exist, from the characteristic function of the count of the
    doubtful ones.
    """
    doubtful = existence[existence < 1]
    reach = min(len(doubtful), int(doubtful.sum() + 12 * np.sqrt(doubtful.sum()) + 30)) + 1
    roots = np.exp(2j * np.pi * np.arange(reach) / reach)
    pmf = np.fft.fft([(1 + doubtful * (root - 1)).prod() for root in roots]).real / reach
    certain = len(existence) - len(doubtful)
    return np.pad(np.maximum(pmf, 0), (certain, size - certain - reach))


def cardinality(weights: np.ndarray, existence: Sequence[np.ndarray]) -> np.ndarray:
    """The pmf of the number of detected trajectories."""
    size = max(map(len, existence)) + 1
    return np.trim_zeros(weights @ [_count_pmf(chances, size) for chances in existence], "b")


def _log_best_set(existence: np.ndarray, count: int) -> float:
    ordered = np.sort(existence)[::-1]
    return float(floored_log(np.r_[ordered[:count], 1 - ordered[count:]]).sum()) if count <= len(ordered) else -np.inf


def choose(estimator: int, weights: np.ndarray, existence: Sequence[np.ndarray], threshold: float) -> tuple[int, int]:
    if estimator == 1:
        best = int(weights.argmax())
        return best, int((existence[best] > threshold).sum())
    if estimator == 2:
        counts = [int(cardinality(weights, existence).argmax())] * len(weights)
    else:
        counts = [int((chances >= 0.5).sum()) for chances in existence]
    best = int(np.argmax(floored_log(weights) + np.array(list(map(_log_best_set, existence, counts)))))
    return best, counts[best]
