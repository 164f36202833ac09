"""One step of Fisher scoring on some of a model's values.

Derivatives come from differences, so a part written in plain NumPy is fitted like any other, and nothing is compiled.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logit

from jtpmbm._fitting.unconstrained import coordinates
from jtpmbm._fitting.values import set_values, value_of
from jtpmbm._model.model import Model

_NUDGE = 1e-5  # of a coordinate, for a difference quotient
_LONGEST_STEP = 1.0  # in a coordinate, beyond which the curvature at the start says little
_SLACK = 0.02  # by which a step may pass a bound, and is then cut


class Likelihoods(NamedTuple):
    """A log likelihood under several models that differ very little."""

    value: Float[np.ndarray, " model"]
    # The inner products of their derivatives are the Fisher information.
    statistics: Float[np.ndarray, "model statistic"]


class Climbed(NamedTuple):
    model: Model
    log_likelihood: float  # before the step
    gain: float  # that the step should bring, by the slope and the curvature


class Prior(NamedTuple):
    """A normal prior on a value's logarithm or logit, with bounds. Without a centre it only steadies the steps."""

    centre: float | None
    spread: float
    low: float = -np.inf
    high: float = np.inf


def size_prior(typical: float | None, spread: float, least: float = 0.0) -> Prior:
    return Prior(np.log(abs(typical)) if typical else None, spread, np.log(least) if least else -np.inf)


def probability_prior(typical: float, low: float, high: float) -> Prior:
    """Return a prior that is worth about one observation."""
    return Prior(logit(typical), 2.0, logit(low), logit(high))


def penalty(parameters: int, observations: float) -> float:
    """Return what so many parameters cost in log evidence, by Schwarz's approximation."""
    return parameters * float(np.log(max(observations, 8.0))) / 2


def _step(slope: np.ndarray, curvature: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Newton's step, in which each coordinate is damped until it about keeps to its bounds."""
    damping = np.zeros(len(slope))
    low = np.clip(low, -_LONGEST_STEP, 0)
    high = np.clip(high, 0, _LONGEST_STEP)
    while True:
        step = np.linalg.solve(curvature + np.diag(damping), slope)
        if not (far := np.abs(step - np.clip(step, low, high)) > _SLACK).any():
            return step
        damping += far * (damping + np.diag(curvature) / 20)


def climbed(model: Model, priors: Mapping[str, Prior], likelihood: Callable[[Sequence[Model]], Likelihoods]) -> Climbed:
    """Return the model after one step on the keys of `priors`."""
    values = {key: np.asarray(value, float) for key in priors if (value := value_of(model, key)) is not None}
    maps = {key: mapping for key, value in values.items() if (mapping := coordinates(key, value, sized=True))}
    entries = [(key, i) for key, mapping in maps.items() for i in range(mapping.start.size)]

    def moved(keys: Sequence[str], free: np.ndarray) -> Model:
        parts = np.split(free, np.cumsum([mapping.start.size for mapping in maps.values()]))
        shaped: dict[str, Any] = {
            key: part.reshape(maps[key].start.shape) for key, part in zip(maps, parts, strict=False)
        }
        return set_values(model, {key: np.asarray(maps[key].back(shaped[key]))[()] for key in keys})

    start = np.array([maps[key].start.flat[i] for key, i in entries])
    nudged = (moved([key], start + nudge) for (key, _), nudge in zip(entries, _NUDGE * np.eye(len(start)), strict=True))
    value, statistics = likelihood([model, *nudged])
    if not entries:
        return Climbed(model, float(value[0]), 0.0)
    centre, spread, low, high = np.array([priors[key] for key, _ in entries], float).T
    slope = (value[1:] - value[0]) / _NUDGE - np.nan_to_num(start - centre) / spread**2
    changes = (statistics[1:] - statistics[0]) / _NUDGE
    held = ((start <= low + _NUDGE) & (slope < 0)) | ((start >= high - _NUDGE) & (slope > 0))
    changes[held] = 0
    slope[held] = 0
    curvature = changes @ changes.T + np.diag(spread**-2.0)
    step = np.clip(_step(slope, curvature, low - start, high - start), low - start, high - start)
    gain = step @ (slope - curvature @ step / 2)
    return Climbed(moved(list(maps), start + step), float(value[0]), float(gain))
