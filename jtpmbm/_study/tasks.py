"""Doing a handful of runs on one device."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jtpmbm._chains.plan import Plan
from jtpmbm._chains.progress import asking
from jtpmbm._chains.record import Record
from jtpmbm._chains.runner import Job, run_chains
from jtpmbm._checks.errors import InputError
from jtpmbm._files.recording import read_recording
from jtpmbm._files.toml import read_model
from jtpmbm._fitting.fit import fitted
from jtpmbm._fitting.given import read_given
from jtpmbm._metrics.score import PARTS, score
from jtpmbm._model.keys import with_values
from jtpmbm._model.model import Model
from jtpmbm._simulation.simulate import simulate_changed
from jtpmbm._study.experiment import Case, Run, digest
from jtpmbm._tracking.assemble import assemble
from jtpmbm._tracking.filtering import run_filter
from jtpmbm._tracking.findings import Findings
from jtpmbm._tracking.problem import Problem
from jtpmbm._tracking.sampling import chain_findings, chain_settings, job_for, kernel_for, plan_for
from jtpmbm._tracking.settings import CHAIN_METHODS, LABELLED_METHODS
from jtpmbm._tracking.starts import starting_point

Outcome: TypeAlias = tuple[str, dict[str, Any]]
"""A run's key, and its figures or its `error`."""

# What a chain needs beside the scene: its messages for each detection, and the states of one chunk.
_CHAIN_BYTES_PER_DETECTION, _CHAIN_BYTES = 1024, 1 << 23


class _Ready(NamedTuple):
    run: Run
    problem: Problem
    truth: Any
    start: np.ndarray | None
    seconds: float  # so far


def draw_scene(case: Case, seed: int) -> tuple[Any, Any, Model | None]:
    """The detections, the truth, and the model that the tracker is given."""
    if case.folder is None:
        drawn = simulate_changed(case.source, seed, lambda model: with_values(model, case.model))
        return drawn.detections, drawn.truth, with_values(drawn.model, case.assumed)
    path, changes = case.folder / "model.toml", case.model | case.assumed
    model = with_values(read_model(path), changes) if changes or path.exists() else None
    return case.folder / "detections.csv", case.folder / "truth.csv", model


def _start_key(run: Run) -> str:
    """The same for runs that begin at the same association."""
    return digest({name: run.options.get(name) for name in ("start", "hypotheses", "pruning", "fit")})


def plan_tasks(runs: Sequence[Run], batch: int) -> list[list[Run]]:
    """Each task has up to `batch` seeds of one method, or of all those that start from the same filter."""
    families: dict[Any, dict[int, list[Run]]] = defaultdict(lambda: defaultdict(list))
    for run in runs:
        shared = run.options.get("start") == "murty"
        families[id(run.case), _start_key(run) if shared else run.name][run.seed].append(run)
    placed = []
    for family in families.values():
        seeds = list(family.values())
        size = batch if seeds[0][0].options["method"] in CHAIN_METHODS else 1
        placed += [(i, [run for own in seeds[i : i + size] for run in own]) for i in range(0, len(seeds), size)]
    # The early seeds of all methods come first, so a sweep that is stopped already compares them.
    return [task for _, task in sorted(placed, key=lambda entry: entry[0])]


def _prepare(run: Run, starts: dict[int, tuple[np.ndarray, float]]) -> _Ready:
    detections, truth, model = draw_scene(run.case, run.seed)
    scans, dimensions = (model.scans, model.dimensions) if model else (None, None)
    recording = read_recording(detections, None, scans, dimensions)
    began, settings = time.perf_counter(), run.settings
    if model is None or run.options.get("fit"):
        textbook, one_motion = settings.method in LABELLED_METHODS, settings.method not in CHAIN_METHODS
        given = read_given(model and {"scans": vars(model.scans)}, textbook=textbook, one_motion=one_motion)
        model = fitted([recording], given, run.seed)
    problem = Problem(recording, model, settings)
    spent = time.perf_counter() - began
    if settings.method not in CHAIN_METHODS:
        return _Ready(run, problem, truth, None, spent)
    if run.seed not in starts:
        starts[run.seed] = starting_point(problem, asking()), time.perf_counter() - began - spent
    return _Ready(run, problem, truth, starts[run.seed][0], spent + starts[run.seed][1])


def _finish(ready: _Ready, findings: Findings) -> Outcome:
    began = time.perf_counter()
    result = assemble(ready.problem, findings, threads=1)
    seconds = ready.seconds + findings.seconds + time.perf_counter() - began
    scored, summary = score(ready.truth, result.tracks, **ready.run.case.metric), result.summary
    figures = scored.to_dict() | {name: summary[name] for name in ("detections", "tracks", "log_weight")}
    figures |= {"chains_agree": summary["diagnostics"].get("chains_agree"), "sampling_seconds": findings.seconds}
    scans = {"scan": scored.per_scan.iloc[:, 0].tolist()} | {name: scored.per_scan[name].tolist() for name in PARTS}
    return ready.run.key, figures | {"seconds": seconds, "per_scan": scans}


def failure(run: Run, error: BaseException) -> Outcome:
    return run.key, {"error": str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"}


def _sample(members: Sequence[_Ready], plan: Plan, device: Any, go_on: Callable[[], bool]) -> list[Outcome]:
    settings = members[0].problem.settings
    own, double = chain_settings(settings), settings.precision != "float32"
    records = [[Record.starting_at(np.asarray(ready.start)) for _ in own] for ready in members]
    jobs: list[Job] = [job_for(ready.problem, own, each) for ready, each in zip(members, records, strict=True)]
    try:
        seconds = run_chains(kernel_for(settings), plan, jobs, double=double, device=device, go_on=lambda _: go_on())
        found = (
            chain_findings(ready.problem, plan, records[i], seconds / len(jobs)) for i, ready in enumerate(members)
        )
        return [_finish(*pair) for pair in zip(members, found, strict=True) if not pair[1].cut_short]
    except Exception as error:
        if len(members) == 1:
            return [failure(members[0].run, error)]
    # One run must not take the rest of its batch with it.
    return [outcome for ready in members for outcome in _sample([ready], plan, device, go_on)]


def do_task(runs: Sequence[Run], memory: float, device: Any, go_on: Callable[[], bool]) -> Iterator[Outcome]:
    """Runs of one method and shape are sampled together, as many as fit into `memory` bytes."""
    starts: dict[int, tuple[np.ndarray, float]] = {}
    batches: dict[Any, list[_Ready]] = defaultdict(list)
    sample = partial(_sample, device=device, go_on=go_on)
    for run in runs:
        if not go_on():
            return
        try:
            ready = _prepare(run, starts)
            if ready.start is None:
                findings = run_filter(ready.problem, lambda *_: go_on())
                yield from [] if findings.cut_short else [_finish(ready, findings)]
                continue
            scene, chains = ready.problem.scene, len(chain_settings(run.settings))
        except Exception as error:
            yield failure(run, error)
            continue
        leaves, structure = jax.tree.flatten(scene)
        kind = plan_for(ready.problem, chains), run.name, structure, tuple(map(np.shape, leaves))
        size = 3 * sum(np.asarray(leaf).nbytes for leaf in leaves)
        size += chains * (_CHAIN_BYTES_PER_DETECTION * len(scene.row) + _CHAIN_BYTES)
        batches[kind].append(ready)
        if (len(batches[kind]) + 1) * size > memory:
            yield from sample(batches.pop(kind), kind[0])
    for kind, members in batches.items():
        yield from sample(members, kind[0]) if go_on() else ()
