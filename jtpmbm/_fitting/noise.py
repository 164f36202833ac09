"""The M-step for motion and sensor noise: the Kalman likelihood of the drawn tracks, maximised directly."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, product

import numpy as np

from jtpmbm._estimates.smoothing import Entries, filter_tracks
from jtpmbm._fitting.counts import set_values, with_components
from jtpmbm._fitting.expectation import CHAINS, Draw
from jtpmbm._fitting.given import Given
from jtpmbm._fitting.guess import Scale
from jtpmbm._fitting.search import maximise, price_of
from jtpmbm._gaussian.arrays import Array
from jtpmbm._gaussian.messages import pack, predict, unpack, update
from jtpmbm._hypotheses.births import birth_prior
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.steps import model_steps
from jtpmbm._model.model import POPULATIONS, ConstantVelocity, Model, PositionSensor, RandomWalk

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


def _typical(model: Model, scale: Scale) -> dict[tuple[str, str], float]:
    """A covariance matrix has no typical value: it is fitted by one factor."""
    return scale.typical_noise(isinstance(model.motion, RandomWalk))


def _free(model: Model, given: Given) -> dict[tuple[str, str], Array]:
    keys = product(("motion", "sensor"), ("noise_std", "wander_std", "bias_std", "bias_duration", "noise_covariance"))
    values = {(section, name): getattr(getattr(model, section), name, None) for section, name in keys}
    return {key: value for key, value in values.items() if value is not None and given.free(".".join(key))}


def _with(model: Model, values: Mapping[tuple[str, str], Array]) -> Model:
    return set_values(model, [".".join(key) for key in values], list(values.values()))


def _best(
    model: Model, draws: Sequence[Draw], given: Given, scale: Scale, size: float, steps: int
) -> tuple[Model, float]:
    """The search runs over the logarithms of each value's ratio to the typical one."""
    now, typical = _free(model, given), _typical(model, scale)
    ratios = [np.ravel(value / typical[key] if key in typical else 1.0) for key, value in now.items()]

    def changed(offset: np.ndarray) -> Model:
        parts = zip(now.items(), np.split(np.exp(offset), np.cumsum(list(map(len, ratios)), dtype=int)), strict=False)
        values = {
            key: (own * typical[key]).reshape(np.shape(value)) if key in typical else value * own**2
            for (key, value), own in parts
        }
        return _with(model, values)

    def objective(offset: np.ndarray) -> float:
        return sum(_log_likelihood(changed(offset), draw) for draw in draws) - offset @ offset / (2 * _PRIOR_SPREAD**2)

    # Exact repeats would draw the noise toward zero, and cut every track that moves.
    floor = max(_FLOOR, scale.repeats)
    start, reach = np.log(np.maximum(np.concatenate([[], *ratios]), floor)), _LONGEST_STEP * steps / 2
    offset, value = maximise(objective, start, np.maximum(start - reach, np.log(floor)), start + reach, size, steps)
    return changed(offset), value


def _reshaped(model: Model, given: Given, axes: int | None) -> Model:
    """With a noise for each of so many axes, or with one for all."""
    stds = {key: value for key, value in _free(model, given).items() if key[1].endswith("_std")}
    return _with(model, {key: std * np.ones(axes) if axes else np.mean(std**2) ** 0.5 for key, std in stds.items()})


def _as_random_walk(model: Model, scale: Scale) -> Model:
    births = [replace(birth, velocity=None, velocity_std=None) for birth in model.components]
    motion = RandomWalk(scale.step / scale.period**0.5, model.motion.survival_probability)
    return replace(with_components(model, births), motion=motion)


def _forms(model: Model, given: Given, scale: Scale, price: float) -> list[tuple[Model, float]]:
    """The rival explanations of how a track bends, and what each must gain."""
    if not (isinstance(model.motion, ConstantVelocity) and given.open("motion", "noise_std", "wander_std")):
        return [(model, 0.0)]
    options = [[("motion", "wander_std")]]
    if given.open("sensor", "noise_std", "bias_std", "bias_duration") and isinstance(model.sensor, PositionSensor):
        options.append([("sensor", "bias_std"), ("sensor", "bias_duration")])
    plain, starts = _with(model, dict.fromkeys(chain(*options))), _typical(model, scale) | _free(model, given)
    forms = [(plain, 0.0), *((_with(plain, {key: starts[key] for key in keys}), price) for keys in options)]
    tables = [table for name in POPULATIONS for table in given.values[name]]
    spoken = any(name.startswith(("velocity", "mean", "covariance")) for table in tables for name in table)
    if given.open("motion", "kind") and not spoken:
        forms.append((_as_random_walk(plain, scale), -price))
    return forms


def fit_noise(model: Model, draws: Sequence[Draw], given: Given, scale: Scale, choosing: bool) -> Model:
    """When `choosing`, a wandering position, a lasting bias, a random walk and a noise for each axis are tried too."""
    size = sum((draw.entries.detection != NONE).sum() for draw in draws) / CHAINS
    best = partial(_best, draws=draws, given=given, scale=scale, size=size, steps=6 if choosing else 2)
    if not size:
        return model
    if not choosing or given.model:
        return best(model)[0]
    forms = _forms(_reshaped(model, given, None), given, scale, price_of(1, size) / 2)
    tried = [(*best(form), price) for form, price in forms]
    model, value, _ = max(tried, key=lambda entry: entry[1] - entry[2])
    if model.dimensions > 1:
        apart, apart_value = best(_reshaped(model, given, model.dimensions))
        model = apart if apart_value - value > price_of(2 * model.dimensions - 2, size) else model
    return model
