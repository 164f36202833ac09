"""The Metropolis-Hastings kernel: the paper's four moves, and any that the user adds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial

from jtpmbm._arrays.draws import streams
from jtpmbm._arrays.loops import native, select
from jtpmbm._arrays.numerics import Array
from jtpmbm._checks.errors import InputError
from jtpmbm._hypotheses.association import Association, from_next, is_valid, with_modes
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._hypotheses.weights import log_weight, weigh_as_given
from jtpmbm._samplers.kernel import Info, Round
from jtpmbm._samplers.modes import with_all_modes
from jtpmbm._samplers.paper.cache import association_of, unfiltered
from jtpmbm._samplers.paper.metropolis import Orders, Tally, count, move_runner
from jtpmbm._samplers.paper.mixture import PAPER_MIXTURES, as_rule, evaluate, is_elementwise, state_of
from jtpmbm._samplers.paper.moves import MOVES

Move: TypeAlias = Callable[[Array, Scene, Association], tuple[Array, Array]]
"""(key, scene, association) -> (the proposed `next` array, log q(back) - log q(there)). It is its own way back."""

# A user's move weighs the whole scene and then refills the cache. This is that work, for each detection.
_USER_WORK = 1.0


def _user_move(
    key: Array,
    scene: Scene,
    association: Association,
    present: Array,
    move: Array,
    moves: Sequence[Move],
    orders: Orders,
    tally: Tally,
) -> tuple[Association, Tally]:
    def call(function: Move, key: Array) -> tuple[Array, Array]:
        following, log_ratio = function(key, scene, association)
        if jnp.shape(following) != association.next.shape or jnp.ndim(log_ratio):
            raise InputError("a move must return an array shaped like association.next, and a scalar log ratio")
        return jnp.asarray(following, jnp.int32), jnp.asarray(log_ratio, present.dtype)

    draw, decide = jax.random.split(jax.random.fold_in(key, tally.iterations))
    following, log_ratio = lax.switch(move - len(MOVES), [partial(call, function) for function in moves], draw)
    proposed = from_next(jnp.where(is_valid(scene, following), following, association.next), association.mode)
    weight, changed = weigh_as_given(scene, proposed).sum(), proposed.next != association.next
    there = evaluate(orders.rule, state_of(association, present, orders.progress))[move]
    back = evaluate(orders.rule, state_of(proposed, weight, orders.progress))[move]
    log_ratio += orders.heat * (weight - present) + jnp.log(back / there)
    active = tally.iterations < orders.iterations
    accepted = active & changed.any() & (jnp.log(jax.random.uniform(decide)) < log_ratio)
    tally = count(tally, move, active, accepted, accepted * changed.sum(), active * _USER_WORK * len(changed))
    if len(tally.changes) > 1:
        tally = tally._replace(
            changes=tally.changes.at[move * len(changed) + jnp.arange(len(changed))].add(jnp.int32(changed & accepted))
        )
    tally = tally._replace(iterations=tally.iterations + active, drawn=tally.drawn + active)
    return select(accepted, proposed, association), tally


@dataclass(frozen=True)
class Metropolis:
    """What is fixed at compilation. As a kernel, its settings are the rule for p(c) and the number of tries."""

    printed: bool = False
    multiple: bool = False
    moves: tuple[Move, ...] = ()

    def tally(
        self,
        key: Array,
        scene: Scene,
        association: Association,
        round: Round,
        settings: tuple[Partial, Array],
        by_link: bool = False,
    ) -> tuple[Association, Array, Tally]:
        """The new association, the log weight of the old one, and what was counted."""
        dtype, (rule, tries), (own, users) = scene.log_lone.dtype, settings, jax.random.split(key)
        heat, progress = jnp.asarray(round.heat, dtype), jnp.asarray(round.progress, dtype)
        orders = Orders(rule, jnp.int32(round.iterations), heat, progress, jnp.int32(tries), streams(own, 4))
        plain, given = scene, with_modes(scene, association)
        scene, association = with_all_modes(jax.random.fold_in(own, 1), plain, given, heat)
        state, size = state_of(association, heat, progress), len(MOVES) + len(self.moves)
        if (shape := jax.eval_shape(evaluate, rule, state).shape) != (size,):
            raise InputError(f"the move probabilities must be {size} numbers, one for each move, not of shape {shape}")
        if self.multiple and self.moves:
            raise InputError("tries above 1 cannot be combined with moves of your own")
        run = move_runner(self.printed, self.multiple)
        run = native(run) if is_elementwise(rule, state) else run

        def stretch(association: Association, tally: Tally) -> tuple[Association, Tally, Array]:
            moved, tally, before, after, waiting = run(scene, unfiltered(scene, association), orders, tally)
            moved = association_of(moved, association.mode)
            if self.moves:
                moved, tally = _user_move(users, scene, moved, after, waiting, self.moves, orders, tally)
            return moved, tally, before

        def again(state: tuple[Association, Tally, Array]) -> tuple[Association, Tally, Array]:
            moved, tally, before = stretch(*state[:2])
            return moved, tally, jnp.where(jnp.isnan(before), before, state[2])

        zero = jnp.int32(0)
        tally = Tally(
            zero, zero, jnp.zeros((size, 4), dtype), jnp.zeros(by_link * size * len(scene.row) + 1, jnp.int32)
        )
        if self.moves:
            start = association, tally, weigh_as_given(scene, association).sum()
            moved, tally, before = lax.while_loop(lambda state: state[1].iterations < orders.iterations, again, start)
        else:
            moved, tally, before = stretch(association, tally)
        if scene.steps.modes:
            before = jnp.where(jnp.isnan(before), before, log_weight(plain, given))
        return with_modes(scene, moved), before, tally

    def __call__(
        self, key: Array, scene: Scene, association: Association, round: Round, settings: Any
    ) -> tuple[Association, Info]:
        moved, before, tally = self.tally(key, scene, association, round, settings)
        return moved, Info(before, *tally.counts.T[:3].astype(jnp.int32))


_compiled = jax.jit(Metropolis.__call__, static_argnums=0)


def mh(
    key: Array,
    scene: Scene,
    association: Association,
    probabilities: Any = PAPER_MIXTURES["high"],
    iterations: Array = 1000,
    *,
    heat: Array = 1.0,
    progress: Array = 1.0,
    tries: int = 1,
    moves: Sequence[Move] = (),
    printed: bool = False,
) -> tuple[Association, Info]:
    """A run of Metropolis-Hastings moves. Each call fills the cache once, so ask for many moves at a time.

    Args:
        probabilities: of update, merge, split, switch and then each of `moves`; traced, and normalised here.
            It may be a function from a `ChainState` to those; wrap it in `jax.tree_util.Partial` to trace its numbers.
        iterations: how many moves; traced.
        heat: the factor on log weights.
        progress: handed on to a function for the probabilities.
        tries: above 1, multiple-try Metropolis.
        moves: functions (key, scene, association) -> (proposed `next` array, log q(back) - log q(there)).
        printed: use the paper's acceptance rules, which are biased.
    """
    kernel = Metropolis(printed, tries > 1, tuple(moves))
    return _compiled(
        kernel, key, scene, association, Round(heat, iterations, progress), (as_rule(probabilities), tries)
    )
