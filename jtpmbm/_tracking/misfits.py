"""Signs in a result that its model does not fit, each with the likely cause and what to do."""

import numpy as np
from scipy.spatial import KDTree
from scipy.special import bdtrc

from jtpmbm._base.arrays.types import (
    Array,
)
from jtpmbm._inference.estimates.trajectories import Estimate
from jtpmbm._model.clutter import region_volume
from jtpmbm._posterior.layout import NONE
from jtpmbm._tracking.accounting import CLUTTER, ECHO
from jtpmbm._tracking.forks import unexplained_forks
from jtpmbm._tracking.leftovers import lined_up
from jtpmbm._tracking.methods.problem import Problem

_LEVEL = 1e-4  # the chance that a scene without the fault shows it at some scan
_FEWEST_ENDS, _LEAST_ENDING = 5, 0.4
_CROWDED = 0.5  # the share of the links on which an error of prediction reaches half way to another object
_MOST_LINKS = 20_000
_ASIDE, _ALONG = 0.1, 0.35  # how far a twin's detection lies from where the other track was then, in that one's step
_FEWEST_SHARED, _LEAST_SHARED = 10, 0.25  # detections, and their share of the track's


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


def _common_end(problem: Problem, track: np.ndarray, scan: Array, daughter: np.ndarray) -> str | None:
    """Return a warning where many tracks end, and about as many begin right after.

    Some scenes are like that at every other scan.
    """
    detections = problem.recording.detections
    last = np.diff(track, append=-1) != 0
    scans = len(detections.time)
    seen, ends, starts = (
        np.bincount(scan[among], minlength=scans) for among in (slice(None), last, np.roll(last, 1) & ~daughter)
    )
    filled = np.flatnonzero(seen)
    seen = seen[filled[:-1]]
    ends = ends[filled[:-1]]
    starts = starts[filled[1:]]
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
    """Return a warning where steps are as large as the spacing.

    Each detection is predicted from the two before it, by going on or by staying, whichever does better overall.
    """
    layout = problem.scene.layout
    track = estimate.track[held]
    scan = estimate.scan[held]
    position = layout.position[estimate.detection[held]]
    time = layout.time[scan, None]
    at = np.flatnonzero(track[2:] == track[:-2])
    at = at[:: len(at) // _MOST_LINKS + 1] + 2
    if len(at) < 4 * _FEWEST_ENDS:
        return None
    step = position[at] - position[at - 1]
    onward = (time[at] - time[at - 1]) / (time[at - 1] - time[at - 2])
    bend = step - (position[at - 1] - position[at - 2]) * onward
    error = min((np.linalg.norm(vector, axis=1) for vector in (step, bend)), key=np.median)
    reach = np.ptp(position, axis=0).sum() + 1
    points = np.c_[position, 2 * reach * scan]
    spacing = KDTree(points).query(points[at], [2], distance_upper_bound=reach)[0][:, 0]
    if (error > spacing / 2).mean() <= _CROWDED:
        return None
    return (
        f"steps are about as large as the distance between objects ({np.median(error):.3g} unforeseen, against "
        f"{np.median(spacing[np.isfinite(spacing)]):.3g} to the nearest), so identities rest on the model more than "
        "on the data; go by the links' probabilities, or record more often or fewer objects"
    )


def _twins(problem: Problem, track: np.ndarray, detection: Array) -> str | None:
    """Tracks whose detections fall between another's, on its path and at its pace."""
    layout = problem.scene.layout
    link = np.flatnonzero(np.diff(track) == 0)
    if len(link) < _FEWEST_SHARED:
        return None
    position = layout.position[detection]
    time = layout.time_of(detection)
    step = position[link + 1] - position[link]
    elapsed = time[link + 1] - time[link]
    length = np.linalg.norm(step, axis=1, keepdims=True) + 1e-100
    points = np.c_[position, time * np.mean(length[:, 0] / elapsed)]
    near = KDTree(points).query((points[link] + points[link + 1]) / 2, 4)[1]
    share = (time[near] - time[link, None]) / elapsed[:, None]
    off = (position[near] - position[link, None] - share[..., None] * step[:, None]) / length[..., None]
    along = np.einsum("lna,la->ln", off, step / length)
    on_path = (abs(along) < _ALONG) & (np.square(off).sum(-1) - along**2 < _ASIDE**2)
    which, place = np.nonzero(on_path & (abs(share - 0.5) < 0.5) & (track[near] != track[link, None]))
    pairs, shared = np.unique([track[link[which]], track[near[which, place]]], axis=1, return_counts=True)
    twins = shared >= np.maximum(_FEWEST_SHARED, _LEAST_SHARED * np.bincount(track)[pairs[1]])
    if not twins.any():
        return None
    first, second = np.sort(pairs[:, np.argmax(shared * twins)]) + 1
    others = np.unique(np.sort(pairs[:, twins], 0), axis=1).shape[1] - 1
    return (
        f"tracks {first} and {second} take turns along one path{f', as do {others} other pairs' if others else ''}; if "
        "they are one object whose times or positions are sometimes far off, raise reports.jitter_std, or add a "
        "[[mode]] that allows for it"
    )


def _forking(problem: Problem, track: np.ndarray, detection: Array) -> str | None:
    layout = problem.scene.layout
    if problem.divide or problem.model.division:
        return None
    if not (
        forks := unexplained_forks(np.asarray(layout.position[detection]), np.asarray(layout.scan[detection]), track)
    ):
        return None
    return (
        f"at least {forks:,} tracks begin opposite another one, as the daughters of a cell do; if the objects divide, "
        "track with --divide"
    )


def misfits(problem: Problem, estimate: Estimate, fate: np.ndarray, daughter: np.ndarray) -> list[str]:
    """`daughter` marks the points of the tracks that have a mother."""
    held = estimate.detection != NONE
    doubts = [_runs_left(problem, fate)]
    detections = problem.recording.detections
    if held.any() and detections.stamp is None and detections.sensor is None:
        track = estimate.track[held]
        doubts += [_common_end(problem, track, estimate.scan[held], daughter[held]), _crowded(problem, estimate, held)]
        doubts.append(_forking(problem, track, estimate.detection[held]))
    if detections.stamp is not None:
        doubts.append(_twins(problem, estimate.track[held], estimate.detection[held]))
    return list(filter(None, doubts))
