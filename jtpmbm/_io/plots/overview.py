"""One picture of the tracks over the detections."""

import io
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jtpmbm._io.plots.tree import tree_layout
from jtpmbm._model.detections import Detections

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LABELS = 30
_MOST_DOTS = 200_000


def _draw_tree(axes: "Axes", tree: pd.DataFrame, time: np.ndarray, colours: np.ndarray) -> None:
    from matplotlib.collections import LineCollection

    daughters = tree[tree["mother"] > 0]
    width = float(np.clip(120 / len(tree), 0.4, 1.8))
    mothers = tree.loc[daughters["mother"]]
    for (start, end), colour in (((tree, tree), colours[tree.index - 1]), ((mothers, daughters), "0.3")):
        begin, stop = ("first", "last") if start is end else ("last", "first")
        lines = np.c_[time[start[begin]], start["place"], time[end[stop]], end["place"]].reshape(-1, 2, 2)
        axes.add_collection(LineCollection(list(lines), colors=colour, linewidths=width))
    axes.autoscale()
    axes.set(xlabel="time since the first scan", yticks=[])
    axes.yaxis.set_inverted(True)
    axes.set_title(f"the lineages, with {daughters['mother'].nunique():,} divisions", fontsize=10)


def _counted_through(tracks: pd.DataFrame, numbers: np.ndarray) -> pd.DataFrame:
    """Return the tracks with the numbers 1, 2, 3 and so on. Those of a corrected result may have gaps."""
    place = pd.Series(np.arange(len(numbers)) + 1, numbers)
    columns = tracks.columns.intersection(["track_id", "parent_id"])
    return tracks.assign(**{name: tracks[name].map(place) for name in columns})


def overview(
    detections: Detections, tracks: pd.DataFrame, scan: np.ndarray, far: np.ndarray, truth: pd.DataFrame | None
) -> "Figure":
    """y against x, or x against time where there is no y. `scan` has an entry for each line of `tracks`.

    The `far` detections are only counted. If any track divides, a second panel has the tree.
    """
    from matplotlib import colormaps
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure

    flat = detections.position.shape[1] > 1
    dots = detections.position[:, :2] if flat else np.c_[detections.time[detections.scan], detections.position]
    points = tracks[["x", "y"]].to_numpy() if flat else np.c_[detections.time[scan], tracks["x"]]
    first = np.flatnonzero(np.diff(tracks["track_id"], prepend=0))
    numbers = tracks["track_id"].to_numpy()[first]
    tracks = _counted_through(tracks, numbers)
    colours = colormaps["tab10"](np.array([0, 1, 2, 3, 4, 5, 6, 8, 9])[np.arange(len(first)) % 9])
    tree = tree_layout(tracks, scan) if "parent_id" in tracks else pd.DataFrame()
    figure = Figure(figsize=(13 if len(tree) else 7, 6), dpi=120, layout="constrained")
    axes = figure.add_subplot(1, 2 if len(tree) else 1, 1)
    thin = 1.0 if len(first) <= _MOST_LABELS else 0.5
    if len(tree):
        _draw_tree(figure.add_subplot(1, 2, 2), tree, detections.time, colours)
        daughter = tree[tree["mother"] > 0]
        forks = np.stack(
            [points[np.r_[first, len(points)][daughter["mother"]] - 1], points[first[daughter.index - 1]]], 1
        )
        axes.add_collection(LineCollection(list(forks), colors="black", linewidths=1.8 * thin, zorder=3))
    axes.plot(
        *dots[~far][:: len(dots) // _MOST_DOTS + 1].T,
        ".",
        color="0.72",
        markersize=3 * thin,
        markeredgewidth=0,
        zorder=0,
    )
    if truth is not None and flat:
        paths = [path[["x", "y"]].to_numpy() for _, path in truth.groupby("track_id")]
        axes.add_collection(LineCollection(paths, colors="black", linewidths=0.7, linestyles="dashed", zorder=3))
    if len(first):
        axes.add_collection(LineCollection(np.split(points, first[1:]), colors=colours, linewidths=1.8 * thin))
        axes.scatter(points[first, 0], points[first, 1], s=22 * thin**2, c=colours, zorder=2)
    for number, start, colour in zip(numbers, points[first], colours, strict=True) if thin == 1 else ():
        axes.annotate(str(number), start, xytext=(4, 4), textcoords="offset points", color=colour, fontsize=8)
    axes.set(xlabel="x" if flat else "time since the first scan", ylabel="y" if flat else "x")
    dashed = "; dashed: the truth" if truth is not None and flat else ""
    dashed += "; black: divisions" * bool(len(tree))
    dashed += f"; {far.sum():,} far out of view" * bool(far.any())
    axes.set_title(f"{len(first):,} tracks in {len(dots):,} detections (a dot marks each start{dashed})", fontsize=10)
    if flat:
        axes.set_aspect("equal", "datalim")
    return figure


def png_bytes(figure: "Figure") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()
