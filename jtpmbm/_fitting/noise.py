"""The M-step for the noises of the motion and the sensor, and for the switching of modes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from jtpmbm._fitting.climbing import Climbed, Likelihoods, Prior, climbed, size_prior
from jtpmbm._fitting.extent import FIRST_SHARE, keys_of
from jtpmbm._fitting.features import EDGE_SHIFT, typical_jitter
from jtpmbm._fitting.given import Given
from jtpmbm._fitting.likelihood import path_likelihoods, typical_component
from jtpmbm._fitting.paths import Paths, drawn_paths
from jtpmbm._fitting.scale import typical_speed
from jtpmbm._fitting.values import component_keys, set_values, value_of
from jtpmbm._inference.beliefs.growing import Web
from jtpmbm._inference.estimates.believed import believed_hypothesis
from jtpmbm._inference.estimates.filtered import Tracks, one_pass
from jtpmbm._inference.estimates.gaussian_sum import smoothed_moments
from jtpmbm._inference.estimates.trajectories import Smoother
from jtpmbm._model.birth import UniformBirth
from jtpmbm._model.link_noise import shifting
from jtpmbm._model.model import Model
from jtpmbm._model.modes import filled_modes, switching_matrix
from jtpmbm._model.motions.mode import MOTION_KEYS
from jtpmbm._model.part import Scale
from jtpmbm._model.schema import motion_class
from jtpmbm._posterior.filtered_scene import birth_moments_of
from jtpmbm._posterior.steps import model_steps

# Of the prior on a value's logarithm, about its typical one. Modes are there to be unlike each other.
_SPREAD, _MODE_SPREAD = 1.5, 3.0
_FLOOR = 0.02  # of the typical value, which keeps noiseless data from making a noise zero; squared for a variance
_FILTERED_STEPS = 3  # in a round on the general path, where the beliefs cost far more
_IMAGINED_SWITCHES = 0.2  # to each mode


def _typical_values(model: Model, scale: Scale) -> Iterator[tuple[str, float | None]]:
    """Return each key that changes the likelihood of a path, and its typical value if it has one."""
    motion = model.motion
    sensor = model.sensor
    speed = {"velocity_std": typical_speed(scale)}
    for name in motion.learned_keys(scale):
        if not model.mode or any(
            getattr(mode, name, None) is None and mode.kind in (None, motion.kind) for mode in model.mode
        ):
            yield f"motion.{name}", motion.typical(scale).get(name)
    for i, mode in enumerate(filled_modes(model) if model.mode else ()):
        typical = motion_class({"kind": mode.kind}).typical(scale) | speed
        yield from ((f"mode[{i}].{name}", typical.get(name)) for name in sorted(MOTION_KEYS - {"transition"}))
    for name in sensor.learned_keys(scale):
        if not model.source or any(getattr(source, name, None) is None for source in model.source):
            yield f"sensor.{name}", sensor.typical(scale).get(name)
        yield from ((f"source[{i}].{name}", sensor.typical(scale).get(name)) for i in range(len(model.source)))
    yield from ((f"feature[{i}].shift_std", EDGE_SHIFT) for i in shifting(model))
    if model.extent is not None:
        yield from ((key, FIRST_SHARE) for name in ("centre_share", "single_share") for key in keys_of(model, name))
    if model.flow is not None:
        yield "flow.share", 1.0
    if model.reports is not None:
        yield "reports.jitter_std", typical_jitter(scale)
    component = typical_component(model)
    if isinstance(model.components[component], UniformBirth) and any(
        mode.velocity_std is None for mode in filled_modes(model)
    ):
        yield f"{component_keys(model)[component]}.velocity_std", typical_speed(scale)


def noise_priors(model: Model, given: Given, scale: Scale) -> dict[str, Prior]:
    # Under one mode, exact repeats would draw the noise toward zero, and cut every track that moves.
    floor = _FLOOR if model.mode else max(_FLOOR, scale.repeats)
    priors = {}
    for key, typical in _typical_values(model, scale):
        least = max(
            floor ** (1 + key.endswith("_share")) * abs(typical or 0.0), scale.rounding * (key == "sensor.noise_std")
        )
        priors[key] = size_prior(typical, _MODE_SPREAD if key.startswith("mode") else _SPREAD, least)
    return {key: prior for key, prior in priors.items() if given.free(key)}


def improve_switching(model: Model, web: Web, given: Given, scale: Scale) -> Model:
    """Return the model with the expected shares of the modes, at birth and after each other.

    A switch that is impossible stays so. Shares that were given stay as they are, and the others take the rest.
    """
    if not model.mode:
        return model
    graph = web.graph
    count = len(model.mode)
    arrival = web.graph.heads.mode
    pair = arrival[graph.join_head] * count + graph.candidates.mode[graph.join_candidate]
    switches = np.bincount(pair, web.beliefs.join, count**2).reshape(count, count)
    switches = (switches + _IMAGINED_SWITCHES) * (switching_matrix(model) > 0)
    births = np.bincount(arrival[: graph.births], web.beliefs.head[: graph.births], count)
    births = births + len(switches) * switches.sum(0) / switches.sum()
    free = np.array([given.free(f"mode[{i}].share") for i in range(len(births))])
    rest = max(1 - np.array([mode.share for mode in model.mode]) @ ~free, 1e-6)
    modes = (
        given.set(mode, f"mode[{i}]", share=rest * births[i] / max(births @ free, 1e-300), switching=row / row.sum())
        for i, (mode, row) in enumerate(zip(model.mode, switches, strict=True))
    )
    return replace(model, mode=tuple(modes))


def noise_step(model: Model, paths: Paths, given: Given, scale: Scale) -> Climbed:
    """Return the model after one step toward the likeliest values on these paths."""
    if not paths.widths:
        return Climbed(model, 0.0, 0.0)
    step = climbed(model, noise_priors(model, given, scale), partial(path_likelihoods, paths))
    # All uniform births share the speeds that were learned for one of them.
    keys = [f"{key}.velocity_std" for key in component_keys(model)]
    speed = value_of(step.model, keys[typical_component(model)])
    uniform = (key for key, birth in zip(keys, model.components, strict=True) if isinstance(birth, UniformBirth))
    shared = [key for key in uniform if speed is not None and given.free(key) and value_of(model, key) is not None]
    return step._replace(model=set_values(step.model, dict.fromkeys(shared, speed)))


def _on_filtered_tracks(model: Model, web: Web, given: Given, scale: Scale) -> Model:
    """Return the model with its noises improved, on tracks that are drawn from the beliefs."""
    smoother = Smoother(web.scene, model, compiled=False)
    layout = web.scene.layout
    lives = smoother.typical_lives(
        smoother.bernoullis(believed_hypothesis(web, web.scene, np.random.default_rng(0)), 0.5)
    )
    entries = smoother.entries(lives)
    steps = web.scene.steps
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

    priors = noise_priors(model, given, scale)
    speeds = [f"{key}.velocity_std" for key in component_keys(model)]
    for key in (key for key in speeds if given.free(key) and value_of(model, key) is not None):
        priors[key] = next(
            (priors[speed] for speed in speeds if speed in priors), size_prior(typical_speed(scale), 1.5)
        )
    for _ in range(_FILTERED_STEPS):
        model = climbed(model, priors, likelihoods).model
    return model


def improve_noise(model: Model, web: Web, given: Given, scale: Scale) -> Model:
    if model._is_filtered:
        return _on_filtered_tracks(model, web, given, scale)
    return noise_step(model, drawn_paths(web), given, scale).model


def improve_flow(model: Model, web: Web, given: Given, scale: Scale) -> Model:
    """Return the model with the speed of the flow that the beliefs show. Its share is learned with the noises."""
    if model.flow is None or (velocity := web.scene.layout.flow) is None:
        return model
    return replace(model, flow=given.set(model.flow, "flow", velocity_std=np.sqrt(np.mean(velocity**2))))
