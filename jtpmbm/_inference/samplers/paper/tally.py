"""What a run of Metropolis-Hastings moves is told, and what it counts."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Float, Int

from jtpmbm._base.arrays.loops import fetch, for_range, put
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
from jtpmbm._posterior.layout import NONE

# What a move costs, in units of weighing one block: to begin it, to look at a detection, and to refilter one.
_BASE_WORK, _SEARCH_WORK, _REFILTER_WORK = 0.5, 0.02, 0.45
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
    reverse: Index  # the move that would undo it
    change: Change
    undo: Change
    log_ratio: Scalar  # the whole Hastings ratio


class Tally(NamedTuple):
    iterations: Index
    drawn: Index  # proposals so far, which numbers their random streams
    counts: Float[Array, "move 4"]  # proposals, acceptances, links changed, work
    changes: Int[Array, " change"]  # by move and detection, and a spare: how often it got another successor; if wanted


def empty_tally(moves: int, dtype: Any, changes: int = 0) -> Tally:
    zero = jnp.int32(0)
    return Tally(
        iterations=zero, drawn=zero, counts=jnp.zeros((moves, 4), dtype), changes=jnp.zeros(changes + 1, jnp.int32)
    )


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
    tally = count(tally, tried.move, acceptances=accepted, links=links, work=work)

    def mark(i: Index, active: Flag, changes: Int[Array, " change"]) -> Int[Array, " change"]:
        # Below a ratio of 1, proposing the move more often would only lower the ratio: its reverse sets the pace.
        credited = jnp.where(tried.log_ratio < 0, tried.reverse, tried.move)
        at = credited * len(cache.next) + tried.change.source[i]
        return put(changes, at, fetch(changes, at) + 1, active & changed[i])

    return (
        tally._replace(changes=for_range(0, len(changed) * accepted, mark, tally.changes))
        if len(tally.changes) > 1
        else tally
    )
