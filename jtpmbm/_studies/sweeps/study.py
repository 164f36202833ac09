"""Running an experiment."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from jtpmbm._base.arrays.devices import DEVICES
from jtpmbm._base.checks.errors import InputError, log, naming, warn
from jtpmbm._base.checks.options import number, one_of, whole
from jtpmbm._base.storage.outputs import write_outputs
from jtpmbm._base.storage.text import PathLike
from jtpmbm._inference.chains.progress import Progress, asking
from jtpmbm._io.plots.overview import png_bytes
from jtpmbm._io.reading.csv_text import csv_text
from jtpmbm._studies.sweeps.cluster import run_on_dask
from jtpmbm._studies.sweeps.experiment import ExperimentLike, Run, read_experiment
from jtpmbm._studies.sweeps.placement import run_locally
from jtpmbm._studies.sweeps.scenes import draw_scene
from jtpmbm._studies.sweeps.store import Store
from jtpmbm._studies.sweeps.tables import SweepResult, tabulate
from jtpmbm._studies.sweeps.tasks import Outcome


def _of_shard(runs: Sequence[Run], shard: str | None) -> list[Run]:
    """Scenes are dealt out in turn, so that shards get equal work and each scene's methods stay together."""
    parts = re.fullmatch(r"(\d{1,9})/(\d{1,9})", str(shard or "1/1"))
    if not parts or not int(parts[2]) or int(parts[1]) > int(parts[2]):
        raise InputError(f"shard must be I/N, with I from 1 to N or from 0 to N - 1, not {shard!r}")
    place = {scene: i for i, scene in enumerate(dict.fromkeys((id(run.case), run.seed) for run in runs))}
    return [run for run in runs if (place[id(run.case), run.seed] + 1 - int(parts[1])) % int(parts[2]) == 0]


def _files(output: PathLike, result: SweepResult) -> dict[str, str | bytes | None]:
    """The tables and the plots. Plots against axes that are gone are removed."""
    tables = {"results.csv": result.runs, "table.csv": result.table, "per_scan.csv": result.per_scan}
    files: dict[str, str | bytes | None] = {f"plots/{path.name}": None for path in Path(output).glob("plots/by_*.png")}
    for axis in result.axes if result.runs["total"].notna().any() else ():
        files[f"plots/by_{re.sub(r'[^A-Za-z0-9_.]', '_', axis)}.png"] = png_bytes(result.plot(axis=axis))
    return files | {name: csv_text(table) for name, table in tables.items()} | {"table.md": f"{result}\n"}


def sweep(
    experiment: ExperimentLike,
    output: PathLike | None = None,
    *,
    shard: str | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    batch: int | None = None,
    memory: float | None = None,
    retry: bool = False,
    device: str | None = None,
    progress: Progress = None,
) -> SweepResult:
    """Run every method of an experiment on every scene, and score them. Only the experiment decides the scores.

    Args:
        experiment: an experiment file, or its values as a dictionary. There a scenario may be a function
            (seed) -> `Simulation`, and a method a function (detections, model, seed) -> table of tracks.
        output: a folder for results.csv and the finished runs. Those that it holds are not done again.
        shard: "I/N" does one of N shares of the work. Give all shares the same folder.
        scheduler: the address of a Dask scheduler, whose workers then do the runs.
        workers: local threads; by default one for each core.
        batch: the most scenes that are sampled together under `vmap`; by default 4,096, or 1 without a GPU.
        memory: the gigabytes that a batch may take, by estimate; by default 2, or half of a GPU's.
        retry: do the runs that failed again.
        device: "cpu", "gpu" or "auto", as for `track`, in place of the experiment's.
        progress: called with a stage and the share of it that is done. If it returns False, the sweep stops.
    """
    runs = read_experiment(experiment)
    store = Store(output)
    ask = asking(progress)
    runs = runs if device is None else [replace(run, device=one_of("device", device, DEVICES)) for run in runs]
    batch = None if batch is None else whole("batch", batch, 1)
    budget = None if memory is None else 1e9 * number("memory", memory, 0, 1e6)
    workers = None if workers is None else whole("workers", workers, 1, 4096)
    for run in {id(run.case): run for run in runs}.values():
        with naming(f"scenario {run.case.scenario.name}"):
            draw_scene(run.case, run.seed)
    of_shard = {run.key: run for run in _of_shard(runs, shard)}
    if others := store.load(runs):
        warn(f"the experiment has changed: {others} runs in {output} are not part of it, and are kept but not counted")
    if store.changed:
        changed = " and ".join(sorted(store.changed))
        warn(f"the code of {changed} has changed since runs in {output} were made, which count; rename it to redo them")
    done = {key for key, outcome in store.outcomes.items() if not (retry and "error" in outcome)}
    waiting = {key: run for key, run in of_shard.items() if key not in done}
    if len(waiting) < len(of_shard):
        log.info("%d of %d runs are already done", len(of_shard) - len(waiting), len(of_shard))

    def go_on() -> bool:
        return ask("running", 1 - len(waiting) / max(len(of_shard), 1))

    def keep(outcome: Outcome) -> bool:
        store.add(waiting.pop(outcome[0]), outcome[1])
        return go_on()

    if (left := list(waiting.values())) and go_on():
        if scheduler:
            run_on_dask(left, batch, budget, scheduler, keep, go_on)
        else:
            run_locally(left, batch, budget, workers, keep)
    store.load(runs)
    result = tabulate(runs, store.outcomes)
    if output is not None:
        write_outputs(output, _files(output, result))
    if len(errors := result.runs["error"].dropna()):
        warn(f"{len(errors)} runs failed, the first with: {errors.iloc[0]}")
    if len(made := result.runs["jtpmbm"].dropna().unique()) > 1:
        warn(f"the runs were made by different versions of jtpmbm ({', '.join(made)}); results.csv says which")
    if result.missing:
        log.info("%d of %d runs are not done yet", result.missing, len(runs))
    return result
