"""One draw of a scan's lottery: a pair is picked, priced and exchanged."""

import jax.numpy as jnp
from jax import lax

from jtpmbm._arrays.draws import integer, last_at_most, uniform
from jtpmbm._arrays.loops import computed_once, for_range
from jtpmbm._arrays.numerics import Array
from jtpmbm._hypotheses.association import Association
from jtpmbm._hypotheses.layout import NONE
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
from jtpmbm._samplers.sweep.state import Fixed, Heads, Lottery, Moves, is_open, way_of


def _giving(fixed: Fixed, association: Association, pair: Pair) -> tuple[Array, Array]:
    """For each tail as a track of its own: the tickets for giving it the one detection, and its price."""
    scene, gift = fixed.scene, jnp.maximum(*pair.detection)
    possible = (pair.head[1] == NONE) & (jnp.minimum(*pair.detection) == NONE) & (jnp.minimum(*pair.tail) != NONE)

    def one(i: Array, active: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        first, own = pair.tail[i], active & (jnp.arange(2) == i)
        tickets = gifts.tickets_for(scene, association, gift, first)
        price = gifts.log_unjoined(scene, association, fixed.tails, first, way_of(fixed, first))
        return jnp.where(own, tickets, found[0]), jnp.where(own & (tickets > 0), price, found[1])

    return for_range(0, 2 * possible, one, (jnp.zeros(2, jnp.int32), jnp.full(2, -jnp.inf, fixed.heat.dtype)))


def visit(fixed: Fixed, heads: Heads, lottery: Lottery, scan: Array, active: Array, moves: Moves) -> Moves:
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
        rival_looks = (rival != NONE) & is_open(fixed, moves.association, rival, scan)
        # A head can reach another head only through a detection.
        picked = jnp.where((pair.detection[::-1, None] != NONE) | (rival == NONE), ours, 0)
        picked += jnp.where((pair.detection[:, None] != NONE) & rival_looks, theirs, 0)
        log_lone = scene.log_lone[pair.head] - scene.log_birth[pair.head]
        ways, ended = jnp.stack([way_of(fixed, held), way_of(fixed, chosen)]), scene.scan[pair.head]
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
    return Moves(
        relink(moves.association, pair, outcome, drawn, proposed),
        moves.visits + active,
        moves.proposals + proposed,
        moves.acceptances + (outcome != 0),
    )
