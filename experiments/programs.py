"""The pure functions that the benchmarks time on CPUs and GPUs."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

import jtpmbm
from jtpmbm import kernels

MODEL = jtpmbm.read_model(Path(__file__).parent / "models" / "small.toml")
SMALL = kernels.Capacity(scans=50, detections=2048, objects=32)
CROSSING = kernels.Capacity(scans=81, detections=3072, objects=16, per_scan=63)


def study_arguments(scenes: int) -> tuple[Any, np.ndarray]:
    """Keys, and clutter rates in four equal runs."""
    return jax.random.split(jax.random.key(0), scenes), np.repeat([2.0, 5.0, 10.0, 20.0], -(-scenes // 4))[:scenes]


def study_tracks(key: Any, rate: Any, kernel: Any = kernels.sweep, sweeps: int = 100) -> tuple[Any, Any]:
    """Draw a scene, and return its truth and the tracks after so many sweeps from all clutter."""
    scene, truth, _ = kernels.simulate(key, MODEL, SMALL, values={"clutter.rate": rate})
    chain = kernels.run(key, scene, kernels.all_clutter(scene), kernel, rounds=sweeps, burn_in=sweeps - 1, every=sweeps)
    return truth, kernels.smooth(scene, chain.last, SMALL)


def study_score(key: Any, rate: Any, **options: Any) -> kernels.Gospa:
    return kernels.gospa(*study_tracks(key, rate, **options))
