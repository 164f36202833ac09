"""The fit on the general path. The form of the model stays as it is given, and rounds of EM learn its values."""

from collections.abc import Callable, Sequence

import numpy as np

from jtpmbm._beliefs.growing import COARSE, Web, believe
from jtpmbm._estimates.believed import believed_hypothesis
from jtpmbm._estimates.filtered import Tracks, one_pass
from jtpmbm._estimates.gaussian_sum import smoothed_moments
from jtpmbm._estimates.trajectories import Smoother
from jtpmbm._fitting.births import improve_births
from jtpmbm._fitting.climbing import Likelihoods, climbed, size_prior
from jtpmbm._fitting.clutter import improve_clutter
from jtpmbm._fitting.features import improve_features
from jtpmbm._fitting.given import Given
from jtpmbm._fitting.guess import first_model
from jtpmbm._fitting.noise import noise_priors
from jtpmbm._fitting.region import Space, in_use
from jtpmbm._fitting.scale import typical_speed
from jtpmbm._fitting.stretches import end_to_end
from jtpmbm._fitting.timing import events_of, improve_timing
from jtpmbm._fitting.values import component_keys, value_of
from jtpmbm._hypotheses.filtered_scene import birth_moments_of, filtered_scene
from jtpmbm._hypotheses.steps import model_steps
from jtpmbm._model.detections import Detections
from jtpmbm._model.model import Model
from jtpmbm._model.part import Scale
from jtpmbm._model.sensors.nonlinear import NonlinearSensor

ROUNDS = 8
_NOISE_STEPS, _TIMING_STEPS = 3, 2  # in a round, since the beliefs cost far more
_STEP, _BEND = 3e-3, 3e-4  # of an object in a period, as shares of the region, where no position shows them


def _start(parts: Sequence[Detections], given: Given) -> tuple[Model, Scale]:
    if issubclass(given.sensor, NonlinearSensor):
        said = given.values["clutter"].get("region")
        region = (
            given.sensor._reach(given.values["sensor"], end_to_end(parts)) if said is None else np.array(said, float)
        )
        width = float(np.diff(region).mean())
        scale = Scale(step=_STEP * width, bend=_BEND * width, share=0.6, period=parts[0].period)
        space = Space(region)
    else:
        space = in_use(parts)
        scale = space.scale_of(parts)
    return given.model or first_model(parts, given, space, scale), scale


def _with_better_noises(model: Model, web: Web, given: Given, scale: Scale, rng: np.random.Generator) -> Model:
    """Return the model with its noises improved, on tracks that are drawn from the beliefs."""
    smoother, layout = Smoother(web.scene, model, compiled=False), web.scene.layout
    lives = smoother.typical_lives(smoother.bernoullis(believed_hypothesis(web, web.scene, rng), 0.5))
    entries, steps = smoother.entries(lives), web.scene.steps
    if not len(entries.scan):
        return model
    linear = steps._filtering.filter.relinearisations > 0
    about = smoothed_moments(steps, model, entries, lives.birth)[0] if linear else None

    def log_likelihoods(nudged: Model) -> np.ndarray:
        nudged_steps = model_steps(layout, nudged)
        tracks = Tracks.of(entries, *birth_moments_of(nudged_steps, nudged, lives.birth, whole=linear)[:2])
        return one_pass(nudged_steps, tracks, about, back=False).log_likelihood

    def likelihoods(models: Sequence[Model]) -> Likelihoods:
        rows = np.array([log_likelihoods(nudged) for nudged in models])
        return Likelihoods(rows.sum(1), rows)

    priors, speeds = noise_priors(model, given, scale), [f"{key}.velocity_std" for key in component_keys(model)]
    for key in (key for key in speeds if given.free(key) and value_of(model, key) is not None):
        priors[key] = next(
            (priors[speed] for speed in speeds if speed in priors), size_prior(typical_speed(scale), 1.5)
        )
    for _ in range(_NOISE_STEPS):
        model = climbed(model, priors, likelihoods).model
    return model


def filtered_fit(
    parts: Sequence[Detections], given: Given, rounds: int | None, go_on: Callable[[], bool]
) -> tuple[Model, Scale, float]:
    """Return the model, the scale that it started from, and the number of links that it was learned from."""
    (model, scale), detections, rng, links = _start(parts, given), end_to_end(parts), np.random.default_rng(0), 0.0
    for _ in range(rounds or ROUNDS):
        if not go_on():
            break
        web = believe(filtered_scene(detections, model, COARSE), model).web
        model, links = improve_clutter(_with_better_noises(model, web, given, scale, rng), web, given, scale), web.links
        for _ in range(_TIMING_STEPS):
            model = improve_timing(model, events_of(web), given)
        model = improve_births(improve_features(model, web, given), web, given)
    return model, scale, links
