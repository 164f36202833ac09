"""The Metropolis-Hastings kernel: the paper's four moves, and any that the user adds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Float

from jtpmbm._arrays.draws import streams
from jtpmbm._arrays.loops import on_cpu
from jtpmbm._arrays.promotion import usual_promotion
from jtpmbm._arrays.types import (
    Array,
    Index,
    Key,
    Scalar,
)
from jtpmbm._checks.errors import InputError, warn
from jtpmbm._hypotheses.association import Association, with_modes
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._hypotheses.weights import log_weight, weigh_as_given
from jtpmbm._samplers.kernel import Info, Round
from jtpmbm._samplers.modes import with_all_modes
from jtpmbm._samplers.paper.local_moves import LocalMove
from jtpmbm._samplers.paper.mh import move_runner
from jtpmbm._samplers.paper.mixture import PAPER_MIXTURES, as_rule
from jtpmbm._samplers.paper.move_set import MoveSet
from jtpmbm._samplers.paper.tabled import Tabled
from jtpmbm._samplers.paper.tally import Controls, Tally, empty_tally
from jtpmbm._samplers.paper.user_moves import Move, user_move

_Running = tuple[Association, Tally, Float[Array, ""]]  # with the log weight at the start


@dataclass(frozen=True)
class Metropolis:
    """What is fixed at compilation. As a kernel, its settings are the rule for p(c) and the number of tries."""

    uncorrected: bool = False
    multiple: bool = False
    moves: tuple[Any, ...] = ()
    by_work: bool = False

    def has_fixed_shapes(self, scene: Scene) -> bool:
        """Whether its form for an accelerator is free of inner loops."""
        fits = scene.widths is not None and scene.widths.fit_a_table(scene.row.shape[-1])
        return fits and not (self.multiple or self.moves)

    def tally(
        self,
        key: Key,
        scene: Scene,
        association: Association,
        round: Round,
        settings: tuple[Partial, Index],
        by_link: bool = False,
    ) -> tuple[Association, Float[Array, ""], Tally]:
        """The new association, the log weight of the old one, and what was counted."""
        dtype, (rule, tries), (papers, users) = scene.log_lone.dtype, settings, jax.random.split(key)
        controls = Controls(
            rule=rule,
            iterations=jnp.int32(round.iterations),
            inverse_temperature=jnp.asarray(round.inverse_temperature, dtype),
            progress=jnp.asarray(round.progress, dtype),
            tries=jnp.int32(tries),
            seeds=streams(papers, 4),
            by_work=jnp.bool(self.by_work),
        )
        plain, given = scene, with_modes(scene, association)
        scene, association = with_all_modes(jax.random.fold_in(papers, 1), plain, given, controls.inverse_temperature)
        form = Tabled if not on_cpu() and self.has_fixed_shapes(scene) else MoveSet
        moves = form(uncorrected=self.uncorrected, moves=self.moves, informed=scene.guide is not None)
        if self.multiple and not moves.all_local:
            raise InputError("tries above 1 cannot be combined with moves of your own that are not local")
        stored = moves.store(scene, association)
        run = moves.compiled(move_runner(moves, self.multiple), scene, stored, rule)

        def stretch(association: Association, tally: Tally) -> _Running:
            done = run(scene, stored if moves.all_local else moves.store(scene, association), controls, tally)
            done = done._replace(association=done.association._replace(mode=association.mode))
            moved, tally = done[:2] if moves.all_local else user_move(users, scene, self.moves, controls, done)
            return moved, tally, done.log_weight_before

        def again(state: _Running) -> _Running:
            moved, tally, before = stretch(*state[:2])
            return moved, tally, jnp.where(jnp.isnan(before), before, state[2])

        tally = empty_tally(len(moves), dtype, by_link * len(moves) * len(scene.row))
        if not moves.all_local:
            start: _Running = association, tally, weigh_as_given(scene, association).sum()
            moved, tally, before = lax.while_loop(lambda state: controls.allow(state[1]), again, start)
        else:
            moved, tally, before = stretch(association, tally)
        if scene.steps.modes:
            before = jnp.where(jnp.isnan(before), before, log_weight(plain, given))
        return with_modes(scene, moved), before, tally

    def __call__(
        self, key: Key, scene: Scene, association: Association, round: Round, settings: Any
    ) -> tuple[Association, Info]:
        moved, before, tally = self.tally(key, scene, association, round, settings)
        proposals, acceptances, links = tally.counts.T[:3].astype(jnp.int32)
        return moved, Info(log_weight=before, proposals=proposals, acceptances=acceptances, links_changed=links)


_compiled = jax.jit(Metropolis.__call__, static_argnums=0)


@jax.custom_jvp
def _watched(value: Array) -> Array:
    return value


@_watched.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    warn("mh has no gradient in its move probabilities, since it draws its moves; use kernels.search_gradient")
    return primals[0], jnp.zeros_like(tangents[0])


def _without_gradient(leaf: Any) -> Any:
    return _watched(leaf) if isinstance(leaf, jax.core.Tracer) else leaf


@usual_promotion()
def mh(
    key: Key,
    scene: Scene,
    association: Association,
    probabilities: Any = PAPER_MIXTURES["high"],
    iterations: Index = 1000,
    *,
    heat: Scalar = 1.0,
    progress: Scalar = 1.0,
    tries: int = 1,
    moves: Sequence[Move | LocalMove] = (),
    printed: bool = False,
    work: Index | None = None,
) -> tuple[Association, Info]:
    """A run of Metropolis-Hastings moves. Each call fills the cache once, so ask for many moves, or use `step`.

    Args:
        probabilities: of update, merge, split, switch, each of `moves`, and in a `guided` scene the informed forms
            of the first four; traced, and normalised here.
            It may be a function from a `ChainState` to those; wrap it in `jax.tree_util.Partial` to trace its numbers.
        iterations: how many moves; traced.
        heat: the factor on log weights.
        progress: handed on to a function for the probabilities.
        tries: above 1, multiple-try Metropolis.
        moves: each a `LocalMove`, or else a far slower function
            (key, scene, association) -> (proposed `next` array, log q(back) - log q(there)).
        printed: use the paper's acceptance rules, which are biased.
        work: make moves until so much work is done, in place of `iterations`. A unit is the weighing of one track.
    """
    kernel = Metropolis(uncorrected=printed, multiple=tries > 1, moves=tuple(moves), by_work=work is not None)
    round = Round(inverse_temperature=heat, iterations=iterations if work is None else work, progress=progress)
    return _compiled(
        kernel, key, scene, association, round, (jax.tree.map(_without_gradient, as_rule(probabilities)), tries)
    )
