"""From a method's findings to the result that the user gets."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from jtpmbm._arrays.devices import cores
from jtpmbm._arrays.grouping import depths
from jtpmbm._arrays.types import Array
from jtpmbm._chains.progress import GoOn
from jtpmbm._chains.record import count_links
from jtpmbm._estimates.bernoullis import bernoullis
from jtpmbm._estimates.trajectories import Estimate, Smoother, as_estimate, trimmed
from jtpmbm._hypotheses.association import decode, first_detections, to_tracks
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._methods.findings import Findings
from jtpmbm._methods.problem import Problem
from jtpmbm._storage.versions import versions
from jtpmbm._tracking.accounting import FATES, Shares, fates, ghost_shares, ghosts_table, scaled
from jtpmbm._tracking.estimating import agreed_estimate, linked_tracks
from jtpmbm._tracking.explain import doubts_about
from jtpmbm._tracking.misfits import misfits
from jtpmbm._tracking.result import Result
from jtpmbm._tracking.tables import links_table, tracks_table

SUMMARY_FORMAT = 1
_LONG = 3000  # steps of a track, which NumPy takes about as long to smooth as its loops take to compile


def _longest(scene: Scene, code: Array) -> int:
    """About how many steps the hypothesis's longest track has."""
    association = decode(scene, code)
    if scene.layout.own_times is not None:
        return int(depths(association.previous).max())
    return int((scene.scan - scene.scan[first_detections(association)]).max())


def _of_objects(smoother: Smoother, findings: Findings, hypotheses: Sequence[Array]) -> tuple[csr_array | None, Shares]:
    """The probabilities of the objects' links, if the method has any, and what is left to the ghosts."""
    if kinds := findings.kinds:
        return kinds.links, Shares(kinds.of_ghosts, np.ones_like(kinds.of_ghosts))
    links, shares = findings.links, ghost_shares(smoother, hypotheses)
    return scaled(links, shares.of_objects) if smoother.model.ghost and links is not None else links, shares


def _with_existence(estimate: Estimate, of_objects: Array) -> Estimate:
    """A track is as likely to exist as its detections are, on average, to be an object's."""
    held = estimate.detection != NONE
    sums, counts = (np.bincount(estimate.track, weight * held) for weight in (of_objects[estimate.detection], 1))
    return estimate._replace(existence=(sums / np.maximum(counts, 1))[estimate.track])


def assemble(problem: Problem, findings: Findings, threads: int | None = None, go_on: GoOn = lambda *_: True) -> Result:
    recording, model, settings, scene = problem.recording, problem.model, problem.settings, problem.scene
    smoother = Smoother(scene, model, compiled=bool(len(findings.samples)) or _longest(scene, findings.best) > _LONG)
    weighed, hypotheses = smoother.weigh(findings.best), findings.hypotheses if findings.samples else [findings.best]
    log_weight, (links, shares) = weighed.log_weight, _of_objects(smoother, findings, hypotheses)
    agreed, hurried = None, False
    if settings.estimator == "consensus" and len(findings.samples):
        linked = linked_tracks(smoother, links, findings.samples)
        agreed, hurried = agreed_estimate(smoother, linked, findings.samples, threads or cores(), go_on)
    estimate = agreed or as_estimate(
        smoother.points(findings.lives or smoother.typical_lives(bernoullis(scene, weighed, least_existence=0.5)))
    )
    if findings.kinds:
        estimate = _with_existence(estimate, findings.kinds.of_objects)
    if recording.has_boxes:  # a box beyond a track's detections is mostly outside the picture, or covers another object
        estimate = trimmed(estimate, estimate.detection != NONE)
    cut_short, fate = findings.cut_short or hurried, fates(problem, estimate, shares)
    doubts = [*findings.doubts, *doubts_about(problem, estimate, cut_short)]
    doubts += [] if cut_short else misfits(problem, estimate, fate)
    summary = {
        "format": SUMMARY_FORMAT,
        "method": settings.method,
        "estimator": "consensus" if agreed else "best",
        "detections": len(recording.detections.row),
        "scans": len(recording.detections.time),
        "tracks": len(np.unique(estimate.track)),
        "detections_by_fate": {name: int((fate == i).sum()) for i, name in enumerate(FATES)},
        "log_weight": log_weight if np.isfinite(log_weight) else None,
        "iterations": findings.iterations,
        "chains": findings.chains,
        "sampling_seconds": findings.seconds,
        "device": findings.device,
        "cut_short": cut_short,
        "diagnostics": {},
        **findings.summary,
        "warnings": doubts,
        "columns": recording.columns,
        **({"projection": recording.projection._asdict()} if recording.projection else {}),
        "settings": settings.describe(),
        "versions": dict(versions()),
    }
    table = None if links is None else links_table(scene, links, findings.link_errors, shares.of_objects)
    return Result(
        tracks=tracks_table(recording, model, scene, estimate),
        link_errors=None if table is None else table.pop("error"),
        links=table,
        covariances=estimate.covariance,
        best=to_tracks(scene, weighed.association),
        traces=findings.traces,
        model=model,
        summary=summary,
        _problem=problem,
        _findings=findings,
        ghosts=ghosts_table(
            problem, fate, shares, findings.links if findings.samples else count_links(findings.best[None]), hypotheses
        ),
        _scan=np.asarray(estimate.scan),
        _fate=fate,
    )
