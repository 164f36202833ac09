"""Multiple-try Metropolis (Liu, Liang and Wong, 2000), each try weighted by the root of its Hastings ratio."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from jtpmbm._base.arrays.draws import uniform
from jtpmbm._base.arrays.loops import for_range, select
from jtpmbm._base.arrays.types import (
    Flag,
    Index,
    Scalar,
)
from jtpmbm._inference.samplers.accept import accepts
from jtpmbm._inference.samplers.paper.cache import Cache, Change, apply
from jtpmbm._inference.samplers.paper.tally import Attempt, Controls, Tally
from jtpmbm._posterior.scene import Scene

_Picked = tuple[Attempt, Scalar, Tally]


class Trial(NamedTuple):
    """What the accept step decides on."""

    tried: Attempt
    log_ratio: Scalar
    applied: Flag  # whether the cache already holds the change
    cache: Cache
    tally: Tally


def multiple_try(
    scene: Scene,
    controls: Controls,
    attempt: Callable[[Cache, Tally, Flag], tuple[Attempt, Tally]],
    nothing: Change,
    chance: Scalar,
    active: Flag,
    cache: Cache,
    tally: Tally,
) -> Trial:
    """`chance` is the uniform number of the accept step, by which hopeless tries are spared their way back."""
    never = jnp.array(-jnp.inf, cache.log_weight.dtype)

    def pick_among(cache: Cache, tally: Tally, tries: Index, log_total: Scalar) -> _Picked:
        def one(_: Index, active: Flag, state: _Picked) -> _Picked:
            tried, tally = attempt(cache, state[2], active)
            log_weight = jnp.where(active, tried.log_ratio / 2, -jnp.inf)
            log_total = jnp.logaddexp(state[1], log_weight)
            taken = uniform(controls.seeds[3], tally.drawn) < jnp.exp(log_weight - log_total)
            return select(taken, tried, state[0]), log_total, tally

        start = Attempt(move=jnp.int32(0), change=nothing, undo=nothing, log_ratio=never)
        return for_range(0, tries, one, (start, log_total, tally))

    tried, log_there, tally = pick_among(cache, tally, controls.tries * active, never)
    # The tries on the way back include the present state, whose weight alone settles most rejections.
    hopeful = accepts(chance, log_there + tried.log_ratio / 2)
    cache = apply(scene, cache, tried.change, hopeful)
    _, log_back, tally = pick_among(cache, tally, (controls.tries - 1) * hopeful, -tried.log_ratio / 2)
    return Trial(
        tried=tried,
        log_ratio=jnp.where(hopeful, log_there - log_back, never),
        applied=hopeful,
        cache=cache,
        tally=tally,
    )
