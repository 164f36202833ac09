"""The visits to a scan: pairs are proposed, weighed and exchanged."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jtpmbm._base.arrays.draws import integer, last_at_most
from jtpmbm._base.arrays.loops import branch, for_range, select, while_active
from jtpmbm._base.arrays.types import (
    Array,
    Flag,
    Index,
)
from jtpmbm._inference.samplers.sweep import candidates, handover
from jtpmbm._inference.samplers.sweep.candidates import Nearby
from jtpmbm._inference.samplers.sweep.deciding import Meeting, decide
from jtpmbm._inference.samplers.sweep.exchange import (
    Modes,
    Pair,
    relink,
)
from jtpmbm._inference.samplers.sweep.state import Exchanges, Fixed, Front, Proposals, birth_of, is_open
from jtpmbm._posterior.association import Association, cut
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.tracks import meet, read

_Both = tuple[Int[Array, "2"], Float[Array, "2"]]


def _handing_over(fixed: Fixed, association: Association, pair: Pair) -> _Both:
    """Return the proposal weight of handing the one detection to each tail, and that tail's log weight alone."""
    scene = fixed.scene
    detection = jnp.maximum(*pair.detection)
    possible = (pair.head[1] == NONE) & (jnp.minimum(*pair.detection) == NONE) & (jnp.minimum(*pair.tail) != NONE)

    def one(i: Index, active: Flag, so_far: _Both) -> _Both:
        first = pair.tail[i]
        is_side = active & (jnp.arange(2) == i)
        weight = handover.proposal_weight(scene, association, detection, first)
        log_unjoined = scene.log_birth[first] + meet(scene, birth_of(fixed, first), read(fixed.tails.table, first))
        return jnp.where(is_side, weight, so_far[0]), jnp.where(is_side & (weight > 0), log_unjoined, so_far[1])

    nothing: _Both = jnp.zeros(2, jnp.int32), jnp.full(2, -jnp.inf, scene.log_lone.dtype)
    return for_range(0, 2 * possible, one, nothing)


def _picked(
    fixed: Fixed, proposals: Proposals, association: Association, scan: Index, pair: Pair, handing: Int[Array, "2"]
) -> Float[Array, "2 2"]:
    """The proposal weight of this pair in each outcome, from either of its heads."""
    head, rival = pair.head
    count = fixed.scene.layout.first[scan + 1] - fixed.scene.layout.first[scan]
    ours = candidates.proposal_weights(Nearby(*proposals.candidates[head]), pair.detection[::-1], pair.tail, count)
    unjoined = (pair.detection[::-1, None] == NONE) & (pair.tail[::-1] != NONE)
    ours = jnp.where(unjoined, handing[::-1], ours)
    theirs = candidates.proposal_weights(Nearby(*proposals.candidates[rival]), pair.detection, pair.tail[::-1], count)
    rival_looks = (rival != NONE) & is_open(fixed, association, rival, scan)
    # A head can reach another head only through a detection.
    picked = jnp.where((pair.detection[::-1, None] != NONE) | (rival == NONE), ours, 0)
    return picked + jnp.where((pair.detection[:, None] != NONE) & rival_looks, theirs, 0)


class _Pick(NamedTuple):
    head: Index  # NONE while no draw has proposed a change
    chosen: Index
    taker: Index
    visits: Index


def _seek(fixed: Fixed, heads: Front, proposals: Proposals, scan: Index, until: Index, moves: Exchanges) -> _Pick:
    """Draw heads and their candidates, until one proposes a change. Most draws do not, and must cost little."""
    scene = fixed.scene
    association = moves.association
    low = scene.layout.first[scan]
    high = scene.layout.first[scan + 1]

    def draw(active: Flag, before: _Pick) -> _Pick:
        drawn = integer(fixed.move_streams[0], before.visits, proposals.total)
        place = last_at_most(proposals.before, 0, heads.listed, drawn)
        head = heads.open[place]
        held, tail = cut(scene, association.next, head, scan)
        of_head = Nearby(*proposals.candidates[head])
        drawn = lax.rem(drawn - proposals.before[place], candidates.total_weight(of_head))
        taker = branch(
            (held != NONE) & (tail != NONE) & (candidates.for_handover(drawn) >= 0),
            lambda: handover.taker(scene, association, held, candidates.for_handover(drawn)),
            lambda: jnp.int32(NONE),
        )
        anyone = low + integer(fixed.move_streams[2], ~before.visits, high - low)
        if fixed.active_set is not None:
            anyone = jnp.where(fixed.active_set.sleeps(anyone), held, anyone)
        chosen = jnp.where(taker == NONE, candidates.choose(of_head, drawn, held, tail, anyone), NONE)
        return select(active, _Pick(jnp.where(chosen != held, head, NONE), chosen, taker, before.visits + 1), before)

    nobody = jnp.int32(NONE)
    nothing = _Pick(head=nobody, chosen=nobody, taker=nobody, visits=moves.visits)
    return while_active(lambda pick: (pick.head == NONE) & (pick.visits < until), draw, nothing)


def _exchange(
    fixed: Fixed, heads: Front, proposals: Proposals, scan: Index, pick: _Pick, moves: Exchanges
) -> Exchanges:
    """The head makes an exchange with the track that holds the chosen detection."""
    previous = moves.association.previous
    following = moves.association.next
    head, chosen, taker, visits = pick
    nobody = jnp.full(2, NONE, jnp.int32)

    def exchange() -> tuple[Pair, Index, Modes]:
        held, tail = cut(fixed.scene, following, head, scan)
        rival = jnp.where(chosen == NONE, NONE, previous[chosen])
        rival_tail = jnp.where(chosen == NONE, taker, following[chosen])
        pair = Pair(
            head=jnp.stack([head, rival]), detection=jnp.stack([held, chosen]), tail=jnp.stack([tail, rival_tail])
        )
        handing, log_unjoined = _handing_over(fixed, moves.association, pair)
        picked = _picked(fixed, proposals, moves.association, scan, pair, handing)
        birth = jnp.stack([birth_of(fixed, detection) for detection in pair.detection])
        meeting = Meeting(pair=pair, birth=birth, picked=picked, log_unjoined=log_unjoined)
        return pair, *decide(fixed, heads, moves.association, scan, meeting, visits)

    proposed = head != NONE
    no_pair = Pair(head=nobody, detection=nobody, tail=nobody)
    pair, outcome, modes = branch(proposed, exchange, lambda: (no_pair, jnp.int32(0), (nobody, nobody)))
    return Exchanges(
        association=relink(moves.association, pair, outcome, modes, proposed),
        visits=visits,
        proposals=moves.proposals + proposed,
        acceptances=moves.acceptances + (outcome != 0),
    )


def visit(fixed: Fixed, heads: Front, proposals: Proposals, scan: Index, moves: Exchanges) -> Exchanges:
    """Make as many visits as the scan's proposal weight asks for."""
    rounding = integer(fixed.move_streams[2], scan, candidates.WEIGHT_PER_VISIT)
    until = moves.visits + (proposals.total + rounding) // candidates.WEIGHT_PER_VISIT
    given = (fixed, heads, proposals, scan)
    return while_active(
        lambda moves: moves.visits < until,
        lambda _, moves: _exchange(*given, _seek(*given, until, moves), moves),
        moves,
    )
