"""The k-d trees of `_posterior.neighbours`, built in fixed shapes."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jtpmbm._base.arrays.types import Array, Index
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.neighbours import NEIGHBOURS, NeighbourIndex

_Bounds = Int[Array, " detection"]


def _nearest(points: Float[Array, "detection axis"], low: _Bounds, high: _Bounds) -> Int[Array, "detection neighbour"]:
    """Return each detection's nearest ones.

    Each detection meets the others of its range in turn, and keeps a sorted list of the nearest.
    """
    point = jnp.arange(len(points), dtype=jnp.int32)

    def meet(offset: Index, best: tuple[Array, Array]) -> tuple[Array, Array]:
        other: Any = low + offset
        distance = jnp.where(other == point, -1.0, ((points[other] - points) ** 2).sum(-1))
        distance = jnp.where(other < high, distance, jnp.inf)[:, None]
        nearer = distance < best[0]
        displaced = jnp.pad(nearer[:, :-1], [(0, 0), (1, 0)])
        distances, others = (
            jnp.where(displaced, jnp.roll(old, 1, 1), jnp.where(nearer, new, old))
            for old, new in zip(best, (distance, other[:, None]), strict=True)
        )
        return distances, others

    shape = len(points), NEIGHBOURS
    nobody = jnp.full(shape, jnp.inf, points.dtype), jnp.full(shape, NONE, jnp.int32)
    return lax.fori_loop(jnp.int32(0), (high - low).max(), meet, nobody)[1]


def traced_index(
    position: Float[Array, "detection axis"], low: _Bounds, high: _Bounds, scale: Float[Array, " axis"]
) -> tuple[Int[Array, " detection"], NeighbourIndex]:
    """The order in which to store the detections, and their index. Distances are measured in units of `scale`.

    Each detection's scan must hold the range from its `low` to its `high`. In the padding that range is empty.
    """
    detection = jnp.arange(len(position), dtype=jnp.int32)
    size = len(position)

    def split(state: Any) -> Any:
        order, low, high, axis, threshold = state
        points = position[order]
        extent = jax.ops.segment_max(points, low, size) - jax.ops.segment_min(points, low, size)
        widest = (extent[low] / scale).argmax(1).astype(jnp.int32)
        _, value, order = lax.sort((low, points[detection, widest], order), num_keys=2)
        middle = (low + high) // 2
        divided = high - low > 1
        at_split = divided & (detection == middle)
        return (
            order,
            jnp.where(divided & (detection >= middle), middle, low),
            jnp.where(divided & (detection < middle), middle, high),
            jnp.where(at_split, widest, axis),
            jnp.where(at_split, (jnp.roll(value, 1) + value) / 2, threshold),
        )

    start = detection, low, high, jnp.zeros_like(detection), jnp.zeros_like(position[:, 0])
    order, *_, axis, threshold = lax.while_loop(lambda state: (state[2] - state[1] > 1).any(), split, start)
    return order, NeighbourIndex(axis=axis, threshold=threshold, nearest=_nearest(position[order] / scale, low, high))
