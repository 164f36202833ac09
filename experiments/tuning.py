"""Tuned move probabilities against the paper's three settings, at equal time, on scenes not used in tuning."""

from typing import Any

import numpy as np
from measure import parser, show
from scipy import stats

import jtpmbm

TRAINING_SEEDS = range(1000, 1004)


def experiment(family: str, seeds: Any, methods: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """One chain from the greedy start, which all methods share."""
    common = {"method": "mh", "chains": 1, "start": "murty", "hypotheses": 1, "samples": 32}
    return {
        "scenarios": family,
        "seeds": seeds,
        "methods": [common | own | {"name": name} for name, own in methods.items()],
    }


def compare(family: str, seeds: int, seconds: float) -> list[dict[str, Any]]:
    tuned = jtpmbm.tune(*(jtpmbm.simulate(family, seed=seed) for seed in TRAINING_SEEDS)).move_probabilities
    print(f"{family}: tuned to {np.round(tuned, 3)}")
    methods: dict[str, dict[str, Any]] = {name: {"move_probabilities": name} for name in ("high", "medium", "low")}
    methods = {
        "tuned": {"move_probabilities": tuned},
        **methods,
        "tuned, 4 tries": {"move_probabilities": tuned, "tries": 4},
    }
    trial = {name: own | {"iterations": 100_000} for name, own in methods.items()}
    timed = jtpmbm.sweep(experiment(family, list(TRAINING_SEEDS), trial), workers=1).table.set_index("name")
    for name, own in methods.items():
        own["iterations"] = int(100_000 * seconds / timed["sampling_seconds"][name])
    runs, rows = jtpmbm.sweep(experiment(family, seeds, methods)).runs.set_index(["name", "seed"]), []
    for name, own in methods.items():
        row = {"p(c)": name, "moves": own["iterations"], "seconds": runs.loc[name, "sampling_seconds"].mean()}
        for figure in ("total", "log_weight"):
            gap = runs.loc[name, figure] - runs.loc["tuned", figure]
            row[f"{figure} over tuned"] = f"{gap.mean():+.1f} ± {stats.t.ppf(0.975, seeds - 1) * gap.sem():.1f}"
        rows.append(row | {"total": runs.loc[name, "total"].mean()})
    return rows


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--seeds", type=int, default=30)
    arguments.add_argument("--seconds", type=float, default=0.5, help="of sampling in each run")
    options = arguments.parse_args()
    for family in ("crossing", "sparse"):
        show(f"{family}: paired differences with 95% intervals", compare(family, options.seeds, options.seconds))


if __name__ == "__main__":
    main()
