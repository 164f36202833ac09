"""The method gibbs."""

from jtpmbm._chains.plan import Plan
from jtpmbm._methods.problem import Problem
from jtpmbm._methods.sampler import Sampler, passes_for
from jtpmbm._samplers.paper.gibbs import gibbs_kernel


def _plan(problem: Problem, size: float, doubt: float) -> Plan:
    return Plan(iterations=passes_for(3e6, problem, size), anneal_from=problem.settings.anneal_from or 1.0)


GIBBS = Sampler(
    name="gibbs", start=lambda _: "greedy", kernel=lambda _: gibbs_kernel, plan=_plan, move_names=lambda _: ["update"]
)
