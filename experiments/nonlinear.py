"""The general path: bearings with no model, simulated scenes beside Stone Soup, and its cost."""

import argparse
import time
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from measure import link_f1, parser, run_parts, show, truth_of
from scipy.optimize import linear_sum_assignment
from scipy.stats import chi2

import jtpmbm

POSTS = {"a": ([0, 0], [0, 90]), "b": ([4000, 0], [-90, 0]), "c": ([2000, -1500], [-45, 45])}
AHEAD = {"position": [2000, 2500], "position_std": 600.0, "velocity_std": 6.0}
WORLDS: dict[str, dict[str, Any]] = {
    "bearings": {
        "scans": {"last_frame": 120},
        "motion": {"noise_std": 0.15, "survival_probability": 0.997},
        "sensor": {"kind": "bearing", "bearing_std": 0.5, "detection_probability": 0.9},
        "source": [{"name": name, "position": at, "field_of_view": [view]} for name, (at, view) in POSTS.items()],
        "clutter": {"rate": 1.0, "region": [[0, 4000], [500, 4500]]},
        "birth": [AHEAD | {"weight": 0.012}],
        "initial": [AHEAD | {"weight": 4.0}],
    },
    "turns": {
        "scans": {"last_frame": 50},
        "motion": {
            "kind": "coordinated_turn",
            "noise_std": 0.3,
            "turn_rate_std": 0.15,
            "turn_rate_noise_std": 0.02,
            "survival_probability": 0.99,
        },
        "sensor": {"noise_std": 5.0, "detection_probability": 0.8},
        "clutter": {"rate": 10.0, "region": [[-500, 500], [-500, 500]]},
        "birth": [{"weight": 0.06, "position": [0, 0], "position_std": 150.0, "velocity_std": 10.0}],
        "initial": [{"weight": 5.0, "position": [0, 0], "position_std": 150.0, "velocity_std": 10.0}],
    },
}
CUTOFFS, FEWEST_HITS, TUNING_DRAWS = {"bearings": 100.0, "turns": 20.0}, (3, 5, 8, 12, 20, 30, 45), 3


def _draw(name: str, seed: int) -> jtpmbm.Simulation:
    """The posts take turns, as in the reference situation."""
    drawn = jtpmbm.simulate(WORLDS[name], seed=seed)
    if name != "bearings":
        return drawn
    on_duty = drawn.detections["sensor"] == np.array(list(POSTS))[drawn.detections["frame"] % len(POSTS)]
    return replace(drawn, detections=drawn.detections[on_duty].reset_index(drop=True))


def situation(options: argparse.Namespace) -> None:
    folder, rows = options.data / "situations" / "bearings", []
    model = jtpmbm.fit(folder / "detections.csv")
    for seed in range(3):
        result = jtpmbm.track(folder / "detections.csv", model, seed=seed)
        rows.append(
            {"seed": seed, "tracks": result.summary["tracks"], "link F1": link_f1(truth_of(folder), result.tracks)}
        )
    show("Bearings from three posts, with no model", rows)


def _one_line_a_frame(tracks: pd.DataFrame) -> pd.DataFrame:
    tracks = tracks if "frame" in tracks else tracks.assign(frame=tracks["time"].astype(int)).drop(columns="time")
    return tracks.drop_duplicates(["track_id", "frame"]).drop(columns=["row", "sensor"], errors="ignore")


def _tgospa(name: str, drawn: jtpmbm.Simulation, tracks: pd.DataFrame) -> float:
    tables = map(_one_line_a_frame, (drawn.truth, tracks))
    return jtpmbm.score(*tables, cutoff=CUTOFFS[name], switch=CUTOFFS[name], norm=2).total


def _inside(name: str, drawn: jtpmbm.Simulation, result: jtpmbm.Result) -> list[bool]:
    """For each true position that is matched to a track's within five cutoffs, whether it is in the 95% ellipse."""
    inside, tracks = [], _one_line_a_frame(result.tracks)
    for frame, truth in _one_line_a_frame(drawn.truth).groupby("frame"):
        found = tracks[tracks["frame"] == frame]
        offset = truth[["x", "y"]].to_numpy()[:, None] - found[["x", "y"]].to_numpy()
        distance = np.minimum(np.linalg.norm(offset, axis=2), 5 * CUTOFFS[name])
        for i, j in zip(*linear_sum_assignment(distance), strict=True):
            if distance[i, j] < 5 * CUTOFFS[name]:
                precision = np.linalg.inv(result.covariances[found.index[j], :2, :2])
                inside.append(offset[i, j] @ precision @ offset[i, j] < chi2.ppf(0.95, 2))
    return inside


def ours(options: argparse.Namespace) -> None:
    for name in WORLDS:
        rows = []
        for seed in range(options.draws):
            drawn = _draw(name, seed)
            # In a table with frames, every sensor would scan in each of them.
            timed = drawn.detections.rename(columns={"frame": "time"})
            result = jtpmbm.track(timed, replace(drawn.model, scans=jtpmbm.Scans(period=1.0)))
            inside = _inside(name, drawn, result)
            counts = {"true": len(_one_line_a_frame(drawn.truth)), "matched": len(inside), "inside": sum(inside)}
            rows.append(
                {
                    "seed": seed,
                    "TGOSPA": _tgospa(name, drawn, result.tracks),
                    **counts,
                    "warnings": len(result.summary["warnings"]),
                }
            )
        show(f"{name}, with the true model", [*rows, pd.DataFrame(rows).drop(columns="seed").mean().to_dict()])


def stonesoup(options: argparse.Namespace) -> None:
    """The setting is the best one on the first draws, and the shortest track is the best one on all, by the truth."""
    from unscented import SETTINGS, Setting, unscented_tracks

    def scores(name: str, setting: Setting, draws: int) -> np.ndarray:
        scenes = [_draw(name, seed) for seed in range(draws)]
        found = [(drawn, unscented_tracks(drawn, setting)) for drawn in scenes]
        table = np.array(
            [
                [_tgospa(name, drawn, tracks[tracks["hits"] >= least]) for drawn, tracks in found]
                for least in FEWEST_HITS
            ]
        )
        return table[table.mean(1).argmin()]

    for name in WORLDS:
        tried = {setting: scores(name, setting, TUNING_DRAWS).mean() for setting in SETTINGS}
        show(
            f"{name}: Stone Soup's settings", [setting._asdict() | {"TGOSPA": mean} for setting, mean in tried.items()]
        )
        best = scores(name, min(tried, key=tried.__getitem__), options.draws)
        show(f"{name}: the best of those", {"seed": [*range(len(best)), "mean"], "TGOSPA": [*best, best.mean()]})


def cost(_: argparse.Namespace) -> None:
    """CPU seconds of `track` with its defaults on the paper's scenario, once compiled."""
    drawn, rows = jtpmbm.simulate("crossing"), []
    general = replace(drawn.model, filter=jtpmbm.ExtendedFilter(iterations=1))
    for method in ("sweep", "mh", "beliefs"):
        for path, model in {"fast": drawn.model, "general": general}.items():
            if (method, path) != ("sweep", "general"):
                jtpmbm.track(
                    drawn.detections, model, method=method, **({} if method == "beliefs" else {"iterations": 200})
                )
                began = time.process_time()
                tracks = jtpmbm.track(drawn.detections, model, method=method).tracks
                seconds = time.process_time() - began
                rows.append(
                    {
                        "method": method,
                        "path": path,
                        "CPU seconds": seconds,
                        "TGOSPA": jtpmbm.score(drawn.truth, tracks).total,
                    }
                )
    show("The paper's scenario", rows)


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--draws", type=int, default=10)
    run_parts(arguments, situation, ours, stonesoup, cost)
