"""What the whole command costs in CPU seconds, beside the simple linker and two peers. Needs the extra [benchmark].

Nothing else should run meanwhile. The peers get a gate that holds 99% of the true steps.
"""

import shutil
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measure import calibration_error, command, link_f1, links_of, parser, show, stated_links, truth_of, yardstick
from peers import with_laptrack, with_trackpy

import jtpmbm

CASES = "school", "switching-sim", "ais-scans", "epidermis"


def peers_on(folder: Path, truth: pd.DataFrame) -> dict[str, float]:
    table, seconds = pd.read_csv(folder / "detections.csv").reset_index(names="row"), {}
    start, end = table[["x", "y"]].to_numpy()[np.array(list(links_of(truth)), int).T]
    reach = np.quantile(np.linalg.norm(end - start, axis=1), 0.99)
    for name, peer in (("trackpy", with_trackpy), ("laptrack", with_laptrack)):
        began = time.process_time()
        try:
            peer(table, reach)
            seconds[name] = time.process_time() - began
        except Exception as error:  # trackpy gives up where too many detections compete
            print(f"{name} on {folder.name}: {error}")
    return seconds


def measured(folder: Path, options: Any) -> dict[str, Any]:
    output, truth, floor = options.output / folder.name, truth_of(folder), yardstick(options, "floor")
    shutil.rmtree(output, ignore_errors=True)
    before = floor.run(folder)["seconds"]
    cold, warm = (command("track", folder / "detections.csv", "-o", output, cache=output / "cache") for _ in range(2))
    return {
        "case": folder.name,
        "warm": warm.cpu_seconds,
        "on the clock": warm.seconds,
        "more when cold": cold.cpu_seconds - warm.cpu_seconds,
        "and on the clock": cold.seconds - warm.seconds,
        "floor": (before + floor.run(folder)["seconds"]) / 2,
        **peers_on(folder, truth),
        "link F1": link_f1(truth, pd.read_csv(output / "tracks.csv")),
    }


def crowd(options: Any) -> dict[str, float]:
    scene, folder, floor = jtpmbm.simulate("crowd"), options.output / "crowd", yardstick(options, "floor")
    scene.save(folder)
    line = "track", folder / "detections.csv", "--model", folder / "model.toml", "-o", folder / "tracks"
    command(*line, "--iterations", 2)
    reference = options.data / "linking" / "switching-sim"
    before, cost, after = floor.run(reference)["seconds"], command(*line), floor.run(reference)["seconds"]
    each = (before + after) / 2 / len(pd.read_csv(reference / "detections.csv"))
    return cost._asdict() | {
        "over the floor, for each detection": cost.cpu_seconds / len(scene.detections) / each,
        "link F1": link_f1(scene.truth, pd.read_csv(folder / "tracks" / "tracks.csv")),
        "calibration error": calibration_error(stated_links(scene.truth, pd.read_csv(folder / "tracks" / "links.csv"))),
    }


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--turns", type=int, default=1, help="through the recordings, of about 6 minutes each")
    options = arguments.parse_args()
    turns = pd.DataFrame(measured(options.data / "linking" / name, options) for name in CASES * options.turns)
    if options.turns > 1:
        show("No model, in each turn", turns)
    show("No model", table := turns.groupby("case", sort=False).mean().reset_index())
    print(f"in all, {table['warm'].sum() / table['floor'].sum():.1f} times the floor")
    show("The crowd, with its model", [crowd(options)])


if __name__ == "__main__":
    main()
