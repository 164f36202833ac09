"""The M-step for all that can be counted: detection, occlusion and survival probabilities, and the rates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit, logit

from jtpmbm._arrays.types import (
    Array,
    Scalars,
)
from jtpmbm._fitting.expectation import CHAINS, Draw
from jtpmbm._fitting.given import Given
from jtpmbm._fitting.guess import FIRST_OCCLUSION
from jtpmbm._fitting.search import maximise, price_of
from jtpmbm._fitting.values import component_keys, set_values, value_of, with_components
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.timing import model_timing
from jtpmbm._model.matrices import birth_mixture
from jtpmbm._model.model import Model

# Each probability's range, and its prior as imagined counts for and against.
_PROBABILITIES = {
    "sensor.detection_probability": (0.1, 0.999, 2.0, 0.5),
    "motion.survival_probability": (0.5, 0.9999, 4.0, 0.5),
    "clutter.ghost_survival_probability": (0.1, 0.9, 1.0, 1.0),
    "sensor.occlusion_probability": (1e-4, 0.3, 0.2, 2.0),
    "sensor.reappearance_probability": (0.03, 0.5, 0.5, 2.0),
}
_PRIOR_COUNT = 0.3
_MOST_GAIN_OF_A_GAP = 6.0  # about what an end and a birth cost in its place


def _probabilities(model: Model) -> dict[str, tuple[float, float, float, float]]:
    """Those that the model uses."""
    if model.reports is not None:
        return {key: own for key, own in _PROBABILITIES.items() if not key.startswith("sensor")}
    usual = _PROBABILITIES["sensor.detection_probability"]
    return _PROBABILITIES | {f"source[{i}].detection_probability": usual for i in range(len(model.source))}


class _Counts:
    """The part of the log likelihood that does not depend on positions. Ends are summed over, not drawn."""

    def __init__(self, model: Model, draws: Sequence[Draw], given: Given) -> None:
        self.draws, self.given, self.spans = draws, given, []
        self.free = np.array([given.free(f"{key}.weight") for key in component_keys(model)])
        self.births: Any = (
            sum(np.bincount(draw.lives.birth.component, minlength=len(self.free)) for draw in draws) / CHAINS
        )
        self.ghosts = [draw.spans[draw.spans[:, 2] == 1, :2].T for draw in draws]
        weight = birth_mixture(model).weight * birth_mixture(model).ghost
        self.births += sum(len(last) for _, last in self.ghosts) / CHAINS * weight / max(weight.sum(), 1e-300)
        for draw in draws:
            last = np.nonzero((draw.lives.block != NONE) & (np.array(draw.codes) == NONE))[1]
            self.spans.append((*draw.object_links, last))
        self.size = sum(len(span[0]) for span in self.spans) / CHAINS

    def weigh(self, model: Model) -> tuple[float, np.ndarray]:
        """With the free birth weights at their best, which are returned too."""
        terms: list[Scalars] = []
        exposure: Array = np.zeros(len(self.free))
        for draw, (start, end, last), (born, gone) in zip(self.draws, self.spans, self.ghosts, strict=True):
            timing, scan, birth = model_timing(draw.scene.layout, model), draw.scene.scan, draw.lives.birth
            # Ghosts count for their own survival alone, so that the sensor's values are those for objects.
            log_ghosts = timing.log_alive(scan[born], scan[gone]) + timing.log_end(gone)
            terms += [log_ghosts + timing.log_ghostly(gone >= 0, born, gone)]
            terms += [timing.log_link(start, end), timing.log_end(last)]
            terms += [timing.log_first_wait(model, birth.component, birth.scan, birth.detection)]
            exposure = exposure + timing.exposures(model)
        weight = np.where(self.free, (self.births + _PRIOR_COUNT) / exposure, birth_mixture(model).weight)
        return float(
            sum(map(np.sum, terms)) / CHAINS + self.births @ np.log(np.maximum(weight, 1e-300)) - weight @ exposure
        ), weight

    def overstated(self, model: Model, plain: Model) -> float:
        """How much of the model's gain comes from gaps so long that the plain one would end the track instead."""
        excess = 0.0
        for draw, (start, end, _) in zip(self.draws, self.spans, strict=True):
            ours, theirs = (model_timing(draw.scene.layout, each).log_link(start, end) for each in (model, plain))
            excess += np.maximum(ours - theirs - _MOST_GAIN_OF_A_GAP, 0).sum()
        return excess / CHAINS

    def best(self, model: Model, steps: int) -> tuple[Model, float]:
        ranges = _probabilities(model)
        now = {key: value_of(model, key) for key in ranges}
        keys = [key for key, value in now.items() if value is not None and self.given.free(key)]
        low, high, ayes, noes = np.array([ranges[key] for key in keys]).reshape(-1, 4).T

        def objective(odds: np.ndarray) -> float:
            prior = ayes @ np.log(expit(odds)) + noes @ np.log(expit(-odds))
            return self.weigh(set_values(model, dict(zip(keys, expit(odds), strict=True))))[0] + prior

        start = logit(np.clip([now[key] for key in keys], low, high))
        odds, _ = maximise(objective, start, logit(low), logit(high), self.size / 30, steps)
        model = set_values(model, dict(zip(keys, expit(odds), strict=True)))
        return model, self.weigh(model)[0]


def fit_counts(model: Model, draws: Sequence[Draw], given: Given, choosing: bool, final: bool) -> Model:
    """When `choosing`, occlusion that does not pay starts afresh, and at the `final` choice it is dropped.

    No gap can be bridged until the motion is learned, so an early verdict against it means little.
    """
    counts = _Counts(model, draws, given)
    model, value = counts.best(model, 15 if choosing else 5)
    names = list(FIRST_OCCLUSION)
    if choosing and model.sensor.occlusion_probability is not None and given.open("sensor", *names):
        plain, plain_value = counts.best(set_values(model, {f"sensor.{name}": None for name in names}), 15)
        if value - plain_value - counts.overstated(model, plain) < price_of(2, counts.size):
            model = plain if final else replace(model, sensor=replace(model.sensor, **FIRST_OCCLUSION))
    weights = zip(model.components, counts.weigh(model)[1], strict=True)
    return with_components(model, [replace(birth, weight=weight) for birth, weight in weights])
