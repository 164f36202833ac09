"""A study under one `vmap`: its time beside that of `jtpmbm.sweep`, its scores beside the host's, and its launches.

The part `launches` needs the packages that the yardstick's gpu.py names, and JAX_PLATFORMS=cpu.
"""

import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from measure import HERE, command, parser, run_parts, show, yardstick

import jtpmbm
from jtpmbm import kernels
from jtpmbm._base.arrays.loops import lockstep

MODEL_FILE, RATES, SWEEPS = HERE / "models" / "small.toml", (2.0, 5.0, 10.0, 20.0), 100
MODEL, CAPACITY = jtpmbm.read_model(MODEL_FILE), kernels.Capacity(scans=50, detections=2048, objects=32)


def tracked(key: Any, rate: Any, kernel: Any = kernels.sweep) -> tuple[Any, Any]:
    drawn = kernels.simulate(key, replace(MODEL, clutter=replace(MODEL.clutter, rate=rate)), CAPACITY)

    def step(i: Any, links: Any) -> Any:
        return kernel(jax.random.fold_in(key, i), drawn.scene, links)[0]

    links = jax.lax.fori_loop(0, SWEEPS, step, kernels.all_clutter(drawn.scene))
    return drawn.truth, kernels.smooth(drawn.scene, links, CAPACITY)


def scored(key: Any, rate: Any, kernel: Any = kernels.sweep) -> Any:
    return kernels.gospa(*tracked(key, rate, kernel), switch=2.0)


def grid(scenes: int, seed: int = 0) -> tuple[Any, np.ndarray]:
    return jax.random.split(jax.random.key(seed), scenes * len(RATES)), np.repeat(RATES, scenes)


def study(options: Any) -> None:
    """The other does the same sweeps in one chain from all clutter, and smooths one hypothesis."""
    began, arguments = time.process_time(), grid(options.scenes)
    program = jax.jit(jax.vmap(scored)).lower(*arguments).compile()
    compiled, scores = time.process_time(), jax.device_get(program(*arguments))
    seconds = {"tracing and compiling": compiled - began, "running": time.process_time() - compiled}
    means = dict(zip(RATES, scores.total.reshape(len(RATES), -1).mean(1), strict=True))
    options.output.mkdir(parents=True, exist_ok=True)
    (experiment := options.output / "study.toml").write_text(
        f'scenarios = "{MODEL_FILE.as_posix()}"\nseeds = {options.scenes}\n[model]\nclutter.rate = {list(RATES)}\n'
        f'[[methods]]\nchains = 1\niterations = {SWEEPS}\nstart = "clutter"\n'
        'estimator = "best"\nprecision = "float32"\n'
    )
    folder = options.output / f"study-{time.time_ns()}"
    seconds["jtpmbm sweep"] = command("sweep", experiment, "-o", folder, checkout=options.against).cpu_seconds
    theirs = pd.read_csv(folder / "results.csv").groupby("clutter.rate")["total"].mean().to_dict()
    show("CPU seconds", [seconds | {"overflows": scores.overflow.sum()}])
    show("Mean TGOSPA by clutter rate", [{"by": "vmap"} | means, {"by": "jtpmbm sweep"} | theirs])


def _table(trajectories: Any, i: int) -> pd.DataFrame:
    scan, slot = np.nonzero(trajectories.track[i] >= 0)
    x, y = trajectories.position[i, scan, slot].T
    return pd.DataFrame({"track_id": trajectories.track[i, scan, slot], "frame": scan, "x": x, "y": y})


def scores(options: Any) -> None:
    sides, rows = jax.device_get(jax.jit(jax.vmap(tracked))(*grid(16))), []
    for switch in (0.0, 2.0):
        ours = jax.vmap(partial(kernels.gospa, switch=switch))(*sides).total
        exact = [jtpmbm.score(*(_table(side, i) for side in sides), switch=switch).total for i in range(len(ours))]
        ratio = np.asarray(ours) / exact
        rows.append({"switch": switch, "least": ratio.min(), "mean": ratio.mean(), "most": ratio.max()})
    show("The score on the device, over the linear programme's", rows)


def launches(options: Any) -> None:
    def program(*arguments: Any) -> Any:
        with lockstep(True):
            return jax.vmap(partial(scored, kernel=kernels.parallel_sweep))(*arguments)

    keys, rates = grid(options.scenes)
    loops = yardstick(options, "gpu").compile_for_gpu(jax.jit(program), jax.random.key_data(keys), np.float32(rates))
    # The last loop is the score's, whose searches take a turn or two. Others of unknown length get one a scan.
    score, rest = loops.inner[-1].launches(2), loops._replace(inner=loops.inner[:-1]).launches(CAPACITY.scans)
    sweeps = max(loop.launches(CAPACITY.scans) for loop in loops.inner[:-1])
    counts = {"sweeps": sweeps, "score": score, "the rest": rest - sweeps, "loops that wait": loops.waits()}
    show("Launches, compiled for an A100", [counts])


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--scenes", type=int, default=256, help="for each clutter rate")
    arguments.add_argument("--against", type=Path, help="a checkout of another version, whose sweep is timed")
    run_parts(arguments, study, scores, launches)


if __name__ == "__main__":
    main()
