"""Effective samples of the links for each CPU second, on scenes that tuning did not see."""

import time
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from measure import parser, run_parts, show

import jtpmbm
from jtpmbm import kernels

CAPACITIES = {
    "crossing": kernels.Capacity(scans=81, detections=3072, objects=16, per_scan=63),
    "sparse": kernels.Capacity(scans=50, detections=3584, objects=32, per_scan=127),
    "swarm": kernels.Capacity(scans=25, detections=1536, objects=64, per_scan=127),
}
TRAINING_SEEDS, CHAINS, SECONDS = range(1000, 1003), 12, 0.15  # the last for each chain
INFORMED = np.array([0.03, 0.02, 0.02, 0.08, 0.25, 0.1, 0.1, 0.4])
KERNELS = {
    "sweep": lambda key, scene, start, _: kernels.sweep(key, scene, start),
    "mh": partial(kernels.mh, iterations=600),
    "mixture": kernels.mixture,
}


@jax.jit
def sample(key: Any, scene: kernels.Scene) -> kernels.Association:
    return kernels.run(key, scene, kernels.all_clutter(scene), rounds=400, burn_in=300, anneal_from=0.5).last


@partial(jax.jit, static_argnums=0)
def draws(name: str, key: Any, scene: kernels.Scene, start: Any, probabilities: Any) -> tuple[Any, Any]:
    def step(links: kernels.Association, key: Any) -> tuple[kernels.Association, Any]:
        links = KERNELS[name](key, scene, links, probabilities)[0]
        return links, links.next

    return jax.lax.scan(step, start, jax.random.split(key, 20))


def rate(name: str, scene: kernels.Scene, starts: list[Any], probabilities: Any) -> float:
    """Every sampler's chains run equally long. The variance of their link probabilities is their squared error."""
    jax.block_until_ready(draws(name, jax.random.key(0), scene, starts[0], probabilities))
    shares, seconds, size = [], 0.0, len(scene.row)
    for chain, links in enumerate(starts):
        successors: list[Any] = []
        while seconds < SECONDS * (chain + 1) or not successors:
            key, began = jax.random.key(1000 * chain + len(successors)), time.process_time()
            links, drawn = jax.block_until_ready(draws(name, key, scene, links, probabilities))
            seconds += time.process_time() - began
            successors.append(drawn)
        every = np.concatenate(successors)
        shares.append(pd.Series((np.arange(size) * size + every)[every >= 0]).value_counts() / len(every))
    table = pd.concat(shares, axis=1).fillna(0)
    mean = table.mean(axis=1)
    return (mean * (1 - mean)).sum() / table.var(axis=1).sum() / (seconds / len(starts))


def family(name: str, options: Any) -> None:
    began = time.perf_counter()
    tuned = jtpmbm.tune(*(jtpmbm.simulate(name, seed=seed) for seed in TRAINING_SEEDS), method="mixture", rounds=8)
    show(f"{name}, tuned in {time.perf_counter() - began:.0f} s", tuned.contributions.reset_index())
    samplers = {
        "sweep": ("sweep", None),
        "informed mh": ("mh", INFORMED),
        "mixture": ("mixture", None),
        "tuned": ("mixture", np.array(tuned.move_probabilities)),
    }
    rows = []
    for seed in range(options.scenes):
        drawn = jtpmbm.simulate(name, seed=seed)
        scene = kernels.make_scene(drawn.detections, drawn.model, capacity=CAPACITIES[name])
        with jax.enable_x64(True):
            starts = [sample(key, scene) for key in jax.random.split(jax.random.key(seed), CHAINS)]
            scene = jax.device_put(
                kernels.guided(scene, kernels.beliefs(scene, kernels.link_graph(scene, drawn.model)))
            )
            rows.append({label: rate(kernel, scene, starts, given) for label, (kernel, given) in samplers.items()})
    show("Geometric means", [np.exp(np.log(pd.DataFrame(rows)).mean())])


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--scenes", type=int, default=10)
    parts = [partial(family, name) for name in CAPACITIES]
    for part, name in zip(parts, CAPACITIES, strict=True):
        part.__name__ = name
    run_parts(arguments, *parts)


if __name__ == "__main__":
    main()
