"""From a method's findings to the result that the user gets."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jtpmbm._base.arrays.devices import cores
from jtpmbm._base.arrays.grouping import depths
from jtpmbm._base.arrays.types import Array
from jtpmbm._base.storage.versions import versions
from jtpmbm._inference.chains.progress import GoOn
from jtpmbm._inference.chains.record import count_links
from jtpmbm._inference.estimates.bernoullis import bernoullis
from jtpmbm._inference.estimates.trajectories import Estimate, Smoother, as_estimate, trimmed
from jtpmbm._io.exports.annotated import track_links
from jtpmbm._io.reading.states import optional_rows
from jtpmbm._posterior.association import Association, decode, first_detections, owners, to_tracks
from jtpmbm._posterior.honouring import broken_links, claimed, total_bonus
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.weighing import Weighed
from jtpmbm._tracking.accounting import (
    FATES,
    TRACK,
    Accounts,
    fates,
    ghost_shares,
    ghosts_table,
    scaled,
    track_probabilities,
)
from jtpmbm._tracking.clusters import extent_columns, in_usual_clusters, links_of_clusters, with_links_of_tracks
from jtpmbm._tracking.estimating import agreed_estimate, likeliest_association, linked_tracks
from jtpmbm._tracking.explain import doubts_about
from jtpmbm._tracking.families import divisions_table, parent_ids
from jtpmbm._tracking.methods.findings import Findings
from jtpmbm._tracking.methods.problem import Problem
from jtpmbm._tracking.misfits import misfits
from jtpmbm._tracking.result import Result
from jtpmbm._tracking.tables import links_table, on_one_clock, tracks_table

SUMMARY_FORMAT = 1
_LONG = 3000  # steps of a track, which NumPy takes about as long to smooth as its loops take to compile


def _longest(scene: Scene, code: Array) -> int:
    """Return about how many steps the hypothesis's longest track has."""
    association = decode(scene, code)
    if scene.layout.own_times is not None:
        return int(depths(association.previous).max())
    return int((scene.scan - scene.scan[first_detections(association)]).max())


def _of_objects(
    smoother: Smoother, findings: Findings, hypotheses: Sequence[Array]
) -> tuple[csr_array | None, Accounts]:
    """The probabilities of the objects' links, if the method has any, and what is left to the ghosts."""
    if kinds := findings.kinds:
        return kinds.links, Accounts(kinds.of_ghosts, np.ones_like(kinds.of_ghosts), [kinds.of_objects])
    links = findings.links
    shares = ghost_shares(smoother, hypotheses)
    mixed = smoother.model.ghost or smoother.scene.patches
    return scaled(links, shares.of_objects, shares.excess) if mixed and links is not None else links, shares


def _with_existence(estimate: Estimate, of_objects: Array) -> Estimate:
    """A track is as likely to exist as its detections are, on average, to be an object's."""
    held = estimate.detection != NONE
    sums, counts = (np.bincount(estimate.track, weight * held) for weight in (of_objects[estimate.detection], 1))
    return estimate._replace(existence=(sums / np.maximum(counts, 1))[estimate.track])


def _broken_claims(scene: Scene, fate: np.ndarray, association: Association) -> np.ndarray:
    """Return the rows at which the tracks do not keep to what a person has said of single detections."""
    claims = claimed(scene)
    divides = np.zeros(len(fate), bool) if association.division is None else association.division != NONE
    return np.asarray(scene.row)[np.where(fate == TRACK, claims.false, claims.real) | (claims.dividing & ~divides)]


class _Estimated(NamedTuple):
    estimate: Estimate
    association: Association  # of its tracks
    agreed: bool  # whether it is the consensus
    hurried: bool


def _estimated(
    smoother: Smoother, findings: Findings, weighed: Weighed, links: csr_array | None, threads: int, go_on: GoOn
) -> _Estimated:
    """The consensus if there are `links` to start it from and time to reach it, or else the best hypothesis."""
    hurried = False
    if links is not None:
        likeliest = likeliest_association(smoother, links, findings.divisions, findings.samples)
        linked = linked_tracks(smoother, links, likeliest)
        agreed, hurried = agreed_estimate(smoother, linked, findings.samples, threads, go_on)
        if agreed is not None:
            return _Estimated(agreed, likeliest, True, hurried)
    lives = findings.lives or smoother.typical_lives(bernoullis(smoother.scene, weighed, least_existence=0.5))
    return _Estimated(as_estimate(smoother.points(lives)), weighed.association, False, hurried)


def assemble(problem: Problem, findings: Findings, threads: int | None = None, go_on: GoOn = lambda *_: True) -> Result:
    recording = problem.recording
    model = problem.model
    settings = problem.settings
    scene = problem.scene
    smoother = Smoother(scene, model, compiled=bool(len(findings.samples)) or _longest(scene, findings.best) > _LONG)
    weighed = smoother.weigh(findings.best)
    hypotheses = findings.hypotheses if findings.samples else [findings.best]
    bonus = total_bonus(scene)
    links, shares = _of_objects(smoother, findings, hypotheses)
    log_weight = weighed.log_weight - bonus
    traces = findings.traces
    agreeing = settings.estimator == "consensus" and bool(len(findings.samples))
    lead = np.full_like(scene.row, NONE)
    found = (smoother, findings, weighed, links if agreeing else None)
    sure = links
    if model.extent is not None:
        lead, gathered = in_usual_clusters(scene, findings if agreeing else replace(findings, samples=()))
        smoother = smoother.gathered(lead)
        among_leads = _of_objects(smoother, gathered, gathered.hypotheses or [gathered.best])[0]
        found = (smoother, gathered, smoother.weigh(gathered.best), among_leads)
        sure = among_leads
    estimate, association, agreed, hurried = _estimated(*found, threads or cores(), go_on)
    if findings.kinds:
        estimate = _with_existence(estimate, findings.kinds.of_objects)
    if recording.has_boxes:  # a box beyond a track's detections is mostly outside the picture, or covers another object
        estimate = trimmed(estimate, estimate.detection != NONE)
    cut_short = findings.cut_short or hurried
    fate = fates(problem, estimate, shares, owners(lead))
    doubts = [*findings.doubts, *doubts_about(problem, estimate, int((fate == TRACK).sum()), cut_short)]
    if sure is not None and len(broken := broken_links(smoother.scene, sure)):
        named = ", ".join(f"{start} to {end}" for start, end in broken[:5])
        doubts.append(f"the model rules out {len(broken)} accepted links, which are therefore not kept: rows {named}")
    if len(broken := _broken_claims(smoother.scene, fate, association)):
        named = ", ".join(map(str, broken[:5]))
        doubts.append(f"the model rules out what was said of {len(broken)} detections, which is not kept: rows {named}")
    parent_id = parent_ids(scene, estimate, association)
    doubts += [] if cut_short or recording.placeless else misfits(problem, estimate, fate, parent_id != NONE)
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
    sizes = {} if model.extent is None else extent_columns(smoother.scene, estimate)
    tracks = tracks_table(recording, model, scene, estimate, sizes)
    divisions = None
    tracks["track_probability"] = (
        estimate.existence if findings.lives else track_probabilities(estimate, shares.existence)
    )
    between_lines = table
    if links is not None and model.extent is not None:
        of_clusters = links_of_clusters(scene, findings, links, shares.existence, lead)
        between_lines = links_table(scene, of_clusters, None, shares.of_objects)
        table = with_links_of_tracks(table, track_links(tracks, between_lines))
    if problem.divide or model.division:
        tracks["parent_id"] = optional_rows(parent_id)
        divisions = divisions_table(problem, findings.divisions, estimate, association)
        summary["divisions"] = int(divisions["track_id"].notna().sum())
    return Result(
        tracks=tracks,
        divisions=divisions,
        link_errors=None if table is None else table["error"],
        links=None if table is None else table.drop(columns="error"),
        _between_lines=None if between_lines is None else between_lines.drop(columns="error"),
        covariances=on_one_clock(model, scene, estimate).covariance,
        best=to_tracks(scene, weighed.association),
        traces=traces if traces is None else traces.assign(log_weight=traces["log_weight"] - bonus),
        model=model,
        summary=summary,
        _problem=problem,
        _findings=findings,
        ghosts=ghosts_table(
            problem, fate, shares, findings.links if findings.samples else count_links(findings.best[None]), hypotheses
        ),
        _scan=np.asarray(estimate.scan),
        _fate=fate,
        _lead=lead,
    )
