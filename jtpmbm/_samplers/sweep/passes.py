"""The sweep sampler: one backward pass stores the tails, and one forward pass makes moves at each scan in turn.

Heads depend only on the past and tails only on the future, so neither goes stale. The forward pass keeps a list
of the heads that can still be continued, which makes its cost linear in the number of detections.

How a detection would have been born is an auxiliary variable, fixed for one sweep, so heads are single Gaussians.

An exact sweep lengthens a track by some tens of scans, since each new last detection must pay for the track's end and
a few missed draws stop it. A growing sweep, for the start of the burn-in, is not exact: it prices a track's end as a
filter would, as still open, and visits it more often.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jtpmbm._gaussian.arrays import Array
from jtpmbm._gaussian.messages import pack, predict, unpack, update
from jtpmbm._hypotheses.association import Association, mode_at, with_modes
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.neighbours import NEIGHBOURS
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._loops import computed_once, fetch, for_range, native, put
from jtpmbm._samplers.draws import integer, last_at_most, pick_in_range, streams, uniform
from jtpmbm._samplers.kernel import Info, Round
from jtpmbm._samplers.modes import redraw_modes
from jtpmbm._samplers.sweep import gifts, offers
from jtpmbm._samplers.sweep.exchange import (
    Haunting,
    Messages,
    Pair,
    draw_modes,
    draw_outcome,
    pair_modes,
    prices,
    relink,
    summed_over_modes,
)
from jtpmbm._samplers.sweep.tails import Tails, backward_pass

# How many times its usual tickets a track's last detection gets in a growing sweep.
_GROWING_TURNS = 6
# The share of the tracks that get a pass over their modes after a sweep. Exchanges redraw single modes anyway.
_REDRAWN = 0.25


class _Fixed(NamedTuple):
    """What stays the same through a forward pass."""

    scene: Scene
    tails: Tails
    heat: Array
    growing: Array
    patience: Array  # (detection,) for how many scans it looks for a successor if it has no predecessor
    way_stream: Array
    move_streams: Array
    offer_streams: Array


class _Moves(NamedTuple):
    association: Association
    visits: Array
    proposals: Array
    acceptances: Array


class _Heads(NamedTuple):
    packed: Array  # (detection, entry, block) the filtered state at each detection passed so far
    ghost: Array | None  # (detection,) whether its track was born a ghost; only where there are ghosts
    arrived: Array | None  # (detection,) the mode in which its object got there; only where there are modes
    open: Array  # (detection,) the list of heads that look for a detection at this scan
    count: Array


class _Lottery(NamedTuple):
    offers: Array  # (detection, 2, NEIGHBOURS) the offer to each open head
    first: Array  # (detection,) the first ticket of each entry in the list of open heads
    tickets: Array  # in all, at this scan
    made: Array  # offers so far


def _patience(scene: Scene, stream: Array) -> Array:
    """Most lone detections are clutter, so each is tried as a start only now and then, and for a few scans."""
    log_odds = (scene.log_birth - scene.log_lone - scene.births.promising_log_odds).astype(jnp.float32)
    log_decay = jnp.clip(scene.steps.log_run[2] - scene.steps.log_run[1], jnp.log(0.25), jnp.log(0.8))
    chance = uniform(stream, jnp.arange(len(scene.row), dtype=jnp.int32))
    scans = (jnp.log(chance) - 0.5 * jnp.minimum(log_odds, 0)) * (1 / log_decay).astype(jnp.float32)
    return jnp.ceil(scans * jnp.where(log_odds > 0, scene.births.patience, 1).astype(jnp.float32)).astype(jnp.int32)


def _is_open(fixed: _Fixed, association: Association, head: Array, scan: Array) -> Array:
    """Whether a head looks for a detection at this scan. Only the head's past has a say, so moves leave it alone."""
    gap = scan - fixed.scene.scan[head]
    return (gap <= fixed.scene.layout.longest_gap) & (
        (association.previous[head] != NONE) | (gap <= fixed.patience[head])
    )


def _way(fixed: _Fixed, detection: Array) -> Array:
    """How an object first seen here was born. Detections that start no track draw that from the prior."""
    births, drawn = fixed.scene.births, fixed.tails.way[detection]
    low = births.first[detection]
    high = jnp.where(detection == NONE, low, births.first[detection + 1])
    prior = pick_in_range(uniform(fixed.way_stream, detection), births.log_probability, low, high)
    return jnp.where(drawn == NONE, prior, drawn)


def _look(
    fixed: _Fixed, association: Association, heads: _Heads, scan: Array, count: Array, lottery: _Lottery
) -> _Lottery:
    """Make the first `count` open heads their offers."""

    def look(i: Array, active: Array, lottery: _Lottery) -> _Lottery:
        scene, head = fixed.scene, heads.open[i]
        chances, state = uniform(fixed.offer_streams, lottery.made), unpack(heads.packed[head])
        offered = offers.offer(scene, state, mode_at(heads.arrived, head), scene.scan[head], scan, chances)
        tip = fixed.growing & (association.next[head] == NONE) & (association.previous[head] != NONE)
        return _Lottery(
            put(lottery.offers, head, jnp.stack(offered), active),
            put(lottery.first, i, lottery.tickets, active),
            lottery.tickets + active * offers.all_tickets(offered) * jnp.where(tip, _GROWING_TURNS, 1),
            lottery.made + active,
        )

    return for_range(0, count, look, lottery._replace(tickets=jnp.int32(0)))


def _giving(fixed: _Fixed, association: Association, pair: Pair) -> tuple[Array, Array]:
    """For each tail as a track of its own: the tickets for giving it the one detection, and its price."""
    scene, gift = fixed.scene, jnp.maximum(*pair.detection)
    possible = (pair.head[1] == NONE) & (jnp.minimum(*pair.detection) == NONE) & (jnp.minimum(*pair.tail) != NONE)

    def one(i: Array, active: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        first, own = pair.tail[i], active & (jnp.arange(2) == i)
        tickets = gifts.tickets_for(scene, association, gift, first)
        price = gifts.log_unjoined(scene, association, fixed.tails, first, _way(fixed, first))
        return jnp.where(own, tickets, found[0]), jnp.where(own & (tickets > 0), price, found[1])

    return for_range(0, 2 * possible, one, (jnp.zeros(2, jnp.int32), jnp.full(2, -jnp.inf, fixed.heat.dtype)))


def _visit(fixed: _Fixed, heads: _Heads, lottery: _Lottery, scan: Array, active: Array, moves: _Moves) -> _Moves:
    """Draw a ticket. Its head makes an exchange with the track that holds its detection."""
    scene, (previous, following) = fixed.scene, moves.association
    ticket = integer(fixed.move_streams[0], moves.visits, lottery.tickets)
    place = last_at_most(lottery.first, 0, heads.count, ticket)
    head = heads.open[place]
    held = jnp.where((following[head] != NONE) & (scene.scan[following[head]] == scan), following[head], NONE)
    tail = following[jnp.where(held == NONE, head, held)]
    offered = offers.Offer(*lottery.offers[head])
    ticket = lax.rem(ticket - lottery.first[place], offers.all_tickets(offered))
    taker = lax.cond(
        (held != NONE) & (tail != NONE) & (offers.gift_ticket(ticket) >= 0),
        lambda: gifts.taker(scene, moves.association, held, offers.gift_ticket(ticket)),
        lambda: jnp.int32(NONE),
    )
    chosen = jnp.where(taker == NONE, offers.choose(offered, ticket, held, tail), NONE)

    def exchange() -> tuple[Pair, Array, Array]:
        rival, rival_tail = (
            jnp.where(chosen == NONE, none, links[chosen]) for none, links in ((NONE, previous), (taker, following))
        )
        pair = Pair(jnp.stack([head, rival]), jnp.stack([held, chosen]), jnp.stack([tail, rival_tail]))
        ours = offers.tickets_for(offered, pair.detection[::-1], pair.tail)
        giving, log_unjoined = _giving(fixed, moves.association, pair)
        unjoined = (pair.detection[::-1, None] == NONE) & (pair.tail[::-1] != NONE)
        ours = jnp.where(unjoined, giving[::-1], ours)
        theirs = offers.tickets_for(offers.Offer(*lottery.offers[rival]), pair.detection, pair.tail[::-1])
        rival_looks = (rival != NONE) & _is_open(fixed, moves.association, rival, scan)
        # A head can reach another head only through a detection.
        picked = jnp.where((pair.detection[::-1, None] != NONE) | (rival == NONE), ours, 0)
        picked += jnp.where((pair.detection[:, None] != NONE) & rival_looks, theirs, 0)
        log_lone = scene.log_lone[pair.head] - scene.log_birth[pair.head]
        ways, ended = jnp.stack([_way(fixed, held), _way(fixed, chosen)]), scene.scan[pair.head]
        log_end, haunting = scene.steps.log_end[ended], None
        if heads.ghost is not None and fixed.tails.last is not None:
            haunting = Haunting(heads.ghost[pair.head], scene.births.ghost[ways], fixed.tails.last[pair.tail])
            log_end += scene.steps.log_ghostly(haunting.head, ended, ended)
        open_ended = fixed.growing & (tail == NONE) & (rival_tail == NONE)
        log_unseen = scene.steps.log_alive(ended, scan) + scene.steps.log_unseen[scan - ended]
        log_end = jnp.where(open_ended, jnp.maximum(log_end, log_unseen), log_end)
        modes = None
        if heads.arrived is not None:
            own = moves.association.mode, heads.arrived[pair.head], scene.births.ways.mode[ways]
            modes = pair_modes(scene, pair, *own, uniform(fixed.move_streams[5:], moves.visits))
        messages = Messages(
            head=heads.packed[pair.head],
            log_end=jnp.where(previous[pair.head] == NONE, log_lone, log_end),
            birth=scene.births.state[ways],
            tail=fixed.tails.packed[pair.tail],
            log_unjoined=log_unjoined,
            haunting=haunting,
            modes=modes,
        )
        price = computed_once(prices(scene, scan, pair, messages, open_ended), scan)
        price, weight = (price, None) if modes is None else summed_over_modes(price)
        outcome = draw_outcome(price, picked, fixed.heat, uniform(fixed.move_streams[1], moves.visits))
        # Where there are no tails, swapping them is no change.
        outcome = jnp.where(tail == rival_tail, outcome & 2, outcome)
        if modes is None:
            return pair, outcome, (nobody, nobody)
        return (
            pair,
            outcome,
            (draw_modes(weight, outcome, uniform(fixed.move_streams[3:5], moves.visits)), modes.detection),
        )

    proposed = active & (chosen != held)
    nobody = jnp.full(2, NONE, jnp.int32)
    pair, outcome, drawn = lax.cond(
        proposed, exchange, lambda: (Pair(nobody, nobody, nobody), jnp.int32(0), (nobody, nobody))
    )
    return _Moves(
        relink(moves.association, pair, outcome, drawn, proposed),
        moves.visits + active,
        moves.proposals + proposed,
        moves.acceptances + (outcome != 0),
    )


def _advance(fixed: _Fixed, association: Association, heads: _Heads, scan: Array, active: Array) -> _Heads:
    """Filter the scan's detections, and list the heads that are open at the next scan."""
    scene, (previous, following) = fixed.scene, association

    def keep(i: Array, active: Array, kept: tuple[Array, Array]) -> tuple[Array, Array]:
        head = kept[0][i]
        missed = (following[head] == NONE) | (scene.scan[following[head]] > scan)
        wanted = active & missed & _is_open(fixed, association, head, scan + 1)
        return put(kept[0], kept[1], head, wanted), kept[1] + wanted

    def add(detection: Array, active: Array, heads: _Heads) -> _Heads:
        before, looks = previous[detection], active & _is_open(fixed, association, detection, scan + 1)

        def filtered() -> Array:
            step = scene.steps.transition(scene.scan[before], scan, mode_at(association.mode, before))
            prior = predict(unpack(heads.packed[before]), step)
            return pack(update(prior, scene.steps.sensor, scene.steps.measured(detection))[0])

        case = (before != NONE).astype(jnp.int32) + (looks | (following[detection] != NONE))
        births, ghost, arrived = scene.births, heads.ghost, heads.arrived
        state = lax.switch(case, [lambda: births.state[0], lambda: births.state[_way(fixed, detection)], filtered])
        if ghost is not None:
            own = jnp.where(before == NONE, births.ghost[_way(fixed, detection)], fetch(ghost, before))
            ghost = put(ghost, detection, own, active)
        if arrived is not None:
            own = jnp.where(before == NONE, births.ways.mode[_way(fixed, detection)], association.mode[before])
            arrived = put(arrived, detection, own, active)
        return _Heads(
            put(heads.packed, detection, state, active),
            ghost,
            arrived,
            put(heads.open, heads.count, detection, looks),
            heads.count + looks,
        )

    kept = for_range(0, heads.count * active, keep, (heads.open, jnp.int32(0)))
    first = scene.layout.first
    return for_range(first[scan], first[scan + 1] * active, add, heads._replace(open=kept[0], count=kept[1]))


def _sweep(scene: Scene, association: Association, heat: Array, growing: Array, seeds: Array) -> tuple[_Moves, Array]:
    tails = backward_pass(scene, association, seeds[0])
    fixed = _Fixed(scene, tails, heat, growing, _patience(scene, seeds[1]), seeds[2], seeds[3:10], seeds[10:])

    def step(scan: Array, active: Array, state: tuple[_Moves, _Heads, _Lottery]) -> tuple[_Moves, _Heads, _Lottery]:
        moves, heads, lottery = state
        filled = active & (scene.layout.first[scan + 1] > scene.layout.first[scan])
        lottery = _look(fixed, moves.association, heads, scan, heads.count * filled, lottery)
        visits = (
            lottery.tickets + integer(fixed.move_streams[2], scan, offers.TICKETS_PER_DRAW)
        ) // offers.TICKETS_PER_DRAW
        moves = for_range(0, visits, lambda _, active, moves: _visit(fixed, heads, lottery, scan, active, moves), moves)
        return moves, _advance(fixed, moves.association, heads, scan, active), lottery

    zero, zeros = jnp.int32(0), jnp.zeros_like(scene.row)
    start = (
        _Moves(association, zero, zero, zero),
        _Heads(
            packed=jnp.zeros_like(tails.packed),
            ghost=None if tails.last is None else zeros > 0,
            arrived=zeros if scene.steps.modes else None,
            open=zeros,
            count=zero,
        ),
        _Lottery(jnp.zeros((len(zeros), 2, NEIGHBOURS), jnp.int32), zeros, zero, zero),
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
