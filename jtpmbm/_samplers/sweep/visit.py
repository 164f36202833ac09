"""One visit to a scan: a pair is proposed, priced and exchanged."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jtpmbm._arrays.draws import integer, last_at_most, uniform
from jtpmbm._arrays.loops import computed_once, for_range
from jtpmbm._arrays.types import (
    Array,
    Flag,
    Index,
)
from jtpmbm._hypotheses.association import Association
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._samplers.sweep import candidates, handover
from jtpmbm._samplers.sweep.candidates import Candidates
from jtpmbm._samplers.sweep.exchange import (
    GhostTerms,
    Messages,
    Pair,
    draw_modes,
    draw_outcome,
    pair_modes,
    prices,
    relink,
    summed_over_modes,
)
from jtpmbm._samplers.sweep.state import Fixed, Heads, Moves, Proposals, birth_of, is_open

_Both = tuple[Int[Array, "2"], Float[Array, "2"]]
_Modes = tuple[Int[Array, "2"], Int[Array, "2"]]


def _handing_over(fixed: Fixed, association: Association, pair: Pair) -> _Both:
    """For each tail as a track of its own: the proposal weight of handing it the one detection, and its price."""
    scene, detection = fixed.scene, jnp.maximum(*pair.detection)
    possible = (pair.head[1] == NONE) & (jnp.minimum(*pair.detection) == NONE) & (jnp.minimum(*pair.tail) != NONE)

    def one(i: Index, active: Flag, found: _Both) -> _Both:
        first, own = pair.tail[i], active & (jnp.arange(2) == i)
        weight = handover.proposal_weight(scene, association, detection, first)
        price = handover.log_unjoined(scene, association, fixed.tails, first, birth_of(fixed, first))
        return jnp.where(own, weight, found[0]), jnp.where(own & (weight > 0), price, found[1])

    nothing: _Both = jnp.zeros(2, jnp.int32), jnp.full(2, -jnp.inf, scene.log_lone.dtype)
    return for_range(0, 2 * possible, one, nothing)


def _picked(
    fixed: Fixed, proposals: Proposals, association: Association, scan: Index, pair: Pair, handing: Int[Array, "2"]
) -> Int[Array, "2 2"]:
    """The proposal weight of this pair in each outcome, from either of its heads."""
    head, rival = pair.head
    ours = candidates.proposal_weights(Candidates(*proposals.candidates[head]), pair.detection[::-1], pair.tail)
    unjoined = (pair.detection[::-1, None] == NONE) & (pair.tail[::-1] != NONE)
    ours = jnp.where(unjoined, handing[::-1], ours)
    theirs = candidates.proposal_weights(Candidates(*proposals.candidates[rival]), pair.detection, pair.tail[::-1])
    rival_looks = (rival != NONE) & is_open(fixed, association, rival, scan)
    # A head can reach another head only through a detection.
    picked = jnp.where((pair.detection[::-1, None] != NONE) | (rival == NONE), ours, 0)
    return picked + jnp.where((pair.detection[:, None] != NONE) & rival_looks, theirs, 0)


def _messages(
    fixed: Fixed, heads: Heads, moves: Moves, scan: Index, pair: Pair, open_ended: Flag, log_unjoined: Float[Array, "2"]
) -> Messages:
    scene, timing, association = fixed.scene, fixed.scene.steps.timing, moves.association
    birth = jnp.stack([birth_of(fixed, detection) for detection in pair.detection])
    log_end, ghosts, modes = timing.log_end(pair.head), None, None
    if heads.ghost is not None and fixed.tails.last is not None:
        ghosts = GhostTerms(
            head=heads.ghost[pair.head], birth=scene.births.ghost[birth], tail=fixed.tails.extent(pair.tail)
        )
        log_end += timing.log_ghostly(ghosts.head, pair.head, pair.head)
    log_unseen = timing.log_alive(scene.scan[pair.head], scan) + timing.log_unseen(pair.head, scan)
    log_end = jnp.where(open_ended, jnp.maximum(log_end, log_unseen), log_end)
    log_lone = scene.log_lone[pair.head] - scene.log_birth[pair.head]
    if ghosts is not None and timing.has_faint_ghosts:  # which the other outcomes leave out
        log_lone -= ghosts.head * timing.log_faint(pair.head)
    if heads.arrived is not None:
        own = association._modes, heads.arrived[pair.head], scene.births.hypotheses.mode[birth]
        modes = pair_modes(scene, pair, *own, uniform(fixed.move_streams[5:], moves.visits))
    return Messages(
        head=heads.packed[pair.head],
        log_end=jnp.where(association.previous[pair.head] == NONE, log_lone, log_end),
        birth=scene.births.state[birth],
        tail=fixed.tails.packed[pair.tail],
        log_unjoined=log_unjoined,
        ghosts=ghosts,
        modes=modes,
    )


def visit(fixed: Fixed, heads: Heads, proposals: Proposals, scan: Index, active: Flag, moves: Moves) -> Moves:
    """Draw a head and one of its candidates. The head makes an exchange with the track that holds that detection."""
    scene, (previous, following) = fixed.scene, moves.association
    drawn = integer(fixed.move_streams[0], moves.visits, proposals.total)
    place = last_at_most(proposals.before, 0, heads.listed, drawn)
    head = heads.open[place]
    held = jnp.where((following[head] != NONE) & (scene.scan[following[head]] == scan), following[head], NONE)
    tail = following[jnp.where(held == NONE, head, held)]
    own = Candidates(*proposals.candidates[head])
    drawn = lax.rem(drawn - proposals.before[place], candidates.total_weight(scene, own))
    taker = lax.cond(
        (held != NONE) & (tail != NONE) & (candidates.for_handover(drawn) >= 0),
        lambda: handover.taker(scene, moves.association, held, candidates.for_handover(drawn)),
        lambda: jnp.int32(NONE),
    )
    chosen, nobody = (
        jnp.where(taker == NONE, candidates.choose(own, drawn, held, tail), NONE),
        jnp.full(2, NONE, jnp.int32),
    )

    def exchange() -> tuple[Pair, Index, _Modes]:
        rival = jnp.where(chosen == NONE, NONE, previous[chosen])
        rival_tail = jnp.where(chosen == NONE, taker, following[chosen])
        pair = Pair(
            head=jnp.stack([head, rival]), detection=jnp.stack([held, chosen]), tail=jnp.stack([tail, rival_tail])
        )
        handing, log_unjoined = _handing_over(fixed, moves.association, pair)
        picked = _picked(fixed, proposals, moves.association, scan, pair, handing)
        open_ended = fixed.growing & (tail == NONE) & (rival_tail == NONE)
        messages = _messages(fixed, heads, moves, scan, pair, open_ended, log_unjoined)
        price = weight = computed_once(prices(scene, scan, pair, messages, open_ended), scan)
        if messages.modes is not None:
            price, weight = summed_over_modes(price)
        outcome = draw_outcome(price, picked, fixed.inverse_temperature, uniform(fixed.move_streams[1], moves.visits))
        # Where there are no tails, swapping them is no change.
        outcome = jnp.where(tail == rival_tail, outcome & 2, outcome)
        if messages.modes is None:
            return pair, outcome, (nobody, nobody)
        of_heads = draw_modes(weight, outcome, uniform(fixed.move_streams[3:5], moves.visits))
        return pair, outcome, (of_heads, messages.modes.detection)

    proposed, no_pair = active & (chosen != held), Pair(head=nobody, detection=nobody, tail=nobody)
    pair, outcome, modes = lax.cond(proposed, exchange, lambda: (no_pair, jnp.int32(0), (nobody, nobody)))
    return Moves(
        association=relink(moves.association, pair, outcome, modes, proposed),
        visits=moves.visits + active,
        proposals=moves.proposals + proposed,
        acceptances=moves.acceptances + (outcome != 0),
    )
