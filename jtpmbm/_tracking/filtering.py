"""The filter in fixed capacities, with its arguments checked."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jtpmbm._base.arrays.edge import public
from jtpmbm._base.arrays.loops import put_all
from jtpmbm._base.arrays.types import Flags, Ints
from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.checks.options import number
from jtpmbm._inference.filters.fixed import (
    FilterCapacity,
    FilterInfo,
    FilterState,
    empty_state,
    filtered_scan,
    traced_back,
)
from jtpmbm._model.combinations import FIXED_FILTER, traits_of
from jtpmbm._model.model import Model
from jtpmbm._model.toml import ModelLike
from jtpmbm._posterior.association import Association, from_next
from jtpmbm._posterior.capacity import Capacity, checked_capacity
from jtpmbm._posterior.checking import checked_scene
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.pruning import Pruning
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.traced_scene import traceable_model
from jtpmbm._posterior.widths import members
from jtpmbm._tracking.methods.settings import PruningLike, as_pruning

_LEAST_WEIGHT = 1e-5
_ROUNDING = 0.01  # of a scan's time, in periods


class FilterResult(NamedTuple):
    """The filter after the last scan of a scene.

    Attributes:
        association: its likeliest global hypothesis.
        history: each scan's `FilterInfo`. A detection's number is its scan times the slots, plus its place in the scan.
        overflow: whether either capacity left anything out, or the scans are not one period apart in one group.
    """

    association: Association
    state: FilterState
    history: Any
    overflow: Flags


def _filterable(model: ModelLike) -> Model:
    model = traceable_model(model)
    FIXED_FILTER.check(traits_of(model))
    return model


def _checked(capacity: FilterCapacity) -> FilterCapacity:
    if not isinstance(capacity, FilterCapacity):
        raise InputError(f"a filter needs a kernels.FilterCapacity, not {type(capacity).__name__}")
    return capacity


@public
def empty_filter(model: ModelLike, capacity: FilterCapacity = FilterCapacity()) -> FilterState:  # noqa: B008
    """The trajectory PMBM filter before its first scan."""
    return empty_state(_filterable(model), _checked(capacity))


_step = jax.jit(filtered_scan, static_argnames="pruning")


@public
def filter_step(
    state: FilterState,
    model: ModelLike,
    positions: Any,
    mask: Any,
    *,
    pruning: PruningLike = "paper",
    least_weight: float = _LEAST_WEIGHT,
) -> tuple[FilterState, FilterInfo]:
    """Predict by one period, update with a scan, keep the likeliest global hypotheses, prune, and estimate.

    Args:
        positions: (slot, axis). A detection's number is its scan, from 0, times the slots, plus its slot.
        mask: (slot,) true for the slots that hold a detection.
        least_weight: global hypotheses with a smaller share are dropped.
    """
    model = _filterable(model)
    positions = jnp.asarray(positions, float)
    mask = jnp.asarray(mask)
    if mask.dtype != bool or mask.ndim != 1 or not mask.size or positions.shape != (len(mask), model.dimensions):
        raise InputError(
            f"positions must have the shape (slots, {model.dimensions} axes), and mask the first with true or false; "
            f"not {positions.shape} and {mask.shape} of {mask.dtype}"
        )
    least = number("least_weight", least_weight, 0, 1)
    return _step(state, model, positions, mask, least, pruning=as_pruning(pruning))


@partial(jax.jit, static_argnames=("capacity", "room", "pruning", "least_weight"))
def _over_scene(
    scene: Scene, model: Model, capacity: Capacity, room: FilterCapacity, pruning: Pruning, least_weight: float
) -> FilterResult:
    layout = scene.layout
    slots = capacity.per_scan or capacity._scan_width
    detection = members(layout.first, jnp.arange(capacity.scans), slots)

    def step(state: FilterState, of_scan: Ints) -> tuple[FilterState, FilterInfo]:
        return filter_step(
            state, model, scene.position[of_scan], of_scan != NONE, pruning=pruning, least_weight=least_weight
        )

    state, history = lax.scan(step, empty_state(model, room), detection)
    previous = traced_back(history, 0)
    start = jnp.where(previous == NONE, NONE, detection.ravel()[previous])
    # The scene's pruning may rule out a gap that the filter allows.
    start = jnp.where(scene.scan[detection] > layout.reach[scene.scan[start]], NONE, start)
    association = from_next(put_all(jnp.full_like(scene.row, NONE), start, detection))
    overflow = state.overflow | (layout.scans > capacity.scans) | (jnp.diff(layout.first).max() > slots)
    is_real = jnp.arange(len(layout.time)) < layout.scans
    is_uneven = jnp.abs(layout.time / (model.scans.period or 1.0) - jnp.arange(len(layout.time))) > _ROUNDING
    overflow |= (is_real & (is_uneven | (layout.opening > 0))).any()
    return FilterResult(association, state, history, overflow)


@public
def run_filter(
    scene: Scene,
    model: ModelLike,
    capacity: Capacity,
    filter_capacity: FilterCapacity = FilterCapacity(),  # noqa: B008
    *,
    pruning: PruningLike = "paper",
    least_weight: float = _LEAST_WEIGHT,
) -> FilterResult:
    """`filter_step` over `capacity.scans` scans of a scene, which must be evenly spaced and of one group."""
    scene = checked_scene(scene)
    scene._refuse_untraceable("run_filter")
    if scene.layout.verdicts is not None:
        raise InputError(f"{FIXED_FILTER.who} cannot use corrections")
    arguments = checked_capacity(capacity), _checked(filter_capacity), as_pruning(pruning), least_weight
    return _over_scene(scene, _filterable(model), *arguments)
