"""Tuned move probabilities against a grid over the simplex and the paper's settings.

All get equal counted work, on scenes that tuning did not see. Runs that the output folder holds are not done again.
"""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measure import parser, show
from scipy import stats

import jtpmbm

TRAINING_SEEDS = range(1000, 1004)
GRID = [list(point) for point in product((1, 3, 5, 7), repeat=4) if sum(point) == 10]
WORK = {"crossing": 200_000, "sparse": 200_000, "swarm": 5000}  # with far more, all mixtures do equally well on swarm
SWARM = {
    "scans": {"first_frame": 1, "last_frame": 25},
    "motion": {"kind": "random_walk", "noise_std": 1.5, "survival_probability": 0.97},
    "sensor": {"noise_std": 0.5, "detection_probability": 0.95},
    "clutter": {"rate": 1.0, "region": [[0, 60], [0, 60]]},
    "birth": [{"kind": "uniform", "weight": 1.0}],
    "initial": [{"kind": "uniform", "weight": 35.0}],
}


def crossing(seed: int) -> jtpmbm.Simulation:
    return jtpmbm.simulate("crossing", seed=seed)


def sparse(seed: int) -> jtpmbm.Simulation:
    return jtpmbm.simulate("sparse", seed=seed)


def swarm(seed: int) -> jtpmbm.Simulation:
    """Many diffusing objects close together, with hardly any clutter."""
    return jtpmbm.simulate(SWARM, seed=seed)


def paired(runs: pd.DataFrame, figure: str, name: str, rivals: list[str]) -> str:
    """Against the best of the rivals, which has the advantage of being picked on these very scenes."""
    table = runs.pivot(index="seed", columns="name", values=figure)
    best = table[rivals].mean().sort_values(ascending=figure == "total").index[0]
    gap = table[name] - table[best]
    return f"{gap.mean():+.1f} ± {stats.t.ppf(0.975, len(gap) - 1) * gap.sem():.1f} ({best})"


def compare(family: Any, seeds: int, work: int, output: Path) -> None:
    methods: dict[str, Any] = {}
    for name, knots in (("tuned", 1), ("schedule", 3)):
        if not (path := output / f"{family.__name__}-{name}.json").exists():
            tuned = jtpmbm.tune(*map(family, TRAINING_SEEDS), work=work, knots=knots)
            tuned.save(path)
            tuned.plot().savefig(path.with_suffix(".png"))
            print(family.__name__, name, np.round(tuned.schedule or tuned.move_probabilities, 2).tolist())
        methods[name] = str(path)
    grid, paper = (
        {" ".join(map(str, point)): point for point in GRID},
        {name: name for name in ("high", "medium", "low")},
    )
    common = {"method": "mh", "chains": 1, "work": work, "start": "murty", "hypotheses": 1, "estimator": "best"}
    entries = [
        common | {"name": name, "move_probabilities": mixture} for name, mixture in (methods | grid | paper).items()
    ]
    runs = jtpmbm.sweep({"scenarios": family, "seeds": seeds, "methods": entries}, output / family.__name__).runs
    rows = [
        {"p(c)": name, "figure": figure, "mean": runs.query("name == @name")[figure].mean()}
        | {
            "over the grid's best": paired(runs, figure, name, list(grid)),
            "over the paper's best": paired(runs, figure, name, list(paper)),
        }
        for name in methods
        for figure in ("log_weight", "total")
    ]
    show(f"{family.__name__}: paired differences with 95% intervals", rows)


def informed(family: Any, seeds: int, work: int, output: Path) -> None:
    """All start from the same draws of the beliefs."""
    if not (path := output / f"{family.__name__}-informed.json").exists():
        tuned = jtpmbm.tune(*map(family, TRAINING_SEEDS), work=work, informed=True)
        tuned.save(path)
        print(family.__name__, np.round(tuned.move_probabilities, 2).tolist())
    common = {"method": "mh", "chains": 1, "work": work, "start": "beliefs", "estimator": "best"}
    entries = [common | {"name": "default"}]
    entries += [
        common | {"name": name, "move_probabilities": mixture}
        for name, mixture in (("high", "high"), ("tuned", str(path)))
    ]
    folder = output / f"{family.__name__}-informed"
    runs = jtpmbm.sweep({"scenarios": family, "seeds": seeds, "methods": entries}, folder).runs
    pairs = ("tuned", "default"), ("default", "high")
    rows = [
        {"p(c)": name} | {figure: paired(runs, figure, name, [rival]) for figure in ("log_weight", "total")}
        for name, rival in pairs
    ]
    show(f"{family.__name__}: paired differences with 95% intervals", rows)


def main() -> None:
    arguments, families = parser(__doc__), {family.__name__: family for family in (crossing, sparse, swarm)}
    arguments.add_argument("families", nargs="*", help=f"of {', '.join(families)}; by default all")
    arguments.add_argument("--seeds", type=int, default=20)
    arguments.add_argument("--work", type=int, help="for each run; by default the family's")
    arguments.add_argument("--informed", action="store_true", help="tune all eight moves, against the default of mh")
    options = arguments.parse_args()
    run = informed if options.informed else compare
    for name in options.families or families:
        run(families[name], options.seeds, options.work or WORK[name], options.output)


if __name__ == "__main__":
    main()
