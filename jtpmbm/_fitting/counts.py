"""The M-step for all that can be counted: detection, occlusion and survival probabilities, and the rates."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from jtpmbm._arrays.types import (
    Array,
)
from jtpmbm._fitting.expectation import CHAINS, Draw
from jtpmbm._fitting.given import Given
from jtpmbm._fitting.guess import FIRST_OCCLUSION
from jtpmbm._fitting.search import maximise, price_of
from jtpmbm._fitting.values import component_keys, set_values, value_of, with_components
from jtpmbm._hypotheses.births import BirthHypotheses
from jtpmbm._hypotheses.layout import NONE, Layout
from jtpmbm._hypotheses.timing import model_timing
from jtpmbm._model.matrices import birth_mixture
from jtpmbm._model.model import Model

_Ranges = dict[str, tuple[float, float, float, float]]
"""Each probability's range, and its prior as imagined counts for and against."""

_PROBABILITIES = {
    "sensor.detection_probability": (0.1, 0.999, 2.0, 0.5),
    "motion.survival_probability": (0.5, 0.9999, 4.0, 0.5),
    "sensor.occlusion_probability": (1e-4, 0.3, 0.2, 2.0),
    "sensor.reappearance_probability": (0.03, 0.5, 0.5, 2.0),
}
_OF_GHOSTS = {"clutter.ghost_survival_probability": (0.1, 0.9, 1.0, 1.0)}
_PRIOR_COUNT = 0.3
_MOST_GAIN_OF_A_GAP = 6.0  # about what an end and a birth cost in its place


def _probabilities(model: Model) -> _Ranges:
    """Those that the model uses."""
    if model.reports is not None:
        return {key: own for key, own in _PROBABILITIES.items() if not key.startswith("sensor")}
    usual = _PROBABILITIES["sensor.detection_probability"]
    return _PROBABILITIES | {f"source[{i}].detection_probability": usual for i in range(len(model.source))}


def _distinct(layout: Layout, *detections: Array, also: Sequence[Array] = ()) -> tuple[np.ndarray, np.ndarray]:
    """One place for each kind of case that the timing can tell apart, and how many there are of it."""
    zone = 0 * layout.scan if layout.coverage is None else layout.coverage.zone
    keys = detections if layout.own_times else [own[each] for each in detections for own in (layout.scan, zone)]
    # `np.unique` along an axis takes several times as long.
    order = np.lexsort(table := np.array([*keys, *also]))
    first = np.flatnonzero(np.diff(table[:, order], prepend=NONE - 1).any(0))
    return order[first], np.diff(first, append=len(order))


class _Cases(NamedTuple):
    """Of a draw's objects. The last entry of each says how often it occurs."""

    links: tuple[Array, Array, Array]
    ends: tuple[Array, Array]
    births: tuple[BirthHypotheses, Array]

    @classmethod
    def of(cls, draw: Draw) -> "_Cases":
        layout, birth, (start, end) = draw.scene.layout, draw.lives.birth, draw.object_links
        last = np.nonzero((draw.lives.block != NONE) & (np.array(draw.codes) == NONE))[1]
        (link, links), (ending, ends) = _distinct(layout, start, end), _distinct(layout, last)
        born, births = _distinct(layout, birth.detection, also=(birth.component, birth.scan))
        return cls((start[link], end[link], links), (last[ending], ends), (birth.at(born), births))


class _Counts:
    """The part of the log likelihood that does not depend on positions. Ends are summed over, not drawn.

    Ghosts count for their own survival and rates alone, so that the sensor's values are those for objects.
    """

    def __init__(self, model: Model, draws: Sequence[Draw], given: Given) -> None:
        self.draws, self.given, self.cases = draws, given, list(map(_Cases.of, draws))
        self.free = np.array([given.free(f"{key}.weight") for key in component_keys(model)])
        self.births: Any = (
            sum(np.bincount(draw.lives.birth.component, minlength=len(self.free)) for draw in draws) / CHAINS
        )
        self.ghosts = [draw.spans[draw.spans[:, 2] == 1, :2].T for draw in draws]
        weight = birth_mixture(model).weight * birth_mixture(model).ghost
        self.births += sum(len(last) for _, last in self.ghosts) / CHAINS * weight / max(weight.sum(), 1e-300)
        self.size = sum(int(own.links[2].sum()) for own in self.cases) / CHAINS

    def weights(self, model: Model, exposure: Array) -> np.ndarray:
        """Of the births, with the free ones at their best."""
        return np.where(self.free, (self.births + _PRIOR_COUNT) / exposure, birth_mixture(model).weight)

    def of_objects(self, model: Model) -> float:
        total, exposure = 0.0, np.zeros(len(self.free))
        for draw, ((start, end, links), (last, ends), (birth, births)) in zip(self.draws, self.cases, strict=True):
            timing = model_timing(draw.scene.layout, model)
            total += np.sum(timing.log_link(start, end) * links) + np.sum(timing.log_end(last) * ends)
            total += np.sum(timing.log_first_wait(model, birth.component, birth.scan, birth.detection) * births)
            exposure = exposure + timing.exposures(model)
        weight = self.weights(model, exposure)
        each = self.births * np.log(np.maximum(weight, 1e-300)) - weight * exposure
        return float(total / CHAINS + each[~np.array(birth_mixture(model).ghost)].sum())

    def of_ghosts(self, model: Model) -> float:
        """Of how long each lasts from its first detection on."""
        total = 0.0
        for draw, (born, gone) in zip(self.draws, self.ghosts, strict=True):
            timing, scan = model_timing(draw.scene.layout, model), draw.scene.scan
            log_lasting = timing.log_alive(scan[born], scan[gone]) + timing.log_end(gone)
            total += np.sum(log_lasting + timing.log_ghostly(gone >= 0, born, gone))
        return total / CHAINS

    def overstated(self, model: Model, plain: Model) -> float:
        """How much of the model's gain comes from gaps so long that the plain one would end the track instead."""
        excess = 0.0
        for draw, ((start, end, links), *_) in zip(self.draws, self.cases, strict=True):
            ours, theirs = (model_timing(draw.scene.layout, each).log_link(start, end) for each in (model, plain))
            excess += np.maximum(ours - theirs - _MOST_GAIN_OF_A_GAP, 0) @ links
        return excess / CHAINS

    def best(self, model: Model, ranges: _Ranges, weigh: Callable[[Model], float], steps: int) -> Model:
        now = {key: value_of(model, key) for key in ranges}
        if not (keys := [key for key, value in now.items() if value is not None and self.given.free(key)]):
            return model
        low, high, ayes, noes = np.array([ranges[key] for key in keys]).T

        def objective(odds: np.ndarray) -> float:
            prior = ayes @ np.log(expit(odds)) + noes @ np.log(expit(-odds))
            return weigh(set_values(model, dict(zip(keys, expit(odds), strict=True)))) + prior

        start = logit(np.clip([now[key] for key in keys], low, high))
        odds, _ = maximise(objective, start, logit(low), logit(high), self.size / 30, steps)
        return set_values(model, dict(zip(keys, expit(odds), strict=True)))


def fit_counts(model: Model, draws: Sequence[Draw], given: Given, choosing: bool, final: bool) -> Model:
    """When `choosing`, occlusion that does not pay starts afresh, and at the `final` choice it is dropped.

    No gap can be bridged until the motion is learned, so an early verdict against it means little.
    """
    counts = _Counts(model, draws, given)
    model = counts.best(model, _probabilities(model), counts.of_objects, 15 if choosing else 5)
    names = list(FIRST_OCCLUSION)
    if choosing and model.sensor.occlusion_probability is not None and given.open("sensor", *names):
        plain = set_values(model, {f"sensor.{name}": None for name in names})
        plain = counts.best(plain, _probabilities(plain), counts.of_objects, 15)
        gain = counts.of_objects(model) - counts.of_objects(plain) - counts.overstated(model, plain)
        if gain < price_of(2, counts.size):
            model = plain if final else replace(model, sensor=replace(model.sensor, **FIRST_OCCLUSION))
    model = counts.best(model, _OF_GHOSTS, counts.of_ghosts, 5)
    exposure = np.sum([model_timing(draw.scene.layout, model).exposures(model) for draw in draws], 0)
    weights = zip(model.components, counts.weights(model, exposure), strict=True)
    return with_components(model, [replace(birth, weight=weight) for birth, weight in weights])
