"""Whether a device computes what enumeration and the CPU do. Each check returns its error and what is allowed."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import product
from typing import Any

import jax
import numpy as np

import jtpmbm
from jtpmbm import kernels

There = Callable[..., Any]
"""Runs a function with these arguments on the device, and returns its result as NumPy arrays."""

# Far from the origin, where rounding in matrix products shows.
MODEL = jtpmbm.read_model(
    {
        "motion": {"noise_std": 0.5, "survival_probability": 0.9},
        "sensor": {"noise_std": 0.8, "detection_probability": 0.8},
        "clutter": {"rate": 1.0, "region": [[4992, 5008], [4992, 5008]]},
        "birth": {"weight": 0.3, "position": [5000, 5000], "position_std": 2.0, "velocity_std": 1.0},
    }
)
CAPACITY = kernels.Capacity(scans=12, detections=63, objects=8, per_scan=31)
_TABLE = {
    "frame": [1, 1, 2, 2, 3, 5],
    "x": 5000 + np.array([0.1, -0.4, 1.2, 0.7, 2.3, 3.6]),
    "y": 5000 + np.array([0.9, -0.6, -0.2, 1.1, 0.4, -0.5]),
}
_KEY = jax.random.key(3)


def _here(function: Callable[..., Any], *arguments: Any) -> Any:
    with jax.default_device(jax.devices("cpu")[0]):
        return jax.device_get(jax.jit(function)(*jax.device_get(arguments)))


@cache
def _enumerated() -> tuple[kernels.Scene, np.ndarray]:
    """A tiny scene, and the probability of the link from each of its detections to each."""
    scene = jax.device_get(kernels.make_scene(_TABLE, MODEL, pruning="off"))
    scan, size = scene.scan[: scene.detections], len(scene.row)
    choices = product(*([-1, *np.flatnonzero(scan > own)] for own in scan))
    valid = [links for links in choices if np.bincount(np.add(links, 1), minlength=2)[1:].max() <= 1]
    following, previous = np.full((2, len(valid), size), -1, np.int32)
    following[:, : len(scan)] = valid
    hypothesis, start = np.nonzero(following >= 0)
    previous[hypothesis, following[hypothesis, start]] = start
    with jax.enable_x64(True):
        weigh = jax.vmap(partial(kernels.log_weight, scene))
        weights = _here(lambda every: jax.nn.softmax(weigh(every)), kernels.Association(previous, following))
    exact = np.zeros((size, size))
    np.add.at(exact, (start, following[hypothesis, start]), weights[hypothesis])
    return scene, exact


def _link_error(kernel: Any, there: There, chains: int) -> tuple[float, float]:
    scene, exact = _enumerated()

    def chain(key: Any) -> Any:
        return kernels.run(key, scene, kernels.all_clutter(scene), kernel, rounds=300, burn_in=60, every=300).links

    links = there(lambda: jax.vmap(chain)(jax.random.split(_KEY, chains)))
    at = np.nonzero(links.successor >= 0)
    sampled = np.zeros_like(exact)
    np.add.at(sampled, (at[1], links.successor[at]), links.count[at] / links.samples.sum())
    return abs(sampled - exact).max(), 0.5 / chains**0.5


def _difference(function: Callable[..., Any], there: There, *arguments: Any) -> tuple[float, float]:
    ours, theirs = _here(function, *arguments), there(function, *arguments)
    return np.max(np.abs(ours - theirs)), 1e-6 if jax.enable_x64.value else 0.02


def _detections() -> Any:
    scene = kernels.simulate(_KEY, MODEL, CAPACITY).scene
    return jax.numpy.sort(scene.position * (scene.row >= 0)[:, None], 0)


def _smoothed(scene: kernels.Scene, association: kernels.Association) -> Any:
    tracks = kernels.smooth(scene, association, CAPACITY)
    return tracks.position * (tracks.track >= 0)[..., None]


def _example() -> tuple[Any, ...]:
    scene, truth, _ = kernels.simulate(_KEY, MODEL, CAPACITY)
    start = kernels.greedy_start(scene)
    return scene, start, truth, kernels.smooth(scene, start, CAPACITY)


def checks(there: There, chains: int) -> Iterator[tuple[str, Callable[[], tuple[float, float]]]]:
    """Yield each check with its name, for the precision that is in force."""
    yield "parallel_sweep", partial(_link_error, kernels.parallel_sweep, there, chains)
    yield "mh", partial(_link_error, partial(kernels.mh, iterations=20), there, chains)
    scene, start, truth, tracks = _here(_example)
    assert (start.next >= 0).any(), "the example has no track"
    yield "simulator", partial(_difference, _detections, there)
    yield "smoother", partial(_difference, _smoothed, there, scene, start)
    yield "score", partial(_difference, lambda *sides: kernels.gospa(*sides).total, there, truth, tracks)

    def log_normaliser(scene: kernels.Scene) -> Any:
        return kernels.run_filter(scene, MODEL, CAPACITY, kernels.FilterCapacity(20, 16, 128, 512)).state.log_normaliser

    yield "filter", partial(_difference, log_normaliser, there, scene)
