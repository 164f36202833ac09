"""Loopy belief propagation over a graph's links. It runs in NumPy, and under `jit`, `vmap` and `grad`.

Each link is a variable, which is off or is one of its candidates. Each detection has one factor over the links that
meet there: it is clutter, or one head reaches it and then ends or goes on along one candidate. A message is the odds of
a candidate against no link, given everything on one side of that link. An iteration is a few sparse products, and no
loop runs over the scans.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from jtpmbm._arrays.numerics import namespace
from jtpmbm._arrays.sparse import by_column, segment_sum, sparse_product
from jtpmbm._arrays.types import Array, Floats, Scalar
from jtpmbm._beliefs import factors
from jtpmbm._beliefs.graph import Graph
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene

_Carry = TypeVar("_Carry")
# News travels one link in an iteration, and a few links tell a track from clutter. More cost more than a fresh round.
_ITERATIONS = 8


class Messages(NamedTuple):
    """All that one round hands to the next."""

    forward: Float[Array, " candidate"]  # from its start
    backward: Float[Array, " candidate"]  # from its end
    state: Float[Array, "candidate entry block"]  # at its end


class Beliefs(NamedTuple):
    """Approximate posterior probabilities."""

    messages: Messages
    born: factors.Born
    clutter: Float[Array, " detection"]
    head: Float[Array, " head"]  # that its detection is reached so
    last: Float[Array, " head"]  # and that its track ends there
    join: Float[Array, " join"]
    candidate: Float[Array, " candidate"]  # the smaller of the beliefs at its two ends, which differ until convergence
    log_arrival: Float[Array, " detection"]  # the expected log weight of the way in which it is reached
    log_normaliser: Scalar  # Bethe's estimate of the log of the sum of all hypotheses' weights


def _repeated(xp: Any, times: int, step: Callable[[_Carry], _Carry], carry: _Carry) -> _Carry:
    if xp is not np:
        return jax.lax.scan(lambda carry, _: (step(carry), None), carry, length=times)[0]
    for _ in range(times):
        carry = step(carry)
    return carry


def first_messages(scene: Scene, graph: Graph) -> Messages:
    """Return messages that say that no link is on, with the states of tracks that begin at each candidate's start."""
    xp, born = namespace(scene, graph), factors.born(scene, graph.origins)
    found, nothing = factors.moves(scene, graph.candidates), xp.zeros(len(graph.link))
    state = xp.concatenate([born.state, xp.zeros((len(nothing), *born.state.shape[1:]))])
    log_weight = born.log_weight - scene.log_birth[graph.origins.heads.detection]
    weight = xp.concatenate([xp.exp(log_weight), nothing])[graph.join_head]
    return Messages(nothing, nothing, factors.advanced(scene, graph, found, state, weight))


def propagated(scene: Scene, graph: Graph, born: factors.Born, messages: Messages) -> Beliefs:
    """Return the beliefs after one round: a few iterations of the messages, and then one step of the heads' states."""
    xp, size, births, heads = namespace(scene, graph, messages), len(scene.row), graph.births, graph.heads
    (start, end, mode, _), (head, candidate), count = graph.candidates, graph[-2:], len(graph.link)
    found, log_unit = factors.moves(scene, graph.candidates), factors.log_units(scene)
    state = by_column(xp.concatenate([born.state, messages.state]))
    log_join = factors.log_continued(state, found, head, candidate)
    log_join = log_join + scene.steps.log_switch(heads.mode[head], mode[candidate])

    # Weights and messages stay within these bounds, so that a product of three cannot overflow.
    real, most = scene.row != NONE, float(xp.finfo(log_join.dtype).max) ** 0.3
    log_most, reached = np.log(most).item(), heads.detection[:births]

    def bounded(log_weight: Floats, log_least: float = -log_most) -> Floats:
        return xp.exp(xp.clip(log_weight, log_least, log_most))

    clutter, ending = bounded(scene.log_clutter - log_unit), bounded(factors.log_ends(scene, graph))
    birth = bounded(born.log_weight - log_unit[reached], -2 * log_most) * real[reached]
    weight = bounded(log_join - log_unit[end][candidate], -2 * log_most) * real[start][candidate]
    onward = sparse_product(weight, candidate, head, (count, births + count))
    back = sparse_product(weight, head, candidate, (births + count, count))

    def message(odds: Floats, opposite: Floats, unlinked: Floats, detection: Array) -> Floats:
        """The odds of each candidate, over the weight of all that can happen at its detection without its link."""
        linked = odds * opposite
        rivals = segment_sum(linked, detection, size)[detection] - segment_sum(linked, graph.link, count)[graph.link]
        return xp.minimum(odds / (unlinked[detection] + xp.maximum(rivals, 0)), most)

    def iteration(carry: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        forward, backward = carry
        behind = ending + back(backward)
        backward = message(behind[births:], forward, clutter + segment_sum(birth * behind[:births], reached, size), end)
        arriving = xp.concatenate([birth, forward])
        unlinked = clutter + segment_sum(arriving * ending, heads.detection, size)
        return message(onward(arriving), backward, unlinked, start), backward

    forward, backward = _repeated(xp, _ITERATIONS, iteration, (messages.forward, messages.backward))

    arriving, behind = xp.concatenate([birth, forward]), ending + back(backward)
    total = clutter + segment_sum(arriving * behind, heads.detection, size)
    arriving = arriving / total[heads.detection]
    past, reaching = arriving[head] * weight, arriving * behind
    join = past * backward[candidate]
    leaving = segment_sum(join, candidate, count)
    log_mean = segment_sum(join * xp.maximum(log_join, -1e30), candidate, count) / xp.maximum(leaving, 1 / most)
    log_arrival = segment_sum(reaching * xp.concatenate([born.log_weight, log_mean]), heads.detection, size)
    log_links = xp.log1p(segment_sum(forward * backward, graph.link, count)).sum()
    return Beliefs(
        messages=Messages(forward, backward, factors.advanced(scene, graph, found, state, past)),
        born=born,
        clutter=real * clutter / total,
        head=reaching,
        last=arriving * ending,
        join=join,
        candidate=xp.minimum(leaving, reaching[births:]),
        log_arrival=log_arrival + clutter / total * scene.log_clutter,
        log_normaliser=xp.where(real, xp.log(total) + log_unit, 0.0).sum() - log_links,
    )


def beliefs_on(scene: Scene, graph: Graph, rounds: int, first: Messages | None = None) -> Beliefs:
    """Return the beliefs after so many rounds on a graph that stays as it is."""
    one_round = partial(propagated, scene, graph, factors.born(scene, graph.origins))
    first = first or first_messages(scene, graph)
    return one_round(_repeated(namespace(scene, graph), rounds - 1, lambda old: one_round(old).messages, first))
