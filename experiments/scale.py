"""Time, memory and accuracy of the whole command as recordings grow longer and more crowded."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measure import command, link_f1, parser, show

import jtpmbm

# Scans, and how many times the crowd's 60 objects, at equal density.
SIZES = {"small": (100, 1), "crowd": (1000, 1), "wide": (100, 10), "full scan": (1000, 1), "million": (10_000, 1)}


def scene(scans: int, times: float) -> jtpmbm.Simulation:
    model, stretch = jtpmbm.simulate("crowd").model, times**0.5
    birth, initial = (
        replace(each, weight=each.weight * times, position_std=each.position_std * stretch) for each in model.components
    )
    clutter = jtpmbm.Clutter(model.clutter.rate * times, model.clutter.region * stretch)
    return jtpmbm.simulate(
        replace(model, clutter=clutter, birth=(birth,), initial=(initial,), scans=jtpmbm.Scans(1, scans))
    )


def with_full_scan(drawn: jtpmbm.Simulation) -> jtpmbm.Simulation:
    """10,000 more false detections in the middle scan."""
    region, table = drawn.model.clutter.region, drawn.detections
    added = pd.DataFrame(np.random.default_rng(0).uniform(*region.T, (10_000, 2)), columns=["x", "y"])
    return replace(
        drawn, detections=pd.concat([table, added.assign(frame=table["frame"].max() // 2)], ignore_index=True)
    )


def measure(name: str, folder: Path, chains: int) -> dict[str, Any]:
    drawn, files = scene(*SIZES[name]), (folder / "detections.csv", "--model", folder / "model.toml")
    if name == "full scan":
        drawn = with_full_scan(drawn)
    drawn.save(folder)
    cost, count = command("track", *files, "--chains", chains, "-o", folder / "tracks"), len(drawn.detections)
    summary = json.loads((folder / "tracks" / "summary.json").read_text())
    return {
        "scene": name,
        "detections": count,
        **cost._asdict(),
        "ms a detection": 1e3 * cost.seconds / count,
        "kB a detection": 1e6 * cost.gigabytes / count,
        "us a detection and sweep": 1e6 * summary["sampling_seconds"] / count / summary["iterations"],
        "link F1": link_f1(drawn.truth, pd.read_csv(folder / "tracks" / "tracks.csv")),
        "score seconds": command("score", folder / "truth.csv", folder / "tracks" / "tracks.csv").seconds,
    }


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("scenes", nargs="*", default=list(SIZES)[:-1], help=", ".join(SIZES))
    arguments.add_argument("--chains", type=int, default=4)
    options = arguments.parse_args()
    show("jtpmbm track", [measure(name, options.output / name, options.chains) for name in options.scenes])
    if "crowd" in options.scenes:
        folder = options.output / "crowd"
        files = folder / "detections.csv", "--model", folder / "model.toml", "-o", folder / "stopped"
        (folder / "stopped" / "checkpoint.npz").unlink(missing_ok=True)
        show("The crowd with --time-limit 20", [command("track", *files, "--time-limit", 20)._asdict()])


if __name__ == "__main__":
    main()
