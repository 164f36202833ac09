"""The steps of an experiment that run under `jit` and `vmap`, with their arguments checked."""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jtpmbm._base.arrays.edge import public
from jtpmbm._base.arrays.loops import in_turn
from jtpmbm._base.arrays.promotion import in_force
from jtpmbm._base.arrays.types import Flags, Key
from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.checks.options import one_of, whole
from jtpmbm._inference.estimates.in_slots import smoothed
from jtpmbm._io.comparison import read_comparison
from jtpmbm._io.reading.sources import TableLike
from jtpmbm._io.scoring import checked_metric
from jtpmbm._model.dotted import with_traced_values
from jtpmbm._model.model import Model
from jtpmbm._model.toml import ModelLike
from jtpmbm._posterior.association import Association, with_modes
from jtpmbm._posterior.capacity import Capacity, checked_capacity
from jtpmbm._posterior.checking import checked_pair
from jtpmbm._posterior.pruning import Pruning
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.traced_scene import traceable_model, traced_scene
from jtpmbm._scenes.scores.in_slots import Gospa, gospa_of
from jtpmbm._scenes.simulation.scenarios import SCENARIOS
from jtpmbm._scenes.simulation.traced import Drawn, drawn_scenario, drawn_scene, observed_scene
from jtpmbm._scenes.slots import Trajectories, in_slots
from jtpmbm._tracking.methods.settings import PruningLike, as_pruning


@cache
def _jitted(function: Callable[..., Any], **static: Any) -> Callable[..., Any]:
    return jax.jit(in_turn(partial(function, **static)))


def _drawn(key: Key, model: Model, truth: Trajectories | None, capacity: Capacity, pruning: Pruning) -> Drawn:
    if truth is None:
        return drawn_scene(key, model, capacity, pruning)
    return observed_scene(key, model, truth, capacity, pruning)


def _named(key: Key, name: str, capacity: Capacity) -> tuple[Model, Trajectories | None]:
    return _jitted(drawn_scenario, name=name, capacity=capacity)(jax.random.fold_in(key, 1))


@public
def scenario_model(key: Key, scenario: str, capacity: Capacity) -> Model:
    """The model under which `simulate` draws a named scenario for this key. That of "crossing" depends on the key."""
    return _named(key, one_of("scenario", scenario, SCENARIOS), checked_capacity(capacity))[0]


@public
def simulate(
    key: Key,
    model: ModelLike,
    capacity: Capacity,
    *,
    values: Mapping[str, Any] | None = None,
    truth: Trajectories | None = None,
    pruning: PruningLike = "default",
) -> Drawn:
    """Draw `capacity.scans` scans, and set them up as a scene.

    Args:
        model: one whose numbers may be traced, or the name of a scenario, such as "crossing".
        values: that replace the model's, like {"clutter.rate": rate}. They may be traced.
        truth: objects to detect, in place of drawn ones. See `trajectories`.
    """
    capacity = checked_capacity(capacity)
    if isinstance(model, str) and model in SCENARIOS:
        model, objects = _named(key, model, capacity)
        truth = objects if truth is None else truth
    model = traceable_model(with_traced_values(traceable_model(model), values or {}))
    if truth is not None and (
        not isinstance(truth, Trajectories) or np.shape(truth.position)[::2] != (capacity.scans, model.dimensions)
    ):
        raise InputError(f"truth must be one Trajectories of {capacity.scans} scans and {model.dimensions} axes")
    return _jitted(_drawn, capacity=capacity, pruning=as_pruning(pruning))(key, model, in_force(truth))


def trajectories(tracks: TableLike, capacity: Capacity, *, first_frame: int = 1) -> Trajectories:
    """A table with `track_id`, `frame` and coordinates, as `simulate` and `gospa` take it. Its states are positions.

    Args:
        first_frame: the frame of the first scan.
    """
    capacity = checked_capacity(capacity)
    table = read_comparison(tracks, tracks)
    track, scan, position = table.truth
    frame = np.asarray(table.label)[scan]
    if table.clock != "frame" or (frame < first_frame).any():
        raise InputError(f"the table must have frames, and none before first_frame = {first_frame}")
    return in_slots(track, (frame - first_frame).astype(int), position, position, capacity.scans, capacity.objects)


@public
def padded_scene(
    positions: Any, mask: Any, model: ModelLike, capacity: Capacity, *, pruning: PruningLike = "default"
) -> tuple[Scene, Flags]:
    """The scene of evenly spaced scans in padded arrays, and whether it overflows the capacity. All may be traced.

    Args:
        positions: (scan, slot, axis). A detection's row is its place with the first two axes flattened.
        mask: (scan, slot), true for the slots that hold a detection. The others may hold anything.
    """
    model = traceable_model(model)
    capacity = checked_capacity(capacity)
    scans = capacity.scans
    positions = jnp.asarray(positions, float)
    mask = jnp.asarray(mask)
    if (
        mask.dtype != bool
        or mask.ndim != 2
        or not mask.size
        or positions.shape != (scans, mask.shape[1], model.dimensions)
    ):
        raise InputError(
            f"positions must have the shape ({scans} scans, slots, {model.dimensions} axes), and mask the first two "
            f"with true or false; not {positions.shape} and {mask.shape} of {mask.dtype}"
        )
    if len(mask) != scans:
        raise InputError(f"mask must have {scans} scans as positions has, not {len(mask)}")
    spoilt = (mask & ~jnp.isfinite(positions).all(-1)).any()
    if not isinstance(spoilt, jax.core.Tracer) and spoilt:
        raise InputError("positions must be finite where the mask is true")
    scan = np.repeat(np.arange(scans, dtype=np.int32), mask.shape[1])
    build = _jitted(traced_scene, capacity=capacity, pruning=as_pruning(pruning))
    return build(model, positions.reshape(len(scan), -1), scan, mask.ravel())


@public
def smooth(scene: Scene, association: Association, capacity: Capacity) -> Trajectories:
    """The tracks that `smoothed_tracks` gives, as a pure function. A track's number is its first detection."""
    scene, association = checked_pair(scene, association)
    if scene.layout.own_times is not None:
        raise InputError("smooth needs scans; where each detection has its own time, use smoothed_tracks")
    return _jitted(smoothed, capacity=checked_capacity(capacity))(scene, with_modes(scene, association))


@public
def gospa(
    truth: Trajectories,
    tracks: Trajectories,
    *,
    cutoff: float = 10.0,
    order: float = 1.0,
    switch: float = 2.0,
    norm: float | None = None,
    pairs: int | None = None,
) -> Gospa:
    """The trajectory GOSPA of `jtpmbm.score`, with its arguments, between bounds that are mostly within 0.01%.

    Args:
        pairs: how many pairs of a true and an estimated track may come within the cutoff; by default four for each
            slot, and at least 64.
    """
    cutoff, order, switch, norm = checked_metric(cutoff, order, switch, norm)
    shapes = [np.shape(side.position) if isinstance(side, Trajectories) else () for side in (truth, tracks)]
    if len(shapes[0]) != 3 or len(shapes[1]) != 3 or shapes[0][::2] != shapes[1][::2]:
        raise InputError(f"gospa takes two Trajectories with equal scans and axes, not positions of shapes {shapes}")
    room = None if pairs is None else whole("pairs", pairs, 1, 1 << 14)
    return _jitted(gospa_of, order=order, norm=norm, room=room)(*in_force((truth, tracks)), cutoff, switch)
