"""What the mixture and its tuning gain, on scenes that tuning did not see."""

import os
import pickle
import subprocess
import sys
import time
import warnings
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from measure import HERE, parser, run_parts, show
from rates import believed, rate

import jtpmbm
from jtpmbm import kernels

SIZES = {
    "crossing": {"scans": 81, "detections": 3072, "objects": 16},
    "sparse": {"scans": 50, "detections": 3584, "objects": 32},
    "swarm": {"scans": 25, "detections": 1536, "objects": 64},
}
TRAINING_SEEDS, CHAINS = range(1000, 1003), 12


@partial(jax.jit, static_argnames="rounds")
def annealed(key: Any, scene: kernels.Scene, start: Any, rounds: int) -> kernels.ChainResult:
    return kernels.run(key, scene, start, rounds=rounds, burn_in=rounds // 2, anneal_from=0.5)


def rates(name: str, seed: int, tuned: np.ndarray, other: subprocess.Popen, folder: Path) -> dict[str, float]:
    """The guide is from a burn-in like that of `track`. The chains start at other samples, which it has not seen."""
    drawn = jtpmbm.simulate(name, seed=seed)
    scene, beliefs = believed(drawn.detections, drawn.model, SIZES[name])
    keys = jax.random.split(jax.random.key(seed), CHAINS + 4)
    pilots = [annealed(key, scene, kernels.believed_start(key, scene, beliefs), 130).links for key in keys[:4]]
    starts = [annealed(key, scene, kernels.believed_start(key, scene, beliefs), 600).last for key in keys[4:]]
    jtpmbm.write_model(drawn.model, path := folder / "model.toml")
    pickle.dump(
        (drawn.detections, path, SIZES[name], [kernels.to_tracks(scene, start) for start in starts]), other.stdin
    )
    other.stdin.flush()
    unmixed = pickle.load(other.stdout)
    guided = jax.device_put(kernels.guided(scene, beliefs, jax.tree.map(lambda *leaves: np.stack(leaves), *pilots)))
    given = {"mixture": None, "tuned": tuned}
    return unmixed | {label: rate(kernels.mixture, guided, starts, shares) for label, shares in given.items()}


def family(name: str, options: Any) -> None:
    began = time.perf_counter()
    scenes = (jtpmbm.simulate(name, seed=seed) for seed in TRAINING_SEEDS)
    tuned = jtpmbm.tune(*scenes, method="mixture", rounds=8, work=100_000)
    show(f"{name}, tuned in {time.perf_counter() - began:.0f} s", tuned.contributions.reset_index())
    options.output.mkdir(parents=True, exist_ok=True)
    environment = os.environ | {"PYTHONPATH": str(options.against)}
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, HERE / "rates.py"], env=environment, **pipes) as other, jax.enable_x64(True):
        shares = np.array(tuned.move_probabilities)
        table = pd.DataFrame(rates(name, seed, shares, other, options.output) for seed in range(options.scenes))
    show("Effective samples a CPU second", table)
    show("Geometric means", [np.exp(np.log(table).mean())])


def seeds(options: Any) -> None:
    """Whole default runs, with four seeds on each scene."""
    warnings.simplefilter("ignore", jtpmbm.TrackingWarning)
    rows = []
    for name, scene in ((name, scene) for name in options.families for scene in range(options.scenes)):
        drawn = jtpmbm.simulate(name, seed=scene)
        runs = [jtpmbm.track(drawn.detections, drawn.model, seed=seed) for seed in range(4)]
        links = pd.concat([run.links.set_index(["from_row", "to_row"])["probability"] for run in runs], axis=1).fillna(
            0
        )
        differences = [abs(one - other).max() for one, other in combinations(links.to_numpy().T, 2)]
        rows += [{"family": name, "largest difference of two seeds": difference} for difference in differences]
    grouped = pd.DataFrame(rows).groupby("family")["largest difference of two seeds"]
    show(
        "Pairs of seeds",
        grouped.agg(["median", "max", ("above 0.1", lambda values: (values > 0.1).mean())]).reset_index(),
    )


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--scenes", type=int, default=10)
    arguments.add_argument("--families", nargs="+", default=["crossing"], help="for the seeds")
    arguments.add_argument("--against", type=Path, default=HERE.parent, help="the checkout of the sweep and of mh")
    parts = [partial(family, name) for name in SIZES]
    for part, name in zip(parts, SIZES, strict=True):
        part.__name__ = name
    run_parts(arguments, *parts, seeds)


if __name__ == "__main__":
    main()
