"""The trajectory GOSPA in fixed shapes: the linear programme of `tgospa`, by the method of Chambolle and Pock (2011).

With w the share of each pair of tracks at each scan, and all costs in units of the cutoff's power, it finds

    the least of  switch / 2 * sum |w[k + 1] - w[k]| - sum gain * w,  where each track's shares sum to at most 1

over the pairs that ever come within the cutoff. Any such shares give an upper bound, and any duals a lower one.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int

from jtpmbm._base.arrays.loops import on_cpu
from jtpmbm._base.arrays.types import Array, Flag, Flags, Floats, Index, Scalar
from jtpmbm._posterior.layout import NONE
from jtpmbm._scenes.slots import Trajectories

_PAIRS_A_SLOT, _FEWEST_PAIRS = 4, 64
_MOSTLY = 4  # times the room that the pairs need
_BETWEEN_CHECKS, _MOST_STEPS = 25, 5000
_TOLERANCE = 1e-4  # of the gap between the bounds, as a share of the metric's power
_LEAST_SCALE = 0.1  # of the duals, which otherwise follows the cost of a switch


class Gospa(NamedTuple):
    """The total and its four parts, as in `jtpmbm.Score`. All are NaN if there is an `overflow`.

    Attributes:
        overflow: whether either set has that flag, or too many pairs of tracks came close.
        lower: the exact total lies between this and `total`.
    """

    total: Floats
    localisation: Floats
    missed: Floats
    false: Floats
    switches: Floats
    overflow: Flags
    lower: Floats = 0.0  # type: ignore[assignment]


class _Pairs(NamedTuple):
    """The pairs of tracks that ever come within the cutoff. A track is known by the first pair that it is in."""

    cost: Float[Array, "pair scan"]  # 1 where the two are not both there and close
    truth: Int[Array, " pair"]
    estimate: Int[Array, " pair"]
    real: Bool[Array, " pair"]
    overflow: Flag

    def loads(self, share: Floats) -> tuple[Floats, Floats]:
        """Return the sum of each true track's shares, and of each estimated one's."""
        one, other = (jax.ops.segment_sum(share, track, len(share)) for track in (self.truth, self.estimate))
        return one, other


class _Iterate(NamedTuple):
    share: Float[Array, "pair scan"]
    prices: tuple[Floats, Floats]  # of the true tracks and of the estimated ones, at each scan
    tension: Float[Array, "pair step"]  # the dual of each change of share


def _pairs(truth: Trajectories, tracks: Trajectories, cutoff: Scalar, order: float, norm: float, room: int) -> _Pairs:
    distance = jnp.linalg.norm((truth.position[:, :, None] - tracks.position[:, None]) / cutoff, norm, axis=-1)
    names = jnp.stack(jnp.broadcast_arrays(truth.track[:, :, None], tracks.track[:, None]), -1)
    close = (names != NONE).all(-1) & (distance < 1)

    # Each track keeps its slot, so two slots hold a new pair whenever other tracks than before meet in them.
    def meet(before: Any, now: Any) -> tuple[Any, Array]:
        names, close = now
        return jnp.where(close[..., None], names, before), close & (names != before).any(-1)

    is_new = lax.scan(meet, jnp.full_like(names[0], NONE), (names, close))[1]
    scan, ours, theirs = jnp.nonzero(is_new, size=room)
    real = jnp.arange(room) < is_new.sum()
    name = names[scan, ours, theirs]
    meeting = real[:, None] & (close[:, ours, theirs] & (names[:, ours, theirs] == name).all(-1)).T
    cost = jnp.where(meeting, distance[:, ours, theirs].T ** order, 1.0)
    one, other = (jnp.argmax(side[:, None] == side, 1) for side in name.T)
    return _Pairs(cost, one, other, real, overflow=is_new.sum() > room)


def _reduced_costs(pairs: _Pairs, iterate: _Iterate) -> Floats:
    ours, theirs = iterate.prices
    pull = jnp.pad(iterate.tension, [(0, 0), (1, 0)]) - jnp.pad(iterate.tension, [(0, 0), (0, 1)])
    return jnp.where(pairs.real[:, None], pairs.cost - 1 + ours[pairs.truth] + theirs[pairs.estimate] + pull, 0.0)


def _feasible(pairs: _Pairs, share: Floats) -> Floats:
    ours, theirs = pairs.loads(share)
    return share / jnp.maximum(jnp.maximum(ours[pairs.truth], theirs[pairs.estimate]), 1)


def _best_shares(pairs: _Pairs, half_switch: Scalar, points: Scalar) -> tuple[Floats, Scalar]:
    """Return the best feasible shares that were found, and a lower bound on the metric's power."""
    scale = jnp.maximum(2 * half_switch, _LEAST_SCALE)
    degrees = pairs.loads(pairs.real[:, None] * 1.0)

    def step(_: Index, iterate: _Iterate) -> _Iterate:
        share = jnp.clip(iterate.share - _reduced_costs(pairs, iterate) / (4 * scale), 0, 1)
        ahead = 2 * share - iterate.share
        ours, theirs = (
            jnp.maximum(price + scale * (load - 1) / jnp.maximum(degree, 1), 0)
            for price, load, degree in zip(iterate.prices, pairs.loads(ahead), degrees, strict=True)
        )
        tension = jnp.clip(iterate.tension + scale / 2 * jnp.diff(ahead), -half_switch, half_switch)
        return _Iterate(share, (ours, theirs), tension)

    def power(share: Floats) -> Scalar:
        return points / 2 + (share * (pairs.cost - 1)).sum() + half_switch * jnp.abs(jnp.diff(share)).sum()

    def stretch(state: tuple[Any, ...]) -> tuple[Any, ...]:
        steps, iterate, best, lower = state
        iterate = lax.fori_loop(0, _BETWEEN_CHECKS, step, iterate)
        # The optimum is mostly whole, and rounding then finds it long before the shares get there.
        for share in (iterate.share, jnp.round(iterate.share)):
            share = _feasible(pairs, share)
            best = jnp.where(power(share) < power(best), share, best)
        bound = points / 2 + jnp.minimum(_reduced_costs(pairs, iterate), 0).sum() - sum(map(jnp.sum, iterate.prices))
        return steps + _BETWEEN_CHECKS, iterate, best, jnp.maximum(lower, bound)

    def is_open(state: tuple[Any, ...]) -> Flag:
        steps, _, best, lower = state
        return (steps < _MOST_STEPS) & (power(best) - lower > _TOLERANCE * jnp.maximum(lower, 1))

    zeros = jnp.zeros_like(pairs.cost)
    start = 0, _Iterate(zeros, (zeros, zeros), zeros[:, 1:]), zeros, zeros[0, 0]
    *_, best, lower = lax.while_loop(is_open, stretch, start)
    return best, jnp.minimum(lower, power(best))


def _solved(pairs: _Pairs, half_switch: Scalar, points: Scalar) -> tuple[Floats, Scalar]:
    """Mostly few pairs are real, and a CPU then works on the first part of the arrays alone."""
    room = len(pairs.real)
    few = room // _MOSTLY

    def among(count: int) -> tuple[Floats, Scalar]:
        part = _Pairs(*(column[:count] for column in pairs[:-1]), overflow=pairs.overflow)  # type: ignore[misc]
        share, lower = _best_shares(part, half_switch, points)
        return jnp.pad(share, [(0, room - count), (0, 0)]), lower

    if not (on_cpu() and few):
        return among(room)
    return lax.cond(pairs.real[few], partial(among, room), partial(among, few))


def gospa_of(
    truth: Trajectories,
    tracks: Trajectories,
    cutoff: Scalar,
    switch: Scalar,
    order: float,
    norm: float,
    room: int | None,
) -> Gospa:
    room = room or max(_PAIRS_A_SLOT * max(truth.track.shape[1], tracks.track.shape[1]), _FEWEST_PAIRS)
    pairs = _pairs(truth, tracks, cutoff, order, norm, room)
    half_switch = (switch / cutoff) ** order / 2
    true, estimated = ((side.track != NONE).sum() for side in (truth, tracks))
    share, lower = _solved(pairs, half_switch, true + estimated)
    matched = share * (pairs.cost < 1)
    localisation = (matched * pairs.cost).sum()
    switches = half_switch * jnp.abs(jnp.diff(share)).sum()
    parts = jnp.stack([localisation, (true - matched.sum()) / 2, (estimated - matched.sum()) / 2, switches])
    overflow = truth.overflow | tracks.overflow | pairs.overflow
    unit = jnp.where(overflow, jnp.nan, cutoff**order)
    parts = jnp.maximum(parts, 0) * unit
    return Gospa(parts.sum() ** (1 / order), *parts, overflow=overflow, lower=(lower * unit) ** (1 / order))  # type: ignore[misc]
