"""A number that changes slowly along a track, such as a size or a brightness."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import solveh_banded
from scipy.optimize import minimize

from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import (
    Array,
    Floats,
    Indices,
    Scalar,
    Scalars,
)
from jtpmbm._base.checks.errors import InputError
from jtpmbm._model.detections import Detections
from jtpmbm._model.features.feature import Feature, Pairs, Seen, where_known
from jtpmbm._model.keys import Positive, Signed, Size, Spread, all_or_none
from jtpmbm._model.wording import per_period

_FREEDOM = 2  # of Student's t, whose tails forgive a box that was cut or merged
_LOG_PEAK = math.lgamma((_FREEDOM + 1) / 2) - math.lgamma(_FREEDOM / 2) - math.log(_FREEDOM * math.pi) / 2
_FARTHEST = 30.0
_JUMP = 5.0  # scales of a change, beyond which smoothing takes it for no noise
_MOST_LINKS = 4000
DIVISION_KEYS = ("division_change", "division_change_std", "sister_std")
_IMAGINED_DIVISIONS = 3  # that keep to the present values
_IMAGINED = 10  # false detections that look like objects
_FLOOR = 0.01  # of the noise, against the spread between objects

# The weight of changes over two links. Where nothing is missed, only they tell a noise from a drift.
_SKIPS = 0.1


def _log_student(offset: Floats, variance: Scalars) -> Floats:
    xp = namespace(offset, variance)
    return _LOG_PEAK - xp.log(variance) / 2 - (_FREEDOM + 1) / 2 * xp.log1p(offset**2 / (_FREEDOM * variance))


def _draw_student(rng: np.random.Generator, count: int) -> np.ndarray:
    """Draw from Student's t, without the farthest thousandth, whose exponential would overflow."""
    return rng.standard_t(_FREEDOM, count).clip(-_FARTHEST, _FARTHEST)


def _centre_and_spread(value: np.ndarray) -> tuple[float, float]:
    """Return the values' centre and spread, by a few steps of EM for Student's t."""
    centre = np.median(value)
    variance = value.var() + 1e-300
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


class Shares(NamedTuple):
    feature: "ContinuousFeature"
    links: Drift

    def __call__(self, mother: Indices, first: Indices, second: Indices) -> Floats:
        feature, links = self
        change, difference = feature._changes(*(links.value[detection] for detection in (mother, first, second)))
        log_ratio = _log_student(change - feature.division_change, feature.division_change_std**2)
        log_ratio += (
            _log_student(difference, feature.sister_std**2) - links.log_afresh[first] - links.log_afresh[second]
        )
        return np.where(links.known[mother] & links.known[first] & links.known[second], log_ratio, 0.0)


@dataclass(frozen=True, kw_only=True)
class ContinuousFeature(Feature, kind="continuous"):
    """A column that changes slowly along a track. All its densities are Student's t with 2 degrees of freedom.

    Attributes:
        log: take the column's logarithm, to which the other values then refer.
        mean, std: the centre and the scale for new objects; `clutter_mean` and `clutter_std` are those for clutter.
        noise_std, drift_std: a change between two detections t apart has the squared scale 2 noise^2 + drift^2 t.
        shift_std: for each axis. A change by d in the column moves the position too, by N(0, (shift_std d)^2).
        division_change, division_change_std: the centre and the scale of the change from a mother to the mean of her
            daughters. With `log`, an area that is shared out has -0.69. Without them, each daughter goes on from her.
        sister_std: the scale of the difference between the two daughters.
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
    division_change: Signed = None
    division_change_std: Positive = None
    sister_std: Positive = None

    def _check(self, where: str) -> None:
        all_or_none(self, where, DIVISION_KEYS)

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

    def _changes(self, mother: Floats, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        """The change and the difference. Sizes add up, so the mean is of the values as written."""
        mean = namespace(first).logaddexp(first, second) - math.log(2) if self.log else (first + second) / 2
        return mean - mother, first - second

    def _sharing(self, value: Float[Array, " n"], time: Float[Array, " n"]) -> Shares | None:
        return None if self.sister_std is None else Shares(self, self._links(value, time))

    def _undivided(self) -> Self:
        return replace(self, division_change=None, division_change_std=None, sister_std=None)

    def _inherited(self, rng: np.random.Generator, mother: float, daughters: list[np.ndarray]) -> list[np.ndarray]:
        one, other = _draw_student(rng, 2)
        if self.sister_std is None:
            change = np.sqrt(2 * self.noise_std**2 + self.drift_std**2) * np.array([one, other])
        else:
            sisters = np.array([0.5, -0.5]) * self.sister_std * other
            change = self.division_change + self.division_change_std * one + sisters
            change -= self._changes(np.zeros(()), *sisters)[0]
        return [values - values[0] + mother + step for values, step in zip(daughters, change, strict=False)]

    def _beside(self, rng: np.random.Generator, written: np.ndarray, afresh: np.ndarray) -> np.ndarray:
        change = 2**0.5 * self.noise_std * _draw_student(rng, len(written))
        return np.asarray(written * np.exp(change) if self.log else written + change)

    def _fitted_at_divisions(self, values: Float[Array, "3 n"], weight: Float[Array, " n"]) -> dict[str, Any]:
        """One step of EM for Student's t."""
        if self.sister_std is None:
            return {}
        known = ~np.isnan(values).any(0)
        change, difference = self._changes(*values[:, known])
        weight = weight[known]

        def pull(offset: Floats, scale: float) -> Floats:
            return weight * (_FREEDOM + 1) / (_FREEDOM + (offset / scale) ** 2)

        def spread(offset: Floats, scale: float) -> float:
            square = pull(offset, scale) @ offset**2 + _IMAGINED_DIVISIONS * scale**2
            return max(float(square / (weight.sum() + _IMAGINED_DIVISIONS)) ** 0.5, _FLOOR * self.std)

        offset = change - self.division_change
        pulls = pull(offset, self.division_change_std)
        return {
            "division_change": self.division_change + pulls @ offset / (pulls.sum() + _IMAGINED_DIVISIONS),
            "division_change_std": spread(offset, self.division_change_std),
            "sister_std": spread(difference, self.sister_std),
        }

    def _draw(self, rng: np.random.Generator, first: np.ndarray, time: np.ndarray, clutter: int) -> np.ndarray:
        scale = np.sqrt(2 * self.noise_std**2 + self.drift_std**2 * np.abs(np.diff(time, prepend=0)))
        change = np.where(first, self.std, scale) * _draw_student(rng, len(first))
        walk = np.cumsum(change)
        of_objects = self.mean + walk - (walk - change)[first][np.cumsum(first) - 1]
        return np.r_[of_objects, self.clutter_mean + self.clutter_std * _draw_student(rng, clutter)]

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
        mean, std = _centre_and_spread(seen.objects)
        usual = max(seen.links.elapsed.mean(), 1e-300)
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
        at = np.flatnonzero(~np.isnan(value))
        variance = np.zeros(len(value))
        outlier = np.zeros(len(value), bool)
        if len(at) < 2:
            return variance, outlier
        level = value[at]
        linked = np.diff(np.cumsum(first)[at]) == 0
        far = _JUMP * np.sqrt(2 * self.noise_std**2 + self.drift_std**2 * np.abs(np.diff(time[at])))
        median = np.median([level[:-2], level[1:-1], level[2:]], 0)
        lone = linked[:-1] & linked[1:] & (np.abs(level[1:-1] - median) > np.maximum(far[:-1], far[1:]))
        outlier[at[1:-1]] = lone
        level[1:-1] = np.where(lone, median, level[1:-1])
        change = np.diff(level)
        steps = np.diff(at)
        variance[at[0] + 1 : at[-1] + 1] = np.repeat((linked & (np.abs(change) > far)) * change**2 / steps, steps)
        return variance, outlier

    def _smoothed(self, value: np.ndarray, first: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Return the feature smoothed as a random walk that may jump, and is seen with noise."""
        jumps, outlier = self._jumps(value, first, time)
        seen = ~np.isnan(value) & ~outlier
        drift = self.drift_std**2 * np.diff(time, prepend=0)
        tie = np.where(first, 0.0, self.noise_std**2 / np.maximum(drift + jumps, 1e-6 * self.noise_std**2))
        bands = np.array([-tie, seen + tie + np.roll(tie, -1) + 1e-12])
        known = np.where(seen, value - self.mean, 0.0)
        return self._written(self.mean + (solveh_banded(bands, known) if len(known) > 1 else known))

    def describe(self, period: float) -> str:
        change = math.sqrt(2 * self.noise_std**2 + self.drift_std**2 * period)
        step, spread = (f"{size:.1%}" if self.log else f"{size:.3g}" for size in (change, self.std))
        return f"{self.column} changes by about {step} {per_period()}, and differs by {spread} between objects"
