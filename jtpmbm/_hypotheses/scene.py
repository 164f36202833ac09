"""A scene: detections and model together, as the padded arrays that every kernel takes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jtpmbm._arrays.numerics import Array, floored_log, namespace, segment_logsumexp
from jtpmbm._checks.errors import InputError
from jtpmbm._gaussian.messages import pack
from jtpmbm._hypotheses.births import Ways, choose_ways, first_detected
from jtpmbm._hypotheses.layout import Layout, capacity, lay_out
from jtpmbm._hypotheses.pruning import Pruning
from jtpmbm._hypotheses.steps import Steps, model_steps
from jtpmbm._model.detections import Detections
from jtpmbm._model.matrices import birth_mixture, echo_intensity, log_clutter
from jtpmbm._model.model import Model
from jtpmbm._model.schema import checked

_PATIENT_SHARE, _MOST_PATIENCE = 0.25, 6.0


class Births(NamedTuple):
    """A Gaussian mixture for each detection: the state of an object that is first seen there."""

    ways: Ways
    first: Array  # (detection,) its first way; the next entry ends the range
    allowed: Array  # (detection,) whether pruning lets it start a track
    log_probability: Array  # (way,) given the detection
    promising_log_odds: Array  # () of birth against standing alone, from which samplers always try a start
    patience: Array  # () how many times longer than usual they try it there, if such detections are few
    state: Array  # (way, entry, block) packed Gaussians
    ghost: Array  # (way,) whether it is a ghost's


class Scene(NamedTuple):
    """Detections and model as padded arrays. A pytree: scenes of equal shapes can be stacked for `vmap`.

    Its fields are private, except for the properties `row` and `scan`.
    """

    steps: Steps
    births: Births
    log_birth: Array  # (detection,) intensity of first detections of objects
    log_clutter: Array  # (detection,) intensity of false detections
    log_lone: Array  # (detection,) weight of the block that holds this detection alone: clutter or an object

    @property
    def layout(self) -> Layout:
        return self.steps.layout

    @property
    def row(self) -> Array:
        """For each detection, its row in the table; -1 in the padding."""
        return self.layout.row

    @property
    def scan(self) -> Array:
        """For each detection, its scan, counted from 0."""
        return self.layout.scan


def log_echo_pairs(layout: Layout, model: Model) -> Array:
    """For each of the layout's pairs, the log intensity of the one's echoes at the other."""
    echo, source = (layout.position[each] for each in layout.echoes or ())
    return floored_log(echo_intensity(model, echo - source))


def _weigh(steps: Steps, model: Model, ways: Ways, first: Array, allowed: Array) -> Scene:
    xp, layout = namespace(steps, model), steps.layout
    state, log_weight = first_detected(steps, model, ways)
    log_birth = segment_logsumexp(log_weight, ways.detection, len(layout.scan))
    log_birth = xp.where(xp.isfinite(log_birth) | (layout.row >= 0), log_birth, 0.0)
    log_probability, log_birth = log_weight - log_birth[ways.detection], log_birth + floored_log(allowed * 1.0)
    clutter = log_clutter(model, layout.position + layout.origin)
    if layout.echoes is not None:
        log_echoes = segment_logsumexp(log_echo_pairs(layout, model), layout.echoes.echo, len(layout.scan))
        clutter = xp.logaddexp(clutter, log_echoes)
    log_once, ghost = log_birth + steps.log_end[layout.scan], xp.asarray(birth_mixture(model).ghost)[ways.component]
    if model.ghost:
        seen = layout.scan[ways.detection]
        log_mixed = segment_logsumexp(
            log_probability + steps.log_ghostly(ghost, seen, seen), ways.detection, len(clutter)
        )
        log_once = log_once + xp.where(layout.row >= 0, log_mixed, 0.0)
    log_lone = xp.logaddexp(log_once, clutter)
    best = xp.where((layout.row >= 0) & (layout.scan > 0), log_birth - log_lone, -xp.inf).max()
    promising = xp.clip(best - 2, -30, -6)
    count = ((layout.row >= 0) & (log_birth - log_lone > promising)).sum()
    patience = xp.clip(_PATIENT_SHARE * layout.detections / xp.maximum(count, 1), 1, _MOST_PATIENCE)
    births = Births(ways, first, allowed, log_probability, promising, patience, pack(state), ghost)
    return Scene(steps, births, log_birth, clutter, log_lone)


def with_model(scene: Scene, model: Model) -> Scene:
    """The scene under other parameter values, differentiable in them.

    The model must have the structure of the one that the scene was built with. What that one pruned stays pruned.
    """
    births = scene.births
    return _weigh(model_steps(scene.layout, model), model, births.ways, births.first, births.allowed)


def _padded(births: Births, modal: bool) -> Births:
    """The last way is padding, and is repeated. Small scenes get room to spare, so that they share their programs."""
    count, size = len(births.ghost), len(births.first)
    extra = capacity(count - 1, (32 if modal else 8) * size if size <= 1 << 14 else 0) - count
    own = {name: getattr(births, name) for name in ("ways", "log_probability", "state", "ghost")}
    return births._replace(**jax.tree.map(lambda leaf: np.concatenate([leaf, np.repeat(leaf[-1:], extra, 0)]), own))


def build_scene(detections: Detections, model: Model, pruning: Pruning | None = None) -> Scene:
    """Choose capacities that hold all of the data, and fill the arrays. Runs in NumPy, in float64."""
    model, pruning = checked(model), pruning or Pruning()
    with np.errstate(all="ignore"):
        steps = model_steps(lay_out(detections, model, pruning), model)
        ways, first = choose_ways(steps, model, pruning)
        likeliest = Ways(*(values[first] for values in ways))
        allowed = ~birth_mixture(model).initial[likeliest.component] | (likeliest.scan == 0)
        scene = _weigh(steps, model, ways, first, allowed)
        existence = np.exp(scene.log_birth - np.logaddexp(scene.log_birth, scene.log_clutter))
        if (unlikely := existence < pruning.existence_probability).any():
            scene = _weigh(steps, model, ways, first, allowed & ~unlikely)
    if not all(np.isfinite(values).all() for values in jax.tree.leaves(scene)):
        raise InputError("the model's numbers overflow on these detections; check its units and its matrices")
    return scene._replace(births=_padded(scene.births, bool(model.mode)))


def for_kernels(scene: Scene) -> Scene:
    """Without the pairs of echoes, which are already in the clutter's intensity, and whose number would recompile."""
    return scene._replace(steps=scene.steps._replace(layout=scene.layout._replace(echoes=None)))


def stack_scenes(scenes: Sequence[Scene]) -> Scene:
    """One scene with a leading axis, for `vmap`. Smaller ones are padded to the largest, so start from this one."""
    if len({(jax.tree.structure(scene), scene.births.state.shape[1:], scene.steps.modes) for scene in scenes}) != 1:
        raise InputError("to be stacked, there must be scenes, and their models must have one form")

    def stacked(path: Any, *leaves: Array) -> np.ndarray:
        shape = np.max([np.shape(leaf) for leaf in leaves], axis=0).astype(int)
        padded = []
        for leaf in map(np.asarray, leaves):
            for axis in np.flatnonzero(shape != leaf.shape):
                # An array's last entry is padding, and can be repeated. Further binary digits are zero.
                digits = axis == 1 and "digits" in jax.tree_util.keystr(path)
                widths = [(0, (shape[i] - size) * (i == axis)) for i, size in enumerate(leaf.shape)]
                leaf = np.pad(leaf, widths, "constant" if digits else "edge")
            padded.append(leaf)
        return np.stack(padded)

    return jax.tree.map_with_path(stacked, *scenes)
