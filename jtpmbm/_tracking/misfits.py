"""Signs in a result that its model does not fit, each with the likely cause and what to do."""

import numpy as np
from scipy.spatial import KDTree
from scipy.special import bdtrc

from jtpmbm._arrays.types import (
    Array,
)
from jtpmbm._estimates.trajectories import Estimate
from jtpmbm._fitting.leftovers import lined_up
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._methods.problem import Problem
from jtpmbm._model.clutter import region_volume
from jtpmbm._tracking.accounting import CLUTTER, ECHO

_LEVEL = 1e-4  # the chance that a scene without the fault shows it at some scan
_FEWEST_ENDS, _LEAST_ENDING = 5, 0.4
_CROWDED = 0.5  # the share of the links on which an error of prediction reaches half way to another object
_MOST_LINKS = 20_000


def _runs_left(problem: Problem, fate: np.ndarray) -> str | None:
    detections = problem.recording.detections.in_plain_scans()
    left = np.isin(detections.row, problem.scene.row[(fate == CLUTTER) | (fate == ECHO)])
    if not (runs := lined_up(detections, left, region_volume(problem.model.clutter))):
        return None
    return (
        f"about {runs.detections:,} detections that were left as clutter or echoes line up beyond chance, with steps "
        f"of about {runs.step:.3g} a scan; if they are objects, add a [[mode]] that allows such steps, check where the "
        "model lets objects be born, or give clutter.rate so that no echoes are fitted"
    )


def _common_end(problem: Problem, track: np.ndarray, scan: Array) -> str | None:
    """Where many tracks end, and about as many begin right after. Some scenes are like that at every other scan."""
    detections, last = problem.recording.detections, np.diff(track, append=-1) != 0
    scans = len(detections.time)
    seen, ends, starts = (np.bincount(scan[own], minlength=scans) for own in (slice(None), last, np.roll(last, 1)))
    filled = np.flatnonzero(seen)
    seen, ends, starts = seen[filled[:-1]], ends[filled[:-1]], starts[filled[1:]]
    usual = (ends.sum() - ends + 1) / (seen.sum() - seen + 2)
    cut = np.minimum(ends, starts) * (filled[1:] <= detections.bounds()[1][filled[:-1]])
    suspect = (cut >= np.maximum(_FEWEST_ENDS, _LEAST_ENDING * seen)) & (usual < _LEAST_ENDING / 2)
    suspect[suspect] = bdtrc(cut[suspect] - 1, seen[suspect], usual[suspect]) < _LEVEL / max(len(seen), 1)
    if not suspect.any():
        return None
    at = np.argmax(cut * suspect)
    others = f", and likewise at {suspect.sum() - 1} other scans" if suspect.sum() > 1 else ""
    return (
        f"{ends[at]} of {seen[at]} tracks end at {detections.clock} {detections.label[filled[at]]}, and {starts[at]} "
        f"begin right after{others}; if the stage or camera moved there, correct for that, or add a [[mode]] with "
        "steps so large"
    )


def _crowded(problem: Problem, estimate: Estimate, held: Array) -> str | None:
    """Each detection is predicted from the two before it, by going on or by staying, whichever does better overall."""
    layout, track, scan = problem.scene.layout, estimate.track[held], estimate.scan[held]
    position, time = layout.position[estimate.detection[held]], layout.time[scan, None]
    at = np.flatnonzero(track[2:] == track[:-2])
    at = at[:: len(at) // _MOST_LINKS + 1] + 2
    if len(at) < 4 * _FEWEST_ENDS:
        return None
    step, onward = position[at] - position[at - 1], (time[at] - time[at - 1]) / (time[at - 1] - time[at - 2])
    bend = step - (position[at - 1] - position[at - 2]) * onward
    error, reach = (
        min((np.linalg.norm(each, axis=1) for each in (step, bend)), key=np.median),
        np.ptp(position, axis=0).sum() + 1,
    )
    points = np.c_[position, 2 * reach * scan]
    spacing = KDTree(points).query(points[at], [2], distance_upper_bound=reach)[0][:, 0]
    if (error > spacing / 2).mean() <= _CROWDED:
        return None
    return (
        f"steps are about as large as the distance between objects ({np.median(error):.3g} unforeseen, against "
        f"{np.median(spacing[np.isfinite(spacing)]):.3g} to the nearest), so identities rest on the model more than "
        "on the data; go by the links' probabilities, or record more often or fewer objects"
    )


def misfits(problem: Problem, estimate: Estimate, fate: np.ndarray) -> list[str]:
    held, found = estimate.detection != NONE, [_runs_left(problem, fate)]
    detections = problem.recording.detections
    if held.any() and detections.stamp is None and detections.sensor is None:
        found += [_common_end(problem, estimate.track[held], estimate.scan[held]), _crowded(problem, estimate, held)]
    return list(filter(None, found))
