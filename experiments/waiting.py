"""What the whole command costs in CPU seconds, beside two peers or another version. Needs the extra [benchmark].

Nothing else should run meanwhile. The peers get a gate that holds 99% of the true steps.
"""

import shutil
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measure import command, link_f1, links_of, parser, show, truth_of
from peers import with_laptrack, with_trackpy

CASES = {
    "linking": ("school", "switching-sim", "ais-scans", "epidermis"),
    "situations": ("stuck_and_free", "stop_and_go", "ring", "conveyor", "radar_sweep", "dense_brownian"),
}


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


def waiting(line: tuple[object, ...], output: Path, checkout: Path | None = None) -> dict[str, float]:
    """With an empty cache, and then again."""
    shutil.rmtree(output, ignore_errors=True)
    cold, warm = (command(*line, "-o", output, cache=output / "cache", checkout=checkout) for _ in range(2))
    return {"warm": warm.cpu_seconds, "on the clock": warm.seconds, "cold adds": cold.cpu_seconds - warm.cpu_seconds}


def beside_the_other(line: tuple[object, ...], output: Path, other: Path | None) -> dict[str, float]:
    theirs = waiting(line, output, other) if other else {}
    return {f"other, {name}": value for name, value in theirs.items()} | waiting(line, output)


def measured(folder: Path, options: Any) -> dict[str, Any]:
    line, output, truth = ("track", folder / "detections.csv"), options.output / folder.name, truth_of(folder)
    return {
        "case": folder.name,
        **beside_the_other(line, output, options.against),
        "link F1": link_f1(truth, pd.read_csv(output / "tracks.csv")),
        "beliefs, cold": command(*line, "--method", "beliefs", "-o", output, cache=output / "empty").cpu_seconds,
        "import": command().cpu_seconds,
        **(peers_on(folder, truth) if folder.parent.name == "linking" and not options.against else {}),
    }


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("parts", nargs="*", default=[*CASES], help="linking or situations")
    arguments.add_argument("--against", type=Path, help="a checkout of another version, which takes turns with this")
    options = arguments.parse_args()
    for part in options.parts:
        table = pd.DataFrame(measured(options.data / part / name, options) for name in CASES[part])
        total = table.drop(columns=["case", "link F1"]).sum().to_dict() | {"case": "in all"}
        show(f"No model: {part}", [*table.to_dict("records"), total])


if __name__ == "__main__":
    main()
