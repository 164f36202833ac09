"""Work a second against the number of chains, on the CPU and on a GPU if there is one. Send us what it prints."""

import platform
from typing import Any

import jax
import pandas as pd
from measure import HERE, command, parser, show

import jtpmbm

ITERATIONS = {"sweep": 200, "parallel-sweep": 100, "mh": 5000}


def rate(scene: jtpmbm.Simulation, method: str, **options: Any) -> float:
    """Iterations a second, summed over the chains, without compilation."""
    options |= {"method": method, "iterations": ITERATIONS[method], "precision": "float32"}
    summary = jtpmbm.track(scene.detections, scene.model, **options).summary
    return summary["chains"] * summary["iterations"] / summary["sampling_seconds"]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--chains", type=int, nargs="+", default=[16, 64, 256, 1024], help="on the GPU")
    arguments.add_argument("--study", action="store_true", help="also time a study of 100 scenes")
    options, scene = arguments.parse_args(), jtpmbm.simulate("crossing")
    print(f"JAX {jax.__version__} on {platform.platform()}, with {[device.device_kind for device in jax.devices()]}")
    runs = [("cpu", 16, method) for method in ITERATIONS]
    if jax.default_backend() != "cpu":
        runs += [("gpu", chains, method) for chains in options.chains for method in ("parallel-sweep", "mh")]
    rates = {
        (device, chains, method): rate(scene, method, device=device, chains=chains) for device, chains, method in runs
    }
    table = pd.Series(rates).rename_axis(["device", "chains", None]).unstack().reset_index()
    show("Sweeps or moves a second, over all chains of a crossing scene", table)

    if options.study:
        folder = options.output / pd.Timestamp.now().strftime("%Y%m%d-%H%M%S")
        cost = command("sweep", HERE / "hundred.toml", "-o", folder, cache=folder / "cache")
        show("100 crossing scenes, compilation included", [cost._asdict()])
        print((folder / "table.md").read_text())


if __name__ == "__main__":
    main()
