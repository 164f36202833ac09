"""One p(c) over all moves: a sweep, and then a batch of the others. Each keeps the posterior, and so do both."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float

from jtpmbm._base.arrays.edge import public
from jtpmbm._base.arrays.loops import branch
from jtpmbm._base.arrays.types import Array, Key, Scalar
from jtpmbm._base.checks.errors import InputError
from jtpmbm._inference.samplers.kernel import Effort, Info, Kinds, Round, RoundInfo
from jtpmbm._inference.samplers.paper.informed import INFORMED
from jtpmbm._inference.samplers.paper.local_moves import LocalMove
from jtpmbm._inference.samplers.paper.mh_kernel import Metropolis
from jtpmbm._inference.samplers.paper.mixture import ChainState, any_state, checked_rule, evaluate
from jtpmbm._inference.samplers.paper.moves import MOVES
from jtpmbm._inference.samplers.paper.tally import SCENE_WORK, USUAL_WORK
from jtpmbm._inference.samplers.single import quick_log_weight
from jtpmbm._inference.samplers.sweep.passes import sweep_links
from jtpmbm._inference.samplers.whole import with_clusters
from jtpmbm._posterior.association import Association
from jtpmbm._posterior.checking import checked_pair
from jtpmbm._posterior.scene import Scene

SWEEP_KINDS = ("sweep", *(f"sweep_{kind}" for kind in Kinds._fields[:-1]), "ripple")
"""The sweep's passes, and its `Kinds` of proposal, whose shares count against that of the passes."""

_MOST = 16.0  # times its usual rate, for a kind
_LEAST_BATCH = 1.0  # work for each detection, which makes it worth filling the cache


def usual_shares(users: int) -> np.ndarray:
    """The default p(c), for so many moves of a user's."""
    shares = np.array([1, *Kinds(start=0.1, blind=0.2), *[0.01] * len(MOVES), *[0.3] * users, *[0.01] * len(INFORMED)])
    return shares / shares.sum()


def _of_moves(rule: Partial, costs: Float[Array, " move"], state: ChainState) -> Float[Array, " move"]:
    return jnp.asarray(rule(state))[len(SWEEP_KINDS) :] / costs + 1e-30


def _effort(scene: Scene, shares: Float[Array, " kind"]) -> Effort:
    return Effort(Kinds(*jnp.minimum(shares[1:] / (shares[0] + 1e-30), _MOST)), jnp.zeros(len(scene.row), bool))


@dataclass(frozen=True)
class Mixture:
    """As a kernel, its settings are the rule for p(c): the `SWEEP_KINDS`, and then the moves of `Metropolis`."""

    moves: tuple[Any, ...] = ()

    def worked(
        self, key: Key, scene: Scene, association: Association, round: Round, rule: Partial
    ) -> tuple[Association, RoundInfo, Scalar]:
        """Make a round, and also return its work."""
        scene._refuse_filter("a sweep")
        first, second, third = jax.random.split(key, 3)
        whole = SCENE_WORK * jnp.maximum(scene.detections, 1)
        users = [USUAL_WORK if isinstance(move, LocalMove) else whole for move in self.moves]
        costs = jnp.array([USUAL_WORK] * len(MOVES) + users + [USUAL_WORK] * len(INFORMED) * (scene.guide is not None))
        # The state may choose among the moves. If it had a say in the sweep or in their number, that would be a bias.
        shares = evaluate(rule, any_state()._replace(progress=round.progress))
        if shares.shape != (needed := len(SWEEP_KINDS) + len(costs),):
            raise InputError(f"the move probabilities must be {needed} numbers, not of shape {shares.shape}")
        of_sweep, of_moves = jnp.split(shares, [len(SWEEP_KINDS)])
        swept, info, work = sweep_links(first, scene, association, round, _effort(scene, jnp.nan_to_num(of_sweep)))
        ratio = of_moves / jnp.maximum(of_sweep.sum(), 1e-3)
        chance = jnp.clip(ratio.sum() / _LEAST_BATCH, 1e-30, 1)
        batch = round._replace(iterations=jnp.ceil((ratio * whole / costs).sum() / chance).astype(jnp.int32))
        settings = Partial(_of_moves, rule, costs), 1
        moving = partial(Metropolis(moves=self.moves).worked, second, scene, swept, batch, settings)
        nothing: Any = swept, *jax.tree.map(jnp.zeros_like, jax.eval_shape(moving)[1:])
        moved, later, more = branch(jax.random.uniform(third) < chance, moving, lambda: nothing)
        counts = (jnp.concatenate(both) for both in zip(info[1:], later[1:], strict=True))
        spoilt = 0 * (shares[0] + later.start_log_weight)  # NaN if the rule gave no probabilities
        return moved, RoundInfo(info.start_log_weight + spoilt, *counts), work + more

    def __call__(
        self, key: Key, scene: Scene, association: Association, round: Round, rule: Partial
    ) -> tuple[Association, RoundInfo]:
        return self.worked(key, scene, association, round, rule)[:2]


@partial(jax.jit, static_argnums=0)
def _once(
    kernel: Mixture, key: Key, scene: Scene, association: Association, round: Round, rule: Partial
) -> tuple[Association, Info]:
    moved, info = with_clusters(kernel, scene)(key, scene, association, round, rule)
    return moved, info.ending_at(quick_log_weight(scene, moved) + 0 * info.start_log_weight)


def guided_pair(scene: Scene, association: Association) -> tuple[Scene, Association]:
    scene, association = checked_pair(scene, association)
    if scene.guide is None:
        raise InputError("the mixture needs a guide; give it kernels.guided(scene, kernels.beliefs(scene))")
    return scene, association


@public
def mixture(
    key: Key,
    scene: Scene,
    association: Association,
    probabilities: Any = None,
    *,
    heat: Scalar = 1.0,
    progress: Scalar = 1.0,
    moves: Sequence[Any] = (),
) -> tuple[Association, Info]:
    """One round of the mixture of all moves, in a `guided` scene: a sweep, and in some rounds a batch of the others.

    Args:
        probabilities: eight for the sweep and the ripples, and then those that `mh` takes; traced, or a `schedule`,
            or a function.
        moves: your own, as for `mh`.
    """
    rule = checked_rule(usual_shares(len(moves)) if probabilities is None else probabilities)
    round = Round(inverse_temperature=heat, iterations=1, progress=progress)
    return _once(Mixture(tuple(moves)), key, *guided_pair(scene, association), round, rule)
