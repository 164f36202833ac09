"""The methods sweep and parallel-sweep."""

from dataclasses import replace

import numpy as np

from jtpmbm._inference.chains.lessons import ADAPTIVE
from jtpmbm._inference.chains.plan import Plan
from jtpmbm._inference.samplers.parallel.kernel import check_size, parallel_kernel
from jtpmbm._inference.samplers.sweep.passes import sweep_kernel
from jtpmbm._posterior.forms import correctable
from jtpmbm._tracking.methods.problem import Problem
from jtpmbm._tracking.methods.sampler import CHAINS, SAMPLING, Sampler, passes_for

_LINK_ERROR, _AFFORDABLE = 0.05, 0.7  # the second over the root of the passes, for small scenes
_PARALLEL_CHAINS = 8
_WORK = 1.8e6
_BURN_IN, _FIRST_KEPT, _ALLOWED = 0.3, 0.2, 0.3  # of the passes that make this much work
_BURN_IN_BOUNDS, _MOST_ALLOWED = (36, 1000), 20_000
_SHORTEST_BURN_IN, _FEWEST_KEPT = 10, 12  # for two reviews of the effort, and four batches of three states


def _annealed(problem: Problem, plan: Plan, doubt: float) -> Plan:
    anneal_from = problem.settings.anneal_from or 1 - doubt / 2
    return replace(plan, anneal_from=anneal_from, sharing=anneal_from < 1)


def _plan(problem: Problem, size: float, doubt: float) -> Plan:
    """Unless the iterations are given, their number follows the doubt: first the start's, and then the chains' own."""
    settings = problem.settings
    passes = passes_for(_WORK, problem, size)
    if settings.iterations:
        # All learn from the first chain, so that none depends on how many others run.
        return _annealed(problem, Plan(passes, focused=True, teachers=1), doubt).grown()
    from_nothing = np.clip(_BURN_IN * _WORK / size / (2 if problem.model.mode else 1), *_BURN_IN_BOUNDS)
    burn_in = max(int(doubt * from_nothing), _SHORTEST_BURN_IN)
    cooling = 0 if settings.anneal_from == 1 else max(burn_in // 8, 2)
    plan = Plan(
        iterations=burn_in + max(int(doubt * _FIRST_KEPT * passes), _FEWEST_KEPT) + cooling,
        focused=True,
        burn_in=burn_in,
        cooling=cooling,
        link_error=settings.link_error or round(min(_LINK_ERROR, _AFFORDABLE / (doubt * passes) ** 0.5), 3),
        allowance=_MOST_ALLOWED if settings.link_error else doubt * _ALLOWED * passes,
    )
    return _annealed(problem, plan, doubt).grown()


def _parallel_plan(problem: Problem, size: float, doubt: float) -> Plan:
    check_size(problem.scene)
    plan = _annealed(problem, Plan(passes_for(2.8e6, problem, size)), doubt)
    return plan.grown() if len(problem.recording.detections.time) >= plan.kept.start else plan


SWEEP = Sampler(
    name="sweep",
    # A study averages over scenes, so its time is better spent on more of those than on more chains.
    study_options=(("chains", 2),),
    start=lambda _: "beliefs",
    scene=lambda problem: correctable(problem.scene),
    kernel=lambda _: sweep_kernel,
    options=(*SAMPLING, "link_error"),
    plan=_plan,
    chain_settings=lambda settings: [ADAPTIVE] * (settings.chains or CHAINS),
    move_names=lambda _: ["exchange", "ripple"],
)
PARALLEL_SWEEP = replace(
    SWEEP,
    name="parallel-sweep",
    start=lambda _: "clutter",
    options=SAMPLING,
    study_options=(("chains", 4),),
    scene=lambda problem: problem.scene,
    kernel=lambda _: parallel_kernel,
    move_names=lambda _: ["exchange"],
    plan=_parallel_plan,
    chain_settings=lambda settings: [None] * (settings.chains or _PARALLEL_CHAINS),
    gpu_pays_from=lambda _: 10,
    fixed_shapes=True,
)
