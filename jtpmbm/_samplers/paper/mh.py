"""Algorithm 2 of the paper: Metropolis-Hastings moves, each drawn from p(c)."""

from collections.abc import Callable
from functools import cache as memoised
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jtpmbm._arrays.draws import pick, substream, uniform
from jtpmbm._arrays.loops import select, while_active
from jtpmbm._arrays.types import (
    Array,
    Flag,
    Index,
    Scalar,
    Stream,
)
from jtpmbm._hypotheses.association import Association
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._samplers.accept import accepts
from jtpmbm._samplers.paper.cache import Cache, apply, filter_all, reverse
from jtpmbm._samplers.paper.mixture import ChainState, evaluate
from jtpmbm._samplers.paper.moves import MOVES, REVERSE, Proposal, merge, priced, split, switch, update
from jtpmbm._samplers.paper.multiple_try import Trial, multiple_try
from jtpmbm._samplers.paper.tally import Attempt, Controls, Tally, count_outcome, count_proposal


def metropolis_hastings(
    scene: Scene, controls: Controls, active: Flag, cache: Cache, tally: Tally, *, uncorrected: bool, multiple: bool
) -> tuple[Cache, Tally]:
    """One iteration of Algorithm 2."""

    def attempt(cache: Cache, tally: Tally, active: Flag) -> tuple[Attempt, Tally]:
        # Sample c from p(c), the weights of the mixture (24).
        move, probabilities, stream = _draw_move(scene, cache, controls, tally)
        # Sample from q_c: (28) for an update, (33) for a merge, (34) for a split. Price it by (35) to (37).
        rejoins = [partial(each, scene, cache, stream, uncorrected) for each in (merge, split, switch)]
        proposal = lax.cond(
            move == 0,
            lambda: update(scene, cache, controls.inverse_temperature, stream, uncorrected),
            lambda: priced(scene, cache, lax.switch(move - 1, rejoins), controls.inverse_temperature),
        )
        # The ratio of (23), with p(c) of the way back over that of the way there, which the paper leaves out.
        back = evaluate(controls.rule, _state_after(scene, cache, controls, proposal))[
            jnp.array(REVERSE, jnp.int32)[move]
        ]
        log_odds, possible = 0.0 if uncorrected else jnp.log(back / probabilities[move]), proposal.log_ratio > -jnp.inf
        log_ratio = jnp.where(possible, proposal.log_ratio + log_odds, -jnp.inf)
        undo = lax.cond(possible, lambda: reverse(cache, proposal.change), lambda: proposal.change)
        tried = Attempt(move=move, change=proposal.change, undo=undo, log_ratio=log_ratio)
        return tried, count_proposal(tally, move, proposal, active)

    chance = uniform(controls.seeds[2], tally.iterations)
    if multiple:
        trial = multiple_try(scene, controls, attempt, chance, active, cache, tally)
    else:
        tried, tally = attempt(cache, tally, active)
        trial = Trial(tried=tried, log_ratio=tried.log_ratio, applied=False, cache=cache, tally=tally)
    # Accept with the probability (23). Only now are tracks filtered again.
    accepted = active & accepts(chance, trial.log_ratio)
    cache = apply(scene, trial.cache, select(accepted, trial.tried.change, trial.tried.undo), accepted != trial.applied)
    tally = count_outcome(cache, trial.tally, trial.tried, accepted)
    return cache, tally._replace(iterations=tally.iterations + active)


def _state(scene: Scene, cache: Cache, controls: Controls) -> ChainState:
    return ChainState(
        progress=controls.progress,
        tracks=cache.blocks.tracks.size,
        links=scene.layout.detections - cache.blocks.every.size,
        log_weight=cache.log_weight,
    )


def _state_after(scene: Scene, cache: Cache, controls: Controls, proposal: Proposal) -> ChainState:
    state, merged = (
        _state(scene, cache, controls),
        jnp.int32(proposal.change.removed != NONE) - (proposal.change.added != NONE),
    )
    return state._replace(
        tracks=state.tracks + proposal.new_tracks,
        links=state.links + merged[0] + merged[1],
        log_weight=state.log_weight + proposal.log_gain,
    )


def _draw_move(
    scene: Scene, cache: Cache, controls: Controls, tally: Tally
) -> tuple[Index, Float[Array, " move"], Stream]:
    """c, p(c), and the stream of this proposal."""
    probabilities = evaluate(controls.rule, _state(scene, cache, controls))
    stream = substream(controls.seeds[:2], tally.drawn)
    return pick(uniform(stream, 0), list(probabilities)), probabilities, stream


class Stretch(NamedTuple):
    """A run of the paper's own moves."""

    association: Association
    tally: Tally
    log_weight_before: Float[Array, ""]
    log_weight: Scalar
    waiting: Index  # the move that was drawn next


@memoised
def move_runner(uncorrected: bool, multiple: bool) -> Callable[[Scene, Cache, Controls, Tally], Stretch]:
    """A function that makes all the iterations, or stops where the move drawn is one of the user's."""

    def run(scene: Scene, cache: Cache, controls: Controls, tally: Tally) -> Stretch:
        def go_on(state: tuple[Cache, Tally]) -> Flag:
            own = len(tally.counts) == len(MOVES) or _draw_move(scene, state[0], controls, state[1])[0] < len(MOVES)
            return (state[1].iterations < controls.iterations) & own

        step = partial(metropolis_hastings, scene, controls, uncorrected=uncorrected, multiple=multiple)
        start = filter_all(scene, cache)
        cache, counted = while_active(go_on, lambda active, state: step(active, *state), (start, tally))
        waiting, probabilities, _ = _draw_move(scene, cache, controls, counted)
        return Stretch(
            association=Association(previous=cache.previous, next=cache.next),
            tally=counted,
            log_weight_before=start.log_weight + 0 * probabilities[0],  # a rule that gave NaN must not pass unseen
            log_weight=cache.log_weight,
            waiting=waiting,
        )

    return run
