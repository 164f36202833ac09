"""The steps of an experiment that run under `jit` and `vmap`, with their arguments checked."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jtpmbm._base.arrays.loops import in_turn
from jtpmbm._base.arrays.promotion import usual_promotion
from jtpmbm._base.arrays.types import Flags, Key
from jtpmbm._base.checks.errors import InputError
from jtpmbm._inference.estimates.in_slots import smoothed
from jtpmbm._io.scoring import checked_metric
from jtpmbm._model.toml import ModelLike
from jtpmbm._posterior.association import Association, with_modes
from jtpmbm._posterior.capacity import Capacity, checked_capacity
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.traced_scene import traceable_model, traced_scene
from jtpmbm._scenes.scores.in_slots import Gospa, gospa_of
from jtpmbm._scenes.simulation.traced import Drawn, drawn_scene
from jtpmbm._scenes.slots import Trajectories
from jtpmbm._tracking.methods.settings import PruningLike, as_pruning


@cache
def _jitted(function: Callable[..., Any], **static: Any) -> Callable[..., Any]:
    return jax.jit(in_turn(partial(function, **static)))


@usual_promotion()
def simulate(key: Key, model: ModelLike, capacity: Capacity, *, pruning: PruningLike = "default") -> Drawn:
    """Draw `capacity.scans` scans from a model whose numbers may be traced, and set them up as a scene."""
    draw = _jitted(drawn_scene, capacity=checked_capacity(capacity), pruning=as_pruning(pruning))
    return draw(key, traceable_model(model))


@usual_promotion()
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


@usual_promotion()
def smooth(scene: Scene, association: Association, capacity: Capacity) -> Trajectories:
    """The tracks that `smoothed_tracks` gives, as a pure function. A track's number is its first detection."""
    if scene.layout.own_times is not None:
        raise InputError("smooth needs scans; where each detection has its own time, use smoothed_tracks")
    if not isinstance(association, Association) or np.shape(association.next) != np.shape(scene.row):
        raise InputError("give one Association of this scene: take a member of a batch, and of a State its association")
    return _jitted(smoothed, capacity=checked_capacity(capacity))(scene, with_modes(scene, association))


_gospa = jax.jit(gospa_of, static_argnames=("order", "norm"))


@usual_promotion()
def gospa(
    truth: Trajectories,
    tracks: Trajectories,
    *,
    cutoff: float = 10.0,
    order: float = 1.0,
    switch: float = 0.0,
    norm: float | None = None,
) -> Gospa:
    """GOSPA summed over the scans, with the arguments of `jtpmbm.score`, whose result it equals for `switch=0`.

    With a cost for switches it is a score of whole trajectories: an upper bound on that function's linear programme.
    """
    cutoff, order, switch, norm = checked_metric(cutoff, order, switch, norm)
    shapes = [np.shape(side.position) if isinstance(side, Trajectories) else () for side in (truth, tracks)]
    if len(shapes[0]) != 3 or len(shapes[1]) != 3 or shapes[0][::2] != shapes[1][::2]:
        raise InputError(f"gospa takes two Trajectories with equal scans and axes, not positions of shapes {shapes}")
    return _gospa(truth, tracks, cutoff, order, switch, norm)
