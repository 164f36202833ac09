"""The M-step for motion and sensor noise: the Kalman likelihood of the drawn tracks, maximised directly."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jtpmbm._estimates.smoothing import Entries, filter_tracks
from jtpmbm._fitting.counts import with_components
from jtpmbm._fitting.expectation import CHAINS, Draw
from jtpmbm._fitting.given import Given
from jtpmbm._fitting.guess import Scale
from jtpmbm._fitting.search import maximise, price_of
from jtpmbm._gaussian.messages import pack, predict, unpack, update
from jtpmbm._hypotheses.births import birth_prior
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.steps import model_steps
from jtpmbm._model.model import POPULATIONS, ConstantVelocity, Model, RandomWalk

_PRIOR_SPREAD = 1.5  # of the logarithm of a standard deviation, about its value in the first model
_FLOOR = 0.02  # of that value
_LONGEST_STEP = 1.0


def _log_likelihood(model: Model, draw: Draw) -> float:
    steps, entries = model_steps(draw.scene.layout, model), draw.entries
    prior, log_factor = birth_prior(steps, model, draw.lives.ways)
    state = np.zeros((len(entries.scan), *(born := pack(prior)).shape[1:]))
    state[entries.restart] = born
    filtered = filter_tracks(steps, Entries(*entries[:3], state))
    at = np.flatnonzero(entries.detection != NONE)
    before = np.where(entries.restart[at], at, at - 1)
    known = np.where(entries.restart[at, None, None], state[at], filtered[before])
    predicted = predict(unpack(known), steps.transition(entries.scan[before], entries.scan[at]))
    return (
        update(predicted, steps.sensor, steps.measured(entries.detection[at]))[1].sum() + np.sum(log_factor)
    ) / CHAINS


def _typical(model: Model, section: str, scale: Scale) -> float:
    if section == "sensor":
        return scale.bend / 2.5
    return scale.bend / 2 / scale.period ** (0.5 if isinstance(model.motion, RandomWalk) else 1.5)


def _best(
    model: Model, draws: Sequence[Draw], given: Given, scale: Scale, size: float, steps: int
) -> tuple[Model, float]:
    """Standard deviations are fitted one by one, and a covariance matrix by one factor."""
    parts = {section: getattr(model, section) for section in ("motion", "sensor")}
    names = {
        section: "noise_std" if hasattr(part, "noise_std") else "noise_covariance" for section, part in parts.items()
    }
    now = {section: getattr(parts[section], name) for section, name in names.items() if given.free(f"{section}.{name}")}
    # How far each value is from the typical one, in logarithms. A matrix has none.
    offsets = [
        np.log(np.maximum(np.ravel(value) / _typical(model, section, scale), _FLOOR))
        if names[section] == "noise_std"
        else np.zeros(1)
        for section, value in now.items()
    ]

    def changed(offset: np.ndarray) -> Model:
        new = {}
        for (section, value), own in zip(
            now.items(), np.split(np.exp(offset), np.cumsum([len(each) for each in offsets])), strict=False
        ):
            scaled = (
                (own * _typical(model, section, scale)).reshape(np.shape(value))
                if names[section] == "noise_std"
                else value * own**2
            )
            new[section] = replace(parts[section], **{names[section]: scaled})
        return replace(model, **new)

    def objective(offset: np.ndarray) -> float:
        return sum(_log_likelihood(changed(offset), draw) for draw in draws) - offset @ offset / (2 * _PRIOR_SPREAD**2)

    start = np.concatenate([np.zeros(0), *offsets])
    reach = _LONGEST_STEP * steps / 2
    offset, value = maximise(objective, start, np.maximum(start - reach, np.log(_FLOOR)), start + reach, size, steps)
    return changed(offset), value


def _reshaped(model: Model, given: Given, axes: int | None) -> Model:
    """With a noise for each of so many axes, or with one for all."""
    for section in ("motion", "sensor"):
        if hasattr(part := getattr(model, section), "noise_std"):
            value = part.noise_std * np.ones(axes) if axes else np.sqrt(np.mean(np.square(part.noise_std)))
            model = replace(model, **{section: given.set(part, section, noise_std=value)})
    return model


def _as_random_walk(model: Model, scale: Scale) -> Model:
    births = [replace(birth, velocity=None, velocity_std=None) for birth in model.components]
    noise = scale.step / scale.period**0.5 + 0 * model.motion.noise_std  # type: ignore[union-attr]
    return replace(with_components(model, births), motion=RandomWalk(noise, model.motion.survival_probability))


def fit_noise(model: Model, draws: Sequence[Draw], given: Given, scale: Scale, choosing: bool) -> Model:
    """When `choosing`, a random walk and a noise for each axis are tried too."""
    size, steps = sum((draw.entries.detection != NONE).sum() for draw in draws) / CHAINS, 6 if choosing else 2
    if not size:
        return model
    if not choosing or given.model:
        return _best(model, draws, given, scale, size, steps)[0]
    model, value = (
        _best(model, draws, given, scale, size, steps)
        if np.ndim(getattr(model.sensor, "noise_std", 0)) == 0
        else _best(_reshaped(model, given, None), draws, given, scale, size, steps)
    )
    spoken = any(
        name.startswith(("velocity", "mean", "covariance"))
        for key in POPULATIONS
        for table in given.values[key]
        for name in table
    )
    if isinstance(model.motion, ConstantVelocity) and given.open("motion", "kind", "noise_std") and not spoken:
        walk, walk_value = _best(_as_random_walk(model, scale), draws, given, scale, size, steps)
        if walk_value > value - price_of(1, size) / 2:
            model, value = walk, walk_value
    if model.dimensions > 1:
        apart, apart_value = _best(_reshaped(model, given, model.dimensions), draws, given, scale, size, steps)
        model = apart if apart_value - value > price_of(2 * model.dimensions - 2, size) else model
    return model
