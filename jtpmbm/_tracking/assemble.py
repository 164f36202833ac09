"""From a method's findings to the result that the user gets."""

import platform
from collections.abc import Sequence
from importlib.metadata import version

import numpy as np
from scipy.sparse import csr_array

from jtpmbm._chains.runner import cores
from jtpmbm._estimates.bernoullis import bernoullis
from jtpmbm._estimates.trajectories import Smoother, as_estimate
from jtpmbm._files.estimates import links_table, tracks_table
from jtpmbm._hypotheses.association import first_detections, to_tracks
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._progress import GoOn
from jtpmbm._tracking.estimating import agreed_estimate
from jtpmbm._tracking.explain import doubts_about
from jtpmbm._tracking.findings import Findings
from jtpmbm._tracking.problem import Problem
from jtpmbm._tracking.result import Result

SUMMARY_FORMAT = 1
_FAINTEST = 1e-6


def _of_objects(smoother: Smoother, links: csr_array, samples: Sequence[np.ndarray]) -> csr_array:
    """The chains count the links of ghosts too. The stored samples say which share of a detection's are an object's."""
    held, real = np.zeros((2, links.shape[0]))
    for weighed in map(smoother.weigh, samples):
        linked = weighed.association.next != NONE
        held, real = held + linked, real + linked * weighed.existence[first_detections(weighed.association)]
    weighted = csr_array(links.multiply((real / np.maximum(held, 1))[:, None]))
    weighted.data[weighted.data < _FAINTEST] = 0
    weighted.eliminate_zeros()
    return weighted


def assemble(problem: Problem, findings: Findings, threads: int | None = None, go_on: GoOn = lambda *_: True) -> Result:
    recording, model, settings, scene = problem.recording, problem.model, problem.settings, problem.scene
    smoother = Smoother(scene, model)
    weighed = smoother.weigh(findings.best)
    log_weight, links = weighed.log_weight, findings.links
    if model.ghost and links is not None:
        links = _of_objects(smoother, links, findings.hypotheses)
    best = smoother.points(findings.lives or smoother.typical_lives(bernoullis(scene, weighed, least_existence=0.5)))
    agreed, hurried = None, False
    if settings.estimator == "consensus" and len(findings.samples):
        agreed, hurried = agreed_estimate(smoother, best, findings.samples, threads or cores(), go_on)
    estimate, cut_short = agreed or as_estimate(best), findings.cut_short or hurried
    doubts = [*findings.doubts, *doubts_about(problem, estimate, cut_short)]
    summary = {
        "format": SUMMARY_FORMAT,
        "method": settings.method,
        "estimator": "consensus" if agreed else "best",
        "detections": len(recording.detections.row),
        "scans": len(recording.detections.time),
        "tracks": len(np.unique(estimate.track)),
        "log_weight": log_weight if np.isfinite(log_weight) else None,
        "iterations": findings.iterations,
        "chains": findings.chains,
        "sampling_seconds": findings.seconds,
        "cut_short": cut_short,
        "diagnostics": {},
        **findings.summary,
        "warnings": doubts,
        "columns": recording.columns,
        **({"projection": recording.projection._asdict()} if recording.projection else {}),
        "settings": settings.describe(),
        "versions": {name: version(name) for name in ("jtpmbm", "jax", "numpy")}
        | {"python": platform.python_version()},
    }
    return Result(
        tracks=tracks_table(recording, model, scene, estimate),
        links=None if links is None else links_table(scene, links),
        covariances=estimate.covariance,
        best=to_tracks(scene, weighed.association),
        traces=findings.traces,
        model=model,
        summary=summary,
        _problem=problem,
        _findings=findings,
        _scan=estimate.scan,
    )
