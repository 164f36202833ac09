"""Algorithm 2 of the paper: Metropolis-Hastings moves, each drawn from p(c)."""

from collections.abc import Callable
from functools import cache as memoised
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from jtpmbm._base.arrays.draws import pick, substream, uniform
from jtpmbm._base.arrays.loops import branch, select, while_active
from jtpmbm._base.arrays.numerics import total
from jtpmbm._base.arrays.types import (
    Array,
    Flag,
    Index,
    Scalar,
    Stream,
)
from jtpmbm._inference.samplers.accept import accepts
from jtpmbm._inference.samplers.paper.cache import Cache, Change, reverse
from jtpmbm._inference.samplers.paper.mixture import ChainState, evaluate
from jtpmbm._inference.samplers.paper.move_set import MoveSet
from jtpmbm._inference.samplers.paper.moves import Proposal
from jtpmbm._inference.samplers.paper.multiple_try import Trial, multiple_try
from jtpmbm._inference.samplers.paper.tally import Attempt, Controls, Tally, count_outcome, count_proposal
from jtpmbm._posterior.association import Association
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene


def metropolis_hastings(
    scene: Scene, controls: Controls, active: Flag, cache: Cache, tally: Tally, *, moves: MoveSet, multiple: bool
) -> tuple[Cache, Tally]:
    """One iteration of Algorithm 2."""
    controls = controls.at(tally)

    def attempt(cache: Cache, tally: Tally, active: Flag) -> tuple[Attempt, Tally]:
        # Sample c from p(c), the weights of the mixture (24).
        move, probabilities, stream = _draw_move(scene, cache, controls, tally)
        # Sample from q_c, and weigh the proposal.
        proposal = moves.propose(move, scene, cache, controls.inverse_temperature, stream)
        # The ratio of (23), with p(c) of the way back over that of the way there, which the paper leaves out.
        back = evaluate(controls.rule, _state_after(scene, cache, controls, proposal))[moves.reverse(move)]
        log_odds = 0.0 if moves.uncorrected else jnp.log(back / probabilities[move])
        possible = proposal.log_ratio > -jnp.inf
        log_ratio = jnp.where(possible, proposal.log_ratio + log_odds, -jnp.inf)
        undo = branch(possible, lambda: reverse(cache, proposal.change), lambda: Change(*proposal.change[:4]))
        tried = Attempt(move=move, change=proposal.change, undo=undo, log_ratio=log_ratio)
        return tried, count_proposal(tally, move, proposal, active)

    cache = moves.settled(scene, cache)
    chance = uniform(controls.seeds[2], tally.iterations)
    if multiple:
        trial = multiple_try(scene, controls, attempt, moves.no_change(scene, cache), chance, active, cache, tally)
    else:
        tried, tally = attempt(cache, tally, active)
        trial = Trial(tried=tried, log_ratio=tried.log_ratio, applied=False, cache=cache, tally=tally)
    # Accept with the probability (23). Only now are tracks filtered again.
    accepted = active & accepts(chance, trial.log_ratio)
    change = select(accepted, trial.tried.change, trial.tried.undo) if multiple else trial.tried.change
    cache = moves.apply(scene, trial.cache, change, accepted != trial.applied)
    tally = count_outcome(cache, trial.tally, trial.tried, accepted)
    return cache, tally._replace(iterations=tally.iterations + active)


def chain_state(scene: Scene, cache: Cache, progress: Scalar) -> ChainState:
    return ChainState(
        progress=progress,
        tracks=cache.blocks.track_count,
        links=scene.layout.detections - cache.blocks.block_count,
        log_weight=cache.log_weight,
    )


def _state_after(scene: Scene, cache: Cache, controls: Controls, proposal: Proposal) -> ChainState:
    state = chain_state(scene, cache, controls.progress)
    merged = jnp.int32(proposal.change.removed != NONE) - (proposal.change.added != NONE)
    return state._replace(
        tracks=state.tracks + proposal.new_tracks,
        links=state.links + total(merged),
        log_weight=state.log_weight + proposal.log_gain,
    )


def _draw_move(
    scene: Scene, cache: Cache, controls: Controls, tally: Tally
) -> tuple[Index, Float[Array, " move"], Stream]:
    """c, p(c), and the stream of this proposal."""
    probabilities = evaluate(controls.rule, chain_state(scene, cache, controls.progress))
    stream = substream(controls.seeds[:2], tally.drawn)
    return pick(uniform(stream, 0), list(probabilities)), probabilities, stream


class Stretch(NamedTuple):
    """A run of moves that are weighed locally."""

    association: Association
    tally: Tally
    log_weight_before: Float[Array, ""]
    log_weight: Scalar
    waiting: Index  # the move that was drawn next


@memoised
def move_runner(moves: MoveSet, multiple: bool) -> Callable[[Scene, Cache, Controls, Tally], Stretch]:
    """A function that makes all the iterations, or stops where the move drawn weighs the whole scene."""

    def run(scene: Scene, cache: Cache, controls: Controls, tally: Tally) -> Stretch:
        def go_on(state: tuple[Cache, Tally]) -> Flag:
            is_local = moves.all_local or moves.is_local(
                _draw_move(scene, state[0], controls.at(state[1]), state[1])[0]
            )
            return controls.allow(state[1]) & is_local

        step = partial(metropolis_hastings, scene, controls, moves=moves, multiple=multiple)
        start = moves.filled(scene, cache)
        cache, counted = while_active(go_on, lambda active, state: step(active, *state), (start, tally))
        cache = moves.settled(scene, cache)
        waiting, probabilities, _ = _draw_move(scene, cache, controls.at(counted), counted)
        return Stretch(
            association=Association(previous=cache.previous, next=cache.next),
            tally=counted,
            log_weight_before=start.log_weight + 0 * probabilities[0],  # a rule that gave NaN must not pass unseen
            log_weight=cache.log_weight,
            waiting=waiting,
        )

    return run
