"""Running a filter over a problem's scans, as a method or for a chain's start."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from jtpmbm._base.arrays.types import (
    Array,
)
from jtpmbm._base.checks.limits import PAIRS, check_limit
from jtpmbm._inference.chains.progress import GoOn
from jtpmbm._inference.filters.online import MurtyFilter
from jtpmbm._inference.filters.window import WindowFilter
from jtpmbm._model.model import Model, Scans
from jtpmbm._posterior.association import without_long_gaps
from jtpmbm._posterior.layout import NONE, pad
from jtpmbm._posterior.pruning import Pruning
from jtpmbm._tracking.methods.problem import Problem

HYPOTHESES = 1000
# The least share of a global hypothesis that is kept: for a result, and for a start.
LEAST_WEIGHT, LEAST_START_WEIGHT = 1e-5, 1e-4

_Filter = TypeVar("_Filter", bound=MurtyFilter)


def scan_by_scan(problem: Problem, filter: MurtyFilter | WindowFilter, go_on: GoOn, scans: range | None = None) -> bool:
    """Feed it the detections of these scans, or of all, in the scene's order. Say whether it got them all."""
    layout = problem.scene.layout
    scans = scans or range(layout.scans)
    for scan in scans:
        position, columns = layout.readings(np.arange(*layout.first[scan : scan + 2].tolist()))
        filter._take(position, float(layout.time[scan] - layout.time[scan - 1]) if scan > scans[0] else None, columns)
        if not go_on("filtering", (scan + 1) / int(layout.scans)):
            return scan == scans[-1]
    return True


def model_and_pruning(problem: Problem) -> tuple[Model, Pruning]:
    """A filter that only gives a chain its start may ignore modes, since the chain then samples them."""
    model = replace(problem.model, scans=Scans(period=problem.recording.detections.period), mode=())
    return model, problem.settings.pruning or Pruning.paper()


def murty(
    problem: Problem, kind: type[_Filter], hypotheses: int, least_weight: float, go_on: GoOn, scans: range | None = None
) -> tuple[_Filter, bool]:
    """The filter after the scans, and whether it got them all."""
    advice = "keep fewer hypotheses, or use the method sweep"
    check_limit(hypotheses * len(problem.recording.detections.row), PAIRS, "hypotheses times detections", advice)
    model, pruning = model_and_pruning(problem)
    filter = kind(
        model, hypotheses, pruning, 0.0 if pruning == Pruning.off() else least_weight, problem.settings.window
    )
    return filter, scan_by_scan(problem, filter, go_on, scans)


def in_scene(problem: Problem, following: Array) -> np.ndarray:
    return without_long_gaps(problem.scene, pad(following, len(problem.scene.row), NONE))
