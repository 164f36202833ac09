"""What a run of Metropolis-Hastings moves is told, and what it counts."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Float

from jtpmbm._base.arrays.numerics import total
from jtpmbm._base.arrays.types import (
    Array,
    Flag,
    Index,
    Scalar,
    Stream,
)
from jtpmbm._inference.samplers.paper.cache import Cache, Change
from jtpmbm._inference.samplers.paper.moves import Proposal
from jtpmbm._posterior.association import Association
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene

# What a move costs, in units of weighing one block: to begin it, to look at a detection, and to refilter one.
_BASE_WORK, _SEARCH_WORK, _REFILTER_WORK = 0.5, 0.02, 0.45
_FILL_WORK = 0.1  # for each detection, in filling the cache
USUAL_WORK = 3  # of a move
SCENE_WORK = 1.0  # for each detection: of weighing the whole scene or sweeping it, and then filling the cache


class Controls(NamedTuple):
    rule: Partial  # for p(c)
    iterations: Index
    inverse_temperature: Scalar
    progress: Scalar
    tries: Index
    seeds: Stream
    by_work: Flag = False  # whether `iterations` counts work in place of moves
    whole_run: Flag = False  # whether `progress` goes from 0 to 1 over these iterations, and does not stand still

    def _work(self, tally: "Tally") -> Scalar:
        """Return the work so far. Counting moves too ends a run whose work overflows."""
        return jnp.maximum(total(tally.counts[:, 3]), _BASE_WORK * tally.iterations)

    def at(self, tally: "Tally") -> "Controls":
        """Return the controls for the iteration that follows this tally."""
        done = jnp.where(self.by_work, self._work(tally), tally.iterations) / jnp.maximum(self.iterations - 1, 1)
        return self._replace(progress=jnp.where(self.whole_run, jnp.minimum(done, 1), self.progress))

    def allow(self, tally: "Tally") -> Flag:
        """Whether there is room for another move."""
        return jnp.where(self.by_work, self._work(tally) < self.iterations, tally.iterations < self.iterations)


class Attempt(NamedTuple):
    move: Index
    change: Change
    undo: Change
    log_ratio: Scalar  # the whole Hastings ratio


class Tally(NamedTuple):
    iterations: Index
    drawn: Index  # proposals so far, which numbers their random streams
    counts: Float[Array, "move 4"]  # proposals, acceptances, links changed, work


def empty_tally(moves: int, dtype: Any) -> Tally:
    zero = jnp.int32(0)
    return Tally(iterations=zero, drawn=zero, counts=jnp.zeros((moves, 4), dtype))


def count(
    tally: Tally, move: Index, *, proposals: Flag = False, acceptances: Flag = False, links: Index = 0, work: Scalar = 0
) -> Tally:
    is_move = jnp.arange(len(tally.counts), dtype=jnp.int32)[:, None] == move
    added = jnp.stack([jnp.asarray(count, tally.counts.dtype) for count in (proposals, acceptances, links, work)])
    return tally._replace(counts=tally.counts + is_move * added, drawn=tally.drawn + proposals)


def count_proposal(tally: Tally, move: Index, proposal: Proposal, active: Flag) -> Tally:
    return count(
        tally, move, proposals=active, work=active * (_BASE_WORK + proposal.weighed + _SEARCH_WORK * proposal.searched)
    )


def count_outcome(cache: Cache, tally: Tally, tried: Attempt, accepted: Flag) -> Tally:
    changed = accepted & (tried.change.source != NONE) & (tried.change.target != tried.undo.target)
    lengths = jnp.where(tried.change.added == NONE, 0, cache.lengths(tried.change) + 2)
    links = total(changed.astype(jnp.int32))
    work = accepted * _REFILTER_WORK * total(lengths)
    return count(tally, tried.move, acceptances=accepted, links=links, work=work)


def filling_work(scene: Scene, association: Association) -> Scalar:
    """What it takes to fill the cache, before the first move."""
    return _FILL_WORK * scene.detections + _REFILTER_WORK * (association.next != NONE).sum()
