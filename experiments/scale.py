"""Time, memory and accuracy of the whole command as recordings grow longer and more crowded."""

import filecmp
import json
import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measure import command, link_f1, parser, show

import jtpmbm

# Scans, how many times the crowd's 60 objects at equal density, and how many times their mean life of 50 scans.
SIZES = {
    "small": (100, 1, 1),
    "crowd": (1000, 1, 1),
    "wide": (100, 10, 1),
    "full scan": (1000, 1, 1),
    "long-lived": (1000, 1, 20),
    "million": (10_000, 1, 1),
    "wide million": (1000, 10, 1),
}
QUICK = [name for name in SIZES if "million" not in name]
TURNS, SWEEPS_A_TURN = 5, 30


def scene(scans: int, times: float, life: float) -> jtpmbm.Simulation:
    model, stretch = jtpmbm.simulate("crowd").model, times**0.5
    birth, initial = (
        replace(birth, weight=birth.weight * times, position_std=birth.position_std * stretch)
        for birth in model.components
    )
    clutter = jtpmbm.Clutter(model.clutter.rate * times, model.clutter.region * stretch)
    motion = replace(model.motion, survival_probability=1 - (1 - model.motion.survival_probability) / life)
    births = {"birth": (replace(birth, weight=birth.weight / life),), "initial": (initial,)}
    return jtpmbm.simulate(replace(model, motion=motion, clutter=clutter, scans=jtpmbm.Scans(1, scans), **births))


def with_full_scan(drawn: jtpmbm.Simulation) -> jtpmbm.Simulation:
    """10,000 more false detections in the middle scan."""
    region, table = drawn.model.clutter.region, drawn.detections
    added = pd.DataFrame(np.random.default_rng(0).uniform(*region.T, (10_000, 2)), columns=["x", "y"])
    return replace(
        drawn, detections=pd.concat([table, added.assign(frame=table["frame"].max() // 2)], ignore_index=True)
    )


def measure(name: str, folder: Path, chains: int) -> dict[str, Any]:
    drawn, files = scene(*SIZES[name]), (folder / "detections.csv", "--model", folder / "model.toml")
    if name == "full scan":
        drawn = with_full_scan(drawn)
    shutil.rmtree(folder, ignore_errors=True)
    drawn.save(folder)
    cost, count = command("track", *files, "--chains", chains, "-o", folder / "tracks"), len(drawn.detections)
    believed = command("track", *files, "--method", "beliefs", "-o", folder / "beliefs")
    return {
        "scene": name,
        "detections": count,
        **cost._asdict(),
        "ms a detection": 1e3 * cost.seconds / count,
        "kB a detection": 1e6 * cost.gigabytes / count,
        "link F1": link_f1(drawn.truth, pd.read_csv(folder / "tracks" / "tracks.csv")),
        "CPU seconds of the beliefs": believed.cpu_seconds,
        "their GB": believed.gigabytes,
        "their link F1": link_f1(drawn.truth, pd.read_csv(folder / "beliefs" / "tracks.csv")),
        "score seconds": command("score", folder / "truth.csv", folder / "tracks" / "tracks.csv").seconds,
    }


def sampling_alone(folders: list[Path]) -> None:
    """The scenes take turns, so that a machine whose speed drifts slows them alike."""

    def cost(folder: Path) -> float:
        files = folder / "detections.csv", folder / "model.toml"
        summary = jtpmbm.track(*files, iterations=SWEEPS_A_TURN, estimator="best").summary
        return 1e6 * summary["sampling_seconds"] / summary["detections"] / SWEEPS_A_TURN

    costs = pd.DataFrame([{folder.name: cost(folder) for folder in folders} for _ in range(TURNS)])
    ratios = costs.div(costs.iloc[:, 0], axis=0)
    columns = {"us a detection and sweep": costs.median(), "over the first scene": ratios.median()}
    table = pd.DataFrame(columns | {"least": ratios.min(), "most": ratios.max()})
    show(f"Sampling alone, medians of {TURNS} turns", table.reset_index(names="scene"))


def stop_and_resume(folder: Path, whole: dict[str, Any], chains: int) -> None:
    """One run is stopped by the time limit, resumed, stopped by Ctrl-C, and resumed to its end."""
    output, rows, after = folder / "stopped", [], round(0.25 * whole["seconds"])
    line = "track", folder / "detections.csv", "--model", folder / "model.toml", "--chains", chains, "-o", output
    for stop, flags, interrupt in (("--time-limit", ("--time-limit", after), None), ("Ctrl-C", (), after)):
        delay = command(*line, *flags, interrupt=interrupt).seconds - after
        summary = json.loads((output / "summary.json").read_text())
        rows.append(
            {"stop": stop, "after": after, "seconds until exit": delay}
            | {name: summary[name] for name in ("cut_short", "iterations", "estimator")}
            | {"link F1": link_f1(pd.read_csv(folder / "truth.csv"), pd.read_csv(output / "tracks.csv"))}
        )
    show(f"Stopping the scene {whole['scene']}", rows)
    command(*line)
    same = all(filecmp.cmp(output / name, folder / "tracks" / name, False) for name in ("tracks.csv", "links.csv"))
    print(f"resumed to its end, the tracks and links are {'those' if same else 'NOT those'} of the unbroken run")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("scenes", nargs="*", default=QUICK, help=", ".join(SIZES))
    arguments.add_argument("--chains", type=int, default=4)
    arguments.add_argument("--stop", nargs="*", default=["crowd"], help="the scenes to stop and resume as well")
    options = arguments.parse_args()
    rows = [measure(name, options.output / name, options.chains) for name in options.scenes]
    show("jtpmbm track", rows)
    if quick := [options.output / name for name in options.scenes if name in QUICK]:
        sampling_alone(quick)
    for row in rows:
        if row["scene"] in options.stop:
            stop_and_resume(options.output / row["scene"], row, options.chains)


if __name__ == "__main__":
    main()
