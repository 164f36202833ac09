"""A sweep and then a batch of the user's moves. Each keeps the posterior, and so do both in turn."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jtpmbm._base.arrays.types import Array, Key
from jtpmbm._inference.samplers.kernel import Round, RoundInfo
from jtpmbm._inference.samplers.paper.local_moves import LocalMove
from jtpmbm._inference.samplers.paper.mh_kernel import Metropolis
from jtpmbm._inference.samplers.paper.mixture import as_rule
from jtpmbm._inference.samplers.paper.moves import MOVES
from jtpmbm._inference.samplers.paper.tally import SCENE_WORK, USUAL_WORK
from jtpmbm._inference.samplers.sweep.passes import sweep_kernel
from jtpmbm._posterior.association import Association
from jtpmbm._posterior.scene import Scene


@dataclass(frozen=True)
class Mixed:
    """As a kernel, its settings are the shares of the work: the sweep's, and then each move's."""

    moves: tuple[Any, ...]

    def __call__(
        self, key: Key, scene: Scene, association: Association, round: Round, shares: Float[Array, " share"]
    ) -> tuple[Association, RoundInfo]:
        first, second = jax.random.split(key)
        swept, info = sweep_kernel(first, scene, association, round, None)
        # The number of moves must not depend on the state, so it follows what they usually cost.
        whole = SCENE_WORK * jnp.maximum(scene.detections, 1)
        costs = jnp.array([USUAL_WORK if isinstance(move, LocalMove) else whole for move in self.moves])
        counts = shares[1:] / shares[0] * whole / costs
        rule = as_rule(jnp.pad(counts + 1e-30, (len(MOVES), 0)))
        batch = round._replace(iterations=jnp.ceil(counts.sum()).astype(jnp.int32))
        moved, of_moves = Metropolis(moves=self.moves)(second, scene, swept, batch, (rule, 1))
        both = (
            jnp.concatenate([ours, theirs[len(MOVES) :]]) for ours, theirs in zip(info[1:], of_moves[1:], strict=True)
        )
        return moved, RoundInfo(info.start_log_weight, *both)
