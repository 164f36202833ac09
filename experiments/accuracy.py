"""Link probabilities against exact answers, and trajectory GOSPA on the reference crossing scenes."""

import json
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
    "mh, lopsided": {"method": "mh", "move_probabilities": [0.05, 0.1, 0.8, 0.05]},
    "mh, state-dependent": {"method": "mh", "move_probabilities": by_state},
    "mh, 4 tries": {"method": "mh", "tries": 4},
    "mh-paper": {"method": "mh-paper"},
}


def link_error(folder: Path, options: dict[str, Any]) -> float:
    exact = {(a, b): value for a, b, value in json.loads((folder / "expected.json").read_text())["links"]}
    links = jtpmbm.track(folder / "detections.csv", folder / "model.toml", **options).links
    found = {(a, b): value for a, b, value in links.itertuples(index=False)}
    return max(abs(found.get(link, 0) - exact.get(link, 0)) for link in found.keys() | exact.keys())


def scored(folder: Path, options: dict[str, Any]) -> dict[str, float]:
    result = jtpmbm.track(folder / "detections.csv", **{"model": folder / "model.toml"} | options)
    return jtpmbm.score(folder / "truth.csv", result.tracks).to_dict() | {"warns": bool(result.summary["warnings"])}


def agreement(folder: Path, seeds: int) -> dict[str, Any]:
    """Between the seeds 0 and 1, 2 and 3, and so on."""
    runs = [jtpmbm.track(folder / "detections.csv", folder / "model.toml", seed=seed) for seed in range(seeds)]
    links = pd.concat([run.links.set_index(["from_row", "to_row"]) for run in runs], axis=1).fillna(0).to_numpy()
    differences = abs(links[:, ::2] - links[:, 1::2]).max(0).round(3).tolist()
    warned = sum(bool(run.summary["warnings"]) for run in runs)
    return {"scene": folder.name, "runs that warn": warned, "largest differences of a link": differences}


def main() -> None:
    options = parser(__doc__).parse_args()
    exact = sorted((options.data / "exact").iterdir())
    rows = [{"method": name} | {each.name: link_error(each, own) for each in exact} for name, own in METHODS.items()]
    show("The largest error of a link probability", rows)

    scenes = sorted((options.data / "crossing").iterdir())
    show("Six seeds on each crossing scene", [agreement(each, 6) for each in scenes])
    methods = {"sweep": {}, "sweep, best": {"estimator": "best"}, "mh": {"method": "mh"}, "no model": {"model": None}}
    methods |= {name: {"method": name} for name in ("parallel-sweep", "beliefs")}
    means = {name: pd.DataFrame(scored(each, own) for each in scenes).mean() for name, own in methods.items()}
    show("Means over the crossing scenes", pd.DataFrame(means).T.reset_index(names="method"))


if __name__ == "__main__":
    main()
