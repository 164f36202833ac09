"""From a method's findings to the result that the user gets."""

import numpy as np

from jtpmbm._arrays.devices import cores
from jtpmbm._chains.progress import GoOn
from jtpmbm._chains.record import count_links
from jtpmbm._estimates.bernoullis import bernoullis
from jtpmbm._estimates.trajectories import Smoother, as_estimate, trimmed
from jtpmbm._hypotheses.association import to_tracks
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._methods.findings import Findings
from jtpmbm._methods.problem import Problem
from jtpmbm._storage.versions import versions
from jtpmbm._tracking.accounting import FATES, fates, ghost_shares, ghosts_table, scaled
from jtpmbm._tracking.estimating import agreed_estimate, linked_tracks
from jtpmbm._tracking.explain import doubts_about
from jtpmbm._tracking.misfits import misfits
from jtpmbm._tracking.result import Result
from jtpmbm._tracking.tables import links_table, tracks_table

SUMMARY_FORMAT = 1


def assemble(problem: Problem, findings: Findings, threads: int | None = None, go_on: GoOn = lambda *_: True) -> Result:
    recording, model, settings, scene = problem.recording, problem.model, problem.settings, problem.scene
    smoother = Smoother(scene, model)
    weighed, hypotheses = smoother.weigh(findings.best), findings.hypotheses if findings.samples else [findings.best]
    log_weight, links, shares = weighed.log_weight, findings.links, ghost_shares(smoother, hypotheses)
    if model.ghost and links is not None:
        links = scaled(links, shares.of_objects)
    agreed, hurried = None, False
    if settings.estimator == "consensus" and len(findings.samples):
        linked = linked_tracks(smoother, links, findings.samples)
        agreed, hurried = agreed_estimate(smoother, linked, findings.samples, threads or cores(), go_on)
    estimate = agreed or as_estimate(
        smoother.points(findings.lives or smoother.typical_lives(bernoullis(scene, weighed, least_existence=0.5)))
    )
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
