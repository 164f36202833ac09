"""An objective over the simplex of move probabilities."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CORNERS = np.array([[0.5, 3**0.5 / 2], [0.0, 0.0], [1.0, 0.0]])
_COLUMNS = 5
_STEPS, _NEIGHBOURS = 40, 0.04  # along a side; the share of the trials that make up a smoothed value


def _triangle(axes: Any, sides: dict[str, list[str]], trials: pd.DataFrame, history: pd.DataFrame) -> None:
    """Draw the trials in a triangle, each of whose corners stands for the sum of some moves."""
    tried, path = (
        np.stack([mixtures[moves].sum(axis=1) for moves in sides.values()], 1) @ _CORNERS
        for mixtures in (trials, history)
    )
    steps = np.array([(i, j, _STEPS - i - j) for i in range(_STEPS + 1) for j in range(_STEPS + 1 - i)])
    grid = steps / _STEPS @ _CORNERS
    distance = np.linalg.norm(grid[:, None] - tried, axis=-1)
    weight = np.exp(-((distance / np.maximum(np.quantile(distance, _NEIGHBOURS, axis=1), 0.06)[:, None]) ** 2))
    filled = axes.tricontourf(*grid.T, weight @ trials["objective"] / weight.sum(1), 12, cmap="viridis")
    axes.figure.colorbar(filled, ax=axes, shrink=0.6)
    axes.plot(*tried.T, ".", color="black", alpha=0.3, markersize=2)
    axes.plot(*path.T, color="white", linewidth=1)
    axes.plot(*path[-1], "*", color="red", markersize=12)
    for name, corner, height in zip(sides, _CORNERS, (6, -14, -14), strict=True):
        axes.annotate(name, corner, xytext=(0, height), textcoords="offset points", ha="center")
    axes.set_aspect("equal")
    axes.set_axis_off()


def simplex(names: list[str], trials: pd.DataFrame, history: pd.DataFrame) -> "Figure":
    """Two views of the paper's four moves, and one more for each further move."""
    from matplotlib.figure import Figure

    update, merge, split, switch, *users = names

    def against_the_rest(one: str, other: str) -> dict[str, list[str]]:
        return {one: [one], other: [other], "the rest": [name for name in names if name not in (one, other)]}

    views = [against_the_rest(update, switch), against_the_rest(merge, split)]
    views += [against_the_rest(name, update) for name in users]
    figure = Figure(figsize=(5 * len(views), 4.2), dpi=110, layout="constrained")
    for axes, sides in zip(figure.subplots(1, len(views)), views, strict=True):
        _triangle(axes, sides, trials, history)
    figure.suptitle("The objective, averaged over nearby trials (dots). The star is the tuned p(c).", fontsize=10)
    return figure


def by_share(names: list[str], trials: pd.DataFrame, history: pd.DataFrame) -> "Figure":
    """Draw the trials against each move's share, where the moves are too few or too many for triangles."""
    from matplotlib.figure import Figure

    columns = min(len(names) - 1, _COLUMNS)
    rows = -(-(len(names) - 1) // columns)
    figure = Figure(figsize=(max(3 * columns, 5), 3 * rows), dpi=110, layout="constrained")
    for place, name in enumerate(names[1:], 1):
        axes = figure.add_subplot(rows, columns, place)
        axes.plot(trials[name], trials["objective"], ".", color="black", alpha=0.4)
        axes.axvline(history[name].iloc[-1], color="red")
        axes.set(xlabel=f"share of {name}", ylabel="objective", xscale="log")
    figure.suptitle("The objective of each trial. The line is the tuned share.", fontsize=10)
    return figure
