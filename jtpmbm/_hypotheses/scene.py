"""A scene: detections and model together, as the padded arrays that every kernel takes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jtpmbm._arrays.devices import on_host
from jtpmbm._arrays.numerics import floored_log, namespace, segment_logsumexp
from jtpmbm._arrays.promotion import in_precision
from jtpmbm._arrays.types import (
    Array,
    Index,
    Ints,
    Resized,
    Scalar,
    Stacked,
)
from jtpmbm._checks.errors import InputError
from jtpmbm._checks.notes import note
from jtpmbm._gaussian.messages import pack
from jtpmbm._hypotheses.births import (
    BirthHypotheses,
    BirthPriors,
    birth_priors,
    choose_births,
    impossible,
    located,
    log_birth_prior,
)
from jtpmbm._hypotheses.capacity import Capacity, capacity, check_room
from jtpmbm._hypotheses.companions import companions_of
from jtpmbm._hypotheses.divisions import Divisions, choose_divisions, reweighed
from jtpmbm._hypotheses.guide import Guide
from jtpmbm._hypotheses.layout import NONE, Layout, chances_by_zone, lay_out
from jtpmbm._hypotheses.neighbours import leaf_at
from jtpmbm._hypotheses.patches import Patches, patches_of
from jtpmbm._hypotheses.pruning import Pruning, oldest_birth
from jtpmbm._hypotheses.steps import Steps, model_steps
from jtpmbm._hypotheses.verdicts import no_verdicts
from jtpmbm._hypotheses.widths import Widths, pinned_widths, widths_of
from jtpmbm._model.clutter import echo_intensity
from jtpmbm._model.detections import Detections
from jtpmbm._model.matrices import birth_mixture
from jtpmbm._model.measuring import each_source, log_background
from jtpmbm._model.model import Model
from jtpmbm._model.schema import checked

_SEARCHING_SHARE, _LONGEST_SEARCH = 0.25, 6.0


class Births(NamedTuple):
    """A Gaussian mixture for each detection: the state of an object that is first seen there."""

    hypotheses: BirthHypotheses
    first: Int[Array, " detection"]  # its first hypothesis; the next entry ends the range
    allowed: Bool[Array, " detection"]  # whether pruning lets it start a track
    log_probability: Float[Array, " birth"]  # given the detection
    promising_log_odds: Scalar  # of birth against standing alone, from which samplers always try a start
    search_length: Scalar  # how many times longer than usual they try it there, if such detections are few
    state: Float[Array, "birth entry block"]  # packed Gaussians
    ghost: Bool[Array, " birth"]
    log_prior: Float[Array, " birth"] | None = None  # see `log_birth_prior`; only where objects have an extent


def pool_of(births: Any) -> dict[str, Any]:
    """The fields of `Births`, or of a pytree in their form, that have an entry for each hypothesis."""
    return {name: getattr(births, name) for name in ("hypotheses", "log_probability", "state", "ghost", "log_prior")}


class Pruned(NamedTuple):
    """What decided which hypotheses a scene holds."""

    pruning: Pruning
    echo_std: Any  # of the model that it was built with


class Scene(NamedTuple):
    """Detections and model as padded arrays. A pytree: scenes of equal shapes can be stacked for `vmap`.

    Its fields are private, except for its properties. Detections are stored in order of scan.
    """

    steps: Steps
    births: Births
    log_birth: Float[Array, " detection"]  # the intensity of first detections of objects, (15c)
    log_clutter: Float[Array, " detection"]  # that of false detections, over the sensor's ratio of object to clutter
    log_lone: Float[Array, " detection"]  # the weight of the block that holds it alone: clutter or an object
    widths: Widths | None = None  # only for the fixed-shape kernels
    priors: BirthPriors | None = None  # only for smoothing
    guide: Guide | None = None  # only for informed moves
    divisions: Divisions | None = None  # only where objects divide
    patches: Patches | None = None  # only where hypotheses have clusters
    companions: Int[Array, "detection earlier"] | None = None  # only where each detection has its own time
    pruned: Pruned | None = None  # only for `with_model`

    @property
    def layout(self) -> Layout:
        return self.steps.layout

    def _on_layout(self, layout: Layout) -> "Scene":
        return self._replace(steps=self.steps._replace(timing=self.steps.timing._replace(layout=layout)))

    def _refuse_filter(self, who: str) -> None:
        if self.steps.filtering is not None:
            raise InputError(f"{who} cannot use [filter] or a nonlinear model; use mh, and smoothed_tracks")

    @property
    def _widths(self) -> Widths:
        assert self.widths is not None
        return self.widths

    @property
    def _pruned(self) -> Pruned:
        assert self.pruned is not None
        return self.pruned

    @property
    def _divisions(self) -> Divisions:
        assert self.divisions is not None
        return self.divisions

    @property
    def _patches(self) -> Patches:
        assert self.patches is not None
        return self.patches

    @property
    def _guide(self) -> Guide:
        assert self.guide is not None
        return self.guide

    @property
    def row(self) -> Int[Array, "... detection"]:
        """For each detection, its row in the table; -1 in the padding."""
        return self.layout.row

    @property
    def scan(self) -> Int[Array, "... detection"]:
        """For each detection, its scan, counted from 0."""
        return self.layout.scan

    @property
    def position(self) -> Float[Array, "... detection axis"]:
        """For each detection, its coordinates."""
        return self.layout.position + self.layout.origin[..., None, :]

    @property
    def time(self) -> Float[Array, " detection"]:
        """For each detection, its time since the first scan."""
        return self.layout.time_of(np.arange(len(self.row)))

    @property
    def detections(self) -> Ints:
        """How many there are before the padding."""
        return self.layout.detections

    def near(self, position: Float[Array, " axis"], scan: Index) -> Int[Array, " neighbour"]:
        """Eight detections of this scan around this position, from a k-d tree; -1 where it has fewer, or is none."""
        layout = jax.tree.map(jnp.asarray, self.layout)
        low, high = (layout.first[jnp.clip(scan + i, 0, layout.scans)] for i in (0, 1))
        leaf = leaf_at(layout.neighbours, low, high, position - layout.origin)
        return jnp.where(low < high, layout.neighbours.nearest[leaf], NONE)


def log_echo_pairs(layout: Layout, model: Model) -> Float[Array, " echo"]:
    """Return, for each of the layout's pairs, the log intensity of the one's echoes at the other."""
    echo, source = (layout.position[ends] for ends in layout.echoes or ())
    return floored_log(echo_intensity(model.clutter, echo - source))


def log_false_positions(scene: Scene) -> Float[Array, " detection"]:
    """The log intensity of false detections at each position, whatever else the detection says."""
    log_ratio, extents = scene.steps.sensing.log_ratio, scene.steps.extents
    log_clutter = scene.log_clutter if extents is None else scene.log_clutter - extents.log_false
    return log_clutter if log_ratio is None else log_clutter + log_ratio


def log_unechoed(steps: Steps, model: Model) -> Float[Array, " detection"]:
    """The part of that which is not echoes."""
    return log_background(model, *steps.layout.readings()) + steps.timing.log_per_look


def false_log_weights(steps: Steps, model: Model) -> Float[Array, " detection"]:
    xp, layout = namespace(steps, model), steps.layout
    clutter = log_unechoed(steps, model)
    if layout.echoes is not None:
        log_echoes = segment_logsumexp(log_echo_pairs(layout, model), layout.echoes.echo, len(layout.scan))
        clutter = xp.logaddexp(clutter, log_echoes)
    clutter = clutter if steps.extents is None else clutter + steps.extents.log_false
    return clutter if steps.sensing.log_ratio is None else clutter - steps.sensing.log_ratio


def weighed_births(
    steps: Steps, births: Births, log_weight: Float[Array, " birth"], clutter: Float[Array, " detection"]
) -> Scene:
    """Return the scene whose birth hypotheses are those of `births`, but with these weights."""
    xp, layout, pool, size = namespace(steps, log_weight), steps.layout, births.hypotheses, len(births.first)
    log_birth = segment_logsumexp(log_weight, pool.detection, size)
    log_birth = xp.where(xp.isfinite(log_birth) | (layout.row >= 0), log_birth, 0.0)
    log_probability, log_birth = log_weight - log_birth[pool.detection], log_birth + floored_log(births.allowed * 1.0)
    log_birth = log_birth if steps.extents is None else log_birth + steps.extents.log_object
    log_once = log_birth + steps.timing.log_end(np.arange(size))
    if steps.timing.ghosts is not None:
        log_ghostly = steps.timing.log_ghostly(
            births.ghost, pool.detection, pool.detection, steps.timing.log_faint(pool.detection)
        )
        log_once += xp.where(
            layout.row >= 0, segment_logsumexp(log_probability + log_ghostly, pool.detection, size), 0.0
        )
    log_lone = xp.logaddexp(log_once, clutter)
    best = xp.where(
        (layout.row >= 0) & (layout.scan > layout.opening[layout.scan]), log_birth - log_lone, -xp.inf
    ).max()
    promising = xp.clip(best - 2, -30, -6)
    count = ((layout.row >= 0) & (log_birth - log_lone > promising)).sum()
    births = births._replace(
        log_probability=log_probability,
        promising_log_odds=promising,
        search_length=xp.clip(_SEARCHING_SHARE * layout.detections / xp.maximum(count, 1), 1, _LONGEST_SEARCH),
    )
    return Scene(steps, births, log_birth, log_clutter=clutter, log_lone=log_lone)


def _weigh(
    steps: Steps,
    model: Model,
    pool: BirthHypotheses,
    first: Int[Array, " detection"],
    allowed: Bool[Array, " detection"],
) -> Scene:
    priors, log_prior = birth_priors(steps, model), log_birth_prior(steps, model, pool)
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
    xp, allowed = namespace(steps, model), ~impossible(steps.layout, model, pool.at(first))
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
    count, size = len(scene.births.ghost), len(scene.births.first)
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
    sources, looks = each_source(model), np.asarray(steps.timing.looks(model))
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
    model, pruning = checked(model), pruning or Pruning()
    note("setting up", 0.0)
    scene = scene_on(lay_out(detections, model, pruning, pinned=pinned), model, pruning)
    note("setting up", 0.7)
    first, modes = np.asarray(scene.births.first), scene.steps.modes
    if pinned:
        check_room("per_scan", np.diff(scene.layout.first).max(), pinned._scan_width - 1)
        check_room("births, in all", first[-1], pinned._pool_size(modes) - 1)
        check_room("births, at one detection", np.diff(first).max(), pinned._birth_width(modes) - 1)
        widths, pool_size = pinned_widths(pinned, modes), pinned._pool_size(modes)
    else:
        chances, weight = chances_by_zone(model, detections.time, scene.layout.coverage), birth_mixture(model).weight
        age = int(oldest_birth(model, pruning, weight.max(), chances, len(detections.time)))
        widths, pool_size = widths_of(scene.layout, first, _objects(scene.steps, model), age), _pool_size(scene, model)
    scene = with_pool_size(scene, pool_size)._replace(widths=widths, pruned=Pruned(pruning, model.clutter.echo_std))
    if scene.layout.own_times is not None:
        scene = scene._replace(companions=companions_of(scene.layout, model))
    if model.extent is None:
        return scene
    layout, real = scene.layout, slice(int(scene.detections))
    points = (layout.position / scene.steps._extents.values.std)[real]
    patches = patches_of(points, layout.scan[real], float(layout.gate), len(layout.row))
    verdicts = layout.verdicts and layout.verdicts.within_patches(patches.patch)
    return scene._replace(patches=patches)._on_layout(layout._replace(verdicts=verdicts))


def for_kernels(scene: Scene, widths: bool = False) -> Scene:
    """Return the scene without what only serves to fill the other arrays, and whose sizes would recompile."""
    scene = scene._replace(widths=scene.widths if widths else None, priors=scene.patches and scene.priors, pruned=None)
    return scene._on_layout(scene.layout._replace(echoes=None, pairs=None, columns={}))


def correctable(scene: Scene) -> Scene:
    """Return the same scene with the arrays that corrections fill, so that a corrected run compiles nothing new.

    With an extent they would slow every regrouping, so they are left out.
    """
    if scene.layout.verdicts is not None or scene.steps.extents is not None:
        return scene
    timing, size = scene.steps.timing, len(scene.row)
    if timing.ghosts is not None and not timing.has_faint_ghosts:
        timing = timing._replace(ghosts=timing.ghosts._replace(log_faint=np.zeros(size)))
    timing = timing._replace(layout=scene.layout._replace(verdicts=no_verdicts(size)))
    return scene._replace(steps=scene.steps._replace(timing=timing))


def on_device(scene: Scene) -> Scene:
    """Return the scene's steps alone, placed on the CPU."""
    nothing: Any = None
    with in_precision(), on_host():
        return Scene(jax.device_put(for_kernels(correctable(scene)).steps), *[nothing] * 4)


def _with_flags_of_flatness(scene: Scene) -> Scene:
    if scene.priors is None or scene.priors.flat is not None:
        return scene
    return scene._replace(priors=scene.priors._replace(flat=np.zeros(len(scene.priors.mean), bool)))


def stack_scenes(scenes: Sequence["Scene"]) -> Stacked[Scene]:
    """One scene with a leading axis, for `vmap`. Smaller ones are padded to the largest, so start from this one."""
    if any(scene.priors and scene.priors.flat is not None for scene in scenes):
        scenes = list(map(_with_flags_of_flatness, scenes))
    if len({(jax.tree.structure(scene), scene.births.state.shape[1:], scene.steps.modes) for scene in scenes}) != 1:
        raise InputError("to be stacked, there must be scenes, and their models must have one form")

    def stacked(*leaves: Array) -> np.ndarray:
        if len(leaves) == 1:
            return np.asarray(leaves[0])[None]
        shape = np.max([np.shape(leaf) for leaf in leaves], axis=0).astype(int)
        padded = []
        for leaf in map(np.asarray, leaves):
            for axis in np.flatnonzero(shape != leaf.shape):
                # An array's last entry is padding, and can be repeated. Further binary digits are zero.
                digits = axis == 1 and leaf.dtype == bool
                widths = [(0, (shape[i] - size) * (i == axis)) for i, size in enumerate(leaf.shape)]
                leaf = np.pad(leaf, widths, "constant" if digits else "edge")
            padded.append(leaf)
        return np.stack(padded)

    return jax.tree.map(stacked, *scenes)
