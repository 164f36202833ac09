"""The sweep sampler: one backward pass stores the tails, and one forward pass makes moves at each scan in turn.

Heads depend only on the past and tails only on the future, so neither goes stale. The forward pass keeps a list
of the heads that can still be continued, which makes its cost linear in the number of detections.

How a detection would have been born is an auxiliary variable, fixed for one sweep, so heads are single Gaussians.

An exact sweep lengthens a track by some tens of scans, since each new last detection must pay for the track's end and
a few missed draws stop it. A growing sweep, for the start of the burn-in, is not exact: it weighs a track's end as a
filter would, as still open, and visits it more often.
"""

from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jtpmbm._base.arrays.draws import key_of, quick_streams
from jtpmbm._base.arrays.loops import fetch, for_range, native, put, select, while_active
from jtpmbm._base.arrays.types import (
    Array,
    Flag,
    Index,
    Key,
    Scalar,
    Stream,
)
from jtpmbm._inference.samplers.division.kernel import edit_divisions
from jtpmbm._inference.samplers.kernel import Effort, Kinds, Round, RoundInfo, asleep_in
from jtpmbm._inference.samplers.modes import redraw_modes
from jtpmbm._inference.samplers.ripples import make_ripples
from jtpmbm._inference.samplers.sweep import candidates
from jtpmbm._inference.samplers.sweep.looking import looking_first, looking_on
from jtpmbm._inference.samplers.sweep.state import (
    Exchanges,
    Fixed,
    Front,
    Proposals,
    birth_of,
    head_at,
    no_heads,
)
from jtpmbm._inference.samplers.sweep.tails import backward_pass
from jtpmbm._inference.samplers.sweep.tickets import Tickets, no_tickets
from jtpmbm._inference.samplers.sweep.visit import turns, visit
from jtpmbm._posterior.association import Association, cut, with_modes
from jtpmbm._posterior.forms import member_in_shared_pool
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.lineage import holding_divisions
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.tracks import written

# The share of the tracks that get a pass over their modes after a sweep. Exchanges redraw single modes anyway,
# but not those of heads that are passed over.
_REDRAWN, _REDRAWN_IF_SETTLED = 0.25, 0.5
# On a CPU, in units of weighing one track: of a detection, a link, a look for candidates, a visit and an exchange.
_COSTS = 0.06, 0.45, 0.25, 0.15, 1.2


_Pass: TypeAlias = tuple[Index, Exchanges, Front, Proposals, Tickets]  # with the scan that is next


def _propose(
    fixed: Fixed, association: Association, heads: Front, scan: Index, count: Index, before: tuple[Proposals, Tickets]
) -> tuple[Proposals, Tickets]:
    """Find the candidates of the first `count` open heads, and give those their tickets."""

    def look(i: Index, active: Flag, so_far: tuple[Proposals, Tickets]) -> tuple[Proposals, Tickets]:
        proposals, tickets = so_far
        head = heads.open[i]
        nearby = candidates.find(fixed, heads, head, association.previous[head] != NONE, scan, proposals.made)
        held, tail = cut(fixed.scene, association.next, head, scan)
        weight = candidates.changing_weight(nearby, held, tail)
        weight *= turns(fixed, association, head, association.next[head])
        found = Proposals(put(proposals.candidates, head, nearby.packed(), active), proposals.made + active)
        return found, tickets.issued(head, active * weight)

    zero = jnp.int32(0)
    proposals, tickets = for_range(0, count, look, (before[0], before[1]._replace(runs=zero, total=zero)))
    return proposals, tickets._replace(first_runs=tickets.runs)


def _advance(fixed: Fixed, association: Association, heads: Front, scan: Index, active: Flag) -> Front:
    """Filter the scan's detections, and list the heads that are open at the next scan."""
    scene = fixed.scene
    following = association.next

    def keep(
        i: Index, active: Flag, kept: tuple[Int[Array, " detection"], Index]
    ) -> tuple[Int[Array, " detection"], Index]:
        head = kept[0][i]
        missed = (following[head] == NONE) | (scene.scan[following[head]] > scan)
        wanted = active & missed & heads.is_open(head, scan + 1)
        return put(kept[0], kept[1], head, wanted), kept[1] + wanted

    def add(active: Flag, state: tuple[Index, Front]) -> tuple[Index, Front]:
        detection, heads = state
        before = association.previous[detection]
        as_first = fetch((heads.until, heads.is_blind), detection)
        until, is_blind = select(before == NONE, as_first, looking_on(fixed, detection, before))
        looks = active & (until > scan)
        head = head_at(scene, association, heads, detection, partial(birth_of, fixed, detection))
        return needed_from(detection + 1), Front(
            table=written(heads.table, head, active),
            open=put(heads.open, heads.listed, detection, looks),
            listed=heads.listed + looks,
            until=put(heads.until, detection, until, active),
            is_blind=put(heads.is_blind, detection, is_blind, active),
        )

    def needed_from(detection: Index) -> Index:
        def is_idle(i: Index) -> Flag:
            return (
                (i < stop) & (association.previous[i] == NONE) & (following[i] == NONE) & (fixed.first_look[i] <= scan)
            )

        return lax.while_loop(is_idle, lambda i: i + 1, detection)

    kept = for_range(0, heads.listed * active, keep, (heads.open, jnp.int32(0)))
    stop = scene.layout.first[scan + 1] * active
    start = needed_from(scene.layout.first[scan]), heads._replace(open=kept[0], listed=kept[1])
    return while_active(lambda state: state[0] < stop, add, start)[1]


def _sweep(
    scene: Scene,
    association: Association,
    inverse_temperature: Float[Array, ""],
    growing: Flag,
    seeds: Stream,
    effort: Effort | None,
) -> tuple[Exchanges, Float[Array, ""], Index]:
    """Also return the log gain of the given association, and how many times heads looked for candidates."""
    tails = backward_pass(scene, association, seeds[0])
    fixed = Fixed(
        scene=scene,
        tails=tails,
        inverse_temperature=inverse_temperature,
        growing=growing,
        first_look=scene.scan,
        birth_stream=seeds[2],
        move_streams=seeds[3:10],
        candidate_streams=seeds[10:],
        asleep=effort and effort.asleep,
        kinds=effort.kinds if effort else Kinds(),
    )

    until, is_blind = looking_first(fixed, seeds[1])
    fixed = fixed._replace(first_look=until)

    def step(active: Flag, state: _Pass) -> _Pass:
        scan, moves, heads = state[:3]
        later = scene.layout.first[scan + 1]
        filled = active & (later > scene.layout.first[scan])
        proposals, tickets = _propose(fixed, moves.association, heads, scan, heads.listed * filled, state[3:])
        tickets, moves = visit(fixed, heads, proposals, tickets, scan, moves)
        heads = _advance(fixed, moves.association, heads, scan, active)
        # With no head open, nothing can happen before the next detection.
        resumed = jnp.where(later < scene.layout.detections, scene.scan[later], scene.layout.scans)
        following = jnp.where(heads.listed > 0, scan + 1, resumed)
        return jnp.where(active, following, scan), moves, heads, proposals, tickets

    zero = jnp.int32(0)
    zeros = jnp.zeros_like(scene.row)
    start: _Pass = (
        zero,
        Exchanges(association=association, visits=zero, proposals=zero, acceptances=zero),
        no_heads(scene, zeros)._replace(until=until, is_blind=is_blind),
        Proposals(candidates=jnp.zeros((len(zeros), candidates.PACKED), jnp.int32), made=zero),
        no_tickets(len(zeros)),
    )
    _, moves, _, proposals, _ = while_active(lambda state: state[0] < scene.layout.scans, step, start)
    return moves, tails.log_gain, proposals.made


def sweep_links(
    key: Key, scene: Scene, association: Association, round: Round, effort: Effort | None
) -> tuple[Association, RoundInfo, Scalar]:
    """Make one sweep, and also return its work. With an effort, it uses the scene's choices, and ripples follow it."""
    seeds = quick_streams(key, 12 + candidates.CHANCES)
    scene = scene._replace(choices=effort and scene.choices)
    association = with_modes(scene, association)
    inverse_temperature = jnp.asarray(round.inverse_temperature, scene.log_lone.dtype)
    moves, log_gain, looks = native(_sweep, member_of=member_in_shared_pool)(
        scene, association, inverse_temperature, jnp.asarray(round.growing), seeds[2:], effort
    )
    swept = jax.tree.map(lambda links: links.at[NONE].set(NONE), moves.association)
    if scene.steps.modes:
        share = jnp.where(effort.kinds.blind < 1, _REDRAWN_IF_SETTLED, _REDRAWN) if effort else _REDRAWN
        swept = with_modes(scene, redraw_modes(key_of(seeds[1]), scene, swept, inverse_temperature, share))
    info = RoundInfo(
        start_log_weight=log_gain + jnp.where(scene.row != NONE, scene.log_lone, 0.0).sum(),
        proposals=jnp.atleast_1d(moves.proposals),
        acceptances=jnp.atleast_1d(moves.acceptances),
        links_changed=(swept.next != association.next).sum(dtype=jnp.int32)[None],
    )
    counts = scene.detections, (swept.next != NONE).sum(), looks, moves.visits, moves.proposals
    work = sum(count * cost for count, cost in zip(counts, _COSTS, strict=True))
    if effort is None or scene.choices is None:
        return swept, info, work
    rippled, ripples = make_ripples(key_of(seeds[0]), scene, swept, inverse_temperature, effort)
    changed = (rippled.next != swept.next).sum(dtype=jnp.int32)
    return rippled, info._followed_by(ripples.proposals, ripples.acceptances, changed), work + ripples.work


def sweep_kernel(
    key: Key, scene: Scene, association: Association, round: Round, effort: Effort | None
) -> tuple[Association, RoundInfo]:
    """Make one sweep.

    Where objects divide, the sweep holds the divisions fixed, and a pass of edits that changes them follows.
    """
    scene._refuse_filter("a sweep")
    if scene.divisions is None:
        return sweep_links(key, scene, association, round, effort)[:2]
    links_key, edits_key = jax.random.split(key)
    held = holding_divisions(scene, association)
    swept, info, _ = sweep_links(links_key, held, association._replace(division=None), round, effort)
    swept = swept._replace(division=association.division)
    inverse_temperature = jnp.asarray(round.inverse_temperature, scene.log_lone.dtype)
    edited, *counts = edit_divisions(edits_key, scene, swept, inverse_temperature, asleep_in(scene, effort))
    changed = ((edited.next != swept.next) | (edited.division != swept.division)).sum(dtype=jnp.int32)
    return edited, info._followed_by(*counts, changed)
