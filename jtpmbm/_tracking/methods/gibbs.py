"""The method gibbs."""

from jtpmbm._inference.chains.plan import Plan
from jtpmbm._inference.samplers.paper.gibbs import gibbs_kernel
from jtpmbm._tracking.methods.problem import Problem
from jtpmbm._tracking.methods.sampler import Sampler, passes_for


def _plan(problem: Problem, size: float, doubt: float) -> Plan:
    return Plan(iterations=passes_for(3e6, problem, size), anneal_from=problem.settings.anneal_from or 1.0)


GIBBS = Sampler(
    name="gibbs", start=lambda _: "greedy", kernel=lambda _: gibbs_kernel, plan=_plan, move_names=lambda _: ["update"]
)
