"""What range and bearing, a second sensor and own times gain or cost, on simulated scenes with no model given."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from measure import calibration_error, link_f1, parser, show, stated_links

import jtpmbm

REGION = [[4000.0, 7000.0], [4000.0, 7000.0]]
WORLD = {
    "scans": {"first_frame": 1, "last_frame": 60},
    "motion": {"noise_std": 1.5, "survival_probability": 0.98},
    "sensor": {"noise_std": 20.0, "detection_probability": 0.8},
    "clutter": {"rate": 20.0, "region": REGION},
    "birth": [{"kind": "uniform", "weight": 0.4, "velocity_std": 8.0}],
    "initial": [{"kind": "uniform", "weight": 20.0, "velocity_std": 8.0}],
}
RADAR = {"kind": "range_bearing", "range_std": 10.0, "bearing_std": 1.0, "detection_probability": 0.8}
SOURCES = [
    {"name": "better", "noise_std": 20.0, "detection_probability": 0.8, "clutter_rate": 10.0},
    {"name": "worse", "noise_std": 30.0, "detection_probability": 0.6, "clutter_rate": 20.0},
]


def tgospa(truth: pd.DataFrame, result: jtpmbm.Result) -> float:
    return jtpmbm.score(truth, result.tracks, cutoff=200, switch=200, norm=2).total


def judged(scenes: list[jtpmbm.Simulation], tables: list[pd.DataFrame], model: Any = None) -> dict[str, float]:
    """Without a model, one is fitted to the first scene."""
    model = model or jtpmbm.fit(tables[0])
    runs = [
        (scene.truth, jtpmbm.track(table, model, iterations=500)) for scene, table in zip(scenes, tables, strict=True)
    ]
    return {
        "TGOSPA": np.mean([tgospa(*run) for run in runs]),
        "link F1": np.mean([link_f1(truth, result.tracks) for truth, result in runs]),
        "calibration error": calibration_error(pd.concat([stated_links(truth, run.links) for truth, run in runs])),
    }


def radar(count: int) -> None:
    scenes = [jtpmbm.simulate(WORLD | {"sensor": RADAR}, seed=seed) for seed in range(count)]
    plots = [scene.detections for scene in scenes]
    places = [table["range"] * np.exp(1j * np.radians(90 - table["bearing"])) for table in plots]
    flat = [table[["frame"]].assign(x=np.real(at), y=np.imag(at)) for table, at in zip(plots, places, strict=True)]
    rows = {"range and bearing": judged(scenes, plots), "x and y": judged(scenes, flat)}
    show("A radar with errors of 1 degree and 10 m", [{"read as": name} | figures for name, figures in rows.items()])


def crescents(count: int) -> None:
    """With the true model, as the crescent deepens."""
    rows, reach = [], np.linalg.norm(np.mean(REGION, 1))
    for depth in (0.25, 1, 2, 4, 8):
        sensor = RADAR | {"range_std": reach * np.radians(RADAR["bearing_std"]) ** 2 / depth}
        scenes = [jtpmbm.simulate(WORLD | {"sensor": sensor}, seed=seed) for seed in range(count)]
        rows.append({"depth": depth} | judged(scenes, [scene.detections for scene in scenes], scenes[0].model))
    show("Range times the square of the bearing's error, over the range's error", rows)


def fusion(count: int) -> None:
    scenes, rows = [jtpmbm.simulate(WORLD | {"source": SOURCES}, seed=seed) for seed in range(count)], []
    alone = [scene.detections.query("sensor == 'better'").drop(columns="sensor") for scene in scenes]
    for name, tables in (("both", [scene.detections for scene in scenes]), ("the better", alone)):
        model = jtpmbm.fit(tables[0])
        runs = (jtpmbm.track(table, model, iterations=500) for table in tables)
        rows.append({"sensors": name, "TGOSPA": np.mean(list(map(tgospa, (scene.truth for scene in scenes), runs)))})
    show("Two sensors", rows)


def clocks(count: int) -> None:
    """The same detections in scans, and stamped by a beam that turns once in a scan. They take turns."""
    scene, rows = jtpmbm.simulate(WORLD | {"scans": {"first_frame": 1, "last_frame": 200}}), []
    table = scene.detections
    turn = np.arctan2(*(table[["x", "y"]].to_numpy() - np.mean(REGION, 1)).T) / (2 * np.pi)
    stamped = table[["x", "y"]].assign(time=table["frame"] + turn)
    ways = {"scans": (table, scene.model), "own times": (stamped, replace(scene.model, scans=jtpmbm.Scans()))}
    for _ in range(count):
        for name, problem in ways.items():
            began, result = time.process_time(), jtpmbm.track(*problem, iterations=300, chains=1)
            seconds = {"sampling": result.summary["sampling_seconds"], "all": time.process_time() - began}
            rows.append({"clock": name, **seconds})
    show("Median seconds for 300 sweeps", pd.DataFrame(rows).groupby("clock").median().reset_index())


def main() -> None:
    parts, arguments = {part.__name__: part for part in (radar, crescents, fusion, clocks)}, parser(__doc__)
    arguments.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
    arguments.add_argument("--scenes", type=int, default=8)
    options = arguments.parse_args()
    for name in options.parts or parts:
        parts[name](options.scenes)


if __name__ == "__main__":
    main()
