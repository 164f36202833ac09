"""The gating and pruning thresholds."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from jtpmbm._arrays.numerics import floored_log
from jtpmbm._arrays.types import (
    Array,
    Scalar,
    Scalars,
)
from jtpmbm._checks.errors import InputError
from jtpmbm._model.measuring import Visibility
from jtpmbm._model.model import Model


@dataclass(frozen=True, kw_only=True)
class Pruning:
    """What is left out to save work. Each rule depends on a track's own detections only, so one posterior remains.

    Attributes:
        gate_probability: detections outside this ellipsoid around a track's prediction are not proposed to it.
        undetected_weight: components of the intensity of undetected objects with less weight are dropped.
        start_probability: births with less probability, given a track's first detection, are dropped.
        end_probability: a track is not continued after so many misses that it is less likely than this to be alive.
        existence_probability: a detection that is less likely than this to be a new object cannot start a track.
    """

    gate_probability: float = 1 - 1e-12
    undetected_weight: float = 1e-7
    start_probability: float = 1e-4
    end_probability: float = 1e-6
    existence_probability: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, int | float) or not 0 <= value <= 1:
                raise InputError(f"pruning.{name} must be between 0 and 1, not {value!r}")

    @classmethod
    def off(cls) -> "Pruning":
        """The exact posterior. Time and memory then grow with the square of the number of scans."""
        return cls(gate_probability=1.0, undetected_weight=0.0, start_probability=0.0, end_probability=0.0)

    @classmethod
    def paper(cls) -> "Pruning":
        """The thresholds of the paper's experiments."""
        return cls(
            gate_probability=0.999,
            undetected_weight=1e-4,
            start_probability=1e-2,
            end_probability=1e-4,
            existence_probability=1e-4,
        )


def gate_size(model: Model, pruning: Pruning) -> float:
    """The gate as a squared Mahalanobis distance."""
    return float(min(chdtri(model.dimensions, 1 - pruning.gate_probability), 1e30))


def _longest_run(survival: Scalars, seen: Scalars, threshold: Scalar, scans: int) -> int:
    """The most misses in a row that a living object suffers with a weight of at least `threshold`."""
    ratio = survival * (1 - seen)
    if threshold == 0 or np.all(ratio == 1):
        return scans - 1
    if np.ndim(ratio):
        cost = np.r_[0, np.cumsum(-floored_log(ratio))]
        reached = np.searchsorted(cost, cost - np.log(threshold), "right") - 1
        return int(np.clip((reached - np.arange(len(cost))).max(), 0, scans - 1))
    return 0 if ratio == 0 else int(np.clip(np.log(threshold) / np.log(ratio), 0, scans - 1))


def _least_alive(model: Model, pruning: Pruning) -> float:
    # A track that is missed n times is alive with probability (pS (1 - pD))^n / chi, and chi is at least 1 - pS.
    # The floor keeps the gaps of objects that never die finite.
    return pruning.end_probability * max(1 - model.motion.survival_probability, 1e-3)


def longest_gap(
    model: Model, pruning: Pruning, zones: list[list[Visibility]], time: np.ndarray, period: float | None
) -> int:
    """The most scans from one detection of a track to its next. Without a `period`, each scan counts as one."""
    survival = model.motion.survival_probability ** (1 if period is None else np.diff(time, prepend=0) / period)
    least, states = _least_alive(model, pruning), (state for zone in zones for state in zone)
    return 1 + max(_longest_run(survival, seen, least / share, len(time)) for share, seen in states if share)


def longest_interval(model: Model, pruning: Pruning, shares: Array, edges: Array, period: float) -> float:
    """The same as a time, where intervals have these shares between these edges."""
    alive = np.cumsum(shares[::-1])[::-1] * model.motion.survival_probability ** (edges[:-1] / period)
    return float(edges[max((alive >= _least_alive(model, pruning)).sum(), 1)])


def oldest_birth(model: Model, pruning: Pruning, weight: Scalar, zones: list[list[Visibility]], scans: int) -> int:
    """For how many scans a birth component of this weight is kept while undetected."""
    survival, least = model.motion.survival_probability, pruning.undetected_weight / max(weight, 1e-300)
    return (
        max(_longest_run(survival, zone[0].detection_probability, least, scans) for zone in zones) if weight > 0 else -1
    )
