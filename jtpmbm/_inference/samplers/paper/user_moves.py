"""An iteration of Algorithm 2 whose move is a user's that proposes a whole association."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Int

from jtpmbm._base.arrays.loops import select
from jtpmbm._base.arrays.types import (
    Array,
    Key,
    Scalar,
)
from jtpmbm._base.checks.errors import InputError
from jtpmbm._inference.samplers.accept import accepts
from jtpmbm._inference.samplers.paper.local_moves import LocalMove
from jtpmbm._inference.samplers.paper.mh import Stretch
from jtpmbm._inference.samplers.paper.mixture import evaluate, state_of
from jtpmbm._inference.samplers.paper.moves import MOVES
from jtpmbm._inference.samplers.paper.tally import SCENE_WORK, Controls, Tally, count
from jtpmbm._posterior.association import Association, from_next, is_valid
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.weights import weigh_as_given

Move: TypeAlias = Callable[[Key, Scene, Association], tuple[Any, Any]]
"""(key, scene, association) -> (the proposed `next` array, log q(back) - log q(there)). It is its own way back."""


def _stay(key: Key, scene: Scene, association: Association) -> tuple[Any, Any]:
    return association.next, 0.0


def whole_proposal(
    move: Move, key: Key, scene: Scene, association: Association
) -> tuple[Int[Array, " detection"], Scalar]:
    """One that is no association gives way to the present one."""
    following, log_ratio = move(key, scene, association)
    following = jnp.asarray(following, jnp.int32)
    log_ratio = jnp.asarray(log_ratio, scene.log_lone.dtype)
    if following.shape != association.next.shape or log_ratio.ndim:
        raise InputError("a move must return an array shaped like association.next, and a scalar log ratio")
    return jnp.where(is_valid(scene, following), following, association.next), log_ratio


def user_move(
    key: Key, scene: Scene, moves: Sequence[Move], controls: Controls, so_far: Stretch
) -> tuple[Association, Tally]:
    association, tally, _, present, move = so_far
    controls = controls.at(tally)

    def call(function: Move, key: Key) -> tuple[Int[Array, " detection"], Scalar]:
        # A local move is never the one waiting.
        return whole_proposal(_stay if isinstance(function, LocalMove) else function, key, scene, association)

    draw, decide = jax.random.split(jax.random.fold_in(key, tally.iterations))
    following, log_ratio = lax.switch(move - len(MOVES), [partial(call, function) for function in moves], draw)
    proposed = from_next(following, association.mode)
    weight = weigh_as_given(scene, proposed).sum()
    changed = proposed.next != association.next
    there = evaluate(controls.rule, state_of(association, present, controls.progress))[move]
    back = evaluate(controls.rule, state_of(proposed, weight, controls.progress))[move]
    log_ratio += controls.inverse_temperature * (weight - present) + jnp.log(back / there)
    active = controls.allow(tally)
    accepted = active & changed.any() & accepts(jax.random.uniform(decide), log_ratio)
    links = accepted * changed.sum()
    work = active * SCENE_WORK * len(changed)
    tally = count(tally, move, proposals=active, acceptances=accepted, links=links, work=work)
    return select(accepted, proposed, association), tally._replace(iterations=tally.iterations + active)
