"""Climbing a measured outcome with optax, and judging where that led."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import stdtrit

from jtpmbm._base.arrays.types import Array, Key, Stacked
from jtpmbm._inference.chains.runner import chain_seed
from jtpmbm._studies.tuning.gradient import search_gradient
from jtpmbm._studies.tuning.outcomes import Course

_Rows = Float[Array, "knot move"]

_LEAST = 0.04  # for all moves together, which keeps every state within reach and every move measured
_SPREAD, _STRIDE = 0.8, 0.35  # of the logits: between trials, and in a first step
_WANDERING = 6.0  # the squared distance of a random walk from its start, over its variance in its second half
_JUDGING = 6  # trials of each p(c) on a recording that was held out


class Step(NamedTuple):
    """After a round."""

    rows: np.ndarray  # (knot, move) the probabilities
    objective: float
    trials: np.ndarray  # (trial, move + 1) probabilities that were tried, and the objective there
    slopes: np.ndarray  # (measurement, move) of the objective in each logit


def _probabilities(logits: Float[Array, "*batch move"]) -> Float[Array, "*batch move"]:
    return _LEAST / logits.shape[-1] + (1 - _LEAST) * jax.nn.softmax(logits)


def _trusted(changes: np.ndarray) -> np.ndarray:
    """Return the mean of these changes, less what noise explains. Adam walks as far on noise as on a slope."""
    mean = changes.mean(0)
    return np.asarray(mean * np.maximum(1 - _WANDERING * changes.var(0) / (mean**2 + 1e-30), 0))


def climbed(courses: Sequence[Course], name: str, start: np.ndarray, chains: int, rounds: int) -> Iterator[Step]:
    """The first round also surveys the simplex. The steps of the second half are averaged, since each is noisy."""
    import optax

    key = jax.random.key(courses[0].problem.settings.seed)
    optimiser = optax.adam(optax.cosine_decay_schedule(_STRIDE, rounds, 0.3), b1=0.5)
    state = optimiser.init(logits := jnp.log(start))
    path = []
    levels: dict[Course, float] = {}  # by which recordings' outcomes are made comparable
    trials: list[np.ndarray] = []
    slopes: list[np.ndarray] = []

    def measured(course: Course, keys: Stacked[Key], tried: Stacked[_Rows]) -> np.ndarray:
        rows = np.asarray(_probabilities(tried))
        outcomes = course.outcomes(name, np.asarray(jax.random.key_data(keys)), rows)
        trials.append(np.c_[rows.mean(1), outcomes - levels.setdefault(course, outcomes.mean())])
        return outcomes

    for round in range(rounds):
        found = []
        for i, course in enumerate(courses):
            survey, step_key = jax.random.split(jax.random.fold_in(jax.random.fold_in(key, round), i))
            if not round:
                anywhere = jnp.log(jax.random.dirichlet(survey, jnp.ones(start.shape[1]), (2 * chains,)))
                measured(course, jax.random.split(survey, 2 * chains), anywhere[:, None] + 0 * logits)
            outcome = partial(measured, course)
            found.append(search_gradient(step_key, outcome, logits, chains=chains, spread=_SPREAD, batched=True))
        slopes += [np.sum(slope, 0) for _, slope in found]
        value, slope = (np.mean(each, axis=0) for each in zip(*found, strict=True))
        step, state = optimiser.update(-slope, state)
        path.append(logits := optax.apply_updates(logits, step))
        rows = _probabilities(np.log(start) + _trusted(np.array(path[len(path) // 2 :]) - np.log(start)))
        tried = np.concatenate(trials) + np.r_[np.zeros(start.shape[1]), np.mean(list(levels.values()))]
        yield Step(rows=np.asarray(rows), objective=float(value), trials=tried, slopes=np.array(slopes))


def with_interval(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean over the first axis, and half the width of its 95% interval."""
    count = len(values)
    if count < 2:
        return values.mean(0), np.full(values.shape[1:], np.nan)
    return values.mean(0), stdtrit(count - 1, 0.975) * values.std(0, ddof=1) / count**0.5


def gains(courses: Sequence[Course], name: str, tuned: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Return by how much the tuned rows raise the objective on each recording. Both sides get the same seeds."""
    seeds = np.array([chain_seed(courses[0].problem.settings.seed, i) for i in range(_JUDGING)] * 2)
    rows = np.repeat([tuned, usual], _JUDGING, 0)
    return np.array([np.subtract(*course.outcomes(name, seeds, rows).reshape(2, -1).mean(1)) for course in courses])
