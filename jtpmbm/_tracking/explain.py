"""Why a result is empty, or does not look like what the model expects."""

import numpy as np
import pandas as pd

from jtpmbm._inference.estimates.trajectories import Estimate
from jtpmbm._model.clutter import region_volume
from jtpmbm._model.measuring import each_source
from jtpmbm._model.sensors.bearing import BearingSensor
from jtpmbm._posterior.layout import NONE
from jtpmbm._tracking.methods.problem import Problem

_LOOSE = 0.03  # standard deviation of a position, as a share of the region's width


def _why_empty(problem: Problem) -> str:
    detections = problem.recording.detections
    model = problem.model
    scene = problem.scene
    count = len(detections.row)
    scans = len(detections.time)
    if count == 0:
        return "the table holds no detections"
    if len(np.unique(detections.scan)) == 1:
        return "all detections are in one scan, so there is nothing to link"
    occupied = np.ptp(detections.position, axis=0).prod()
    if (scene.log_birth - scene.log_lone)[:count].max() < np.log(1e-9):
        return 'no detection lies where the model lets objects be born; check birth, or use kind = "uniform"'
    if (false := model.clutter.rate / region_volume(model.clutter) * occupied) > 3 * count / scans:
        return (
            f"clutter.rate and clutter.region predict {false:.3g} false "
            f"detections a scan where the data lie, but scans hold {count / scans:.3g} in all"
        )
    return (
        "no run of detections is likelier as an object than as clutter; if there are objects, motion.noise_std, "
        "sensor.noise_std or birth.velocity_std is too small, or sensor.detection_probability is too high"
    )


def _expected_false(problem: Problem) -> float:
    detections = problem.recording.detections
    model = problem.model
    ghosts = sum(ghost.weight for ghost in model.ghost) / max(1 - (model.clutter.ghost_survival_probability or 0), 1e-3)
    sizes = np.array([1 + view.extent._filled().clutter_rate if view.extent else 1 for view in each_source(model)])
    rates = (np.array([view.clutter.rate for view in each_source(model)]) + ghosts) * sizes
    return float(rates @ problem.scene.steps.timing.looks(model)) + (model.clutter.echo_rate or 0) * len(detections.row)


def _left_open(problem: Problem, estimate: Estimate) -> list[str]:
    """Return a warning where what the sensor measures leaves a track's place about as unsure as the region does."""
    axes = problem.model.dimensions
    width = np.diff(problem.model.clutter.region).min()
    longest = np.sqrt(np.linalg.eigvalsh(estimate.covariance[:, :axes, :axes])[:, -1])
    typical = pd.Series(longest).groupby(estimate.track).median()
    if not len(loose := typical[typical > _LOOSE * width]):
        return []
    what = "range" if isinstance(problem.model.sensor, BearingSensor) else "place"
    return [
        f"the geometry leaves the {what} of {len(loose)} of {len(typical)} tracks open, by about {loose.median():.3g}; "
        "go by their standard deviations, which then rest on clutter.region and the births' speeds"
    ]


def doubts_about(problem: Problem, estimate: Estimate, in_tracks: int, cut_short: bool) -> list[str]:
    detections = problem.recording.detections
    clutter = problem.model.clutter
    doubts = ["the run was cut short, so this is the best result so far"] if cut_short else []
    if not len(estimate.scan) and not cut_short:
        doubts.append(f"no tracks were found: {_why_empty(problem)}")
    outside = ((detections.position < clutter.region[:, 0]) | (detections.position > clutter.region[:, 1])).any(1)
    if problem.recording.placeless:
        doubts += _left_open(problem, estimate)
    elif outside.sum() > 0.2 * len(outside):
        doubts.append(f"{outside.mean():.0%} of the detections lie outside clutter.region; check its units")
    left = len(outside) - in_tracks
    expected = _expected_false(problem)
    if len(estimate.scan) and not cut_short and left > 2 * expected + 0.2 * len(outside) + 20:
        doubts.append(f"{left} detections were left as clutter, where the model expects {expected:.0f}; try fitting it")
    layout = problem.scene.layout
    for i, view in enumerate(each_source(problem.model)):
        whose = layout.columns["sensor"] == i if problem.model.source else True
        doubts += filter(
            None, [view.sensor.doubt_about(*layout.readings(np.flatnonzero((layout.row != NONE) & whose)))]
        )
    return doubts
