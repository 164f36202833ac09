"""From a method's findings to the result that the user gets."""

import platform
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from typing import Any

import numpy as np

from jtpmbm._chains.runner import cores
from jtpmbm._estimates.consensus import consensus
from jtpmbm._estimates.trajectories import Estimate, Points, Smoother, as_estimate
from jtpmbm._files.estimates import links_table, tracks_table
from jtpmbm._hypotheses.association import from_next, to_tracks
from jtpmbm._model.matrices import sensor_matrices
from jtpmbm._tracking.explain import doubts_about
from jtpmbm._tracking.findings import Findings
from jtpmbm._tracking.problem import Problem
from jtpmbm._tracking.result import Result

SUMMARY_FORMAT = 1


def _consensus(smoother: Smoother, best: Points, samples: Any, threads: int) -> Estimate:
    # A detection that stands alone is an object in the share of the samples that its existence probability says.
    levels = np.random.default_rng(0).permutation((np.arange(len(samples)) + 0.5) / len(samples))

    def points(following: np.ndarray, level: float) -> Points:
        return smoother.points(smoother.typical_lives(smoother.bernoullis(following, level), likeliest=False))

    observation, noise = sensor_matrices(smoother.model)
    with ThreadPoolExecutor(threads) as pool:
        return consensus(best, list(pool.map(points, samples, levels)), observation, np.diag(noise), pool.map)


def assemble(problem: Problem, findings: Findings, threads: int | None = None) -> Result:
    recording, model, settings, scene = problem.recording, problem.model, problem.settings, problem.scene
    smoother = Smoother(scene, model)
    found = smoother.bernoullis(findings.best)
    best = smoother.points(findings.lives or smoother.typical_lives(found))
    agreed = settings.estimator == "consensus" and len(findings.samples) > 0
    estimate = _consensus(smoother, best, findings.samples, threads or cores()) if agreed else as_estimate(best)
    doubts = [*findings.doubts, *doubts_about(problem, estimate, findings.cut_short)]
    summary = {
        "format": SUMMARY_FORMAT,
        "method": settings.method,
        "estimator": "consensus" if agreed else "best",
        "detections": len(recording.detections.row),
        "scans": len(recording.detections.time),
        "tracks": len(np.unique(estimate.track)),
        "log_weight": found.log_weight if np.isfinite(found.log_weight) else None,
        "iterations": findings.iterations,
        "chains": findings.chains,
        "sampling_seconds": findings.seconds,
        "cut_short": findings.cut_short,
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
        links=None if findings.links is None else links_table(scene, findings.links),
        covariances=estimate.covariance,
        best=to_tracks(scene, from_next(findings.best)),
        traces=findings.traces,
        model=model,
        summary=summary,
        _problem=problem,
        _findings=findings,
        _scan=estimate.scan,
    )
