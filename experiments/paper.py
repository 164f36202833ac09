"""The paper's tables and result figures. Runs are kept in the output folder, and are not done twice."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from measure import HERE, parser, show

import jtpmbm
from jtpmbm import kernels

PARTS = ["localisation", "missed", "false", "switches"]
MH = "B-TPMBM-MH move_probabilities="
# The published total and seconds.
TABLE_1 = {f"{MH}high": (454.1, 769), f"{MH}medium": (455.0, 991), f"{MH}low": (460.3, 1201)}
TABLE_2 = {
    "TPMBM-M": (477.7, 613),
    "TPMBM-DD": (483.5, 190),
    "B-TPMBM-G": (469.7, 1241),
    f"{MH}high": (454.1, 769),
    "TMBM01-M": (597.0, 410),
    "B-TMBM01-G": (541.5, 1354),
} | dict.fromkeys(["B-TPMBM-MH, corrected", "mh", "sweep, best", "sweep"], (np.nan, np.nan))


def study(name: str, options: Namespace) -> jtpmbm.SweepResult:
    return jtpmbm.sweep(HERE / f"{name}.toml", options.output / name)


def table(published: dict[str, tuple[float, float]], options: Namespace) -> None:
    ours = study("table2", options).table.set_index("name").loc[list(published)]
    ours[["published", "published seconds"]] = list(published.values())
    columns = ["runs", "total", "total_ci", "published", *PARTS, "difference", "difference_ci", "seconds"]
    show("Mean trajectory GOSPA; differences are from sweep", ours[[*columns, "published seconds"]].reset_index())


def truth(_: Namespace) -> Figure:
    figure = Figure(figsize=(5, 5), layout="constrained")
    axes = figure.subplots()
    for _, path in jtpmbm.simulate("crossing").truth.groupby("track_id"):
        (line,) = axes.plot(path["x"], path["y"])
        for at, marker in ((0, "^"), (-1, "s")):
            axes.plot(path["x"].iloc[at], path["y"].iloc[at], marker, color=line.get_color())
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal", title="The truth: triangles start, squares end")
    return figure


def iterations(options: Namespace) -> Figure:
    runs, figure = study("iterations", options).runs.astype({"iterations": int}), Figure((12, 3), layout="constrained")
    methods = runs.groupby("method", sort=False)
    for axes, (method, method_runs) in zip(figure.subplots(1, methods.ngroups, sharey=True), methods, strict=True):
        totals = method_runs.groupby("iterations")["total"]
        axes.errorbar(totals.mean().index, totals.mean(), totals.sem(), marker="o")
        axes.set(title=method, xlabel="iterations", xscale="log")
        axes.minorticks_off()
    figure.axes[0].set(ylabel="TGOSPA ± standard error", ylim=(380, 900))
    return figure


@partial(jax.jit, static_argnums=0)
def correct_links(kernel: Callable[..., Any], scene: kernels.Scene, start: Any, true: jax.Array, keys: Any) -> Any:
    def step(now: kernels.Association, key: jax.Array) -> tuple[kernels.Association, jax.Array]:
        now = kernel(key, scene, now)[0]
        return now, ((now.next == true) & (true >= 0)).sum()

    return jax.lax.scan(step, start, keys)[1]


def traces(options: Namespace) -> Figure:
    """A detection of an object counts as correctly associated if it is followed by the object's next detection."""
    drawn, figure = jtpmbm.simulate("crossing"), Figure((12, 3), layout="constrained")
    scene = kernels.make_scene(drawn.detections, drawn.model, pruning="paper")
    true_tracks = [track["row"].tolist() for _, track in drawn.truth.dropna().groupby("track_id")]
    true = kernels.from_tracks(scene, true_tracks).next
    start = kernels.from_tracks(scene, jtpmbm.track(drawn.detections, drawn.model, method="tpmbm-murty").best)
    # The kernel, its iterations in a call, and the calls.
    samplers = {
        "gibbs": (kernels.gibbs, 1, options.gibbs_iterations),
        "mh-paper": (partial(kernels.mh, iterations=200, printed=True), 200, 10_000),
        "mh": (partial(kernels.mh, iterations=200), 200, 10_000),
        "sweep": (kernels.sweep, 1, 10_000),
    }
    for axes, (name, (kernel, stride, calls)) in zip(figure.subplots(1, 4, sharey=True), samplers.items(), strict=True):
        with jax.enable_x64(True):
            counts = np.asarray(correct_links(kernel, scene, start, true, jax.random.split(jax.random.key(0), calls)))
        thinned = slice(None, None, max(calls // 10_000, 1))
        axes.plot(stride * np.arange(calls)[thinned], counts[thinned], linewidth=0.3)
        axes.set(title=name, xlabel="iterations")
        axes.ticklabel_format(axis="x", scilimits=(0, 3))
    figure.axes[0].set(ylabel=f"correct associations, of {(true >= 0).sum()}")
    return figure


def over_time(options: Namespace) -> Figure:
    scans: pd.DataFrame = study("table2", options).per_scan
    scans, figure = scans.assign(total=scans[PARTS].sum(axis=1)), Figure((12, 6), layout="constrained")
    *panels, spare = figure.subplots(2, 3).ravel()
    for axes, part in zip(panels, ["total", *PARTS], strict=True):
        for name in TABLE_2:
            axes.plot("scan", part, data=scans[scans["name"] == name].sort_values("scan"), label=name, linewidth=1)
        axes.set(title=part, xlabel="scan")
    spare.legend(*panels[0].get_legend_handles_labels(), loc="center")
    spare.set_axis_off()
    return figure


ITEMS: dict[str, Callable[[Namespace], Figure | None]] = {
    "table1": partial(table, TABLE_1),
    "table2": partial(table, TABLE_2),
    "truth": truth,
    "iterations": iterations,
    "traces": traces,
    "time": over_time,
}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("item", choices=ITEMS)
    arguments.add_argument("--gibbs-iterations", type=int, default=200_000, help="of the trace")
    options = arguments.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    if figure := ITEMS[options.item](options):
        figure.savefig(options.output / f"{options.item}.png", dpi=80)
        print(f"wrote {options.output / options.item}.png")


if __name__ == "__main__":
    main()
