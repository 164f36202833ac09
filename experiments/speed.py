"""The samplers' speed on one core, beside a C++ sampler's in the same run."""

import re
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from measure import parser, show

import jtpmbm
from jtpmbm import kernels

SCENES = (0, 1, 2)


def yardstick_seconds(script: Path) -> float:
    """For one sweep."""
    if not script.exists():
        return np.nan
    printed = subprocess.run([sys.executable, script, *map(str, SCENES)], capture_output=True, text=True, check=True)
    return float(re.findall(r"mean ([\d.]+) ms", printed.stdout)[0]) / 1000


@partial(jax.jit, static_argnums=0)
def repeat(kernel: Callable[..., Any], scene: kernels.Scene, start: kernels.Association, calls: int) -> Any:
    return jax.lax.fori_loop(0, calls, lambda i, now: kernel(jax.random.key(i), scene, now)[0], start)


def main() -> None:
    options = parser(__doc__).parse_args()
    folders = [options.data / "crossing" / str(i) for i in SCENES]
    if not options.data.exists():
        folders = [options.output / f"scene{i}" for i in SCENES]
        for seed, folder in enumerate(folders):
            jtpmbm.simulate("crossing", seed=seed).save(folder)
    files = [(folder / "detections.csv", folder / "model.toml") for folder in folders]
    scenes = [kernels.make_scene(*pair) for pair in files]
    starts = [kernels.from_tracks(scene, jtpmbm.track(*pair).best) for scene, pair in zip(scenes, files, strict=True)]
    work = {
        "1,000 sweeps": (kernels.sweep, 1000),
        "200,000 mh moves": (partial(kernels.mh, iterations=1000), 200),
        "1,000 gibbs iterations": (kernels.gibbs, 1000),
    }
    yardstick, rows = 1000 * yardstick_seconds(options.data.parent / "yardstick" / "run.py"), []
    with jax.enable_x64(True):
        for name, (kernel, calls) in work.items():
            for scene, start in zip(scenes, starts, strict=True):
                jax.block_until_ready(repeat(kernel, scene, start, 1))
            began = time.perf_counter()
            for scene, start in zip(scenes, starts, strict=True):
                jax.block_until_ready(repeat(kernel, scene, start, calls))
            seconds = (time.perf_counter() - began) / len(scenes)
            rows.append({"work": name, "seconds": seconds, "over 1,000 yardstick sweeps": seconds / yardstick})
    show(f"One chain; 1,000 yardstick sweeps take {yardstick:.2f} s", rows)


if __name__ == "__main__":
    main()
