"""The `consensus` of sampled trajectories on where given ones lie, in fixed shapes."""

import jax
import jax.numpy as jnp
from jax import lax

from jtpmbm._base.arrays.edge import public
from jtpmbm._base.arrays.promotion import in_force
from jtpmbm._base.arrays.types import Array, Flags, Floats, Ints, Scalar, Stacked
from jtpmbm._base.checks.errors import InputError
from jtpmbm._inference.estimates.consensus import ROUNDS
from jtpmbm._posterior.layout import NONE
from jtpmbm._scenes.slots import Trajectories


def _nearest(points: Floats, present: Flags, others: Floats, others_present: Flags, reach: Scalar) -> Ints:
    """Return, for each of one scan's points, its partner among the others, or NONE. The nearest pairs form first."""
    distance = jnp.abs(points[:, None] - others).sum(-1)
    distance = jnp.where(
        jnp.logical_and(jnp.expand_dims(present, 1), others_present) & (distance < reach), distance, jnp.inf
    )
    point = jnp.arange(len(points))

    def pair_up(state: tuple[Array, Array]) -> tuple[Array, Array]:
        partner, distance = state
        nearest = distance.argmin(1).astype(jnp.int32)
        mutual = (distance.argmin(0)[nearest] == point) & (distance.min(1) < jnp.inf)
        taken = (mutual[:, None] & (nearest[:, None] == jnp.arange(len(others)))).any(0)
        return jnp.where(mutual, nearest, partner), jnp.where(mutual[:, None] | taken, jnp.inf, distance)

    single: tuple[Array, Array] = jnp.full(len(points), NONE, jnp.int32), distance
    return lax.while_loop(lambda state: state[1].min() < jnp.inf, pair_up, single)[0]


def _medians(values: Floats, partner: Ints, unmatched: Floats) -> Floats:
    """Return the median over the samples of the partners' values, which are (sample, scan, slot, entry)."""
    matched = jnp.where(partner[..., None] == NONE, jnp.inf, jnp.take_along_axis(values, partner[..., None], 2))
    ordered = jnp.sort(matched, 0)
    count = (partner != NONE).sum(0, keepdims=True)[..., None]
    low, high = (jnp.take_along_axis(ordered, middle, 0)[0] for middle in ((count - 1) // 2, count // 2))
    return jnp.where(count[0] > 0, (low + high) / 2, unmatched)


@jax.jit
@public
def median_tracks(tracks: Trajectories, samples: Stacked[Trajectories], reach: Scalar = 10.0) -> Trajectories:
    """The tracks, with each point moved to the median of the samples' points that match it.

    That is nearer the truth than any one hypothesis, and is what `track` reports.

    Args:
        tracks: from `smooth`, of the `consensus` or of the best association.
        samples: from `smooth` too, stacked on one leading axis, as in a chain's trace.
        reach: the distance, summed over the axes, beyond which two points do not match.
    """
    tracks, samples = in_force((tracks, samples))
    if (
        tracks.position.ndim != 3
        or samples.position.shape[1::2] != tracks.position.shape[::2]
        or samples.position.ndim != 4
    ):
        raise InputError("median_tracks takes one Trajectories, and a stack of them with the same scans and axes")
    of_sample = jax.vmap(_nearest, (0, 0, 0, 0, None))
    position = tracks.position
    for _ in range(ROUNDS):
        given = position, tracks.track != NONE, samples.position, samples.track != NONE, reach
        partner = jax.vmap(of_sample, (None, None, 0, 0, None))(*given)
        position = _medians(samples.position, partner, position)
    overflow = tracks.overflow | samples.overflow.any()
    return tracks._replace(position=position, state=_medians(samples.state, partner, tracks.state), overflow=overflow)
