"""A sweep's outcomes as tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from jtpmbm._metrics.score import PARTS
from jtpmbm._study.experiment import Run

_FIGURES = ("total", *PARTS, "detections", "tracks", "log_weight", "chains_agree", "sampling_seconds", "seconds")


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
    """

    runs: pd.DataFrame
    table: pd.DataFrame
    per_scan: pd.DataFrame
    missing: int

    def __repr__(self) -> str:
        labels = list(self.table.columns[: self.table.columns.get_loc("runs") + 1])
        lines = [[*labels, "total", *PARTS, "difference", "seconds"]]
        lines.append(["---"] * len(lines[0]))
        for row in self.table.to_dict("records"):
            cells = [str(row[name]) for name in labels] + [_with_interval(row["total"], row["total_ci"])]
            cells += [_with_interval(row[name], np.nan) for name in PARTS]
            lines.append(
                [*cells, _with_interval(row["difference"], row["difference_ci"], "+"), f"{row['seconds']:.2f}"]
            )
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def _summary(runs: pd.DataFrame, labels: list[str]) -> pd.DataFrame:
    rows = []
    for case, of_case in runs.groupby(labels, sort=False):
        first = None
        for name, own in of_case.groupby("name", sort=False):
            total = own.set_index("seed")["total"]
            difference, first = (total * np.nan, total) if first is None else (total - first, first)
            row = dict(zip(labels, case, strict=True)) | {"name": name, "runs": total.count()}
            row |= {"total": total.mean(), "total_ci": half_interval(total), **own[list(PARTS)].mean()}
            row |= {"difference": difference.mean(), "difference_ci": half_interval(difference)}
            rows.append(row | {"failed": total.isna().sum(), **own[["sampling_seconds", "seconds"]].mean()})
    return pd.DataFrame(rows, columns=None if rows else [*labels, "name", "runs"])


def tabulate(runs: Sequence[Run], outcomes: Mapping[str, Mapping[str, Any]]) -> SweepResult:
    labels, lines, scans = list(runs[0].case.labels), [], []
    options = list(dict.fromkeys(name for run in runs for name in run.options))
    for run in (run for run in runs if run.key in outcomes):
        outcome, about = outcomes[run.key], run.case.labels | {"name": run.name}
        lines.append(about | {name: str(value) for name, value in run.options.items()} | {"seed": run.seed, **outcome})
        if "per_scan" in outcome:
            scans.append(pd.DataFrame(outcome["per_scan"]).assign(**about))
    columns = [*labels, "name", *options, "seed", *_FIGURES, "error"]
    table = pd.DataFrame(lines, columns=columns).astype({"total": float, "detections": "Int64", "tracks": "Int64"})
    summary, keys = _summary(table, labels), [*labels, "name"]
    per_scan = pd.DataFrame(columns=[*keys, "scan", *PARTS])
    if scans:
        # A scan without any track adds nothing to a run's score, so it counts as zero.
        per_scan = pd.concat(scans).groupby([*keys, "scan"], sort=False).sum().reset_index()
        per_scan[list(PARTS)] /= per_scan[keys].merge(summary, how="left")[["runs"]].to_numpy()
    return SweepResult(table, summary, per_scan, len(runs) - len(table))
