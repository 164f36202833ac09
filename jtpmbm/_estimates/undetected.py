"""The Poisson intensity of trajectories that were never detected."""

from typing import NamedTuple

import numpy as np

from jtpmbm._arrays.grouping import ranges
from jtpmbm._arrays.types import (
    Array,
)
from jtpmbm._checks.limits import BIRTH_HYPOTHESES, check_limit
from jtpmbm._hypotheses.pruning import Pruning, oldest_birth
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._hypotheses.timing import birth_periods
from jtpmbm._model.matrices import birth_mixture
from jtpmbm._model.model import Model


class Undetected(NamedTuple):
    """The mean number of such trajectories, by birth component, first scan and last scan."""

    component: np.ndarray
    start: np.ndarray
    end: np.ndarray
    weight: Array


def undetected(scene: Scene, model: Model, pruning: Pruning) -> Undetected:
    mixture, scans, timing = birth_mixture(model), int(scene.layout.scans), scene.steps.timing
    component, born = ranges(np.zeros(len(mixture.weight), int), np.where(mixture.initial, 1, scans) * ~mixture.ghost)
    ages = np.array([oldest_birth(model, pruning, weight, scene.layout.time[:scans]) for weight in mixture.weight])
    stop = np.minimum(born + ages[component] + 1, scans)
    check_limit((stop - born).sum(), BIRTH_HYPOTHESES, "undetected components", "raise pruning.undetected_weight")
    which, end = ranges(born, stop)
    component, start = component[which], born[which]
    log_unseen = timing.log_alive(start, end) + timing.misses.log_missed(start, end + 1)
    ending = np.where(end < scans - 1, -np.expm1(timing.log_alive(end, end + 1)), 1.0)
    weight = mixture.weight[component] * birth_periods(scene.layout, start) * np.exp(log_unseen) * ending
    return Undetected(component=component, start=start, end=end, weight=weight)
