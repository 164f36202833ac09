"""A scene from padded arrays, as a pure function of them and of the model's numbers."""

from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jtpmbm._base.arrays.numerics import floored_log
from jtpmbm._base.arrays.types import Array, Flag
from jtpmbm._base.checks.errors import InputError
from jtpmbm._model.combinations import TRACED_SCENE
from jtpmbm._model.dynamics import scan_intervals
from jtpmbm._model.matrices import birth_mixture, is_kinematic
from jtpmbm._model.measuring import error_variance
from jtpmbm._model.model import Model
from jtpmbm._model.toml import ModelLike, read_model
from jtpmbm._posterior.building import weighed_pool
from jtpmbm._posterior.capacity import Capacity
from jtpmbm._posterior.layout import NONE, Layout, chances_by_zone, pad
from jtpmbm._posterior.pruning import Pruning, gate_size, longest_gap, oldest_birth
from jtpmbm._posterior.scene import Pruned, Scene
from jtpmbm._posterior.steps import model_steps
from jtpmbm._posterior.traced_births import BirthRoom, traced_births
from jtpmbm._posterior.traced_neighbours import traced_index
from jtpmbm._posterior.widths import pinned_widths


def _is_list_of_numbers(value: Any) -> bool:
    if not isinstance(value, list | tuple) or not value:
        return False
    return isinstance(value[0], Real) or getattr(value[0], "shape", None) == () or _is_list_of_numbers(value[0])


def traceable_model(source: ModelLike) -> Model:
    """The model with JAX arrays as its leaves. Its numbers are checked unless some are traced."""
    if isinstance(source, Model) and any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(source)):
        model = source
    else:
        with jax.ensure_compile_time_eval():
            model = read_model(source)
    TRACED_SCENE.admit(model)
    if model.sensor.columns or model.sensor._weighs_links:
        raise InputError(f"{TRACED_SCENE.who} cannot use a sensor that reads further columns; {TRACED_SCENE.way_out}")
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), model, is_leaf=_is_list_of_numbers)


def scan_times(model: Model, scans: int) -> np.ndarray:
    return np.arange(scans) * (model.scans.period or 1.0)


def _layout(
    model: Model,
    position: Float[Array, "detection axis"],
    scan: Int[Array, " detection"],
    row: Int[Array, " detection"],
    capacity: Capacity,
    pruning: Pruning,
) -> Layout:
    """Return the layout of detections in order of scan, whose padding has the row NONE."""
    scans = capacity.scans
    scan_size = capacity._scan_size
    real = row != NONE
    period = model.scans.period or 1.0
    time = scan_times(model, scans)
    detection = jnp.arange(len(row), dtype=jnp.int32)
    count = real.sum(dtype=jnp.int32)
    origin = (position * real[:, None]).sum(0) / jnp.maximum(count, 1) * is_kinematic(model)
    scan, times = scan * real, jnp.asarray(time)[scan * real]
    error = jnp.sqrt(error_variance(model, jnp.where(real[:, None], position, position[0]), {"time": times}))
    position = jnp.where(real[:, None], position - origin, 1.0)
    first = jnp.searchsorted(jnp.where(real, scan, scans), np.arange(scan_size)).astype(jnp.int32).at[scans:].set(count)
    low, high = (jnp.where(real, first[scan + i], detection) for i in (0, 1))
    order, index = traced_index(position, low, high, error)
    gap = longest_gap(model, pruning, chances_by_zone(model, time, None), time, None)
    layout = Layout(
        detections=count,
        scans=np.asarray(scans, np.int32),
        row=row[order],
        scan=scan,
        position=position[order],
        columns={"time": times},
        origin=origin,
        first=first,
        time=pad(time, scan_size, time[-1]),
        opening=np.zeros(scan_size, np.int32),
        closing=pad(np.full(scans, scans - 1), scan_size, 0),
        reach=jnp.pad(jnp.minimum(np.arange(scans, dtype=np.int32) + gap, scans - 1), (0, scan_size - scans)),
        period=np.float64(period),
        own_times=None,
        coverage=None,
        intervals=scan_intervals(model, np.full(scan_size, period), period),
        longest_gap=gap,
        gaps=np.arange(capacity._gaps, dtype=np.int32),
        gate=np.float64(gate_size(model, pruning)),
        neighbours=index,
        echoes=None,
        pairs=None,
    )
    return jax.tree.map(jnp.asarray, layout)


def traced_scene(
    model: Model,
    position: Float[Array, "given axis"],
    scan: Int[Array, " given"],
    mask: Bool[Array, " given"],
    capacity: Capacity,
    pruning: Pruning,
) -> tuple[Scene, Flag]:
    """Return the scene of the detections under the mask, whose rows are their places, and whether it overflows."""
    row = jnp.append(jnp.flatnonzero(mask, size=capacity.detections, fill_value=NONE), NONE).astype(jnp.int32)
    row = row[jnp.argsort(jnp.where(row == NONE, capacity.scans, scan[row]))]
    layout = _layout(model, jnp.where(row[:, None] == NONE, 1.0, position[row]), scan[row], row, capacity, pruning)
    steps = model_steps(layout, model)
    widths = pinned_widths(capacity, steps.modes)
    room = BirthRoom(pool=capacity._pool_size(steps.modes), width=len(widths.births), ages=len(widths.ages))
    threshold = jnp.full(1, floored_log(pruning.start_probability))
    pool, first, crowded = traced_births(steps, model, pruning, room, threshold)
    scene = weighed_pool(steps, model, pool, first, pruning)._replace(widths=widths, pruned=Pruned(pruning, None))
    chances = chances_by_zone(model, layout.time[: capacity.scans], None)
    too_old = oldest_birth(model, pruning, birth_mixture(model).weight.max(), chances, capacity.scans) >= room.ages
    too_many = (mask.sum() > capacity.detections) | (jnp.diff(layout.first).max() >= capacity._scan_width)
    too_long = jnp.minimum(layout.longest_gap, capacity.scans - 1) >= capacity._gaps
    return scene, too_many | too_long | too_old | crowded
