"""The methods tpmbm-murty and tpmbm-dd."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from jtpmbm._inference.chains.progress import GoOn
from jtpmbm._inference.filters.online import MurtyFilter
from jtpmbm._inference.filters.window import WindowFilter
from jtpmbm._tracking.methods.findings import Findings
from jtpmbm._tracking.methods.method import Method
from jtpmbm._tracking.methods.online import HYPOTHESES, LEAST_WEIGHT, in_scene, model_and_pruning, murty, scan_by_scan
from jtpmbm._tracking.methods.problem import Problem
from jtpmbm._tracking.methods.resuming import Checkpoints

_WINDOW = 7
_LEAVES = 20_000
_STORED = 100


@dataclass(frozen=True, kw_only=True)
class Baseline(Method):
    """One of the trackers that the paper compares its samplers with."""

    solve: Callable[[Problem, GoOn], Findings]

    def run(self, problem: Problem, go_on: GoOn, checkpoints: Checkpoints | None = None) -> Findings:
        return self.solve(problem, go_on)


def clock_after_set_up(problem: Problem) -> float:
    """Building the scene is no part of a method's time."""
    _ = problem.scene
    return time.perf_counter()


def filtered(problem: Problem, filter: MurtyFilter | WindowFilter, began: float, whole: bool) -> Findings:
    best = in_scene(problem, filter.successors())
    scans = len(problem.recording.detections.time)
    return Findings(best=best, seconds=time.perf_counter() - began, iterations=scans, cut_short=not whole)


def _murty(problem: Problem, go_on: GoOn) -> Findings:
    settings = problem.settings
    began = clock_after_set_up(problem)
    filter, whole = murty(problem, MurtyFilter, settings.hypotheses or HYPOTHESES, LEAST_WEIGHT, go_on)
    findings = filtered(problem, filter, began, whole)
    count = min(len(filter.log_weights), settings.samples or _STORED)
    return replace(findings, hypotheses=[in_scene(problem, filter.successors(i)) for i in range(count)])


def _dual_decomposition(problem: Problem, go_on: GoOn) -> Findings:
    settings = problem.settings
    began = clock_after_set_up(problem)
    model, pruning = model_and_pruning(problem)
    filter = WindowFilter(model, settings.window or _WINDOW, settings.hypotheses or _LEAVES, pruning)
    return filtered(problem, filter, began, scan_by_scan(problem, filter, go_on))


TPMBM_MURTY = Baseline(name="tpmbm-murty", options=("hypotheses", "samples", "window"), solve=_murty)
TPMBM_DD = Baseline(name="tpmbm-dd", options=("hypotheses", "window"), solve=_dual_decomposition)
