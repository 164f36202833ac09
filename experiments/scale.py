"""Time, memory and accuracy of the whole command as recordings grow longer and more crowded."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from measure import command, link_f1, parser, show

import jtpmbm

# Scans, and how many times the crowd's 60 objects, at equal density.
SIZES = {"small": (100, 1), "crowd": (1000, 1), "wide": (100, 10), "million": (10_000, 1)}


def scene(scans: int, times: float) -> jtpmbm.Simulation:
    model, stretch = jtpmbm.simulate("crowd").model, times**0.5
    birth, initial = (
        replace(each, weight=each.weight * times, position_std=each.position_std * stretch) for each in model.components
    )
    clutter = jtpmbm.Clutter(model.clutter.rate * times, model.clutter.region * stretch)
    return jtpmbm.simulate(
        replace(model, clutter=clutter, birth=(birth,), initial=(initial,), scans=jtpmbm.Scans(1, scans))
    )


def measure(name: str, folder: Path) -> dict[str, Any]:
    drawn, files = scene(*SIZES[name]), (folder / "detections.csv", "--model", folder / "model.toml")
    drawn.save(folder)
    cost, count = command("track", *files, "-o", folder / "tracks"), len(drawn.detections)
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
    arguments.add_argument("scenes", nargs="*", default=["small", "crowd", "wide"], help=", ".join(SIZES))
    options = arguments.parse_args()
    show("jtpmbm track, with defaults", [measure(name, options.output / name) for name in options.scenes])


if __name__ == "__main__":
    main()
