"""How well the fit recovers a known model from wrong starts, and how honest the link probabilities are."""

import time
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from measure import calibration_error, parser, reliability, show, stated_links

import jtpmbm


def model(factor: float = 1.0, side: float = 200.0, scans: int = 250) -> dict[str, Any]:
    """The true model, or one that is wrong by this factor."""
    return {
        "scans": {"first_frame": 1, "last_frame": scans},
        "motion": {"noise_std": 0.3 * factor, "survival_probability": 1 - 0.03 * factor},
        "sensor": {"noise_std": factor, "detection_probability": 0.8 / factor if factor >= 1 else 1 - 0.2 * factor},
        "clutter": {"rate": 8 * factor, "region": [[-side, side]] * 2},
        "birth": [{"kind": "uniform", "weight": 0.25 * factor, "velocity_std": 1.5 * factor}],
    }


def recovery(seed: int, factor: float | None) -> dict[str, Any]:
    detections, began = jtpmbm.simulate(model(), seed=seed).detections, time.perf_counter()
    found, fitted = jtpmbm.fit(detections, model=factor and model(factor)), time.perf_counter()
    jtpmbm.track(detections, found)
    return {
        "start": f"{factor} times" if factor else "none",
        "pD": abs(found.sensor.detection_probability - 0.8),
        "clutter rate": abs(found.clutter.rate / 8 - 1),
        "sensor noise": np.abs(found.sensor.noise_std - 1).max(),
        "motion noise": np.abs(found.motion.noise_std / 0.3 - 1).max(),
        "fit and track over track": (time.perf_counter() - began) / (time.perf_counter() - fitted),
    }


def judged_links(seed: int, method: str) -> pd.DataFrame:
    """Of a scene so crowded that many links are uncertain.

    Objects must stay inside the region: the tracker assumes clutter outside it too, where the simulator draws none.
    """
    birth = {"weight": 0.6, "position": [0, 0], "position_std": 4.0, "velocity_std": 1.0}
    scene = jtpmbm.simulate(model(side=100.0, scans=25) | {"birth": [birth]}, seed=seed)
    return stated_links(scene.truth, jtpmbm.track(scene.detections, scene.model, method=method).links)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--seeds", type=int, default=2)
    arguments.add_argument("--scenes", type=int, default=40)
    arguments.add_argument("--method", default="sweep", help="whose link probabilities are judged")
    options = arguments.parse_args()
    if rows := [recovery(seed, factor) for factor in (5, 0.2, None) for seed in range(options.seeds)]:
        largest = pd.DataFrame(rows).groupby("start").max().reset_index()
        show("The largest errors: absolute for pD, relative for the rest", largest)

    links = pd.concat(judged_links(seed, options.method) for seed in range(options.scenes))
    table, error = reliability(links), calibration_error(links)
    show(f"The expected calibration error is {error:.4f}, over {len(links):,} uncertain links", table)
    figure = Figure(figsize=(4, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot([0, 1], [0, 1], color="0.7")
    spread = 1.96 * np.sqrt(table["true"] * (1 - table["true"]) / table["links"])
    axes.errorbar(table["probability"], table["true"], spread, fmt="o")
    axes.set(xlabel="stated probability of a link", ylabel="share of those links that are true")
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "reliability.png")


if __name__ == "__main__":
    main()
