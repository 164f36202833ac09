"""The Poisson intensity of trajectories that were never detected."""

from typing import NamedTuple

import numpy as np

from jtpmbm._arrays.grouping import ranges
from jtpmbm._arrays.numerics import floored_log
from jtpmbm._checks.limits import BIRTH_WAYS, check_limit
from jtpmbm._hypotheses.births import birth_periods
from jtpmbm._hypotheses.pruning import Pruning, oldest_birth
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._model.matrices import birth_mixture
from jtpmbm._model.model import Model


class Undetected(NamedTuple):
    """The mean number of such trajectories, by birth component, first scan and last scan."""

    component: np.ndarray
    start: np.ndarray
    end: np.ndarray
    weight: np.ndarray


def undetected(scene: Scene, model: Model, pruning: Pruning) -> Undetected:
    mixture, scans, steps = birth_mixture(model), int(scene.layout.scans), scene.steps
    component, born = ranges(np.zeros(len(mixture.weight), int), np.where(mixture.initial, 1, scans) * ~mixture.ghost)
    ages = np.array([oldest_birth(model, pruning, weight, scans) for weight in mixture.weight])
    stop = np.minimum(born + ages[component] + 1, scans)
    check_limit((stop - born).sum(), BIRTH_WAYS, "undetected components", "raise pruning.undetected_weight")
    which, end = ranges(born, stop)
    component, start = component[which], born[which]
    log_unseen = steps.log_alive(start, end) + (end - start + 1) * floored_log(1 - model.sensor.detection_probability)
    ending = np.where(end < scans - 1, -np.expm1(steps.log_alive(end, end + 1)), 1.0)
    weight = mixture.weight[component] * birth_periods(scene.layout, start) * np.exp(log_unseen) * ending
    return Undetected(component, start, end, weight)
