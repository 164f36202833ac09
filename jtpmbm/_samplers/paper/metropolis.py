"""Algorithm 2 of the paper: a run of Metropolis-Hastings moves, each drawn from p(c)."""

from functools import cache as memoised
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial

from jtpmbm._arrays.draws import pick, substream, uniform
from jtpmbm._arrays.loops import fetch, for_range, put, select, while_active
from jtpmbm._arrays.numerics import Array
from jtpmbm._hypotheses.association import Association
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._samplers.paper.cache import Cache, Change, apply, filter_all, reverse
from jtpmbm._samplers.paper.mixture import ChainState, evaluate
from jtpmbm._samplers.paper.moves import MOVES, REVERSE, propose

# What a move costs, in units of pricing one block: to begin it, to look at a detection, and to refilter one.
_BASE_WORK, _SEARCH_WORK, _REFILTER_WORK = 0.5, 0.02, 0.45


class Orders(NamedTuple):
    rule: Partial
    iterations: Array
    heat: Array
    progress: Array
    tries: Array
    seeds: Array


class Tally(NamedTuple):
    iterations: Array  # ()
    drawn: Array  # () proposals so far, which numbers their random streams
    counts: Array  # (move, 4) proposals, acceptances, links changed, work
    changes: Array  # (move * detection + 1,) how often each move changed each successor; (1,) if not wanted


def count(tally: Tally, move: Array, *counts: Array) -> Tally:
    own = jnp.arange(len(tally.counts), dtype=jnp.int32)[:, None] == move
    return tally._replace(counts=tally.counts + own * jnp.stack([jnp.asarray(n, tally.counts.dtype) for n in counts]))


class _Choice(NamedTuple):
    move: Array
    change: Change
    log_ratio: Array


def _state(scene: Scene, cache: Cache, orders: Orders) -> ChainState:
    links = scene.layout.detections - cache.blocks.every.size
    return ChainState(orders.progress, cache.blocks.tracks.size, links, cache.log_weight)


def _next_move(scene: Scene, cache: Cache, orders: Orders, tally: Tally) -> tuple[Array, Array, Array]:
    probabilities, stream = (
        evaluate(orders.rule, _state(scene, cache, orders)),
        substream(orders.seeds[:2], tally.drawn),
    )
    return pick(uniform(stream, 0), list(probabilities)), probabilities, stream


def _draw(
    scene: Scene, cache: Cache, orders: Orders, tally: Tally, active: Array, printed: bool
) -> tuple[_Choice, Tally]:
    """One proposal with its whole Hastings ratio."""
    move, probabilities, stream = _next_move(scene, cache, orders, tally)
    proposal, state = propose(scene, cache, move, orders.heat, stream, printed), _state(scene, cache, orders)
    merged = jnp.int32(proposal.change.removed != NONE) - (proposal.change.added != NONE)
    after = ChainState(
        state.progress,
        state.tracks + proposal.new_tracks,
        state.links + merged[0] + merged[1],
        state.log_weight + proposal.log_gain,
    )
    odds = evaluate(orders.rule, after)[jnp.array(REVERSE, jnp.int32)[move]] / probabilities[move]
    log_ratio = jnp.where(
        proposal.log_ratio > -jnp.inf, proposal.log_ratio + (0.0 if printed else jnp.log(odds)), -jnp.inf
    )
    work = _BASE_WORK + proposal.priced + _SEARCH_WORK * proposal.searched
    tally = count(tally, move, active, 0, 0, active * work)._replace(drawn=tally.drawn + active)
    return _Choice(move, proposal.change, log_ratio), tally


def _credit(cache: Cache, tally: Tally, choice: _Choice, undo: Change, accepted: Array) -> Tally:
    changed = accepted & (choice.change.source != NONE) & (choice.change.target != undo.target)
    lengths = jnp.where(choice.change.added == NONE, 0, cache.rank[cache.last[choice.change.added]] + 3)
    work = accepted * _REFILTER_WORK * (lengths[0] + lengths[1])
    tally = count(tally, choice.move, 0, accepted, jnp.int32(changed[0]) + changed[1] + changed[2], work)

    def mark(i: Array, active: Array, changes: Array) -> Array:
        # Below a ratio of 1, proposing the move more often would only lower the ratio: its reverse sets the pace.
        credited = jnp.where(choice.log_ratio < 0, jnp.array(REVERSE, jnp.int32)[choice.move], choice.move)
        at = credited * len(cache.next) + choice.change.source[i]
        return put(changes, at, fetch(changes, at) + 1, active & changed[i])

    return tally._replace(changes=for_range(0, 3 * accepted, mark, tally.changes)) if len(tally.changes) > 1 else tally


def _single_try(
    scene: Scene, orders: Orders, printed: bool, active: Array, cache: Cache, tally: Tally
) -> tuple[Cache, Tally]:
    choice, tally = _draw(scene, cache, orders, tally, active, printed)
    accepted = active & (jnp.log(uniform(orders.seeds[2], tally.iterations)) < choice.log_ratio)
    undo = lax.cond(accepted, lambda: reverse(cache, choice.change), lambda: choice.change)
    cache = apply(scene, cache, select(accepted, choice.change, undo), accepted)
    return cache, _credit(cache, tally, choice, undo, accepted)


def _multiple_try(
    scene: Scene, orders: Orders, printed: bool, active: Array, cache: Cache, tally: Tally
) -> tuple[Cache, Tally]:
    """Multiple-try Metropolis (Liu, Liang and Wong, 2000), each try weighted by the root of its Hastings ratio."""

    def draw_many(cache: Cache, tally: Tally, tries: Array, log_total: Array) -> tuple[_Choice, Array, Tally]:
        def one(_: Array, active: Array, state: tuple[_Choice, Array, Tally]) -> tuple[_Choice, Array, Tally]:
            choice, tally = _draw(scene, cache, orders, state[2], active, printed)
            log_weight = jnp.where(active, choice.log_ratio / 2, -jnp.inf)
            log_total = jnp.logaddexp(state[1], log_weight)
            return (
                select(uniform(orders.seeds[3], tally.drawn) < jnp.exp(log_weight - log_total), choice, state[0]),
                log_total,
                tally,
            )

        nothing = Change(*(jnp.full(size, NONE, jnp.int32) for size in (3, 3, 2, 2)))
        return for_range(0, tries, one, (_Choice(jnp.int32(0), nothing, never), log_total, tally))

    never = jnp.array(-jnp.inf, orders.heat.dtype)
    choice, log_there, tally = draw_many(cache, tally, orders.tries * active, never)
    most = log_there - jnp.log(uniform(orders.seeds[2], tally.iterations))
    # The tries on the way back include the present state, whose weight alone settles most rejections.
    hopeful = -choice.log_ratio / 2 < most
    undo = lax.cond(hopeful, lambda: reverse(cache, choice.change), lambda: choice.change)
    cache = apply(scene, cache, select(hopeful, choice.change, undo), hopeful)
    _, log_back, tally = draw_many(cache, tally, (orders.tries - 1) * hopeful, -choice.log_ratio / 2)
    accepted = hopeful & (log_back < most)
    cache = apply(scene, cache, undo, hopeful & ~accepted)
    return cache, _credit(cache, tally, choice, undo, accepted)


@memoised
def move_runner(printed: bool, multiple: bool) -> Any:
    """A function that makes moves until the orders are met, or until the move drawn is one of the user's."""
    step = _multiple_try if multiple else _single_try

    def run(scene: Scene, cache: Cache, orders: Orders, tally: Tally) -> tuple[Association, Tally, Array, Array, Array]:
        def go_on(state: tuple[Cache, Tally]) -> Array:
            own = len(tally.counts) == len(MOVES) or _next_move(scene, state[0], orders, state[1])[0] < len(MOVES)
            return (state[1].iterations < orders.iterations) & own

        def body(active: Array, state: tuple[Cache, Tally]) -> tuple[Cache, Tally]:
            cache, tally = step(scene, orders, printed, active, *state)
            return cache, tally._replace(iterations=tally.iterations + active)

        start = filter_all(scene, cache)
        cache, counted = while_active(go_on, body, (start, tally))
        waiting, probabilities, _ = _next_move(scene, cache, orders, counted)
        # A rule that gave no probabilities must not pass unseen.
        log_weight = start.log_weight + 0 * probabilities[0]
        return Association(cache.previous, cache.next), counted, log_weight, cache.log_weight, waiting

    return run
