"""Experiments as pure functions: their times, and their results beside the host's."""

import os
import re
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from measure import HERE, parser, run_parts, show
from programs import CROSSING, on_cores, study_arguments, study_score, study_tracks

import jtpmbm
from jtpmbm import kernels

# The same study with the names of every release. It prints the seconds of compiling and of running.
STUDY = """
import dataclasses, sys, time, jax, numpy as np, jtpmbm
from jtpmbm import kernels
model, capacity = jtpmbm.read_model(sys.argv[1]), kernels.Capacity(scans=50, detections=2048, objects=32)
def run(key, rate):
    changed = dataclasses.replace(model, clutter=dataclasses.replace(model.clutter, rate=rate))
    drawn = kernels.simulate(key, changed, capacity)
    step = lambda i, links: kernels.sweep(jax.random.fold_in(key, i), drawn.scene, links)[0]
    links = jax.lax.fori_loop(0, 100, step, kernels.all_clutter(drawn.scene))
    return kernels.gospa(drawn.truth, kernels.smooth(drawn.scene, links, capacity), switch=2.0).total
began, program = time.perf_counter(), jax.jit(jax.vmap(run))
totals = np.asarray(program(jax.random.split(jax.random.key(0), 1024), np.repeat([2.0, 5, 10, 20], 256)))
print(time.perf_counter() - began, *totals.reshape(4, -1).mean(1))
"""


def seconds_of(work: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = jax.device_get(work())
    return time.perf_counter() - began, result


def study(options: Any) -> None:
    """Both begin with an empty cache."""
    jax.config.update("jax_enable_compilation_cache", False)
    program = kernels.batched(study_score)
    seconds, scores = seconds_of(lambda: program(*study_arguments(1024)))
    rows = [["batched", seconds, *scores.total.reshape(4, -1).mean(1)]]
    rows.append(["the same, compiled", seconds_of(lambda: program(*study_arguments(1024)))[0], *rows[0][2:]])
    if options.against:
        line = [sys.executable, "-P", "-c", STUDY, HERE / "models" / "small.toml"]
        printed = subprocess.check_output(line, env=os.environ | {"PYTHONPATH": str(options.against)}, text=True)
        rows.append([f"vmap, in {options.against.name}", *map(float, printed.split())])
    show("1,024 scenes", pd.DataFrame(rows, columns=["way", "seconds", "TGOSPA at the rate 2", "5", "10", "20"]))


def table1(options: Any) -> None:
    """The manual's program, in a new process with an empty cache."""
    program = re.search(r"(?s)```python\n(.*?)```", (HERE.parent / "docs/tasks/table1.md").read_text("utf-8"))[1]
    options.output.mkdir(parents=True, exist_ok=True)
    run = partial(subprocess.run, [sys.executable, "-c", program], cwd=options.output, check=True)
    show("Table I", [{"lines": len(program.splitlines()), "seconds": seconds_of(lambda: run() and 0)[0]}])


def _table(trajectories: Any, i: int) -> pd.DataFrame:
    scan, slot = np.nonzero(trajectories.track[i] >= 0)
    x, y = trajectories.position[i, scan, slot].T
    return pd.DataFrame({"track_id": trajectories.track[i, scan, slot], "frame": scan, "x": x, "y": y})


def _crossing_tracks(key: Any) -> tuple[Any, Any]:
    """Greedy results have many switches."""
    drawn = kernels.simulate(key, "crossing", CROSSING)
    return drawn.truth, kernels.smooth(drawn.scene, kernels.greedy_start(drawn.scene), CROSSING)


def scores(options: Any) -> None:
    keys, rates = study_arguments(100)
    kinds = {
        "crossing": kernels.batched(_crossing_tracks)(keys),
        "births and deaths": kernels.batched(study_tracks)(keys, rates),
    }
    rows = []
    for name, sides in jax.device_get(kinds).items():
        ours = kernels.batched(kernels.gospa)(*sides)
        exact = np.array([jtpmbm.score(*(_table(side, i) for side in sides)).total for i in range(len(keys))])
        rows.append(
            {"scenes": name, "least lower bound": np.min(ours.lower / exact), "most": np.max(ours.total / exact)}
        )
    show("The score on the device, over the linear programme's", rows)


def filters(options: Any) -> None:
    """Both keep 100 global hypotheses, on the same scenes."""
    rows = []
    for seed in range(options.scenes):
        drawn = jtpmbm.simulate("crossing", seed=seed)
        given, sizes = (drawn.detections, drawn.model), {"pruning": "paper", "capacity": CROSSING}
        found = kernels.run_filter(kernels.make_scene(*given, **sizes), drawn.model, CROSSING)
        theirs = jtpmbm.track(*given, method="tpmbm-murty", hypotheses=100, pruning="paper", estimator="best").tracks
        sides = {"run_filter": kernels.smoothed_tracks(*given, found.association, **sizes), "tpmbm-murty": theirs}
        rows.append({name: jtpmbm.score(drawn.truth, side).total for name, side in sides.items()})
    table = pd.DataFrame(rows).assign(difference=lambda table: table["run_filter"] - table["tpmbm-murty"])
    show("TGOSPA", table.agg(["mean", "sem"]).reset_index())


def cores(options: Any) -> None:
    """One core and all take turns."""
    key, every = jax.random.key(0), os.sched_getaffinity(0)
    scene, model = kernels.simulate(key, "crossing", CROSSING).scene, kernels.scenario_model(key, "crossing", CROSSING)
    start = kernels.greedy_start(scene)
    works = {
        "sweep": (64, lambda key, scene: kernels.run(key, scene, start).log_weight),
        "mh": (64, lambda key, scene: kernels.run(key, scene, start, kernels.mh, rounds=50).log_weight),
        "filter": (16, lambda key, scene: kernels.run_filter(scene, model, CROSSING).state.log_normaliser),
    }
    rows = []
    for name, (members, work) in works.items():
        run = partial(kernels.batched(work, (0, None)), jax.random.split(key, members), scene)
        run()
        for allowed in [{min(every)}, every] * 3:
            with on_cores(allowed):
                rows.append({"work": name, "cores": len(allowed), "seconds": seconds_of(run)[0]})
    table = pd.DataFrame(rows).pivot_table("seconds", "work", "cores", "median")
    show("Median seconds", table.assign(gain=table[1] / table[len(every)]).reset_index())


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--scenes", type=int, default=40, help="for the filters")
    arguments.add_argument("--against", type=Path, help="a checkout of another version, whose study is timed")
    run_parts(arguments, study, table1, scores, filters, cores)


if __name__ == "__main__":
    main()
