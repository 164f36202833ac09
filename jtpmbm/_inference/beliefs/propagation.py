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

from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.sparse import by_column, segment_sum, sparse_product
from jtpmbm._base.arrays.types import Array, Floats, Scalar, Scalars
from jtpmbm._inference.beliefs import factors
from jtpmbm._inference.beliefs.broods import Divided, broods_of
from jtpmbm._inference.beliefs.graph import Graph
from jtpmbm._inference.beliefs.nesting import nesting
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene

_Carry = TypeVar("_Carry")
# News travels one link in an iteration, and a few links tell a track from clutter. More cost more than a fresh round.
_ITERATIONS = 8
_HOPELESS_ODDS = 1e-7  # of a division, which is then left out of the round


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
    divided: Divided | None = None


def _repeated(xp: Any, times: int, step: Callable[[_Carry], _Carry], carry: _Carry) -> _Carry:
    if xp is not np:
        return jax.lax.scan(lambda carry, _: (step(carry), None), carry, length=times)[0]
    for _ in range(times):
        carry = step(carry)
    return carry


def first_messages(scene: Scene, graph: Graph) -> Messages:
    """Return messages that say that no link is on, with the states of tracks that begin at each candidate's start."""
    xp = namespace(scene, graph)
    born = factors.born(scene, graph.origins)
    moves = factors.moves(scene, graph.candidates)
    nothing = xp.zeros(len(graph.link))
    state = xp.concatenate([born.state, xp.zeros((len(nothing), *born.state.shape[1:]))])
    log_weight = born.log_weight - scene.log_birth[graph.origins.heads.detection]
    weight = xp.concatenate([xp.exp(log_weight), nothing])[graph.join_head]
    return Messages(nothing, nothing, factors.advanced(scene, graph, moves, state, weight))


def propagated(scene: Scene, graph: Graph, born: factors.Born, messages: Messages) -> Beliefs:
    """Return the beliefs after one round: a few iterations of the messages, and then one step of the heads' states."""
    xp = namespace(scene, graph, messages)
    size = len(scene.row)
    births = graph.births
    heads = graph.heads
    start, end, mode, _ = graph.candidates
    head, candidate = graph[-2:]
    count = len(graph.link)
    moves = factors.moves(scene, graph.candidates)
    log_unit = factors.log_units(scene)
    verdicts = scene.layout.judged
    log_bonus = 0.0 if verdicts is None else verdicts.bonus
    log_unit = log_unit + log_bonus
    # The bonus of a claimed division is taken from all that may follow its mother, which keeps the bounds from it.
    log_owed = xp.zeros(size, log_unit.dtype) if verdicts is None else verdicts.claims.division_bonus
    state = by_column(xp.concatenate([born.state, messages.state]))
    log_join = factors.log_continued(state, moves, head, candidate)
    log_join = log_join + scene.steps.log_switch(heads.mode[head], mode[candidate])

    # Weights and messages stay within these bounds, so that a product of three cannot overflow.
    real = scene.row != NONE
    most = float(xp.finfo(log_join.dtype).max) ** 0.3
    log_most = np.log(most).item()
    reached = heads.detection[:births]
    dendrogram = scene.layout.dendrogram

    def bounded(log_weight: Floats, log_least: Scalars = -log_most) -> Floats:
        return xp.exp(xp.clip(log_weight, log_least, log_most))

    clutter = bounded(scene.log_clutter - log_unit - log_owed)
    ending = bounded(factors.log_ends(scene, graph) - log_owed[heads.detection])
    birth = bounded(born.log_weight - log_unit[reached], -2 * log_most) * real[reached]
    # However unlikely an accepted link is, it stays above the bounds of its rivals.
    log_least = -log_most * (2 if verdicts is None else xp.where(verdicts.accepts(start, end), 0.4, 2)[candidate])
    weight = bounded(log_join - (log_unit[end] + log_owed[start])[candidate], log_least) * real[start][candidate]
    onward = sparse_product(weight, candidate, head, (count, births + count))
    back = sparse_product(weight, head, candidate, (births + count, count))

    # The messages of links to daughters, if there are any, follow those of the candidates.
    broods = None
    link = graph.link
    carry = (messages.forward, messages.backward)
    if scene.divisions is not None:
        broods = broods_of(scene, graph, log_unit, log_owed)
        start, end, link = broods.beside(graph)
        split = bounded(broods.log_weight, -2 * log_most)
        given_birth = np.exp(born.log_weight - scene.log_birth[reached])

    def dividing(backward: Floats) -> Any:
        """Return, for each detection, the weight of all that follows if it is a mother's last."""
        return broods and segment_sum(broods.with_messages(split, backward[count:]), broods.mother, size)

    def behind_heads(backward: Floats, divides: Any) -> Floats:
        behind = ending + back(backward[:count])
        return behind + divides[heads.detection] if broods else behind

    def arriving_at_heads(forward: Floats) -> Floats:
        as_daughter: Any = broods and given_birth * segment_sum(forward[count:], broods.end, size)[reached]
        return xp.concatenate([birth + as_daughter if broods else birth, forward[:count]])

    def log_active(arriving: Floats, behind: Floats) -> Floats:
        return np.log(clutter + segment_sum(arriving * behind, heads.detection, size)) + log_unit

    def idle(arriving: Floats, behind: Floats) -> Floats:
        """Return, for each detection, the weight of being no object's: as clutter, or as a cluster that is inactive."""
        if dendrogram is None:
            return clutter
        return clutter + bounded(nesting(dendrogram, log_active(arriving, behind)).log_inactive - log_unit)

    def message(odds: Floats, opposite: Floats, unlinked: Floats, detection: Array, twice: Any = None) -> Floats:
        """The odds of each candidate, over the weight of all that can happen at its detection without its link."""
        linked = odds * opposite
        every = segment_sum(linked, detection, size)
        rivals = (every if twice is None else every - twice)[detection] - segment_sum(linked, link, len(link))[link]
        return xp.minimum(odds / (unlinked[detection] + xp.maximum(rivals, 0)), most)

    def iteration(carry: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        forward, backward = carry
        behind = behind_heads(backward, dividing(backward))
        unused = idle(arriving_at_heads(forward), behind) if dendrogram else clutter
        odds = behind[births:]
        unlinked = unused + segment_sum(birth * behind[:births], reached, size)
        if broods:
            odds = np.r_[odds, segment_sum(given_birth * behind[:births], reached, size)[broods.end]]
        backward = message(odds, forward, unlinked, end)
        arriving = arriving_at_heads(forward)
        odds = onward(arriving)
        unlinked = idle(arriving, behind) + segment_sum(arriving * ending, heads.detection, size)
        if not broods:
            return message(odds, backward, unlinked, start), backward
        inflow = segment_sum(arriving, heads.detection, size)
        odds = np.r_[odds, inflow[broods.start] * broods.with_sisters(split, backward[count:])]
        return message(odds, backward, unlinked, start, twice=inflow * dividing(backward)), backward

    if broods:
        # No round hands their messages on. One iteration gives them, and shows which divisions are hopeless.
        forward, backward = iteration((np.r_[carry[0], 0.0 * broods.start], np.r_[carry[1], 0.0 * broods.start]))
        broods, used = broods.among(broods.odds(split, forward[count:], backward[count:]) > _HOPELESS_ODDS)
        start, end, link = broods.beside(graph)
        split = bounded(broods.log_weight, -2 * log_most)
        carry = np.r_[carry[0], forward[count:][used]], np.r_[carry[1], backward[count:][used]]
    forward, backward = _repeated(xp, _ITERATIONS, iteration, carry)

    unscaled = arriving_at_heads(forward)
    behind = behind_heads(backward, dividing(backward))
    total = idle(unscaled, behind) + segment_sum(unscaled * behind, heads.detection, size)
    arriving = unscaled / total[heads.detection]
    past = arriving[head] * weight
    reaching = arriving * behind
    join = past * backward[candidate]
    leaving = segment_sum(join, candidate, count)
    log_mean = segment_sum(join * xp.maximum(log_join, -1e30), candidate, count) / xp.maximum(leaving, 1 / most)
    log_arrival = segment_sum(reaching * xp.concatenate([born.log_weight, log_mean]), heads.detection, size)
    log_links = xp.log1p(segment_sum(forward * backward, link, len(link))).sum()
    divided = None
    if broods:
        at_mother = segment_sum(arriving, heads.detection, size)[broods.mother] * broods.with_messages(
            split, backward[count:]
        )
        fresh = segment_sum(given_birth * behind[:births], reached, size) / total
        at_daughters = (forward[count:] * fresh[broods.end])[broods.links].min(0)
        divided = Divided(
            np.zeros_like(scene._divisions.log_weight), newborn=birth / np.maximum(unscaled[:births], 1e-300)
        )
        divided.probability[broods.mother, broods.option] = np.minimum(at_mother, at_daughters)
    log_arrival += clutter / total * scene.log_clutter
    log_total = xp.where(real, xp.log(total) + log_unit - log_bonus, 0.0).sum()
    if dendrogram is not None:
        log_total = nesting(dendrogram, log_active(unscaled, behind)).log_total
        log_total -= 0.0 if verdicts is None else verdicts.bonus[dendrogram.leaves].sum()
        log_arrival /= np.exp(log_active(unscaled, behind) - log_unit) / total
        log_arrival = np.logaddexp(log_arrival, nesting(dendrogram, log_arrival).log_inactive)
    return Beliefs(
        messages=Messages(forward[:count], backward[:count], factors.advanced(scene, graph, moves, state, past)),
        born=born,
        clutter=real * clutter / total,
        head=reaching,
        last=arriving * ending,
        join=join,
        candidate=xp.minimum(leaving, reaching[births:]),
        log_arrival=log_arrival,
        log_normaliser=log_total - log_links,
        divided=divided,
    )


def beliefs_on(scene: Scene, graph: Graph, rounds: int, first: Messages | None = None) -> Beliefs:
    """Return the beliefs after so many rounds on a graph that stays as it is."""
    one_round = partial(propagated, scene, graph, factors.born(scene, graph.origins))
    first = first or first_messages(scene, graph)
    return one_round(_repeated(namespace(scene, graph), rounds - 1, lambda old: one_round(old).messages, first))
