"""GOSPA between two sets of trajectories in fixed shapes, with a cost for switches that is charged scan by scan.

A pair of tracks stays assigned until one of them takes another partner. That is one feasible solution of the linear
programme in `_scenes.scores.tgospa`, and is charged as it would be there. So the result is never below that optimum.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int

from jtpmbm._base.arrays.types import Array, Flags, Floats, Scalar
from jtpmbm._posterior.layout import NONE
from jtpmbm._scenes.slots import Trajectories


class Gospa(NamedTuple):
    """The total and its four parts, as in `jtpmbm.Score`. All are NaN if either set has the flag `overflow`."""

    total: Floats
    localisation: Floats
    missed: Floats
    false: Floats
    switches: Floats
    overflow: Flags


class _Side(NamedTuple):
    """What is remembered of each slot of the truth, or of the estimate."""

    track: Int[Array, " _slot"]
    used: Bool[Array, " _slot"]  # it has had a partner
    widowed: Bool[Array, " _slot"]  # it is still assigned to a track that has ended


def _matches(gain: Float[Array, "truth estimate"]) -> Bool[Array, "truth estimate"]:
    """The pairs with the largest sum of positive gains. Each row has a spare column, so that no search meets a tie."""
    from optax.assignment import hungarian_algorithm  # optax takes a while to import

    rows, columns = gain.shape
    cost = jnp.concatenate([jnp.where(gain > 0, -gain, 1.0), 1 - jnp.eye(rows, dtype=gain.dtype)], axis=1)
    row, column = hungarian_algorithm(cost)
    return jnp.zeros(cost.shape, bool).at[row, column].set(True)[:, :columns]


def _carried_over(side: _Side, track: Int[Array, " _slot"], bereaved: Bool[Array, " _slot"]) -> _Side:
    same = side.track == track
    return _Side(track, side.used & same, (side.widowed | bereaved) & same)


def gospa_of(
    truth: Trajectories, tracks: Trajectories, cutoff: Scalar, order: float, switch: Scalar, norm: float
) -> Gospa:
    half_switch = (switch / cutoff) ** order / 2  # all costs are in units of the cutoff's power

    def step(carry: tuple[_Side, _Side, Any], now: Any) -> tuple[tuple[_Side, _Side, Any], Array]:
        ours, theirs, held = carry
        true, true_position, estimated, position = now
        ended = ours.track != true
        gone = theirs.track != estimated
        ours = _carried_over(ours, true, (held & gone).any(1))
        theirs = _carried_over(theirs, estimated, (held & ended[:, None]).any(0))
        held &= ~ended[:, None] & ~gone
        cost = jnp.linalg.norm((true_position[:, None] - position) / cutoff, norm, axis=-1) ** order
        close = (true != NONE)[:, None] & (estimated != NONE) & (cost < 1)
        # A new pair begins, unless it can be dated back to the first scan, and it ends the pairs that its two were in.
        begins = (ours.used[:, None] | theirs.used) & ~held
        ends = 1.0 * (ours.widowed | held.any(1))[:, None] + (theirs.widowed | held.any(0))
        matched = _matches(jnp.where(close, 1 - cost - half_switch * (begins + ends * ~held), 0.0))
        rows = jnp.any(matched, 1)
        columns = jnp.any(matched, 0)
        broken = held & ~matched & (rows[:, None] | columns)
        halves = (
            (matched & begins).sum() + broken.sum() + (ours.widowed & rows).sum() + (theirs.widowed & columns).sum()
        )
        ours, theirs = (
            _Side(side.track, side.used | paired, side.widowed & ~paired)
            for side, paired in ((ours, rows), (theirs, columns))
        )
        unmatched = ((track != NONE).sum() - matched.sum() for track in (true, estimated))
        parts = [jnp.where(matched, cost, 0.0).sum(), *(count / 2 for count in unmatched), halves * half_switch]
        return (ours, theirs, (held & ~broken) | matched), jnp.stack(parts)

    ours, theirs = (_Side(side.track[0], *jnp.zeros((2, side.track.shape[1]), bool)) for side in (truth, tracks))
    start = ours, theirs, jnp.zeros((len(ours.track), len(theirs.track)), bool)
    parts = lax.scan(step, start, (truth.track, truth.position, tracks.track, tracks.position))[1].sum(0)
    overflow = jnp.logical_or(truth.overflow, tracks.overflow)
    parts = jnp.where(overflow, jnp.nan, parts * cutoff**order)
    return Gospa(parts.sum() ** (1 / order), *parts, overflow=overflow)  # type: ignore[misc]
