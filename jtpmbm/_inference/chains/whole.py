"""A whole chain as one pure function."""

import inspect
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jtpmbm._base.arrays.edge import public
from jtpmbm._base.arrays.loops import branch, select
from jtpmbm._base.arrays.types import Index, Key, Scalar, Scalars
from jtpmbm._base.checks import limits
from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.checks.options import number, whole
from jtpmbm._inference.chains.plan import Plan
from jtpmbm._inference.estimates.counts import LinkCounts, counted, no_counts
from jtpmbm._inference.samplers import single
from jtpmbm._inference.samplers.kernel import Kernel, Round
from jtpmbm._inference.samplers.paper.gibbs import gibbs_kernel
from jtpmbm._inference.samplers.parallel.kernel import parallel_kernel
from jtpmbm._inference.samplers.rounds import make_rounds, stepper
from jtpmbm._inference.samplers.sweep.passes import sweep_kernel
from jtpmbm._inference.samplers.whole import with_clusters
from jtpmbm._posterior.association import Association, with_modes
from jtpmbm._posterior.checking import checked_pair
from jtpmbm._posterior.scene import Scene

# These report the log weight that a round starts from, which costs them nothing.
_ROUND_FORMS: dict[Any, Kernel] = {
    single.sweep: sweep_kernel,
    single.parallel_sweep: parallel_kernel,
    single.gibbs: gibbs_kernel,
}


_NO_ROUNDS = np.zeros(0, np.int32)


class ChainResult(NamedTuple):
    """What a chain has found.

    Attributes:
        last: the association after the last round, and `log_weight` is its own.
        best: the heaviest at the start or after any round, which is the paper's estimate.
        links: counted over the rounds after the burn-in.
        trace: the statistic after each of the rounds that were asked for.
    """

    last: Association
    log_weight: Scalars
    best: Association
    best_log_weight: Scalars
    links: LinkCounts
    trace: Any


_Weighed: TypeAlias = tuple[Association, Scalar]


_Step: TypeAlias = Callable[[Index, _Weighed], tuple[_Weighed, Scalar]]
"""Makes the round of this number, and gives the log weight that it started from."""


def _as_given(kernel: Callable[..., Any], key: Key, scene: Scene, plan: Plan) -> _Step:
    """Such a kernel reports the log weight that it ends at, which is carried to the next round."""
    knows_progress = "progress" in inspect.signature(kernel).parameters

    def call(key: Key, scene: Scene, association: Association, round: Round, _: None) -> Any:
        options = {"progress": round.progress} if knows_progress else {}
        return kernel(key, scene, association, heat=round.inverse_temperature, **options)

    step: Any = stepper(call, key, scene, None, plan.schedule)

    def weighed_step(number: Index, state: _Weighed) -> tuple[_Weighed, Scalar]:
        moved, info = step(number, state[0])
        return (moved, info.log_weight), state[1]

    return weighed_step


def _chain(
    step: _Step, start: _Weighed, plan: Plan, statistic: Callable[[ChainResult], Any], wanted: np.ndarray
) -> ChainResult:
    def note(so_far: ChainResult, number: Index, state: _Weighed, log_weight: Scalar) -> ChainResult:
        association = state[0]
        best = select(log_weight > so_far.best_log_weight, association, so_far.best)
        is_kept = (number >= plan.kept.start) & (number < plan.kept.stop)
        links = branch(is_kept, lambda: counted(so_far.links, association), lambda: so_far.links)
        return ChainResult(association, log_weight, best, jnp.maximum(log_weight, so_far.best_log_weight), links, None)

    def stretch(carry: tuple[_Weighed, ChainResult], bounds: tuple[Index, Index]) -> tuple[Any, Any]:
        carry = make_rounds(step, note, *bounds, *carry)
        return carry, statistic(carry[1])

    never = jnp.full_like(start[1], -jnp.inf)
    nothing = ChainResult(start[0], never, start[0], never, no_counts(len(start[0].next)), None)
    # A round reports the state that it started from, so each state is known one round later.
    stops = np.union1d(wanted, [plan.rounds]).astype(np.int32) + 1
    (_, result), trace = lax.scan(stretch, (start, nothing), (np.r_[0, stops[:-1]], stops))
    return result._replace(trace=jax.tree.map(lambda leaf: leaf[: len(wanted)], trace))


def follow_plan(
    key: Key,
    scene: Scene,
    start: Association,
    kernel: Kernel,
    settings: Any,
    plan: Plan,
    statistic: Callable[[ChainResult], Any] = lambda _: None,
    wanted: np.ndarray = _NO_ROUNDS,
) -> ChainResult:
    """Run a chain of one of the runner's kernels, and take the statistic after the `wanted` rounds."""
    step = stepper(with_clusters(kernel, scene), key, scene, settings, plan.schedule)

    def weighed_step(number: Index, state: _Weighed) -> tuple[_Weighed, Scalar]:
        moved, info = step(number, state[0])
        return (moved, state[1]), info.start_log_weight

    return _chain(weighed_step, (start, jnp.zeros((), scene.log_lone.dtype)), plan, statistic, wanted)


def _traced_rounds(every: int | Sequence[int], rounds: int) -> np.ndarray:
    if np.ndim(every) == 0:
        stride = whole("every", every, 1, rounds)
        return np.arange(stride, rounds + 1, stride, dtype=np.int32)
    numbers = np.asarray(every)
    if numbers.ndim != 1 or numbers.dtype.kind not in "iu" or (np.diff(np.r_[-1, numbers, rounds + 1]) <= 0).any():
        raise InputError(f"every must be a number of rounds, or a rising list of rounds from 0 to {rounds}")
    return numbers.astype(np.int32)


@public
def run(
    key: Key,
    scene: Scene,
    association: Association,
    kernel: Callable[..., Any] = single.sweep,
    *,
    rounds: int = 100,
    burn_in: int | None = None,
    anneal_from: float = 1.0,
    statistic: Callable[[ChainResult], Any] = attrgetter("log_weight"),
    every: int | Sequence[int] = 1,
) -> ChainResult:
    """Run one chain from this association, under `jit` and `vmap` if wanted.

    Args:
        kernel: any function (key, scene, association, heat=) -> (association, info) whose info has a `log_weight`,
            such as `partial(mh, probabilities=p)`. If it takes `progress`, it is told how far the chain is.
        rounds: how often to call it.
        burn_in: the first rounds, whose links are not counted; by default 40% of all.
        anneal_from: the factor on log weights at the start. It rises to 1 within the burn-in.
        statistic: a function of the `ChainResult` so far, which may give any pytree.
        every: take the statistic after every so many rounds, or after the rounds in this list. 0 is the start.
    """
    scene, association = checked_pair(scene, association)
    rounds = whole("rounds", rounds, 1, limits.ITERATIONS)
    plan = Plan(
        iterations=rounds,
        anneal_from=number("anneal_from", anneal_from, 0.01, 1),
        burn_in=None if burn_in is None else whole("burn_in", burn_in, 0, rounds - 1),
        cooling=0,
    ).grown()
    start = with_modes(scene, association)
    wanted = _traced_rounds(every, rounds)
    if kernel in _ROUND_FORMS:
        return follow_plan(key, scene, start, _ROUND_FORMS[kernel], None, plan, statistic, wanted)
    weighed = start, single.quick_log_weight(scene, start)
    return _chain(_as_given(kernel, key, scene, plan), weighed, plan, statistic, wanted)
