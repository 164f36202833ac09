"""Choosing the form of the motion's and the sensor's noise.

These choices leave the links much as they are. So the forms first compete on paths from the present beliefs, which
needs no new rounds. Only the winner there meets the present model in evidence.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jtpmbm._base.checks.errors import log
from jtpmbm._fitting.climbing import penalty
from jtpmbm._fitting.motions import diffusing, running, settled, with_motion
from jtpmbm._fitting.noise import noise_step
from jtpmbm._fitting.paths import Paths, drawn_paths
from jtpmbm._fitting.rounds import FitState, Fitter
from jtpmbm._fitting.values import parameter_count, set_values, value_of
from jtpmbm._inference.beliefs.flow import neighbours_velocity
from jtpmbm._model.flow import Flow
from jtpmbm._model.matrices import is_kinematic
from jtpmbm._model.model import Model
from jtpmbm._model.modes import filled_modes
from jtpmbm._model.sensors.position import BIAS

_MOST_STEPS = 8  # enough to change a value a thousandfold
_HORIZON = 4  # steps, over which a rival may go on gaining as much as the next one promises


class _Tuned(NamedTuple):
    model: Model
    evidence: float  # the paths' log likelihood, less the penalty for the model's parameters


def _tuned(fitter: Fitter, model: Model, paths: Paths, aim: float = -np.inf) -> _Tuned:
    """Fit the model's noises to the paths, but stop early if the evidence `aim` is out of reach."""
    best = _Tuned(model, -np.inf)
    cost = penalty(parameter_count(model), paths.size)
    for _ in range(_MOST_STEPS):
        following, log_likelihood, gain = noise_step(model, paths, fitter.given, fitter.scale)
        best = max(best, _Tuned(model, log_likelihood - cost), key=lambda tuned: tuned.evidence)
        model = following
        if gain < 1 or best.evidence + _HORIZON * gain < aim:
            break
    return best


def _single_motions(fitter: Fitter, model: Model, paths: Paths) -> Iterator[Model]:
    """Offer other single motions.

    For one constant velocity, that without wander and a random walk. For any random walks, one constant velocity.
    """
    given = fitter.given
    scale = fitter.scale
    position = paths.layout.position
    runs = "velocity" in model.motion.quantities
    if (model.mode and runs) or not given.motion_is_open:
        return
    if runs:
        yield set_values(model, {"motion.wander_std": None})
        step = np.sqrt(np.mean(np.square(position[paths.end] - position[paths.start]))) + scale.bend / 20
        if given.allows("random_walk"):
            yield settled(with_motion(model, [diffusing(step, step, scale.period)]))
    elif given.allows("constant_velocity"):
        # The walks' own steps are those of the objects, without the sensor's errors.
        variances = [np.mean(np.square(mode.noise_std)) for mode in filled_modes(model)]
        step = np.sqrt(np.take(variances, paths.mode if model.mode else 0).mean() * scale.period)
        yield settled(with_motion(model, [running(step / 2, step, scale.period)]))


def _lasting_errors(fitter: Fitter, model: Model, paths: Paths) -> Iterator[Model]:
    """Offer lasting errors of the sensor. Under a random walk, they could not be told from the motion."""
    given = fitter.given
    typical = model.sensor.typical(fitter.scale)
    runs = given.motion_is_open and "velocity" in model.motion.quantities
    if not (runs and BIAS[0] in model.sensor._keys() and given.open("sensor", *typical)):
        return
    lasting: dict[str, Any] = {f"sensor.{name}": typical[name] for name in BIAS}
    # So far a wandering position may have stood in for them.
    if not model.mode and (wander := value_of(model, "motion.wander_std")) is not None:
        lasting |= {"motion.wander_std": None, "sensor.bias_std": wander * typical["bias_duration"] ** 0.5}
    yield set_values(model, lasting)


def _separate_axes(fitter: Fitter, model: Model, paths: Paths) -> Iterator[Model]:
    parts = {"motion": model.motion.per_axis_keys, "sensor": model.sensor.per_axis_keys}
    parts |= {f"mode[{i}]": (*parts["motion"], "velocity_std") for i in range(len(model.mode))}
    keys = (f"{part}.{name}" for part, names in parts.items() for name in names)
    stds = {key: value for key in keys if fitter.given.free(key) and (value := value_of(model, key)) is not None}
    if model.dimensions > 1 and stds and not fitter.given.model:
        yield set_values(model, {key: std * np.ones(model.dimensions) for key, std in stds.items()})


def _flows(fitter: Fitter, model: Model, paths: Paths) -> Iterator[Model]:
    """Offer a flow. It starts from the share with which the neighbours' velocity best predicts the steps."""
    layout = paths.layout
    assert layout.flow is not None
    step = layout.position[paths.end] - layout.position[paths.start]
    carried = layout.flow[paths.start] * (layout.time_of(paths.end) - layout.time_of(paths.start))[:, None]
    if (share := (step * carried).sum() / (np.square(carried).sum() + 1e-300)) > 0:
        yield replace(model, flow=Flow(share=min(share, 1.0), velocity_std=np.sqrt(np.mean(layout.flow**2))))


def _with_best(fitter: Fitter, state: FitState, *forms: Callable[[Fitter, Model, Paths], Iterator[Model]]) -> FitState:
    paths = drawn_paths(state.web)
    if not paths.widths:
        return state
    if _flows in forms:
        paths = paths._replace(layout=paths.layout._replace(flow=neighbours_velocity(state.web)))
    best = present = _tuned(fitter, state.model, paths)
    for rivals in forms:
        for rival in rivals(fitter, best.model, paths):
            tuned_rival = _tuned(fitter, rival, paths, best.evidence)
            log.debug("%s: %.1f against %.1f", rivals.__name__, tuned_rival.evidence, best.evidence)
            best = max(best, tuned_rival, key=lambda tuned: tuned.evidence)
    return state if best is present else fitter.better(state, fitter.reformed(state, best.model), "other noises")


def with_separate_axes(fitter: Fitter, state: FitState) -> FitState:
    """Return the state with a value of every noise for each axis, if that pays."""
    return _with_best(fitter, state, _separate_axes)


def with_best_noises(fitter: Fitter, state: FitState) -> FitState:
    """Return the state with the kind of its single motion, and the sensor's kind of error, that pay best."""
    return _with_best(fitter, state, _single_motions, _lasting_errors)


def with_shared_motion(fitter: Fitter, state: FitState) -> FitState:
    """Return the state with a flow, if that pays. It is tried for cells."""
    given = fitter.given
    model = state.model
    wanted = given.divide and given.motion_is_open and model.flow is None and is_kinematic(model)
    return _with_best(fitter, state, _flows) if wanted else state


def without_idle_wander(fitter: Fitter, model: Model, states: Sequence[FitState]) -> Model:
    """Return the model without a wandering position, unless that pays on the paths of these samples."""
    if model.mode or not fitter.given.motion_is_open or value_of(model, "motion.wander_std") is None:
        return model
    plain = set_values(model, {"motion.wander_std": None})
    drawn = [drawn_paths(state.web) for state in states]
    without, present = ([_tuned(fitter, form, paths) for paths in drawn] for form in (plain, model))
    gain = sum(tuned.evidence for tuned in without) - sum(tuned.evidence for tuned in present)
    return without[0].model if gain > 0 else model
