"""Link probabilities against exact answers, and trajectory GOSPA on the reference crossing scenes."""

import json
import time
from pathlib import Path
from typing import Any

import jax
import pandas as pd
from measure import parser, show

import jtpmbm
from jtpmbm import kernels


def by_state(state: kernels.ChainState) -> list[jax.Array]:
    return [1.0 + state.links, 0.3 + state.tracks, 1.0 + 0 * state.links, 0.5 + state.tracks]


METHODS: dict[str, dict[str, Any]] = {
    "sweep": {},
    "beliefs": {"method": "beliefs"},
    "parallel-sweep": {"method": "parallel-sweep"},
    "gibbs": {"method": "gibbs"},
    "mh": {"method": "mh"},
    "mh, blind": {"method": "mh", "move_probabilities": "high"},
    "mh, lopsided": {"method": "mh", "move_probabilities": [0.05, 0.1, 0.8, 0.05]},
    "mh, state-dependent": {"method": "mh", "move_probabilities": by_state},
    "mh, 4 tries": {"method": "mh", "tries": 4},
    "mh-paper": {"method": "mh-paper"},
}
ON_CROSSING = {name: METHODS[name] for name in ("sweep", "mh", "parallel-sweep", "beliefs")} | {
    "sweep, best": {"estimator": "best"},
    "no model": {"model": None},
    "mh, blind": {"method": "mh", "move_probabilities": "high", "start": "beliefs", "iterations": 400_000},
}


def link_error(folder: Path, options: dict[str, Any]) -> float:
    exact = {(a, b): value for a, b, value in json.loads((folder / "expected.json").read_text())["links"]}
    links = jtpmbm.track(folder / "detections.csv", folder / "model.toml", **options).links
    found = {(a, b): value for a, b, value in links.itertuples(index=False)}
    return max(abs(found.get(link, 0) - exact.get(link, 0)) for link in found.keys() | exact.keys())


def scored(folder: Path, options: dict[str, Any]) -> dict[str, float]:
    began = time.process_time()
    result = jtpmbm.track(folder / "detections.csv", **{"model": folder / "model.toml"} | options)
    figures = {"CPU seconds": time.process_time() - began, "warns": bool(result.summary["warnings"])}
    return jtpmbm.score(folder / "truth.csv", result.tracks).to_dict() | figures


def means(scenes: list[Path], options: dict[str, Any], seeds: int) -> pd.Series:
    """The time is the median, which leaves out the compiling."""
    table = pd.DataFrame(scored(scene, options | {"seed": seed}) for scene in scenes for seed in range(seeds))
    return table.assign(**{"CPU seconds": table["CPU seconds"].median()}).mean()


def agreement(folder: Path, seeds: int) -> dict[str, Any]:
    """Between the seeds 0 and 1, 2 and 3, and so on."""
    runs = [jtpmbm.track(folder / "detections.csv", folder / "model.toml", seed=seed) for seed in range(seeds)]
    links = pd.concat([run.links.set_index(["from_row", "to_row"]) for run in runs], axis=1).fillna(0).to_numpy()
    differences = abs(links[:, ::2] - links[:, 1::2]).max(0).round(3).tolist()
    warned = sum(bool(run.summary["warnings"]) for run in runs)
    return {"scene": folder.name, "runs that warn": warned, "largest differences of a link": differences}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("parts", nargs="*", default=["exact", "agreement", "crossing"])
    arguments.add_argument("--methods", nargs="+", help="by default all")
    arguments.add_argument("--seeds", type=int, default=1, help="on each crossing scene")
    options = arguments.parse_args()
    exact, scenes = (sorted((options.data / name).iterdir()) for name in ("exact", "crossing"))

    def chosen(methods: dict[str, Any]) -> list[tuple[str, Any]]:
        return [(name, settings) for name, settings in methods.items() if name in (options.methods or [name])]

    if "exact" in options.parts:
        rows = [
            {"method": name} | {scene.name: link_error(scene, settings) for scene in exact}
            for name, settings in chosen(METHODS)
        ]
        show("The largest error of a link probability", rows)
    if "agreement" in options.parts:
        show("Six seeds on each crossing scene", [agreement(scene, 6) for scene in scenes])
    if "crossing" in options.parts:
        found = {name: means(scenes, settings, options.seeds) for name, settings in chosen(ON_CROSSING)}
        show("Means over the crossing scenes", pd.DataFrame(found).T.reset_index(names="method"))


if __name__ == "__main__":
    main()
