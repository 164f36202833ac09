"""The visits to a scan: pairs are proposed, weighed and exchanged."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jtpmbm._base.arrays.draws import integer, uniform
from jtpmbm._base.arrays.loops import branch, for_range, select, while_active
from jtpmbm._base.arrays.types import (
    Array,
    Flag,
    Index,
    Scalar,
)
from jtpmbm._inference.samplers.sweep import candidates, handover
from jtpmbm._inference.samplers.sweep.deciding import Meeting, decide
from jtpmbm._inference.samplers.sweep.exchange import (
    Modes,
    Pair,
    relink,
)
from jtpmbm._inference.samplers.sweep.state import Exchanges, Fixed, Front, Proposals, birth_of
from jtpmbm._inference.samplers.sweep.tickets import Tickets
from jtpmbm._posterior.association import Association, cut
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.tracks import meet, read

# How many times its usual proposal weight a track's last detection gets in a growing sweep.
_GROWING_TURNS = 6

_Both = tuple[Int[Array, "2"], Float[Array, "2"]]


def _handing_over(fixed: Fixed, association: Association, pair: Pair, each: Index) -> _Both:
    """Return the proposal weight of handing the one detection to each tail, and that tail's log weight alone."""
    scene = fixed.scene
    detection = jnp.maximum(*pair.detection)
    possible = (
        (pair.head[1] == NONE) & (jnp.minimum(*pair.detection) == NONE) & (jnp.minimum(*pair.tail) != NONE) & (each > 0)
    )

    def one(i: Index, active: Flag, so_far: _Both) -> _Both:
        first = pair.tail[i]
        is_side = active & (jnp.arange(2) == i)
        weight = handover.proposal_weight(scene, each, association, detection, first)
        log_unjoined = scene.log_birth[first] + meet(scene, birth_of(fixed, first), read(fixed.tails.table, first))
        return jnp.where(is_side, weight, so_far[0]), jnp.where(is_side & (weight > 0), log_unjoined, so_far[1])

    nothing: _Both = jnp.zeros(2, jnp.int32), jnp.full(2, -jnp.inf, scene.log_lone.dtype)
    return for_range(0, 2 * possible, one, nothing)


def _picked(
    fixed: Fixed, heads: Front, proposals: Proposals, scan: Index, pair: Pair, handing: Int[Array, "2"]
) -> Float[Array, "2 2"]:
    """The proposal weight of this pair in each outcome, from either of its heads."""
    head, rival = pair.head
    count = fixed.scene.layout.first[scan + 1] - fixed.scene.layout.first[scan]
    ours = candidates.proposal_weights(
        candidates.unpacked(proposals.candidates[head]), pair.detection[::-1], pair.tail, count
    )
    unjoined = (pair.detection[::-1, None] == NONE) & (pair.tail[::-1] != NONE)
    ours = jnp.where(unjoined, handing[::-1], ours)
    theirs = candidates.proposal_weights(
        candidates.unpacked(proposals.candidates[rival]), pair.detection, pair.tail[::-1], count
    )
    rival_looks = (rival != NONE) & heads.is_open(rival, scan)
    # A head can reach another head only through a detection.
    picked = jnp.where((pair.detection[::-1, None] != NONE) | (rival == NONE), ours, 0)
    return picked + jnp.where((pair.detection[:, None] != NONE) & rival_looks, theirs, 0)


class _Pick(NamedTuple):
    head: Index  # NONE while no draw has proposed a change
    chosen: Index
    taker: Index
    visits: Index
    time_left: Scalar  # after this visit; if it is negative, the scan's time ran out before


def _seek(
    fixed: Fixed, proposals: Proposals, tickets: Tickets, scan: Index, moves: Exchanges, time_left: Scalar
) -> _Pick:
    """Draw tickets, until one proposes a change."""
    scene = fixed.scene
    association = moves.association
    low = scene.layout.first[scan]
    high = scene.layout.first[scan + 1]

    def draw(active: Flag, before: _Pick) -> _Pick:
        head, drawn, is_first, is_void = tickets.holder(
            integer(fixed.move_streams[0], before.visits, tickets.total), scan
        )
        held, tail = cut(scene, association.next, head, scan)
        of_head = candidates.unpacked(proposals.candidates[head])
        weight = jnp.where(
            is_first,
            candidates.changing_weight(of_head, held, tail),
            candidates.total_weight(of_head),
        )
        drawn = lax.rem(drawn, jnp.maximum(weight, 1))  # a growing track has several turns
        anyone: Any = low + integer(fixed.move_streams[2], ~before.visits, high - low)
        if fixed.asleep is not None:
            anyone = jnp.where(fixed.asleep[anyone], held, anyone)
        of_head = candidates.without(of_head, jnp.where(is_first, held, NONE))
        chosen, place = candidates.choose(of_head, drawn, held, tail, anyone)
        taker = branch(place != NONE, lambda: handover.taker(scene, association, held, place), lambda: jnp.int32(NONE))
        chosen = jnp.where(taker == NONE, chosen, NONE)
        wait = -jnp.log(uniform(fixed.move_streams[2], before.visits)) * candidates.WEIGHT_PER_VISIT / tickets.total
        left = before.time_left - wait
        proposes = (chosen != held) & ~is_void & (left > 0)
        return select(active, _Pick(jnp.where(proposes, head, NONE), chosen, taker, before.visits + 1, left), before)

    nobody = jnp.int32(NONE)
    nothing = _Pick(head=nobody, chosen=nobody, taker=nobody, visits=moves.visits, time_left=time_left)
    return while_active(lambda pick: (pick.head == NONE) & (pick.time_left > 0), draw, nothing)


def turns(fixed: Fixed, association: Association, head: Index, tail: Index) -> Index:
    """How many times its usual tickets a head gets."""
    return jnp.where(fixed.growing & (tail == NONE) & (association.previous[head] != NONE), _GROWING_TURNS, 1)


def _exchange(
    fixed: Fixed, heads: Front, proposals: Proposals, scan: Index, pick: _Pick, tickets: Tickets, moves: Exchanges
) -> tuple[Tickets, Exchanges]:
    """The head makes an exchange with the track that holds the chosen detection."""
    previous = moves.association.previous
    following = moves.association.next
    head, chosen, taker, visits, _ = pick
    nobody = jnp.full(2, NONE, jnp.int32)

    def exchange() -> tuple[Pair, Index, Modes, Int[Array, "2"]]:
        held, tail = cut(fixed.scene, following, head, scan)
        rival = jnp.where(chosen == NONE, NONE, previous[chosen])
        rival_tail = jnp.where(chosen == NONE, taker, following[chosen])
        pair = Pair(
            head=jnp.stack([head, rival]), detection=jnp.stack([held, chosen]), tail=jnp.stack([tail, rival_tail])
        )
        handing, log_unjoined = _handing_over(
            fixed, moves.association, pair, candidates.unpacked(proposals.candidates[head]).handover
        )
        picked = _picked(fixed, heads, proposals, scan, pair, handing)
        birth = jnp.stack([birth_of(fixed, detection) for detection in pair.detection])
        meeting = Meeting(pair=pair, birth=birth, picked=picked, log_unjoined=log_unjoined)
        outcome, modes = decide(fixed, heads, moves.association, scan, meeting, visits)
        return pair, outcome, modes, branch(outcome != 0, lambda: second_runs(pair), lambda: 0 * nobody)

    def second_runs(pair: Pair) -> Int[Array, "2"]:
        def of(head: Index, tail: Index) -> Index:
            is_due = (head != NONE) & heads.is_open(head, scan) & (tickets.changed[head] != scan)
            weight = candidates.total_weight(candidates.unpacked(proposals.candidates[head]))
            return is_due * weight * turns(fixed, moves.association, head, tail)

        return jnp.stack(list(map(of, pair.head, pair.tail)))

    proposed = head != NONE
    no_pair = Pair(head=nobody, detection=nobody, tail=nobody)
    unchanged = no_pair, jnp.int32(0), (nobody, nobody), 0 * nobody
    pair, outcome, modes, counts = branch(proposed, exchange, lambda: unchanged)
    for changed, count in zip(pair.head, counts, strict=True):
        tickets = tickets.reissued(changed, count, scan)
    return tickets, Exchanges(
        association=relink(moves.association, pair, outcome, modes, proposed),
        visits=visits,
        proposals=moves.proposals + proposed,
        acceptances=moves.acceptances + (outcome != 0),
    )


def visit(
    fixed: Fixed, heads: Front, proposals: Proposals, tickets: Tickets, scan: Index, moves: Exchanges
) -> tuple[Tickets, Exchanges]:
    """Make visits for one unit of time, in which there is one for each `WEIGHT_PER_VISIT` tickets on average."""

    def step(_: Flag, state: tuple[Scalar, Tickets, Exchanges]) -> tuple[Scalar, Tickets, Exchanges]:
        time_left, tickets, moves = state
        pick = _seek(fixed, proposals, tickets, scan, moves, time_left)
        return pick.time_left, *_exchange(fixed, heads, proposals, scan, pick, tickets, moves)

    time: Scalar = jnp.asarray(tickets.total > 0, fixed.inverse_temperature.dtype)
    return while_active(lambda state: state[0] > 0, step, (time, tickets, moves))[1:]
