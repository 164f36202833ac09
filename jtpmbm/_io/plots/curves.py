"""A study's metrics against its axes."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = 4
_MOST_TICKS = 5
_LOGARITHMIC = 10  # the ratio of an axis's ends from which it is


def _panel(panel: Any, axis: str, metric: str, curves: Mapping[str, pd.DataFrame]) -> None:
    """A line without a value on the axis is drawn level."""
    values = list(dict.fromkeys(value for curve in curves.values() for value in curve.index.dropna()))
    numeric = all(isinstance(value, Real) and not isinstance(value, bool) for value in values)
    for i, (label, curve) in enumerate(curves.items()):
        style = {"label": label, "color": f"C{i}"}
        points = curve[curve.index.notna()]
        if points.empty:
            panel.axhline(curve[metric].iloc[0], linestyle="--", **style)
            continue
        points = points.sort_index() if numeric else points
        at = (
            points.index.to_numpy(float)
            if numeric
            else np.array([values.index(value) for value in points.index]) + 0.4 * ((i + 0.5) / len(curves) - 0.5)
        )
        panel.errorbar(
            at, points[metric], points[f"{metric}_ci"].fillna(0), fmt="o-" if numeric else "o", capsize=3, **style
        )
    if not numeric:
        panel.set_xticks(range(len(values)), map(str, values), rotation=30, ha="right")
    elif values:
        panel.set_xscale("log" if 0 < _LOGARITHMIC * min(values) <= max(values) else "linear")
        ticks = sorted(values)[:: -(-len(values) // _MOST_TICKS)]
        panel.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        panel.set_xticks([], minor=True)
    panel.set(xlabel=axis, ylabel=metric)


def against_axes(curves: Mapping[str, Mapping[str, pd.DataFrame]], metrics: Sequence[str]) -> "Figure":
    """`curves` are by axis and label. Each has the metrics, and with `_ci` their intervals, by the axis's values."""
    from matplotlib.figure import Figure

    columns = min(len(metrics), _COLUMNS)
    rows = -(-len(metrics) // columns)
    figure = Figure(figsize=(max(3.4 * columns, 6), 3.2 * rows * len(curves)), layout="constrained")
    grid = figure.subplots(rows * len(curves), columns, squeeze=False).reshape(len(curves), -1)
    for panels, (axis, lines) in zip(grid, curves.items(), strict=True):
        for panel, metric in zip(panels, metrics, strict=False):
            _panel(panel, axis, metric, lines)
        for panel in panels[len(metrics) :]:
            panel.remove()
        if any(lines):
            panels[0].legend(fontsize=7)
    return figure
