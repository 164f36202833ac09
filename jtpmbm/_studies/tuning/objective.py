"""What a p(c) is worth: the effective samples of the links for each unit of work."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jtpmbm._base.arrays.edge import public
from jtpmbm._base.arrays.loops import in_turn
from jtpmbm._base.arrays.types import Index, Key, Scalar, Stacked
from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.checks.options import one_of
from jtpmbm._inference.estimates.counts import LinkCounts, counted, effective_samples, no_counts
from jtpmbm._inference.samplers.kernel import Round
from jtpmbm._inference.samplers.mixed import Mixture, guided_pair
from jtpmbm._inference.samplers.paper.mh_kernel import Metropolis
from jtpmbm._inference.samplers.paper.mixture import checked_rule
from jtpmbm._inference.samplers.whole import with_clusters
from jtpmbm._posterior.association import Association, with_modes
from jtpmbm._posterior.checking import checked_pair
from jtpmbm._posterior.scene import Scene

_COUNTING_WORK = 0.1  # for each detection, in taking a sample
_FEWEST_MOVES = 25  # between two samples of mh, which otherwise makes one for every second detection


def _chain(
    kernel: Mixture | Metropolis, key: Key, scene: Scene, start: Association, settings: Any, budget: Scalar
) -> tuple[LinkCounts, Scalar]:
    """Return the links of one chain, and its work, which is a little over the budget."""

    def step(state: tuple[Association, LinkCounts, Scalar]) -> tuple[Association, LinkCounts, Scalar]:
        association, links, spent = state
        works: list[Scalar] = [_COUNTING_WORK * jnp.maximum(scene.detections, 1)]

        def noting(*arguments: Any) -> Any:
            moved, info, work = kernel.worked(*arguments)
            works.append(work + 0 * info.start_log_weight)
            return moved, info

        round = Round(1.0, jnp.maximum(scene.detections // 2, _FEWEST_MOVES), progress=spent / budget)
        moved, _ = with_clusters(noting, scene)(
            jax.random.fold_in(key, links.samples), scene, association, round, settings
        )
        return moved, counted(links, moved), spent + sum(works)

    nothing: Any = with_modes(scene, start), no_counts(len(scene.row)), jnp.zeros((), scene.log_lone.dtype)
    return lax.while_loop(lambda state: state[2] < budget, step, nothing)[1:]


def rate_of(
    kernel: Mixture | Metropolis, key: Key, scene: Scene, starts: Stacked[Association], rule: Any, work: Scalar
) -> Scalar:
    settings = rule if isinstance(kernel, Mixture) else (rule, 1)
    chain = in_turn(lambda key, start, *shared: _chain(kernel, key, shared[0], start, *shared[1:]))
    keys = jax.random.split(key, len(starts.next))
    links, spent = jax.vmap(chain, (0, 0, None, None, None))(keys, starts, scene, settings, work)
    return effective_samples(links) / spent.mean()


@public
def samples_per_work(
    key: Key,
    scene: Scene,
    starts: Stacked[Association],
    probabilities: Any,
    work: Index,
    *,
    method: str = "mixture",
    moves: Sequence[Any] = (),
) -> Scalar:
    """The links' effective samples for each unit of work, from the spread between chains. It is what `tune` raises.

    Args:
        starts: two or more independent samples of the posterior, stacked. A chain begins at each.
        probabilities: as `mixture` or `mh` takes them.
        work: of each chain, in units of weighing one track.
        method: "mixture" or "mh".
    """
    if not isinstance(starts, Association) or np.ndim(starts.next) != 2:
        raise InputError("starts must be several associations, stacked on one leading axis")
    sweeps = one_of("method", method, ("mixture", "mh")) == "mixture"
    scene = (guided_pair if sweeps else checked_pair)(scene, jax.tree.map(lambda leaf: leaf[0], starts))[0]
    kernel = Mixture(tuple(moves)) if sweeps else Metropolis(moves=tuple(moves))
    return rate_of(kernel, key, scene, starts, checked_rule(probabilities), work)
