"""The kernels for a GPU, without one: what an A100 would launch, and what the same programs cost on one CPU core.

All parts but `costs` need the packages that the yardstick's gpu.py names, and JAX_PLATFORMS=cpu.
"""

import os
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import graphs
import jax
import numpy as np
import pandas as pd
from measure import parser, run_parts, show, yardstick
from programs import SMALL, WHOLE_LOOPS, study_arguments, study_score

import jtpmbm
from jtpmbm import kernels
from jtpmbm._base.arrays.loops import lockstep
from jtpmbm._inference.beliefs.graph import padded
from jtpmbm._inference.beliefs.growing import believe
from jtpmbm._inference.beliefs.propagation import beliefs_on
from jtpmbm._posterior.forms import for_kernels

BELIEF_ROUNDS = 9
MOVES, PAPERS = 1000, np.float32([1, 1, 1, 3]) / 6
KERNELS: dict[str, Callable[..., Any]] = {
    "sweep": lambda key, scene, start, _: kernels.sweep(key, scene, start),
    "parallel-sweep": lambda key, scene, start, _: kernels.parallel_sweep(key, scene, start),
    "mh": lambda key, scene, start, mixture: kernels.mh(key, scene, start, mixture, MOVES),
}


def crossing(scans: int = 1, clutter: int = 1) -> tuple[pd.DataFrame, jtpmbm.Model]:
    """With so many times its scans, by one draw after another, or its clutter."""
    draws = [jtpmbm.simulate("crossing", seed=seed) for seed in range(scans)]
    model, length = draws[0].model, draws[0].model.scans.last_frame
    table = pd.concat(
        draw.detections.assign(frame=draw.detections["frame"] + i * length) for i, draw in enumerate(draws)
    )
    rng, count = np.random.default_rng(0), int((clutter - 1) * model.clutter.rate * length)
    false = pd.DataFrame(rng.uniform(*model.clutter.region.T, (count, 2)), columns=["x", "y"])
    table = pd.concat([table, false.assign(frame=rng.integers(length, size=count) + 1)], ignore_index=True)
    return table[["frame", "x", "y"]], replace(
        model,
        scans=replace(model.scans, last_frame=scans * length),
        clutter=replace(model.clutter, rate=clutter * model.clutter.rate),
    )


def batch(chains: int, **larger: int) -> tuple[Any, ...]:
    """A kernel's arguments, with each chain at a likely hypothesis."""
    table, model = crossing(**larger)
    scene = kernels.make_scene(table, model)
    start = kernels.from_tracks(scene, jtpmbm.track(table, model, iterations=200, chains=2).best)
    repeated = jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], chains, 0), (start, PAPERS))
    return jax.device_put((jax.random.split(jax.random.PRNGKey(0), chains), scene, *repeated))


def mapped(name: str, plain: bool = True) -> Callable[..., Any]:
    def run(*arguments: Any) -> Any:
        with lockstep(plain):
            return jax.vmap(KERNELS[name], (0, None, 0, 0))(*arguments)

    return jax.jit(run)


def launches(options: Any) -> None:
    rows, scans = [], crossing()[1].scans.last_frame
    for name, chains in ((name, chains) for name in ("parallel-sweep", "mh") for chains in (256, 2048, 16_384)):
        loops = yardstick(options, "gpu").compile_for_gpu(mapped(name), *batch(chains))
        # The last loop of mh is that over its moves.
        count = loops.inner[-1].launches(1) if name == "mh" else loops.launches(scans)
        rows.append({"kernel": name, "chains": chains, "launches": count, "loops that wait": loops.waits()})
    show("Compiled for an A100: a sweep or a move", rows)


def beliefs(options: Any) -> None:
    """On the graph that the host has grown for a crossing scene."""
    table, model = crossing()
    scene, graph, *_ = believe(jax.device_get(kernels.make_scene(table, model)), model).web
    given, rows = (for_kernels(scene), padded(graph, max(map(len, jax.tree.leaves(graph))) + 1)), []
    for scenes in (1, 256):
        stacked = jax.tree.map(lambda leaf, scenes=scenes: np.repeat(np.asarray(leaf)[None], scenes, 0), given)
        program = jax.jit(jax.vmap(lambda scene, graph: beliefs_on(scene, graph, BELIEF_ROUNDS).candidate))
        loops = yardstick(options, "gpu").compile_for_gpu(program, *stacked)
        rows.append({"scenes": scenes, "launches": loops.launches(1), "loops that wait": loops.waits()})
    show(f"Compiled for an A100: {BELIEF_ROUNDS} rounds of the beliefs", rows)


def study(options: Any) -> None:
    """A loop of unknown length counts as a turn for each scan."""

    def program(*arguments: Any) -> Any:
        with lockstep(True):
            return jax.vmap(partial(study_score, kernel=kernels.parallel_sweep))(*arguments)

    jax.config.update("jax_enable_compilation_cache", False)
    keys, rates = study_arguments(1024)
    arguments = jax.random.key_data(keys), np.float32(rates)
    rows = [
        {"graphs": name} | graphs.counted(yardstick(options, "gpu"), program, arguments, flags, SMALL.scans)
        for name, flags in {"default": {}, "whole loops": WHOLE_LOOPS}.items()
    ]
    show("Compiled for an A100: the study of 1,024 scenes", rows)


def costs(options: Any) -> None:
    """All take turns."""
    cases = [(name, False, 64, {}) for name in ("sweep", "mh")]
    cases += [("parallel-sweep", True, 64, growth) for growth in ({}, {"scans": 4})]
    cases += [("mh", True, 64, growth) for growth in ({}, {"clutter": 4})]
    cases += [("sweep", True, 8, growth) for growth in ({}, {"scans": 4})]
    runs, rows = [(mapped(name, plain), batch(chains, **growth)) for name, plain, chains, growth in cases], []
    for turn in range(options.turns + 1):
        for (name, plain, chains, growth), (run, arguments) in zip(cases, runs, strict=True):
            began = time.process_time()
            jax.block_until_ready(run(*arguments))
            microseconds = 1e6 * (time.process_time() - began) / chains / (MOVES if name == "mh" else 1)
            if turn > 0:
                rows.append({"kernel": name, "plain XLA": plain, "four times": "".join(growth), "µs": microseconds})
    table = pd.DataFrame(rows).groupby(["kernel", "plain XLA", "four times"], sort=False).median().reset_index()
    table["over native"] = table["µs"] / np.where(table["kernel"] == "mh", table["µs"][1], table["µs"][0])
    show("Medians for each chain's sweep or move, in float32", table)


def main() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    arguments = parser(__doc__)
    arguments.add_argument("--turns", type=int, default=5)
    run_parts(arguments, launches, beliefs, study, costs)


if __name__ == "__main__":
    main()
