"""The two ways of climbing with optax: a measured outcome, and a formula of the moves' statistics."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jtpmbm._base.arrays.devices import Pool, cores
from jtpmbm._base.arrays.loops import on_cpu
from jtpmbm._base.arrays.types import Array, Key, Scalar, Stacked
from jtpmbm._base.checks.errors import InputError, warn
from jtpmbm._studies.tuning.gradient import search_gradient
from jtpmbm._studies.tuning.measuring import Probe
from jtpmbm._studies.tuning.objective import MoveStatistics
from jtpmbm._studies.tuning.outcomes import Course
from jtpmbm._tracking.methods.mh import MH, metropolis
from jtpmbm._tracking.methods.problem import Problem

Formula = Callable[[Float[Array, " move"], MoveStatistics], Scalar]
_Rows = Float[Array, "knot move"]

_LEAST = 0.01  # of each move, which keeps every state within reach and every move measured
_SPREAD, _STRIDE = 0.8, 0.35  # of the logits: between chains, and in a first step
_STEPS, _LEARNING_RATE = 10, 0.03  # on a formula, in a round
_SURVEYED = 400  # points of a formula


class Step(NamedTuple):
    """After a round."""

    rows: np.ndarray  # (knot, move) the probabilities
    objective: float
    trials: np.ndarray  # (trial, move + 1) probabilities that were tried, and the objective there


def _probabilities(logits: Float[Array, "*batch move"]) -> Float[Array, "*batch move"]:
    return _LEAST + (1 - _LEAST * logits.shape[-1]) * jax.nn.softmax(logits)


def _anywhere(key: Key, count: int, moves: int) -> Float[Array, "count move"]:
    """Logits all over the simplex."""
    return jnp.log(jax.random.dirichlet(key, jnp.ones(moves), (count,)))


def by_outcome(
    problems: Sequence[Problem], name: str, shape: tuple[int, int], chains: int, rounds: int
) -> Iterator[Step]:
    """The first round also surveys the simplex. The steps of the second half are averaged, since each is noisy."""
    import optax

    courses = list(map(Course, problems))
    key = jax.random.key(problems[0].settings.seed)
    optimiser = optax.adam(optax.cosine_decay_schedule(_STRIDE, rounds, 0.3), b1=0.5)
    state = optimiser.init(logits := jnp.zeros(shape))
    path = []
    levels: dict[Course, float] = {}  # by which recordings' outcomes are made comparable
    trials: list[np.ndarray] = []

    def measured(course: Course, keys: Stacked[Key], tried: Stacked[_Rows]) -> np.ndarray:
        rows = np.asarray(_probabilities(tried))
        outcomes = course.outcomes(name, np.asarray(jax.random.key_data(keys)), list(rows))
        trials.append(np.c_[rows.mean(1), outcomes - levels.setdefault(course, outcomes.mean())])
        return outcomes

    for round in range(rounds):
        slopes = []
        for i, course in enumerate(courses):
            survey, step_key = jax.random.split(jax.random.fold_in(jax.random.fold_in(key, round), i))
            if not round:
                anywhere = _anywhere(survey, 2 * chains, shape[1])[:, None] + logits
                measured(course, jax.random.split(survey, 2 * chains), anywhere)
            outcome = partial(measured, course)
            slopes.append(search_gradient(step_key, outcome, logits, chains=chains, spread=_SPREAD, batched=True))
        value, slope = (np.mean(slope, axis=0) for slope in zip(*slopes, strict=True))
        step, state = optimiser.update(-slope, state)
        path.append(logits := optax.apply_updates(logits, step))
        rows = _probabilities(np.mean(path[len(path) // 2 :], axis=0))
        tried = np.concatenate(trials) + np.r_[np.zeros(shape[1]), np.mean(list(levels.values()))]
        yield Step(rows=np.asarray(rows), objective=float(value), trials=tried)


def by_formula(problems: Sequence[Problem], objective: Formula, moves: int, chains: int, rounds: int) -> Iterator[Step]:
    """Measure the moves under the present mixture, and climb the formula, in turn."""
    import optax

    settings = problems[0].settings
    groups = np.gcd(chains, cores()) if on_cpu() else 1
    for problem in problems:
        problem.scene._refuse_extent("an objective that is a formula")
    probes = [Probe(metropolis(settings), MH.scene(problem), chains, groups, settings.seed) for problem in problems]
    if not any(probe.doubt.any() for probe in probes):
        warn("no link is in doubt in these detections, so there is little to tune on")
    optimiser = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, rounds * _STEPS, 0.1))
    anywhere = _probabilities(_anywhere(jax.random.key(0), _SURVEYED, moves))
    surveyed = jax.jit(lambda statistics: jax.lax.map(lambda mixture: objective(mixture, statistics), anywhere))

    @jax.jit
    def climb(logits: Float[Array, " move"], state: Any, statistics: MoveStatistics) -> tuple[Any, Any, Scalar]:
        loss, slope = jax.value_and_grad(lambda logits: -objective(_probabilities(logits), statistics))(logits)
        step, state = optimiser.update(slope, state)
        return optax.apply_updates(logits, step), state, -loss

    with Pool(groups) as pool:
        state = optimiser.init(logits := jnp.zeros(moves))
        for _ in range(rounds):
            for probe in probes:
                probe.advance(np.asarray(_probabilities(logits)), settings.iterations or 10_000, pool.map)
            statistics = jax.tree.map(lambda *parts: np.concatenate(parts, -1), *(probe.statistics for probe in probes))
            for _ in range(_STEPS):
                logits, state, value = climb(logits, state, statistics)
            if not np.isfinite(logits).all():
                raise InputError("the objective or its gradient is not finite")
            yield Step(
                rows=np.asarray(_probabilities(logits))[None],
                objective=float(value),
                trials=np.c_[anywhere, surveyed(statistics)],
            )
