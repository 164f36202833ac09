"""The Metropolis-Hastings kernel: the paper's four moves, and any that the user adds."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial

from jtpmbm._base.arrays.draws import streams
from jtpmbm._base.arrays.edge import public
from jtpmbm._base.arrays.loops import on_cpu
from jtpmbm._base.arrays.types import (
    Array,
    Floats,
    Index,
    Key,
    Scalar,
)
from jtpmbm._base.checks.errors import InputError, warn
from jtpmbm._inference.samplers.clusters.kernel import with_regrouping
from jtpmbm._inference.samplers.kernel import Info, Round, RoundInfo
from jtpmbm._inference.samplers.modes import with_all_modes
from jtpmbm._inference.samplers.paper.local_moves import LocalMove
from jtpmbm._inference.samplers.paper.mh import move_runner
from jtpmbm._inference.samplers.paper.mixture import PAPER_MIXTURES, checked_rule
from jtpmbm._inference.samplers.paper.move_set import MoveSet
from jtpmbm._inference.samplers.paper.tabled import Tabled
from jtpmbm._inference.samplers.paper.tally import Controls, Tally, empty_tally, filling_work
from jtpmbm._inference.samplers.paper.user_moves import Move, user_move
from jtpmbm._posterior.association import Association, with_modes
from jtpmbm._posterior.checking import checked_pair
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.weights import log_weight, weigh_as_given


class Ran(NamedTuple):
    association: Association
    tally: Tally
    start_log_weight: Floats  # NaN if the rule for p(c) gave no probabilities
    log_weight: Scalar

    @property
    def info(self) -> RoundInfo:
        proposals, acceptances, links_changed = self.tally.counts.T[:3].astype(jnp.int32)
        return RoundInfo(self.start_log_weight, proposals, acceptances, links_changed)


@dataclass(frozen=True)
class Metropolis:
    """What is fixed at compilation. As a kernel, its settings are the rule for p(c) and the number of tries."""

    uncorrected: bool = False
    multiple: bool = False
    moves: tuple[Any, ...] = ()
    by_work: bool = False
    whole_run: bool = False  # whether one round is the whole run, as far as p(c) can tell

    def has_fixed_shapes(self, scene: Scene) -> bool:
        """Whether its form for an accelerator is free of inner loops."""
        fits = scene.widths is not None and scene.widths.fit_a_table(scene.row.shape[-1])
        return fits and not (self.multiple or self.moves)

    def run(
        self,
        key: Key,
        scene: Scene,
        association: Association,
        round: Round,
        settings: tuple[Partial, Index],
    ) -> Ran:
        dtype = scene.log_lone.dtype
        rule, tries = settings
        papers, users = jax.random.split(key)
        controls = Controls(
            rule=rule,
            iterations=jnp.int32(round.iterations),
            inverse_temperature=jnp.asarray(round.inverse_temperature, dtype),
            progress=jnp.asarray(round.progress, dtype),
            tries=jnp.int32(tries),
            seeds=streams(papers, 4),
            by_work=jnp.bool(self.by_work),
            whole_run=jnp.bool(self.whole_run),
        )
        plain = scene
        given = with_modes(scene, association)
        scene, association = with_all_modes(jax.random.fold_in(papers, 1), plain, given, controls.inverse_temperature)
        form = Tabled if not on_cpu() and self.has_fixed_shapes(scene) else MoveSet
        moves = form(uncorrected=self.uncorrected, moves=self.moves, informed=scene.guide is not None)
        if self.multiple and not moves.all_local:
            raise InputError("tries above 1 cannot be combined with moves of your own that are not local")
        stored = moves.store(scene, association)
        run = moves.compiled(move_runner(moves, self.multiple), scene, stored, rule)

        def stretch(association: Association, tally: Tally) -> Ran:
            done = run(scene, stored if moves.all_local else moves.store(scene, association), controls, tally)
            done = done._replace(association=done.association._replace(mode=association.mode))
            moved, tally = done[:2] if moves.all_local else user_move(users, scene, self.moves, controls, done)
            return Ran(moved, tally, done.log_weight_before, done.log_weight)

        def again(so_far: Ran) -> Ran:
            ran = stretch(so_far.association, so_far.tally)
            return ran._replace(
                start_log_weight=jnp.where(jnp.isnan(ran.start_log_weight), jnp.nan, so_far.start_log_weight)
            )

        tally = empty_tally(len(moves), dtype)
        if moves.all_local:
            ran = stretch(association, tally)
        else:
            weight = weigh_as_given(scene, association).sum()
            ran = lax.while_loop(lambda ran: controls.allow(ran.tally), again, Ran(association, tally, weight, weight))
        moved = with_modes(scene, ran.association)
        spoilt = jnp.where(jnp.isnan(ran.start_log_weight), jnp.nan, 0)
        before = log_weight(plain, given) if scene.steps.modes else ran.start_log_weight
        after = log_weight(plain, moved) if scene.steps.modes or not moves.all_local else ran.log_weight
        return Ran(moved, ran.tally, before + spoilt, after + spoilt)

    def worked(
        self, key: Key, scene: Scene, association: Association, round: Round, settings: Any
    ) -> tuple[Association, RoundInfo, Scalar]:
        """Make a round, and also return its work."""
        ran = self.run(key, scene, association, round, settings)
        return ran.association, ran.info, ran.tally.counts[:, 3].sum() + filling_work(scene, association)

    def __call__(
        self, key: Key, scene: Scene, association: Association, round: Round, settings: Any
    ) -> tuple[Association, RoundInfo]:
        return self.worked(key, scene, association, round, settings)[:2]


@partial(jax.jit, static_argnums=0)
def _compiled(
    kernel: Metropolis, key: Key, scene: Scene, association: Association, *arguments: Any
) -> tuple[Association, Info]:
    scene, association = checked_pair(scene, association)
    if scene.patches is not None:
        moved, info = with_regrouping(kernel, key, scene, association, *arguments)
        return moved, info.ending_at(log_weight(scene, moved))
    ran = kernel.run(key, scene, association, *arguments)
    return ran.association, ran.info.ending_at(ran.log_weight)


@jax.custom_jvp
def _watched(value: Array) -> Array:
    return value


@_watched.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    warn("mh has no gradient in its move probabilities, since it draws its moves; use kernels.search_gradient")
    return primals[0], jnp.zeros_like(tangents[0])


def _without_gradient(leaf: Any) -> Any:
    return _watched(leaf) if isinstance(leaf, jax.core.Tracer) else leaf


@public
def mh(
    key: Key,
    scene: Scene,
    association: Association,
    probabilities: Any = PAPER_MIXTURES["high"],
    iterations: Index = 1000,
    *,
    heat: Scalar = 1.0,
    progress: Scalar | None = None,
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
        progress: for a `schedule` or a function, where this call is one of many in a run. By default it is the whole
            run, and goes from 0 to 1.
        tries: above 1, multiple-try Metropolis.
        moves: each a `LocalMove`, or else a far slower function
            (key, scene, association) -> (proposed `next` array, log q(back) - log q(there)).
        printed: use the paper's acceptance rules, which are biased.
        work: make moves until so much work is done, in place of `iterations`. A unit is the weighing of one track.
    """
    rule = checked_rule(probabilities)
    whole_run = progress is None
    kernel = Metropolis(
        uncorrected=printed, multiple=tries > 1, moves=tuple(moves), by_work=work is not None, whole_run=whole_run
    )
    round = Round(heat, iterations if work is None else work, progress=0.0 if progress is None else progress)
    return _compiled(kernel, key, scene, association, round, (jax.tree.map(_without_gradient, rule), tries))
