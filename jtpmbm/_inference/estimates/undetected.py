"""The Poisson intensity of trajectories that were never detected."""

from typing import NamedTuple

import numpy as np

from jtpmbm._base.arrays.grouping import ranges
from jtpmbm._base.arrays.types import (
    Array,
)
from jtpmbm._base.checks.limits import BIRTH_HYPOTHESES, check_limit
from jtpmbm._model.matrices import birth_mixture
from jtpmbm._model.measuring import visibilities
from jtpmbm._model.model import Model
from jtpmbm._posterior.pruning import Pruning, oldest_birth
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.waiting.scanning import birth_periods


class Undetected(NamedTuple):
    """The mean number of such trajectories, by birth component, first scan and last scan."""

    component: np.ndarray
    start: np.ndarray
    end: np.ndarray
    weight: Array


def undetected(scene: Scene, model: Model, pruning: Pruning) -> Undetected:
    mixture = birth_mixture(model)
    layout = scene.layout
    timing = scene.steps.timing
    if layout.own_times is not None:  # an object counts as born at its first detection
        return Undetected(component=np.zeros(0, int), start=np.zeros(0, int), end=np.zeros(0, int), weight=np.zeros(0))
    scan = np.arange(int(layout.scans))
    component, born = np.nonzero((~mixture.initial[:, None] | (scan == layout.opening[scan])) & ~mixture.ghost[:, None])
    chances = [visibilities(model, layout.time[scan], None if layout.source is None else layout.source[scan])]
    ages = np.array([oldest_birth(model, pruning, weight, chances, len(scan)) for weight in mixture.weight])
    stop = np.minimum(born + ages[component], layout.closing[born]) + 1
    check_limit((stop - born).sum(), BIRTH_HYPOTHESES, "undetected components", "raise pruning.undetected_weight")
    which, end = ranges(born, stop)
    component = component[which]
    start = born[which]
    log_unseen = timing.log_alive(start, end) + timing.misses.log_missed(start, end + 1, None)
    ending = np.where(end < layout.closing[end], -np.expm1(timing.log_alive(end, end + 1)), 1.0)
    weight = mixture.weight[component] * birth_periods(scene.layout, start) * np.exp(log_unseen) * ending
    return Undetected(component=component, start=start, end=end, weight=weight)
