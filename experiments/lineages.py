"""Lineages of real cells against their truth, and false mothers on recordings without any division."""

import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from measure import command, parser, run_parts, show, yardstick

import jtpmbm

CASES = "epidermis", "c2c12", "ecoli", "worm", "worm-noisy"
SURE = 0.9


def parents_of(tracks: pd.DataFrame, rows: int) -> np.ndarray:
    """For each row, that of its predecessor in its track or of its mother's last detection, or -1."""
    held, parents = tracks.dropna(subset="row"), np.full(rows, -1)
    by_track = held.groupby("track_id")["row"]
    parents[held["row"].to_numpy(int)] = by_track.shift().fillna(held["parent_id"].map(by_track.last())).fillna(-1)
    return parents


def cells(options: Any) -> None:
    scorer, rows = yardstick(options, "lineage"), []
    for case in options.cases:
        table, truth = scorer.read_case(options.data / "lineage" / case)
        for seed in range(options.seeds):
            began, features = time.process_time(), "area" if "area" in table else None
            result = jtpmbm.track(table, features=features, divide=True, seed=seed, method=options.method)
            figures, seconds = scorer.lineage_figures(parents_of(result.tracks, len(table)), truth), time.process_time()
            sure = result.divisions.query(f"probability > {SURE}")[["mother_row", "daughter_row", "sister_row"]]
            true = len(set(map(tuple, sure.to_numpy().tolist())) & scorer.divisions(truth))
            rows.append({"case": case, "seed": seed, **figures, "sure": len(sure), "sure and true": true})
            rows[-1]["CPU seconds"] = seconds - began
    show("With divide=True", rows)


def undivided(options: Any) -> None:
    rows = []
    for case in options.others:
        (folder,) = options.data.glob(f"*/{case}")
        result = jtpmbm.track(folder / "detections.csv", divide=True)
        mothers = result.tracks.groupby("track_id")["parent_id"].first()
        rows.append({"case": case, "tracks": len(mothers), "with a mother": mothers.notna().sum()})
        rows[-1]["the fit kept division"] = result.model.division is not None
    show("With divide=True, where nothing divides", rows)


def cost(options: Any) -> None:
    """Each command runs twice. The first run compiles, and the second finds what that stored."""
    rows = []
    for case in options.cases:
        path, row = options.data / "lineage" / case / "detections.csv", {"case": case}
        features = ["--features", "area"] * ("area" in pd.read_csv(path, nrows=1))
        for name, flags in (("without", []), ("with", ["--divide"])):
            with TemporaryDirectory() as folder:
                for run in ("first", "second"):
                    took = command(
                        "track", path, *features, *flags, "-o", Path(folder, run), cache=Path(folder, "cache")
                    )
                    row[f"{run} {name}"] = took.cpu_seconds
        rows.append(row | {f"{run} ratio": row[f"{run} with"] / row[f"{run} without"] for run in ("first", "second")})
    show("CPU seconds of the command, with and without --divide", rows)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--cases", nargs="+", default=CASES)
    arguments.add_argument("--others", nargs="+", default=("school", "zebrafish3d", "switching-sim"))
    arguments.add_argument("--seeds", type=int, default=3)
    arguments.add_argument("--method", default="sweep")
    run_parts(arguments, cells, undivided, cost)


if __name__ == "__main__":
    main()
