"""The method sweep."""

from jtpmbm._chains.plan import Plan
from jtpmbm._methods.problem import Problem
from jtpmbm._methods.sampler import Sampler, passes_for
from jtpmbm._samplers.sweep.passes import sweep_kernel


def _plan(problem: Problem, size: float) -> Plan:
    anneal_from = problem.settings.anneal_from or 0.5
    plan = Plan(iterations=passes_for(1.8e6, problem, size), anneal_from=anneal_from, sharing=anneal_from < 1)
    return plan.growing_over(len(problem.recording.detections.time))


SWEEP = Sampler(
    name="sweep",
    # A study averages over scenes, so its time is better spent on more of those than on more chains.
    study_options=(("chains", 2),),
    start="clutter",
    kernel=lambda _: sweep_kernel,
    plan=_plan,
    move_names=lambda _: ["exchange"],
)
