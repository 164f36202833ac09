"""Trajectories in fixed shapes. Each object keeps one slot for all its life, and a later one may take that over."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jtpmbm._base.arrays.types import Array, Flag, Flags, Index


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
