"""A number that changes slowly along a track, such as a size or a brightness."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import solveh_banded
from scipy.optimize import minimize

from jtpmbm._arrays.numerics import namespace
from jtpmbm._arrays.types import (
    Array,
    Floats,
    Indices,
    Scalar,
    Scalars,
)
from jtpmbm._checks.errors import InputError
from jtpmbm._model.detections import Detections
from jtpmbm._model.features.feature import Feature, Pairs, Seen, where_known
from jtpmbm._model.keys import Positive, Signed, Size, Spread

_FREEDOM = 2  # of Student's t, whose tails forgive a box that was cut or merged
_LOG_PEAK = math.lgamma((_FREEDOM + 1) / 2) - math.lgamma(_FREEDOM / 2) - math.log(_FREEDOM * math.pi) / 2
_FARTHEST = 30.0
_JUMP = 5.0  # scales of a change, beyond which smoothing takes it for no noise
_MOST_LINKS = 4000
_IMAGINED = 10  # false detections that look like objects
_FLOOR = 0.01  # of the noise, against the spread between objects

# The weight of changes over two links. Where nothing is missed, only they tell a noise from a drift.
_SKIPS = 0.1


def _log_student(offset: Floats, variance: Scalars) -> Floats:
    xp = namespace(offset, variance)
    return _LOG_PEAK - xp.log(variance) / 2 - (_FREEDOM + 1) / 2 * xp.log1p(offset**2 / (_FREEDOM * variance))


def _draw_student(rng: np.random.Generator, count: int) -> np.ndarray:
    """Without the farthest thousandth, whose exponential would overflow."""
    return rng.standard_t(_FREEDOM, count).clip(-_FARTHEST, _FARTHEST)


def _centre_and_spread(value: np.ndarray) -> tuple[float, float]:
    """By a few steps of EM for Student's t."""
    centre, variance = np.median(value), value.var() + 1e-300
    least = 1e-2 * variance + (1e-6 * centre) ** 2 + 1e-30
    for _ in range(10):
        weight = (_FREEDOM + 1) / (_FREEDOM + (value - centre) ** 2 / variance)
        centre = np.average(value, weights=weight)
        variance = max(np.mean(weight * (value - centre) ** 2), least)
    return float(centre), float(variance**0.5)


class Drift(NamedTuple):
    value: Float[Array, " _detection"]
    known: Bool[Array, " _detection"]
    time: Float[Array, " _detection"]
    log_afresh: Float[Array, " _detection"]
    variance: Scalar  # of a change over no time
    growth: Scalar  # of that, in a unit of time

    def __call__(self, detection: Indices, following: Indices) -> Floats:
        xp = namespace(self, detection)
        elapsed = xp.abs(self.time[following] - self.time[detection])
        change = self.value[following] - self.value[detection]
        log_ratio = _log_student(change, self.variance + self.growth * elapsed) - self.log_afresh[following]
        return xp.where(self.known[detection] & self.known[following], log_ratio, 0.0)


@dataclass(frozen=True, kw_only=True)
class ContinuousFeature(Feature, kind="continuous"):
    """A column that changes slowly along a track. All its densities are Student's t with 2 degrees of freedom.

    Attributes:
        log: take the column's logarithm, to which the other values then refer.
        mean, std: the centre and the scale for new objects; `clutter_mean` and `clutter_std` are those for clutter.
        noise_std, drift_std: a change between two detections t apart has the squared scale 2 noise^2 + drift^2 t.
        shift_std: for each axis. A change by d in the column moves the position too, by N(0, (shift_std d)^2).
    """

    column: str
    log: bool = False
    mean: Signed
    std: Positive
    clutter_mean: Signed
    clutter_std: Positive
    noise_std: Positive
    drift_std: Size
    shift_std: Spread = None

    def _read(self, detections: Detections) -> np.ndarray:
        value = super()._read(detections)
        if self.log and (value <= 0).any():
            row = detections.row[value <= 0].min()
            raise InputError(f"row {row}, column {self.column}: a feature with log = true must be positive")
        return np.log(value) if self.log else value

    def _written(self, value: Any) -> Any:
        return namespace(value).exp(value) if self.log else value

    def _log_densities(self, value: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        return (
            where_known(value, lambda known: _log_student(known - self.mean, self.std**2)),
            where_known(value, lambda known: _log_student(known - self.clutter_mean, self.clutter_std**2)),
        )

    def _links(self, value: Float[Array, " n"], time: Float[Array, " n"]) -> Drift:
        xp = namespace(value)
        return Drift(
            value=xp.nan_to_num(value - xp.nan_to_num(value[:1])),  # which keeps float32 accurate
            known=~xp.isnan(value),
            time=time,
            log_afresh=self._log_densities(value)[0],
            variance=2 * self.noise_std**2,
            growth=self.drift_std**2,
        )

    def _draw(self, rng: np.random.Generator, first: np.ndarray, time: np.ndarray, clutter: int) -> np.ndarray:
        scale = np.sqrt(2 * self.noise_std**2 + self.drift_std**2 * np.abs(np.diff(time, prepend=0)))
        change = np.where(first, self.std, scale) * _draw_student(rng, len(first))
        walk = np.cumsum(change)
        own = self.mean + walk - (walk - change)[first][np.cumsum(first) - 1]
        return np.r_[own, self.clutter_mean + self.clutter_std * _draw_student(rng, clutter)]

    @classmethod
    def _first_table(cls, table: Mapping[str, Any], detections: Detections) -> dict[str, Any]:
        value = known if len(known := detections.known(table["column"])) else np.ones(1)
        log = bool((value > 0).all() and table.get("log", not table.keys() & {"mean", "std", "noise_std", "drift_std"}))
        mean, std = _centre_and_spread(np.log(value) if log else value)
        spread = {"mean": mean, "std": std, "clutter_mean": mean, "clutter_std": std}
        return spread | {"log": log, "noise_std": std / 3, "drift_std": std / 10 / detections.period**0.5}

    def _fitted(self, seen: Seen) -> dict[str, Any]:
        if len(seen.links.before) < 5 * seen.copies:
            return {}
        (mean, std), usual = _centre_and_spread(seen.objects), max(seen.links.elapsed.mean(), 1e-300)
        imagined = np.quantile(seen.objects, np.linspace(0.05, 0.95, _IMAGINED * seen.copies))
        clutter_mean, clutter_std = _centre_and_spread(np.r_[seen.clutter, imagined])

        def mean_cost(pairs: Pairs, noise: float, drift: float) -> float:
            before, after, elapsed = (values[:: len(pairs.before) // _MOST_LINKS + 1] for values in pairs)
            return -float(_log_student(after - before, 2 * noise + drift * elapsed / usual).sum()) / max(len(after), 1)

        def cost(logs: np.ndarray) -> float:
            variances = np.exp(2 * logs)
            return mean_cost(seen.links, *variances) + _SKIPS * mean_cost(seen.skips, *variances)

        bounds = [np.log([_FLOOR * std, 3 * std]), np.log([_FLOOR * std / 3, 3 * std])]
        start = np.clip(np.log([self.noise_std, self.drift_std * usual**0.5 + 1e-300]), *np.transpose(bounds))
        noise, drift = np.exp(minimize(cost, start, method="L-BFGS-B", bounds=bounds).x)
        spread = {"mean": mean, "std": std, "clutter_mean": clutter_mean, "clutter_std": clutter_std}
        return spread | {"noise_std": noise, "drift_std": drift / usual**0.5}

    def _jumps(self, value: np.ndarray, first: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the heavy tails stand for: the further variance of each step, and which values are lone outliers."""
        at, variance, outlier = np.flatnonzero(~np.isnan(value)), np.zeros(len(value)), np.zeros(len(value), bool)
        if len(at) < 2:
            return variance, outlier
        level, linked = value[at], np.diff(np.cumsum(first)[at]) == 0
        far = _JUMP * np.sqrt(2 * self.noise_std**2 + self.drift_std**2 * np.abs(np.diff(time[at])))
        median = np.median([level[:-2], level[1:-1], level[2:]], 0)
        lone = linked[:-1] & linked[1:] & (np.abs(level[1:-1] - median) > np.maximum(far[:-1], far[1:]))
        outlier[at[1:-1]], level[1:-1] = lone, np.where(lone, median, level[1:-1])
        change, steps = np.diff(level), np.diff(at)
        variance[at[0] + 1 : at[-1] + 1] = np.repeat((linked & (np.abs(change) > far)) * change**2 / steps, steps)
        return variance, outlier

    def _smoothed(self, value: np.ndarray, first: np.ndarray, time: np.ndarray) -> np.ndarray:
        """As a random walk that may jump, and is seen with noise."""
        jumps, outlier = self._jumps(value, first, time)
        seen, drift = ~np.isnan(value) & ~outlier, self.drift_std**2 * np.diff(time, prepend=0)
        tie = np.where(first, 0.0, self.noise_std**2 / np.maximum(drift + jumps, 1e-6 * self.noise_std**2))
        bands = np.array([-tie, seen + tie + np.roll(tie, -1) + 1e-12])
        known = np.where(seen, value - self.mean, 0.0)
        return self._written(self.mean + (solveh_banded(bands, known) if len(known) > 1 else known))

    def _describe(self, period: float) -> str:
        change = math.sqrt(2 * self.noise_std**2 + self.drift_std**2 * period)
        said = (f"{each:.1%}" if self.log else f"{each:.3g}" for each in (change, self.std))
        return "{} changes by about {} a scan, and differs by {} between objects".format(self.column, *said)
