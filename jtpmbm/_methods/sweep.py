"""The methods sweep and parallel-sweep."""

from dataclasses import replace

from jtpmbm._chains.plan import Plan
from jtpmbm._methods.problem import Problem
from jtpmbm._methods.sampler import Sampler, passes_for
from jtpmbm._samplers.parallel.kernel import check_size, parallel_kernel
from jtpmbm._samplers.sweep.passes import sweep_kernel

_PARALLEL_CHAINS = 8


def _plan(work: float, problem: Problem, size: float) -> Plan:
    anneal_from = problem.settings.anneal_from or 0.5
    plan = Plan(iterations=passes_for(work, problem, size), anneal_from=anneal_from, sharing=anneal_from < 1)
    return plan.growing_over(len(problem.recording.detections.time))


def _parallel_plan(problem: Problem, size: float) -> Plan:
    check_size(problem.scene)
    return _plan(2.8e6, problem, size)


SWEEP = Sampler(
    name="sweep",
    # A study averages over scenes, so its time is better spent on more of those than on more chains.
    study_options=(("chains", 2),),
    start="clutter",
    kernel=lambda _: sweep_kernel,
    plan=lambda problem, size: _plan(1.8e6, problem, size),
    move_names=lambda _: ["exchange"],
)
PARALLEL_SWEEP = replace(
    SWEEP,
    name="parallel-sweep",
    study_options=(("chains", 4),),
    kernel=lambda _: parallel_kernel,
    plan=_parallel_plan,
    chain_settings=lambda settings: [None] * (settings.chains or _PARALLEL_CHAINS),
    gpu_pays_from=lambda _: 10,
    fixed_shapes=True,
)
