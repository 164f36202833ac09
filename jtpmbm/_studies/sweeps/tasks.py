"""Doing a handful of runs on one device."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
import pandas as pd

from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.storage.versions import versions
from jtpmbm._inference.chains.plan import Plan
from jtpmbm._inference.chains.progress import asking
from jtpmbm._io.reading.sources import read_frame
from jtpmbm._io.scoring import PARTS, score
from jtpmbm._model.schema import part_table
from jtpmbm._studies.sweeps.experiment import Run, digest
from jtpmbm._studies.sweeps.on_device import DeviceForm, device_form, tracked_together
from jtpmbm._studies.sweeps.scenes import draw_scene
from jtpmbm._tracking.assemble import assemble
from jtpmbm._tracking.fit import fitted
from jtpmbm._tracking.methods.findings import Findings
from jtpmbm._tracking.methods.problem import Problem
from jtpmbm._tracking.methods.sampler import Sampler
from jtpmbm._tracking.methods.starts import Starts, records_at
from jtpmbm._tracking.methods.table import GPU_METHODS
from jtpmbm._tracking.reading import read_under
from jtpmbm._tracking.result import Result

Outcome: TypeAlias = tuple[str, dict[str, Any]]
"""A run's key, and its figures or its `error`."""

# What a chain needs beside the scene: its messages for each detection, and the states of one chunk.
_CHAIN_BYTES_PER_DETECTION, _CHAIN_BYTES = 1024, 1 << 21


class _Ready(NamedTuple):
    run: Run
    problem: Problem
    truth: Any
    starts: Starts
    seconds: float  # so far


def _start_key(run: Run) -> str:
    """Return a key that is the same for runs that begin at the same association."""
    return digest({name: run.variant.options.get(name) for name in ("start", "hypotheses", "pruning", "fit")})


def plan_tasks(runs: Sequence[Run], batch: int, workers: int = 1, accelerators: int = 0) -> list[list[Run]]:
    """Split the runs into tasks.

    Each task has up to `batch` seeds of one method, or of all those that start from the same filter.

    It has fewer where that would leave some of the workers without any, or for a method that suits them, some of the
    accelerators.
    """
    families: dict[Any, dict[int, list[Run]]] = defaultdict(lambda: defaultdict(list))
    for run in runs:
        shared = not run.variant.tracker and run.variant.options.get("start") == "murty"
        families[id(run.case), _start_key(run) if shared else run.variant.name][run.seed].append(run)
    placed = []
    for family in families.values():
        seeds = list(family.values())
        sampled = not seeds[0][0].variant.tracker and isinstance(seeds[0][0].configured.method, Sampler)
        wide = sampled and accelerators and seeds[0][0].configured.method.name in GPU_METHODS
        size = min(batch, max(len(seeds) * len(families) // (accelerators if wide else workers), 1)) if sampled else 1
        placed += [(i, [run for of_seed in seeds[i : i + size] for run in of_seed]) for i in range(0, len(seeds), size)]
    # The early seeds of all methods come first, so a sweep that is stopped already compares them.
    return [task for _, task in sorted(placed, key=lambda entry: entry[0])]


def _prepare(run: Run) -> _Ready:
    detections, truth, model = draw_scene(run.case, run.seed)
    recording = read_under(model, detections)
    began = time.perf_counter()
    method, settings, _ = run.configured
    if model is None or run.variant.options.get("fit"):
        known = model and {"scans": part_table(model.scans, "scans")}
        model = fitted([recording], method.read_given(known, divide=bool(model and model.division))).model
    problem = method.problem(recording, model, settings)
    return _Ready(run, problem, truth, Starts([]), time.perf_counter() - began)


def _with_starts(ready: _Ready, method: Sampler, known: dict[int, tuple[Starts, float]]) -> _Ready:
    """The runs of a task that have one seed share their starts."""
    if (seed := ready.run.seed) not in known:
        began = time.perf_counter()
        starts = method.starting_points(ready.problem, len(method.chain_settings(ready.problem.settings)), asking())
        known[seed] = starts, time.perf_counter() - began
    return ready._replace(starts=known[seed][0], seconds=ready.seconds + known[seed][1])


def _scored(run: Run, truth: Any, tracks: pd.DataFrame, figures: dict[str, Any]) -> Outcome:
    scored = score(truth, tracks, **run.case.metric)
    scan = scored.per_scan.iloc[:, 0]
    scans = {"scan": (scan if scan.dtype.kind in "iuf" else scan.astype(str)).tolist()} | {
        name: scored.per_scan[name].tolist() for name in PARTS
    }
    return run.key, scored.to_dict() | figures | {"per_scan": scans, "versions": versions()}


def _finish(ready: _Ready, findings: Findings) -> Outcome:
    began = time.perf_counter()
    result = assemble(ready.problem, findings, threads=1)
    seconds = ready.seconds + findings.seconds + time.perf_counter() - began
    figures = {name: result.summary[name] for name in ("detections", "tracks", "log_weight")}
    figures |= {"chains_agree": result.summary["diagnostics"].get("chains_agree"), "sampling_seconds": findings.seconds}
    return _scored(ready.run, ready.truth, result.tracks, figures | {"seconds": seconds})


def _by_user(run: Run, tracker: Callable[..., Any]) -> Outcome:
    detections, truth, model = draw_scene(run.case, run.seed)
    table = read_frame(detections)
    began = time.perf_counter()
    figures = {"detections": len(table)}
    tracks = tracker(table, model, run.seed)
    seconds = time.perf_counter() - began
    tracks = read_frame(tracks.tracks if isinstance(tracks, Result) else tracks, "the tracks")
    count = {"tracks": tracks["track_id"].nunique()} if "track_id" in tracks else {}
    return _scored(run, truth, tracks, figures | count | {"seconds": seconds})


def failure(run: Run, error: BaseException) -> Outcome:
    return run.key, {"error": str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"}


def _sample(
    method: Sampler, members: Sequence[_Ready], plan: Plan, worker: int, go_on: Callable[[], bool]
) -> list[Outcome]:
    chain_settings = method.chain_settings(members[0].problem.settings)
    records = [records_at(ready.starts, len(chain_settings)) for ready in members]
    try:
        findings = method.run_together(
            [ready.problem for ready in members], plan, records, chain_settings, lambda _: go_on(), worker
        )
        return [_finish(*pair) for pair in zip(members, findings, strict=True) if not pair[1].cut_short]
    except Exception as error:
        if len(members) == 1:
            return [failure(members[0].run, error)]
    # One run must not take the rest of its batch with it.
    return [outcome for ready in members for outcome in _sample(method, [ready], plan, worker, go_on)]


def _on_device(method: Sampler, form: DeviceForm, members: Sequence[_Ready], worker: int) -> Iterator[Outcome]:
    began = time.perf_counter()
    try:
        results = list(tracked_together(method, form, [ready.problem for ready in members], worker))
    except Exception as error:
        yield from (failure(ready.run, error) for ready in members)
        return
    seconds = (time.perf_counter() - began) / len(members)
    for ready, result in zip(members, results, strict=True):
        if result is None:
            yield failure(ready.run, InputError("the scene or its tracks do not fit the capacity"))
            continue
        tracks, log_weight = result
        figures = {"detections": len(ready.problem.recording.detections.row), "tracks": tracks["track_id"].nunique()}
        figures |= {"log_weight": log_weight, "seconds": ready.seconds + seconds, "sampling_seconds": seconds}
        yield _scored(ready.run, ready.truth, tracks, figures)


def do_task(runs: Sequence[Run], memory: float, worker: int, go_on: Callable[[], bool]) -> Iterator[Outcome]:
    """Runs of one method and shape are sampled together, as many as fit into `memory` bytes."""
    starts: dict[int, tuple[Starts, float]] = {}
    batches: dict[Any, list[_Ready]] = defaultdict(list)
    pure: dict[Any, list[_Ready]] = defaultdict(list)
    sample = partial(_sample, worker=worker, go_on=go_on)
    for run in runs:
        if not go_on():
            return
        try:
            if tracker := run.variant.tracker:
                yield _by_user(run, tracker)
                continue
            ready = _prepare(run)
            method = run.configured.method
            if not isinstance(method, Sampler):
                findings = method.run(ready.problem, lambda *_: go_on())
                yield from [] if findings.cut_short else [_finish(ready, findings)]
                continue
            if form := device_form(method, ready.problem):
                pure[method, form, run.variant.name].append(ready)
                continue
            ready = _with_starts(ready, method, starts)
            scene = ready.problem.scene
            chains = len(method.chain_settings(ready.problem.settings))
            plan = method.plan_for(ready.problem, chains, ready.starts.doubt)
        except Exception as error:
            yield failure(run, error)
            continue
        leaves, structure = jax.tree.flatten(scene._replace(widths=None))
        kind = method, plan, run.variant.name, structure, tuple(map(np.shape, leaves))
        size = 3 * sum(np.asarray(leaf).nbytes for leaf in leaves)
        size += chains * (_CHAIN_BYTES_PER_DETECTION * len(scene.row) + _CHAIN_BYTES)
        batches[kind].append(ready)
        if (len(batches[kind]) + 1) * size > memory:
            yield from sample(method, batches.pop(kind), kind[1])
    for kind, members in batches.items():
        yield from sample(kind[0], members, kind[1]) if go_on() else ()
    for (method, form, _), members in pure.items():
        yield from _on_device(method, form, members, worker) if go_on() else ()
