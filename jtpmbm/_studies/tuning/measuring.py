"""Chains that run only to measure what each move achieves and costs on one recording."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jtpmbm._base.arrays.devices import Map
from jtpmbm._base.arrays.draws import key_of
from jtpmbm._base.arrays.promotion import in_precision
from jtpmbm._base.arrays.types import (
    Array,
    Index,
    Key,
    Stream,
)
from jtpmbm._inference.chains.runner import chain_seed, stack
from jtpmbm._inference.samplers.kernel import Round
from jtpmbm._inference.samplers.paper.mh_kernel import Metropolis
from jtpmbm._inference.samplers.paper.mixture import as_rule
from jtpmbm._inference.samplers.rounds import stepper
from jtpmbm._posterior.association import Association, decode
from jtpmbm._posterior.scene import Scene
from jtpmbm._studies.tuning.objective import MoveStatistics
from jtpmbm._studies.tuning.outcomes import pilots

_MEMORY = 0.85  # of the counts, from one round to the next


@partial(jax.jit, static_argnums=0)
def _run(
    kernel: Metropolis, scene: Scene, round: Index, probabilities: Float[Array, " move"], moves: Index, *chains: Any
) -> Any:
    def counting(key: Key, scene: Scene, start: Association, work: Round, settings: Any) -> Any:
        return kernel.run(key, scene, start, work, settings, by_link=True)[:2]

    def one(seed: Stream, start: Association) -> Any:
        work = Round(inverse_temperature=1.0, iterations=moves, progress=1.0)
        step: Any = stepper(counting, key_of(seed), scene, (as_rule(probabilities), 1), lambda _: work)
        moved, tally = step(round, start)
        return moved, tally.counts, tally.changes[:-1]

    moved, counts, changes = jax.vmap(one)(*chains)
    return moved, counts.sum(0), changes.sum(0).reshape(len(probabilities), -1)


class Probe:
    """The sweep sampler gives the chains their starts, and says which links are in doubt."""

    def __init__(self, kernel: Metropolis, scene: Scene, chains: int, groups: int, seed: int) -> None:
        self.kernel = kernel
        self.scene = scene
        self.rounds = 0
        records, links = pilots(scene, seed, 2, chains)
        self.real = np.flatnonzero(scene.row >= 0)
        self.doubt = np.maximum(1 - links.multiply(links).sum(1) - (1 - links.sum(1)) ** 2, 0)[self.real]
        stored = [records[i % 2].stored for i in range(chains)]
        members = [(chain_seed(seed, 2 + i), decode(scene, codes[i % len(codes)])) for i, codes in enumerate(stored)]
        self.groups = [stack(members[i::groups]) for i in range(groups)]
        self.counts: Any = 0.0
        self.changes: Any = 0.0

    def advance(self, probabilities: np.ndarray, moves: int, map_over: Map) -> None:
        def run(group: Any) -> Any:
            with in_precision():
                return jax.device_get(_run(self.kernel, self.scene, self.rounds, probabilities, moves, *group))

        moved, counts, changes = zip(*map_over(run, self.groups), strict=True)
        self.groups = [(seeds, association) for (seeds, _), association in zip(self.groups, moved, strict=True)]
        self.counts, self.changes = _MEMORY * self.counts + sum(counts), _MEMORY * self.changes + sum(changes)
        self.rounds += 1

    @property
    def statistics(self) -> MoveStatistics:
        proposals = np.maximum(self.counts[:, :1], 1)
        changes = self.changes[:, self.real] / proposals
        return MoveStatistics(changes, np.maximum(self.counts[:, 3:], 1) / proposals + 0 * changes, self.doubt)
