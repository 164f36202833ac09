"""Filling a scene's arrays from its detections and its model."""

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jtpmbm._base.arrays.numerics import floored_log, namespace, segment_logsumexp
from jtpmbm._base.arrays.types import Array, Resized
from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.checks.notes import note
from jtpmbm._base.gaussian.messages import pack
from jtpmbm._model.clutter import echo_intensity
from jtpmbm._model.detections import Detections
from jtpmbm._model.matrices import birth_mixture
from jtpmbm._model.measuring import each_source, log_background
from jtpmbm._model.model import Model
from jtpmbm._model.schema import checked
from jtpmbm._posterior.births import BirthHypotheses, birth_priors, choose_births, impossible, located, log_birth_prior
from jtpmbm._posterior.capacity import Capacity, capacity, check_room
from jtpmbm._posterior.companions import companions_of
from jtpmbm._posterior.divisions import Divisions, choose_divisions, reweighed
from jtpmbm._posterior.layout import Layout, chances_by_zone, lay_out
from jtpmbm._posterior.lives import log_seen_once
from jtpmbm._posterior.patches import patches_of
from jtpmbm._posterior.pruning import Pruning, oldest_birth
from jtpmbm._posterior.scene import Births, Pruned, Scene, pool_of
from jtpmbm._posterior.steps import Steps, model_steps
from jtpmbm._posterior.widths import pinned_widths, widths_of

_SEARCHING_SHARE = 0.25
_LONGEST_SEARCH = 6.0


def log_echo_pairs(layout: Layout, model: Model) -> Float[Array, " echo"]:
    """Return, for each of the layout's pairs, the log intensity of the one's echoes at the other."""
    echo, source = (layout.position[ends] for ends in layout.echoes or ())
    return floored_log(echo_intensity(model.clutter, echo - source))


def log_false_positions(scene: Scene) -> Float[Array, " detection"]:
    """The log intensity of false detections at each position, whatever else the detection says."""
    log_ratio = scene.steps.sensing.log_ratio
    extents = scene.steps.extents
    log_clutter = scene._log_unclaimed_clutter - (0.0 if extents is None else extents.log_false)
    return log_clutter if log_ratio is None else log_clutter + log_ratio


def log_unechoed(steps: Steps, model: Model) -> Float[Array, " detection"]:
    """The part of that which is not echoes."""
    return log_background(model, *steps.layout.readings()) + steps.timing.log_per_look


def false_log_weights(steps: Steps, model: Model) -> Float[Array, " detection"]:
    xp = namespace(steps, model)
    layout = steps.layout
    clutter = log_unechoed(steps, model)
    if layout.echoes is not None:
        log_echoes = segment_logsumexp(log_echo_pairs(layout, model), layout.echoes.echo, len(layout.scan))
        clutter = xp.logaddexp(clutter, log_echoes)
    clutter = clutter if steps.extents is None else clutter + steps.extents.log_false
    return clutter if steps.sensing.log_ratio is None else clutter - steps.sensing.log_ratio


def _with_claims(scene: Scene) -> Scene:
    """Return the scene in which a detection is clutter, or is not, where a person has said so."""
    if scene.layout.judged is None:
        return scene
    claims = scene.layout.judged.claims
    scene = scene._replace(
        log_birth=scene.log_birth + claims.log_born, log_clutter=scene.log_clutter + claims.log_unreal
    )
    return scene._replace(log_lone=namespace(scene.log_birth).logaddexp(log_seen_once(scene), scene.log_clutter))


def weighed_births(
    steps: Steps, births: Births, log_weight: Float[Array, " birth"], clutter: Float[Array, " detection"]
) -> Scene:
    """Return the scene whose birth hypotheses are those of `births`, but with these weights."""
    xp = namespace(steps, log_weight)
    layout = steps.layout
    pool = births.hypotheses
    size = len(births.first)
    log_birth = segment_logsumexp(log_weight, pool.detection, size)
    log_birth = xp.where(xp.isfinite(log_birth) | (layout.row >= 0), log_birth, 0.0)
    log_probability = log_weight - log_birth[pool.detection]
    log_birth = log_birth + floored_log(births.allowed * 1.0)
    log_birth = log_birth if steps.extents is None else log_birth + steps.extents.log_object
    scene = Scene(steps, births._replace(log_probability=log_probability), log_birth, clutter, log_lone=clutter)
    log_lone = xp.logaddexp(log_seen_once(scene), clutter)
    best = xp.where(
        (layout.row >= 0) & (layout.scan > layout.opening[layout.scan]), log_birth - log_lone, -xp.inf
    ).max()
    promising = xp.clip(best - 2, -30, -6)
    count = ((layout.row >= 0) & (log_birth - log_lone > promising)).sum()
    births = scene.births._replace(
        promising_log_odds=promising,
        search_length=xp.clip(_SEARCHING_SHARE * layout.detections / xp.maximum(count, 1), 1, _LONGEST_SEARCH),
    )
    return _with_claims(scene._replace(births=births, log_lone=log_lone))


def _weigh(
    steps: Steps,
    model: Model,
    pool: BirthHypotheses,
    first: Int[Array, " detection"],
    allowed: Bool[Array, " detection"],
) -> Scene:
    priors = birth_priors(steps, model)
    log_prior = log_birth_prior(steps, model, pool)
    state, log_density = located(steps, priors, pool)
    unweighed = Births(
        hypotheses=pool,
        first=first,
        allowed=allowed,
        log_probability=log_prior,
        promising_log_odds=0.0,
        search_length=1.0,
        state=pack(state),
        ghost=namespace(steps, model).asarray(birth_mixture(model).ghost)[pool.component],
        log_prior=None if model.extent is None else log_prior,
    )
    scene = weighed_births(steps, unweighed, log_density + log_prior, false_log_weights(steps, model))
    return scene._replace(priors=priors)


def weighed_pool(
    steps: Steps, model: Model, pool: BirthHypotheses, first: Int[Array, " detection"], pruning: Pruning
) -> Scene:
    """The scene with these birth hypotheses, in which pruning says which detections may start a track."""
    xp = namespace(steps, model)
    allowed = ~impossible(steps.layout, model, pool.at(first))
    scene = _weigh(steps, model, pool, first, allowed)
    if namespace(pruning) is np and not pruning.existence_probability:
        return scene
    existence = xp.exp(scene.log_birth - xp.logaddexp(scene.log_birth, scene.log_clutter))
    return _weigh(steps, model, pool, first, allowed & ~(existence < pruning.existence_probability))


def reweighed_scene(scene: Scene, model: Model) -> Scene:
    """Return the scene under values that differ so little from its own that what it has pruned may stay pruned."""
    births = scene.births
    weighed = _weigh(model_steps(scene.layout, model), model, births.hypotheses, births.first, births.allowed)
    divisions = scene.divisions and reweighed(scene.divisions, weighed.steps, model)
    kept = {name: getattr(scene, name) for name in ("widths", "guide", "patches", "companions", "pruned")}
    return weighed._replace(divisions=divisions, **kept)


def with_divisions(scene: Scene, model: Model, pruning: Pruning) -> Scene:
    """The scene with its possible divisions chosen afresh."""
    return scene._replace(divisions=choose_divisions(scene.steps, model, pruning) if model.division else None)


def _pool_size(scene: Scene, model: Model) -> int:
    """Small scenes get room to spare, so that they share their programs."""
    count = len(scene.births.ghost)
    size = len(scene.births.first)
    if size > 1 << 14 or model.extent is not None:  # with an extent, each sweep weighs the whole pool afresh
        return capacity(count - 1, 0)
    return capacity(count - 1, (32 if model.mode else 8) * min(size, max(capacity(int(scene.detections)), 1 << 13)))


def with_pool_size(scene: Scene, size: int) -> Resized[Scene]:
    """Return the scene with its last birth, which is padding, repeated up to this size."""
    extra = size - len(scene.births.ghost)
    pool = jax.tree.map(lambda leaf: np.concatenate([leaf, np.repeat(leaf[-1:], extra, 0)]), pool_of(scene.births))
    return scene._replace(births=scene.births._replace(**pool))


def _objects(steps: Steps, model: Model) -> float:
    """Return about how many objects there are at a time, from the detections that clutter does not explain."""
    sources = each_source(model)
    looks = np.asarray(steps.timing.looks(model))
    false = looks @ [view.clutter.rate for view in sources]
    chances = looks @ [np.mean(view.sensor.detection_probability) for view in sources]
    return max(float(steps.layout.detections - false), 0.0) / max(float(chances), 1.0)


@np.errstate(all="ignore")
def scene_on(layout: Layout, model: Model, pruning: Pruning, divisions: Divisions | None = None) -> Scene:
    """Choose the birth hypotheses and fill the arrays, in NumPy. Only `build_scene` pads them for compiled kernels.

    If `divisions` are given, their options stay.
    """
    steps = model_steps(layout, model)
    scene = weighed_pool(steps, model, *choose_births(steps, model, pruning), pruning)
    # Among the detections' own values, NaN stands for one that is unknown.
    read = set(map(id, [*layout.columns.values(), *(steps.link_noise.sizes if steps.link_noise else ())]))
    if not all(id(values) in read or np.isfinite(values).all() for values in jax.tree.leaves(scene)):
        raise InputError("the model's numbers overflow on these detections; check its units and its matrices")
    if divisions is not None and model.division is not None:
        return scene._replace(divisions=reweighed(divisions, steps, model))
    return with_divisions(scene, model, pruning)


@np.errstate(all="ignore")
def build_scene(
    detections: Detections, model: Model, pruning: Pruning | None = None, pinned: Capacity | None = None
) -> Scene:
    """Choose capacities that hold all of the data unless they are `pinned`, and fill the arrays in NumPy."""
    model = checked(model)
    pruning = pruning or Pruning()
    note("setting up", 0.0)
    scene = scene_on(lay_out(detections, model, pruning, pinned=pinned), model, pruning)
    note("setting up", 0.7)
    first = np.asarray(scene.births.first)
    modes = scene.steps.modes
    if pinned:
        check_room("per_scan", np.diff(scene.layout.first).max(), pinned._scan_width - 1)
        check_room("births, in all", first[-1], pinned._pool_size(modes) - 1)
        check_room("births, at one detection", np.diff(first).max(), pinned._birth_width(modes) - 1)
        widths = pinned_widths(pinned, modes)
        pool_size = pinned._pool_size(modes)
    else:
        chances = chances_by_zone(model, detections.time, scene.layout.coverage)
        weight = birth_mixture(model).weight
        age = int(oldest_birth(model, pruning, weight.max(), chances, len(detections.time)))
        widths = widths_of(scene.layout, first, _objects(scene.steps, model), age)
        pool_size = _pool_size(scene, model)
    scene = with_pool_size(scene, pool_size)._replace(widths=widths, pruned=Pruned(pruning, model.clutter.echo_std))
    if scene.layout.own_times is not None:
        scene = scene._replace(companions=companions_of(scene.layout, model))
    if model.extent is None:
        return scene
    layout = scene.layout
    real = slice(int(scene.detections))
    points = (layout.position / scene.steps._extents.values.std)[real]
    patches = patches_of(points, layout.scan[real], float(layout.gate), len(layout.row))
    verdicts = layout.verdicts and layout.verdicts.within_patches(patches.patch)
    return scene._replace(patches=patches)._on_layout(layout._replace(verdicts=verdicts))
