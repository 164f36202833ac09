"""A sweep's outcomes as tables."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.checks.options import one_of
from jtpmbm._io.plots.curves import against_axes
from jtpmbm._io.scoring import PARTS
from jtpmbm._studies.sweeps.experiment import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIGURES = ("total", *PARTS, "detections", "tracks", "log_weight", "chains_agree", "sampling_seconds", "seconds")
_MEANS = ("total", *PARTS, "log_weight", "sampling_seconds", "seconds")
_COUNTS = {"detections": "Int64", "tracks": "Int64", "chains_agree": "boolean"}
_TYPES = {
    frozenset([bool]): "boolean",
    frozenset([int]): "Int64",
    frozenset([float]): float,
    frozenset([int, float]): float,
}
_VERSIONS = ("jtpmbm", "source", "jax")


def half_interval(values: pd.Series) -> float:
    """Half the width of the 95% Student interval of the mean; NaN for fewer than two values."""
    return float(stdtrit(values.count() - 1, 0.975) * values.sem()) if values.count() > 1 else np.nan


def _with_interval(mean: float, half: float, sign: str = "") -> str:
    return "" if np.isnan(mean) else f"{mean:{sign}.1f}" + ("" if np.isnan(half) else f" ± {half:.1f}")


@dataclass(frozen=True, eq=False, repr=False)
class SweepResult:
    """What a sweep found. Printing it gives a Markdown table.

    Attributes:
        runs: a line for each finished run, as in results.csv. One that failed has only an `error`.
        table: means for each scenario, model and method. `difference` is that of `total` from the first method's on
            the same scenes. Columns that end in `_ci` are half the width of a 95% interval.
        per_scan: the means of the parts of the score at each scan.
        missing: how many runs are not done yet.
        axes: the columns that the experiment varies, and last `name`.
    """

    runs: pd.DataFrame
    table: pd.DataFrame
    per_scan: pd.DataFrame
    missing: int
    axes: tuple[str, ...] = ("name",)

    def plot(self, metric: str | None = None, axis: str | None = None) -> "Figure":
        """Means with 95% intervals, a line for each method: of every metric or one, against every axis or one."""
        metrics = (
            [name for name in _MEANS if self.runs[name].notna().any()]
            if metric is None
            else [one_of("metric", metric, _MEANS)]
        )
        axes = self.axes[:-1] or self.axes if axis is None else [one_of("axis", axis, self.axes)]
        if not (len(done := self.runs[self.runs["total"].notna()]) and metrics):
            raise InputError("no run has finished, so there is nothing to plot")
        return against_axes({swept: self._curves(done, swept) for swept in axes}, metrics)

    def _curves(self, done: pd.DataFrame, axis: str) -> dict[str, pd.DataFrame]:
        """Return each metric and its `_ci`, for each line of a plot and each value of its axis."""
        cases = [name for name in self.axes[:-1] if done.columns.get_loc(name) < done.columns.get_loc("name")]
        on_axis = ".+" if axis == "name" else rf" {re.escape(axis.removeprefix('option_'))}=.*?(?= \w+=|$)"
        line = done["name"].str.replace(on_axis, "", regex=True)
        for name in (name for name in cases if name != axis):
            line = (line + f" {name}=" + done[name].astype(str)).str.strip()
        points: dict[str, dict[Any, Any]] = {}
        for (label, value), runs in done.groupby([line, done[axis]], sort=False, dropna=False):
            scenes = _by_scene(runs)
            points.setdefault(label, {})[value] = {**scenes.mean(), **scenes.apply(half_interval).add_suffix("_ci")}
        return {label: pd.DataFrame.from_dict(line_points, orient="index") for label, line_points in points.items()}

    def __repr__(self) -> str:
        labels = list(self.table.columns[: self.table.columns.get_loc("runs") + 1])
        lines = [[*map(_markdown, labels), "total", *PARTS, "difference", "seconds"]]
        lines.append(["---"] * len(lines[0]))
        for row in self.table.to_dict("records"):
            cells = [_markdown(row[name]) for name in labels] + [_with_interval(row["total"], row["total_ci"])]
            cells += [_with_interval(row[name], np.nan) for name in PARTS]
            lines.append(
                [*cells, _with_interval(row["difference"], row["difference_ci"], "+"), f"{row['seconds']:.2f}"]
            )
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def _markdown(value: object) -> str:
    """A cell that shows the value as it is written. An underscore inside a word has no meaning there."""
    return re.sub(r"[\\|<>&*`~$\[\]]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(str(value).splitlines()))


def _by_scene(runs: pd.DataFrame) -> pd.DataFrame:
    """A family's scenes are its folders, and their seeds mere repeats."""
    scene = runs["member"] if "member" in runs and runs["member"].notna().any() else runs["seed"]
    return runs[list(_MEANS)].groupby(scene).mean()


def _summary(runs: pd.DataFrame, labels: list[str], options: list[str]) -> pd.DataFrame:
    rows = []
    for case, of_case in runs.groupby(labels, sort=False):
        first = None
        for name, of_tracker in of_case.groupby("name", sort=False):
            total = (scenes := _by_scene(of_tracker))["total"]
            difference, first = (total * np.nan, total) if first is None else (total - first, first)
            row = dict(zip(labels, case, strict=True)) | {"name": name, "runs": of_tracker["total"].count()}
            row |= {"total": total.mean(), "total_ci": half_interval(total), **scenes[list(PARTS)].mean()}
            row |= {"difference": difference.mean(), "difference_ci": half_interval(difference)}
            row |= {
                "failed": of_tracker["total"].isna().sum(),
                **scenes[["sampling_seconds", "seconds", "log_weight"]].mean(),
            }
            rows.append(row | of_tracker[options].iloc[0].to_dict())
    table = pd.DataFrame(rows, columns=None if rows else [*labels, "name", "runs", *options])
    return table.astype(runs[options].dtypes)


def _cell(value: Any) -> Any:
    return value if isinstance(value, int | float) else str(value)


def _typed(values: pd.Series) -> pd.Series:
    """Whole numbers and flags stay so where some runs have none."""
    kinds = frozenset(map(type, values.dropna()))
    return values.astype(_TYPES.get(kinds, object))


def _axes(runs: Sequence[Run]) -> tuple[str, ...]:
    cases = [case.labels for case in {id(run.case): run.case for run in runs}.values()]
    varied = [name for name in cases[0] if any(case[name] != cases[0][name] for case in cases)]
    return tuple(dict.fromkeys([*varied, *(name for run in runs for name in run.variant.varied), "name"]))


def tabulate(runs: Sequence[Run], outcomes: Mapping[str, Mapping[str, Any]]) -> SweepResult:
    labels = list(runs[0].case.labels)
    lines = []
    scans = []
    fixed = [*labels, "name", "seed", *_FIGURES, "error", "member", *_VERSIONS, "runs", "failed", "difference"]
    renamed = {name: f"option_{name}" if name in fixed else name for run in runs for name in run.variant.options}
    for run in (run for run in runs if run.key in outcomes):
        outcome = outcomes[run.key]
        about = run.case.labels | {"name": run.variant.name}
        line = about | {renamed[name]: _cell(value) for name, value in run.variant.plain.items()}
        lines.append(
            line | {"seed": run.seed, "member": run.case.scenario.member, **outcome, **outcome.get("versions", {})}
        )
        if "per_scan" in outcome:
            scans.append(pd.DataFrame(outcome["per_scan"]).assign(**about))
    options = list(renamed.values())
    member = ["member"] * any(run.case.scenario.member for run in runs)
    columns = [*labels, *member, "name", *options, "seed", *_FIGURES, "error", *_VERSIONS]
    table = pd.DataFrame(lines, columns=columns).astype(dict.fromkeys(_MEANS, float) | _COUNTS)
    for name in options:
        table[name] = _typed(pd.Series([line.get(name) for line in lines], dtype=object))
    summary = _summary(table, labels, options)
    keys = [*labels, "name"]
    per_scan = pd.DataFrame(columns=[*keys, "scan", *PARTS])
    if scans:
        # A scan without any track adds nothing to a run's score, so it counts as zero.
        per_scan = pd.concat(scans).groupby([*keys, "scan"], sort=False).sum().reset_index()
        per_scan[list(PARTS)] /= per_scan[keys].merge(summary[[*keys, "runs"]], how="left")[["runs"]].to_numpy()
    axes = tuple(name if name in (*labels, "name") else renamed[name] for name in _axes(runs))
    return SweepResult(table, summary, per_scan, len(runs) - len(table), axes)
