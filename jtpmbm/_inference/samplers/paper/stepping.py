"""Algorithm 2 one move at a time, for a user's own loop."""

from collections.abc import Callable, Sequence
from functools import cache as memoised
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial

from jtpmbm._base.arrays.draws import quick_streams
from jtpmbm._base.arrays.edge import public
from jtpmbm._base.arrays.numerics import total
from jtpmbm._base.arrays.types import Flag, Index, Key, Scalar
from jtpmbm._base.checks.errors import InputError
from jtpmbm._inference.samplers.paper.cache import Cache
from jtpmbm._inference.samplers.paper.local_moves import LocalMove
from jtpmbm._inference.samplers.paper.mh import chain_state, metropolis_hastings
from jtpmbm._inference.samplers.paper.mixture import PAPER_MIXTURES, ChainState, checked_rule, evaluate, rows_of
from jtpmbm._inference.samplers.paper.move_set import MoveSet
from jtpmbm._inference.samplers.paper.state import State
from jtpmbm._inference.samplers.paper.tally import Controls, empty_tally
from jtpmbm._posterior.scene import Scene


class StepInfo(NamedTuple):
    """What one `step` did.

    Attributes:
        log_weight: of the new state.
        move: its place among update, merge, split, switch, your own, and the informed ones.
        accepted: whether it changed the association.
        work: in units of weighing one track.
        log_proposal: log p(c) of that move. It is differentiable in the probabilities, for score-function gradients.
    """

    log_weight: Scalar
    move: Index
    accepted: Flag
    work: Scalar
    log_proposal: Scalar


@memoised
def _mover(moves: MoveSet) -> Callable[..., tuple[Cache, ChainState, Index, Flag, Scalar]]:
    def move(scene: Scene, cache: Cache, rule: Partial, inverse_temperature: Scalar, progress: Scalar, key: Any) -> Any:
        one = jnp.int32(1)
        before = chain_state(scene, cache, progress)
        controls = Controls(
            rule=rule,
            iterations=one,
            inverse_temperature=inverse_temperature,
            progress=progress,
            tries=one,
            seeds=quick_streams(key, 4),
        )
        tally = empty_tally(len(moves), cache.log_weight.dtype)
        cache, tally = metropolis_hastings(scene, controls, jnp.bool(True), cache, tally, moves=moves, multiple=False)
        proposed, accepted, _, work = tally.counts.T
        return (
            cache,
            before,
            total(proposed * jnp.arange(len(moves))).astype(jnp.int32),
            total(accepted) > 0,
            total(work),
        )

    return move


@partial(jax.jit, static_argnums=0)
def _step(
    moves: MoveSet, key: Key, scene: Scene, state: State, rule: Partial, inverse_temperature: Scalar, progress: Scalar
) -> tuple[State, StepInfo]:
    scene = scene if state.log_lone is None else scene._replace(log_lone=state.log_lone)
    numbers = rule, *(jnp.asarray(value, state.cache.log_weight.dtype) for value in (inverse_temperature, progress))  # type: ignore[union-attr]
    run = moves.compiled(_mover(moves), scene, state.cache, rule, carried=1)
    cache, before, move, accepted, work = run(scene, state.cache, *lax.stop_gradient(numbers), jax.random.key_data(key))
    log_proposal = jnp.log(evaluate(rule, before)[move])
    info = StepInfo(log_weight=cache.log_weight, move=move, accepted=accepted, work=work, log_proposal=log_proposal)
    return state._replace(cache=cache), info


@public
def step(
    key: Key,
    scene: Scene,
    state: State,
    probabilities: Any = PAPER_MIXTURES["high"],
    *,
    heat: Scalar = 1.0,
    progress: Scalar | None = None,
    moves: Sequence[LocalMove] = (),
    printed: bool = False,
) -> tuple[State, StepInfo]:
    """One Metropolis-Hastings move, with the arguments of `mh`. In a `scan` it updates the state in place.

    One move cannot tell how far the run is. So a `schedule` needs `progress`, and for a function it is 1 by default.
    """
    move_set = MoveSet(uncorrected=printed, moves=tuple(moves), informed=scene.guide is not None)
    if not move_set.all_local:
        raise InputError("step takes only moves that are a kernels.LocalMove; use mh for the others")
    if progress is None and rows_of(probabilities) is not None:
        raise InputError("step needs the progress through the run, from 0 to 1, to follow a schedule")
    return _step(move_set, key, scene, state, checked_rule(probabilities), heat, 1.0 if progress is None else progress)
