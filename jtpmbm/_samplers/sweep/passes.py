"""The sweep sampler: one backward pass stores the tails, and one forward pass makes moves at each scan in turn.

Heads depend only on the past and tails only on the future, so neither goes stale. The forward pass keeps a list
of the heads that can still be continued, which makes its cost linear in the number of detections.

How a detection would have been born is an auxiliary variable, fixed for one sweep, so heads are single Gaussians.

An exact sweep lengthens a track by some tens of scans, since each new last detection must pay for the track's end and
a few missed draws stop it. A growing sweep, for the start of the burn-in, is not exact: it prices a track's end as a
filter would, as still open, and visits it more often.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jtpmbm._arrays.draws import integer, streams, uniform
from jtpmbm._arrays.loops import fetch, for_range, native, put
from jtpmbm._arrays.numerics import Array
from jtpmbm._gaussian.messages import pack, predict, unpack, update
from jtpmbm._hypotheses.association import Association, mode_at, with_modes
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.neighbours import NEIGHBOURS
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._samplers.kernel import Info, Round
from jtpmbm._samplers.modes import redraw_modes
from jtpmbm._samplers.sweep import offers
from jtpmbm._samplers.sweep.state import Fixed, Heads, Lottery, Moves, is_open, way_of
from jtpmbm._samplers.sweep.tails import backward_pass
from jtpmbm._samplers.sweep.visit import visit

# How many times its usual tickets a track's last detection gets in a growing sweep.
_GROWING_TURNS = 6
# The share of the tracks that get a pass over their modes after a sweep. Exchanges redraw single modes anyway.
_REDRAWN = 0.25


def _patience(scene: Scene, stream: Array) -> Array:
    """Most lone detections are clutter, so each is tried as a start only now and then, and for a few scans."""
    log_odds = (scene.log_birth - scene.log_lone - scene.births.promising_log_odds).astype(jnp.float32)
    log_decay = jnp.clip(scene.steps.log_run[2] - scene.steps.log_run[1], jnp.log(0.25), jnp.log(0.8))
    chance = uniform(stream, jnp.arange(len(scene.row), dtype=jnp.int32))
    scans = (jnp.log(chance) - 0.5 * jnp.minimum(log_odds, 0)) * (1 / log_decay).astype(jnp.float32)
    return jnp.ceil(scans * jnp.where(log_odds > 0, scene.births.patience, 1).astype(jnp.float32)).astype(jnp.int32)


def _look(fixed: Fixed, association: Association, heads: Heads, scan: Array, count: Array, lottery: Lottery) -> Lottery:
    """Make the first `count` open heads their offers."""

    def look(i: Array, active: Array, lottery: Lottery) -> Lottery:
        scene, head = fixed.scene, heads.open[i]
        chances, state = uniform(fixed.offer_streams, lottery.made), unpack(heads.packed[head])
        offered = offers.offer(scene, state, mode_at(heads.arrived, head), scene.scan[head], scan, chances)
        tip = fixed.growing & (association.next[head] == NONE) & (association.previous[head] != NONE)
        return Lottery(
            put(lottery.offers, head, jnp.stack(offered), active),
            put(lottery.first, i, lottery.tickets, active),
            lottery.tickets + active * offers.all_tickets(offered) * jnp.where(tip, _GROWING_TURNS, 1),
            lottery.made + active,
        )

    return for_range(0, count, look, lottery._replace(tickets=jnp.int32(0)))


def _advance(fixed: Fixed, association: Association, heads: Heads, scan: Array, active: Array) -> Heads:
    """Filter the scan's detections, and list the heads that are open at the next scan."""
    scene, (previous, following) = fixed.scene, association

    def keep(i: Array, active: Array, kept: tuple[Array, Array]) -> tuple[Array, Array]:
        head = kept[0][i]
        missed = (following[head] == NONE) | (scene.scan[following[head]] > scan)
        wanted = active & missed & is_open(fixed, association, head, scan + 1)
        return put(kept[0], kept[1], head, wanted), kept[1] + wanted

    def add(detection: Array, active: Array, heads: Heads) -> Heads:
        before, looks = previous[detection], active & is_open(fixed, association, detection, scan + 1)

        def filtered() -> Array:
            step = scene.steps.transition(scene.scan[before], scan, mode_at(association.mode, before))
            prior = predict(unpack(heads.packed[before]), step)
            return pack(update(prior, scene.steps.sensor, scene.steps.measured(detection))[0])

        case = (before != NONE).astype(jnp.int32) + (looks | (following[detection] != NONE))
        births, ghost, arrived = scene.births, heads.ghost, heads.arrived
        state = lax.switch(case, [lambda: births.state[0], lambda: births.state[way_of(fixed, detection)], filtered])
        if ghost is not None:
            own = jnp.where(before == NONE, births.ghost[way_of(fixed, detection)], fetch(ghost, before))
            ghost = put(ghost, detection, own, active)
        if arrived is not None:
            own = jnp.where(before == NONE, births.ways.mode[way_of(fixed, detection)], association.mode[before])
            arrived = put(arrived, detection, own, active)
        return Heads(
            put(heads.packed, detection, state, active),
            ghost,
            arrived,
            put(heads.open, heads.count, detection, looks),
            heads.count + looks,
        )

    kept = for_range(0, heads.count * active, keep, (heads.open, jnp.int32(0)))
    first = scene.layout.first
    return for_range(first[scan], first[scan + 1] * active, add, heads._replace(open=kept[0], count=kept[1]))


def _sweep(scene: Scene, association: Association, heat: Array, growing: Array, seeds: Array) -> tuple[Moves, Array]:
    tails = backward_pass(scene, association, seeds[0])
    fixed = Fixed(scene, tails, heat, growing, _patience(scene, seeds[1]), seeds[2], seeds[3:10], seeds[10:])

    def step(scan: Array, active: Array, state: tuple[Moves, Heads, Lottery]) -> tuple[Moves, Heads, Lottery]:
        moves, heads, lottery = state
        filled = active & (scene.layout.first[scan + 1] > scene.layout.first[scan])
        lottery = _look(fixed, moves.association, heads, scan, heads.count * filled, lottery)
        visits = (
            lottery.tickets + integer(fixed.move_streams[2], scan, offers.TICKETS_PER_DRAW)
        ) // offers.TICKETS_PER_DRAW
        moves = for_range(0, visits, lambda _, active, moves: visit(fixed, heads, lottery, scan, active, moves), moves)
        return moves, _advance(fixed, moves.association, heads, scan, active), lottery

    zero, zeros = jnp.int32(0), jnp.zeros_like(scene.row)
    start = (
        Moves(association, zero, zero, zero),
        Heads(
            packed=jnp.zeros_like(tails.packed),
            ghost=None if tails.last is None else zeros > 0,
            arrived=zeros if scene.steps.modes else None,
            open=zeros,
            count=zero,
        ),
        Lottery(jnp.zeros((len(zeros), 2, NEIGHBOURS), jnp.int32), zeros, zero, zero),
    )
    return for_range(0, scene.layout.scans, step, start)[0], tails.log_gain


def sweep_kernel(key: Array, scene: Scene, association: Association, round: Round, _: None) -> tuple[Association, Info]:
    seeds, association = streams(key, 10 + offers.CHANCES), with_modes(scene, association)
    heat = jnp.asarray(round.heat, scene.log_lone.dtype)
    moves, log_gain = native(_sweep)(scene, association, heat, jnp.asarray(round.growing), seeds)
    log_weight = log_gain + jnp.where(scene.row != NONE, scene.log_lone, 0.0).sum()
    swept = jax.tree.map(lambda links: links.at[NONE].set(NONE), moves.association)
    if scene.steps.modes:
        swept = with_modes(scene, redraw_modes(jax.random.fold_in(key, 1), scene, swept, heat, _REDRAWN))
    changed = (swept.next != association.next).sum(dtype=jnp.int32)
    return swept, Info(log_weight, moves.proposals[None], moves.acceptances[None], changed[None])


@jax.jit
def sweep(key: Array, scene: Scene, association: Association, heat: Array = 1.0) -> tuple[Association, Info]:
    """One sweep over all scans. It leaves the posterior invariant when `heat`, the factor on log weights, is 1."""
    return sweep_kernel(key, scene, association, Round(heat, 1, 1.0), None)
