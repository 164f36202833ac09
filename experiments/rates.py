"""Effective samples of the links for each CPU second. As a script it serves tuning.py, in any release."""

import pickle
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

import jtpmbm
from jtpmbm import kernels

SECONDS = 0.15  # for each chain
INFORMED = np.array([0.03, 0.02, 0.02, 0.08, 0.25, 0.1, 0.1, 0.4])
SWEEP = lambda key, scene, start, _: kernels.sweep(key, scene, start)  # noqa: E731
MH = partial(kernels.mh, iterations=600)


@partial(jax.jit, static_argnums=0)
def _draws(kernel: Callable[..., Any], key: Any, scene: kernels.Scene, start: Any, probabilities: Any) -> Any:
    def step(links: kernels.Association, key: Any) -> tuple[kernels.Association, Any]:
        links = kernel(key, scene, links, probabilities)[0]
        return links, links.next

    return jax.lax.scan(step, start, jax.random.split(key, 20))


def rate(kernel: Callable[..., Any], scene: kernels.Scene, starts: Sequence[Any], probabilities: Any) -> float:
    """Every sampler's chains run equally long. The variance of their link probabilities is their squared error."""
    jax.block_until_ready(_draws(kernel, jax.random.key(0), scene, starts[0], probabilities))
    shares, seconds, size = [], 0.0, len(scene.row)
    for chain, links in enumerate(starts):
        successors: list[Any] = []
        while seconds < SECONDS * (chain + 1) or not successors:
            key, began = jax.random.key(1000 * chain + len(successors)), time.process_time()
            links, drawn = jax.block_until_ready(_draws(kernel, key, scene, links, probabilities))
            seconds += time.process_time() - began
            successors.append(drawn)
        every = np.concatenate(successors)
        shares.append(pd.Series((np.arange(size) * size + every)[every >= 0]).value_counts() / len(every))
    table = pd.concat(shares, axis=1).fillna(0)
    mean = table.mean(axis=1)
    return (mean * (1 - mean)).sum() / table.var(axis=1).sum() / (seconds / len(starts))


def believed(detections: pd.DataFrame, model: Any, sizes: dict[str, int]) -> tuple[kernels.Scene, Any]:
    """The scene and its beliefs. The graph's size is fixed, so that all scenes share their programs."""
    scene = kernels.make_scene(detections, model, capacity=kernels.Capacity(**sizes))
    return jax.device_put(scene), kernels.beliefs(scene, kernels.link_graph(scene, model, 1 << 15))


def unmixed(detections: pd.DataFrame, model: Any, sizes: dict[str, int], tracks: Sequence[Any]) -> dict[str, float]:
    """The rates of the plain sweep and of the informed moves, from chains that start at these tracks."""
    scene, beliefs = believed(detections, model, sizes)
    starts = [jax.device_put(kernels.from_tracks(scene, rows)) for rows in tracks]
    guided = jax.device_put(kernels.guided(scene, beliefs))
    return {"sweep": rate(SWEEP, scene, starts, None), "informed mh": rate(MH, guided, starts, INFORMED)}


def main() -> None:
    """Answer each request on the standard input, so that both versions take turns."""
    with jax.enable_x64(True):
        while sys.stdin.buffer.peek():
            detections, path, *rest = pickle.load(sys.stdin.buffer)
            pickle.dump(unmixed(detections, jtpmbm.read_model(path), *rest), sys.stdout.buffer)
            sys.stdout.buffer.flush()


if __name__ == "__main__":
    main()
