"""The evidence against exact answers, and how often it prefers the true one of two motions."""

import json
import time
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from measure import HERE, parser, run_parts, show

import jtpmbm


def exact(options: Any) -> None:
    rows = []
    for folder in sorted((options.data / "exact").iterdir()):
        table, known = pd.read_csv(folder / "detections.csv"), json.loads((folder / "expected.json").read_text())
        for copies, seed in ((copies, seed) for copies in (1, 100) for seed in range(options.seeds)):
            many, began = pd.concat(table.assign(copy=i) for i in range(copies)), time.process_time()
            found = jtpmbm.log_evidence(many, folder / "model.toml", group="copy" if copies > 1 else None, seed=seed)
            off, seconds = found.log_normaliser - copies * known["log_normaliser"], time.process_time() - began
            rows.append({"scene": folder.name, "copies": copies, "off by": off, "error": found.error, "s": seconds})
    show("The log normaliser", rows)


def choice(options: Any) -> None:
    """Each motion is the true one in half of the draws."""
    steady = jtpmbm.read_model(HERE / "models" / "small.toml")
    models, rows = [steady, replace(steady, motion=replace(steady.motion, noise_std=0.45))], []
    for seed in range(20):
        table = jtpmbm.simulate(models[seed % 2], seed=seed).detections
        true, other = (jtpmbm.log_evidence(table, models[(seed + i) % 2], iterations=400) for i in (0, 1))
        rows.append({"draw": seed, "lead": true.value - other.value, "error": np.hypot(true.error, other.error)})
    show(f"The true motion leads in {sum(row['lead'] > 0 for row in rows)} of {len(rows)} draws", rows)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--seeds", type=int, default=3)
    run_parts(arguments, exact, choice)


if __name__ == "__main__":
    main()
