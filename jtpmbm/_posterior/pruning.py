"""The gating and pruning thresholds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax.tree_util import register_pytree_node
from scipy.special import chdtri

from jtpmbm._base.arrays.numerics import floored_log, namespace
from jtpmbm._base.arrays.types import (
    Array,
    Index,
    Scalar,
    Scalars,
)
from jtpmbm._base.checks.errors import InputError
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


def _unchecked(_: None, thresholds: Sequence[Any]) -> Pruning:
    pruning = object.__new__(Pruning)
    vars(pruning).update(zip(Pruning.__dataclass_fields__, thresholds, strict=True))
    return pruning


# A scene carries its thresholds, which may then be traced.
register_pytree_node(Pruning, lambda pruning: (tuple(vars(pruning).values()), None), _unchecked)


def gate_size(model: Model, pruning: Pruning) -> float:
    """The gate as a squared Mahalanobis distance."""
    return float(min(chdtri(model.dimensions, 1 - pruning.gate_probability), 1e30))


def _longest_run(survival: Scalars, seen: Scalars, threshold: Scalar, scans: int) -> Index:
    """The most misses in a row that a living object suffers with a weight of at least `threshold`."""
    xp = namespace(survival, seen, threshold)
    cost = -floored_log(survival * (1 - seen))
    budget = -floored_log(threshold)
    if xp.ndim(cost):
        spent = xp.cumsum(xp.pad(cost, (1, 0)))
        run = (xp.searchsorted(spent, spent + budget, "right") - 1 - np.arange(len(spent))).max()
    else:
        run = budget / xp.maximum(cost, 1e-30)
    return xp.where((threshold == 0) | xp.all(cost == 0), scans - 1, xp.clip(run, 0, scans - 1)).astype(np.int32)


def _least_alive(model: Model, pruning: Pruning) -> Scalar:
    # A track that is missed n times is alive with probability (pS (1 - pD))^n / chi, and chi is at least 1 - pS.
    # The floor keeps the gaps of objects that never die finite.
    return pruning.end_probability * namespace(model.motion).maximum(1 - model.motion.survival_probability, 1e-3)


def longest_gap(
    model: Model, pruning: Pruning, zones: list[list[Visibility]], time: Array, period: Scalar | None
) -> Index:
    """The most scans from one detection of a track to its next. Without a `period`, each scan counts as one."""
    periods = 1 if period is None else namespace(time).diff(time, prepend=0) / period
    survival = model.motion.survival_probability**periods
    least = _least_alive(model, pruning)
    states = (state for zone in zones for state in zone)
    xp = namespace(least, zones, time)
    runs = [
        _longest_run(survival, seen, least / xp.maximum(share, 1e-30), len(time)) * (share > 0)
        for share, seen in states
    ]
    return 1 + xp.stack(runs).max()


def longest_interval(model: Model, pruning: Pruning, shares: Array, edges: Array, period: Scalar) -> Scalar:
    """Return the longest time that a link may span, where intervals have these shares between these edges."""
    xp = namespace(model, pruning, shares, edges)
    alive = xp.cumsum(shares[::-1])[::-1] * model.motion.survival_probability ** (edges[:-1] / period)
    return xp.asarray(edges)[xp.maximum((alive >= _least_alive(model, pruning)).sum(), 1)]


def oldest_birth(model: Model, pruning: Pruning, weight: Scalar, zones: list[list[Visibility]], scans: int) -> Index:
    """Return for how many scans a birth component of this weight is kept while undetected."""
    xp = namespace(model.motion, weight, zones, pruning)
    survival = model.motion.survival_probability
    least = pruning.undetected_weight / xp.maximum(weight, 1e-30)
    runs = [_longest_run(survival, zone[0].detection_probability, least, scans) for zone in zones]
    return xp.where(weight > 0, xp.stack(runs).max(), np.int32(-1))
