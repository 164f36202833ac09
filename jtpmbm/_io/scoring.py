"""Scoring tracks against a truth."""

from dataclasses import dataclass, field

import pandas as pd

from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.checks.options import number
from jtpmbm._io.comparison import read_comparison
from jtpmbm._io.reading.columns import Columns
from jtpmbm._io.reading.sources import TableLike
from jtpmbm._scenes.scores.lineages import compare_divisions
from jtpmbm._scenes.scores.tgospa import tgospa_parts

PARTS = ("localisation", "missed", "false", "switches")


@dataclass(frozen=True)
class Score:
    """Trajectory GOSPA. The four parts are in the power `order`, and sum to `total` in that power.

    Attributes:
        per_scan: the frame or time, the four parts and their sum `total`, for each scan where there is any track.
        divisions: if both tables have `parent_id`: `divisions_found`, `divisions_true`, `divisions_right` and
            `division_f1`. One is right if its mother ends on the true mother, and its daughters begin on hers.
    """

    total: float
    localisation: float
    missed: float
    false: float
    switches: float
    per_scan: pd.DataFrame = field(repr=False, compare=False)
    divisions: dict[str, float] = field(default_factory=dict, repr=False, hash=False)

    def to_dict(self) -> dict[str, float]:
        """The total and its four parts, and any figures of the divisions."""
        return {name: getattr(self, name) for name in ("total", *PARTS)} | self.divisions


def checked_metric(cutoff: float, order: float, switch: float, norm: float | None) -> tuple[float, ...]:
    cutoff = number("cutoff", cutoff, 1e-12, 1e12)
    switch = number("switch", switch, 0, 1e12)
    order = number("order", order, 1, 20)
    norm = order if norm is None else number("norm", norm, 1, float("inf"))
    if switch > 1e6 ** (1 / order) * cutoff:
        raise InputError(f"switch = {switch:g} is too large beside cutoff = {cutoff:g} to be solved accurately")
    return cutoff, order, switch, norm


def score(
    truth: TableLike,
    tracks: TableLike,
    *,
    cutoff: float = 10.0,
    order: float = 1.0,
    switch: float = 2.0,
    norm: float | None = None,
    columns: Columns = None,
) -> Score:
    """The LP trajectory GOSPA between two tables with `track_id`, `frame` or `time`, and coordinates.

    Args:
        cutoff: the distance beyond which a point counts as missed and its partner as false.
        order: the power in which errors are summed.
        switch: the cost of a change of identity, as a distance.
        norm: the p-norm of distances; by default the order.
        columns: the truth's columns, where they cannot be detected.
    """
    cutoff, order, switch, norm = checked_metric(cutoff, order, switch, norm)
    both = read_comparison(truth, tracks, columns)
    parts = tgospa_parts(both.truth, both.estimate, len(both.label), cutoff, order, switch, norm)
    per_scan = pd.DataFrame({both.clock: both.label, **dict(zip(PARTS, parts.T, strict=True)), "total": parts.sum(1)})
    divisions: dict[str, float] = {}
    if both.mothers is not None:
        counts = compare_divisions(both.truth, both.estimate, both.mothers, cutoff, norm)
        divisions = {f"divisions_{name}": count for name, count in counts._asdict().items()} | {
            "division_f1": counts.f1
        }
    return Score(
        float(parts.sum() ** (1 / order)),
        per_scan=per_scan,
        divisions=divisions,
        **dict(zip(PARTS, parts.sum(0).tolist(), strict=True)),
    )
