"""The pure functions that the benchmarks time on CPUs and GPUs."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jtpmbm
from jtpmbm import kernels

MODEL = jtpmbm.read_model(Path(__file__).parent / "models" / "small.toml")
SMALL = kernels.Capacity(scans=50, detections=2048, objects=32)
CROSSING = kernels.Capacity(scans=81, detections=3072, objects=16, per_scan=63)
# Without these options, XLA captures the body of a loop as a CUDA graph, but launches that at every turn.
WHOLE_LOOPS = {"xla_gpu_enable_command_buffer": "FUSION,CONDITIONAL,WHILE", "xla_gpu_graph_min_graph_size": 1}
MIXTURES = np.array([[1.0, 1, 1, 3], [2, 1, 1, 2], [3, 1, 1, 1]])


class Family(NamedTuple):
    """A model or a scenario's name, and room for its scenes."""

    model: Any
    capacity: kernels.Capacity

    def drawn(self, key: Any, **options: Any) -> tuple[kernels.Drawn, jtpmbm.Model]:
        model = kernels.scenario_model(key, *self) if isinstance(self.model, str) else self.model
        return kernels.simulate(key, *self, **options), model


STUDIED, PAPERS = Family(MODEL, SMALL), Family("crossing", CROSSING)


@contextmanager
def on_cores(allowed: set[int]) -> Iterator[None]:
    """Hold all threads of this process to these cores. It needs Linux."""

    def hold(cores: set[int]) -> None:
        for thread in os.listdir("/proc/self/task"):
            with suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), cores)

    before = os.sched_getaffinity(0)
    hold(allowed)
    try:
        yield
    finally:
        hold(before)


def study_arguments(scenes: int) -> tuple[Any, np.ndarray]:
    """Keys, and clutter rates in four equal runs."""
    return jax.random.split(jax.random.key(0), scenes), np.repeat([2.0, 5.0, 10.0, 20.0], -(-scenes // 4))[:scenes]


def study_tracks(key: Any, rate: Any, kernel: Any = kernels.sweep, family: Family = STUDIED) -> tuple[Any, Any]:
    """Draw a scene, and return its truth and the tracks after 100 sweeps from all clutter."""
    scene, truth, _ = kernels.simulate(key, *family, values={"clutter.rate": rate})
    chain = kernels.run(key, scene, kernels.all_clutter(scene), kernel, rounds=100, burn_in=99, every=100)
    return truth, kernels.smooth(scene, chain.last, family.capacity)


def study_score(key: Any, rate: Any, **options: Any) -> kernels.Gospa:
    return kernels.gospa(*study_tracks(key, rate, **options))


def table_row(key: Any, moves: Any, family: Family = PAPERS) -> Any:
    """One scene's scores in the paper's Table I, which has 200,000 moves."""
    (scene, truth, _), model = family.drawn(key, pruning="paper")
    start = kernels.run_filter(scene, model, family.capacity).association

    def score(mixture: Any) -> Any:
        kernel = partial(kernels.mh, probabilities=mixture, iterations=moves // 100, printed=True)
        best = kernels.run(key, scene, start, kernel, rounds=100, burn_in=99, every=100).best
        return kernels.gospa(truth, kernels.smooth(scene, best, family.capacity)).total

    return jax.vmap(score)(jnp.asarray(MIXTURES))
