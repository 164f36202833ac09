"""Trajectories in fixed shapes. Each object keeps one slot for all its life, and a later one may take that over."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jtpmbm._base.arrays.sparse import segment_max
from jtpmbm._base.arrays.types import Array, Flag, Flags, Index
from jtpmbm._posterior.capacity import check_room
from jtpmbm._posterior.layout import NONE


class Trajectories(NamedTuple):
    """The objects that are present at each scan, in as many slots as the capacity has objects.

    Attributes:
        track: (scan, slot) a number that is the object's own; -1 where the slot is empty, and the rest is zero.
        position: (scan, slot, axis).
        state: (scan, slot, state).
        row: (scan, slot) of its detection, as in `scene.row`; -1 for none.
        overflow: whether the capacity left anything out.
    """

    track: Int[Array, "*batch real_scan object"]
    position: Float[Array, "*batch real_scan object axis"]
    state: Float[Array, "*batch real_scan object own_state"]
    row: Int[Array, "*batch real_scan object"]
    overflow: Flags


def taken(free: Bool[Array, " slot"], count: Index) -> tuple[Bool[Array, " slot"], Int[Array, " slot"], Flag]:
    """Return the slots that so many new objects take, which of them takes each, and whether some find none."""
    rank = jnp.cumsum(free, dtype=jnp.int32) - 1
    return free & (rank < count), rank, count > free.sum()


def in_slots(track: np.ndarray, scan: Array, state: Array, position: Array, scans: int, slots: int) -> Trajectories:
    """Return the points of some tracks, which are numbered from 0, as trajectories. Only their values may be traced."""
    count = track.max(initial=-1) + 1
    first = -segment_max(scans - scan, track, count) + scans
    last = segment_max(scan, track, count)
    check_room("scans", int(last.max(initial=-1)) + 1, scans)
    slot = np.zeros(count, int)
    busy_until: list[int] = []
    for one in np.argsort(first, kind="stable"):
        slot[one] = next((i for i, end in enumerate(busy_until) if end < first[one]), len(busy_until))
        busy_until[slot[one] : slot[one] + 1] = [int(last[one])]
    check_room("objects", len(busy_until), slots)
    point = np.full((scans, slots), NONE)
    point[scan, slot[track]] = np.arange(len(track))

    def placed(values: Array, blank: Any) -> Array:
        values = jnp.asarray(values)
        return jnp.concatenate([values, jnp.full((1, *values.shape[1:]), blank, values.dtype)])[point]

    rows = jnp.full(point.shape, NONE, jnp.int32)
    return Trajectories(
        placed(track.astype(np.int32), NONE), placed(position, 0), placed(state, 0), rows, jnp.bool(False)
    )
