"""Filters that keep the best global hypotheses by Murty's algorithm."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jtpmbm._base.arrays.numerics import segment_logsumexp
from jtpmbm._base.arrays.types import (
    Array,
)
from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.checks.options import number, whole
from jtpmbm._inference.filters.density import Density
from jtpmbm._inference.filters.murty import ranked_assignments
from jtpmbm._inference.filters.pruning import may_exist
from jtpmbm._inference.filters.recursion import Recursion
from jtpmbm._inference.filters.updating import Weights
from jtpmbm._model.combinations import MURTY_FILTER
from jtpmbm._model.detections import Detections
from jtpmbm._model.measuring import read_columns
from jtpmbm._model.model import Model
from jtpmbm._model.schema import checked
from jtpmbm._model.sensors.sensor import Readings
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.pruning import Pruning

_GONE = -2


class _Memory(NamedTuple):
    """One scan, for tracing hypotheses back."""

    parent: np.ndarray  # (global hypothesis,)
    table: np.ndarray  # (global hypothesis, Bernoulli) its local hypotheses, or NONE
    facts: np.ndarray  # (local hypothesis + 1, 3) the detection before this scan, the one at it, and the label


class _GivenColumns(NamedTuple):
    """Those that come with one scan."""

    columns: Mapping[str, Any]
    size: int

    def text(self, name: str) -> np.ndarray:
        if np.shape(column := self.columns.get(name, ())) != (self.size,):
            raise InputError(f"columns must hold a {name} for each detection")
        return np.asarray(column).astype(str)

    def numbers(self, name: str, gaps: bool = False) -> np.ndarray:
        if not np.isfinite(values := pd.to_numeric(self.text(name), errors="coerce")).all():
            raise InputError(f"columns must hold a finite {name} for each detection")
        return values * 1.0


def _packed(table: np.ndarray) -> np.ndarray:
    table = np.sort(table, axis=1)
    return table[:, (table != NONE).any(0)]


class MurtyFilter:
    """The trajectory PMBM filter, scan by scan. Detections are numbered from 0 in the order given.

    Args:
        hypotheses: the most global hypotheses to keep.
        least_weight: those with a smaller share are dropped.
        window: those that link the detections of so many last scans alike are merged into the best of them. That
            leaves room for hypotheses that differ where it still matters.

    Attributes:
        log_weights: of the global hypotheses, the best first; not normalised.
    """

    def __init__(
        self,
        model: Model,
        hypotheses: int = 1000,
        pruning: Pruning | None = None,
        least_weight: float = 1e-5,
        window: int | None = None,
    ) -> None:
        self._recursion = Recursion(MURTY_FILTER.admit(checked(model)), pruning or Pruning.paper())
        self._most = whole("hypotheses", hypotheses, 1)
        self._least = number("least_weight", least_weight, 0, 1)
        self.log_weights = np.zeros(1)
        self._table = np.zeros((1, 0), np.int32)
        self._label = np.zeros(0, int)
        self._recent = np.zeros((0, 0 if window is None else whole("window", window, 1, 100)), int)  # each local one's
        self._memory: list[_Memory] = []

    @property
    def density(self) -> Density:
        """The Poisson intensity, and the local hypotheses that may still be alive."""
        return self._recursion.density

    def _predict(self, elapsed: float | None) -> None:
        self._recursion.predict(elapsed)

    def _without_detection(self, weights: Weights) -> np.ndarray:
        """Return the log weights of each local hypothesis's outcomes without a detection.

        Outcome i is the choice -1 - i.
        """
        return np.logaddexp(weights.missed, self._recursion.log_gone)[:, None]

    def _updated(self) -> None:
        self._recursion.prune()

    def _rank(self, weights: Weights) -> tuple[np.ndarray, np.ndarray]:
        """The new global hypotheses' parents, and the choice for each entry of the parent's row of the table."""
        log_alone = np.logaddexp(weights.born, weights.clutter)
        undetected = self._without_detection(weights)
        gain = np.c_[weights.detected - log_alone, undetected] - self._recursion.log_weight[:, None]
        count = len(log_alone)
        table = self._table
        margin = -np.log(max(self._least, 1e-300))
        # A choice that the same row can beat by the margin, harming no other, is in no hypothesis that is kept.
        default = gain[:, count:].max(1)
        gain[gain < default[:, None] - margin] = -np.inf
        contested = np.r_[np.isfinite(gain).sum(1) > 1, False][table]
        base = self.log_weights + log_alone.sum() + np.where(contested, 0, np.r_[default, 0][table]).sum(1)
        bound = base + np.where(contested, np.r_[gain.max(1), 0][table], 0).sum(1)
        wanted = np.flatnonzero(np.isfinite(gain[:, :count]).any(0))
        shared = gain[:, wanted]
        private = gain[:, count:]

        def gains(problem: int) -> np.ndarray:
            rows = table[problem, contested[problem]]
            block = np.full((len(rows), len(rows), undetected.shape[1]), -np.inf)
            block[(np.arange(len(rows)),) * 2] = private[rows]
            return np.concatenate([shared[rows], block.reshape(len(rows), len(rows) * undetected.shape[1])], axis=1)

        values, parents, columns = zip(*ranked_assignments(base, bound, gains, self._most, margin), strict=True)
        parent = np.array(parents)
        column = np.concatenate(columns)
        choice = np.r_[-1 - private.argmax(1), _GONE][table[parent]]
        choice[contested[parent]] = np.where(
            column < len(wanted),
            np.r_[wanted, 0][np.minimum(column, len(wanted))],
            -1 - (column - len(wanted)) % undetected.shape[1],
        )
        kept = max(1, int((np.array(values) >= np.logaddexp.reduce(values) - margin).sum()))
        self.log_weights = np.array(values[:kept])
        return parent[:kept], choice[:kept]

    def step(self, detections: Any, elapsed: float | None = None, *, columns: Mapping[str, Any] | None = None) -> None:
        """Take one scan's (detection, axis) positions, `elapsed` after the last; by default one period after.

        `columns` has those that the model reads, if any.
        """
        recursion = self._recursion
        points = np.asarray(detections, float)
        points = points if points.size else np.zeros((0, recursion.model.dimensions))
        if points.shape[1:] != (recursion.model.dimensions,) or not np.isfinite(points).all():
            raise InputError(f"a scan must be finite numbers of shape (detections, {recursion.model.dimensions})")
        given = _GivenColumns({} if columns is None else columns, len(points))
        scan = Detections(
            position=points, scan=np.zeros(len(points), int), row=np.arange(len(points)), time=np.zeros(1), period=1.0,
            clock="frame", label=np.zeros(1), further=given,
        )  # fmt: skip
        self._take(
            points,
            None if elapsed is None else number("elapsed", elapsed, 1e-100, 1e100),
            read_columns(recursion.model, scan),
        )

    def _take(self, points: Array, elapsed: float | None, columns: Readings) -> None:
        recursion = self._recursion
        self._predict(elapsed)
        weights = recursion.weigh(points, columns)
        count = len(points)
        parent, choice = self._rank(weights)
        new = np.flatnonzero(may_exist(weights, recursion.pruning))
        free = np.ones((len(parent), count + 2), bool)
        np.put_along_axis(free, choice, False, axis=1)
        # Each distinct pair of a parent and a choice is one local hypothesis.
        old = np.where(choice == _GONE, NONE, (self._table[parent] + 1).astype(np.int64) * (count + 1) + choice + 1)
        keys = np.c_[old, np.where(free[:, new], new + 1, NONE)]
        distinct = np.unique(keys[keys != NONE])
        table = np.where(keys == NONE, NONE, np.searchsorted(distinct, keys)).astype(np.int32)
        source, taken = (part - 1 for part in np.divmod(distinct, count + 1))
        before = np.r_[recursion.last, NONE][source]
        now = np.where(taken == NONE, NONE, recursion.seen + taken)
        recursion.update(source, taken)
        self._updated()

        label = np.r_[self._label, NONE][source]
        alive = recursion.log_alive > -np.inf
        if window := self._recent.shape[1]:
            recent = np.c_[np.r_[self._recent, np.full((1, window), NONE)][source, 1:], now]
            kept = self._merged(table, recent)
            parent = parent[kept]
            table = table[kept]
            alive &= np.isin(np.arange(len(alive)), table)
            self._recent = recent[alive]
        facts = np.r_[np.c_[before, now, label], np.full((1, 3), NONE)]
        self._memory.append(_Memory(parent=parent, table=_packed(table), facts=facts))
        recursion.keep(alive)
        self._table = _packed(np.r_[np.where(alive, np.cumsum(alive) - 1, NONE), NONE][table].astype(np.int32))
        self._label = label[alive]

    def _merged(self, table: np.ndarray, recent: np.ndarray) -> np.ndarray:
        """The global hypotheses that stay, in order, each with the weight of all that agree with it."""
        # A local hypothesis without any recent detection gets the number 0, as does NONE.
        kind = np.unique(np.r_[recent, np.full((1, recent.shape[1]), NONE)], axis=0, return_inverse=True)[1].ravel()
        alike = np.sort(np.c_[kind[table], np.zeros(len(table), int)], axis=1)
        _, first, group = np.unique(alike, axis=0, return_index=True, return_inverse=True)
        log_weights = np.asarray(segment_logsumexp(self.log_weights, group.ravel(), len(first)))
        order = np.argsort(-log_weights, kind="stable")
        self.log_weights = log_weights[order]
        return first[order]

    def _history(self, hypothesis: int) -> np.ndarray:
        """Return, for each scan and object, the scan and its facts."""
        entries = [np.zeros((0, 4), int)]
        for scan, memory in reversed(list(enumerate(self._memory))):
            row = memory.table[hypothesis]
            entries.append(np.c_[np.full((row != NONE).sum(), scan), memory.facts[row[row != NONE]]])
            hypothesis = memory.parent[hypothesis]
        return np.concatenate(entries)

    def successors(self, hypothesis: int = 0) -> np.ndarray:
        """Return, for each detection so far, the next of its object under this global hypothesis, or -1."""
        _, before, now, _ = self._history(whole("hypothesis", hypothesis, 0, len(self.log_weights) - 1)).T
        following = np.full(self._recursion.seen, NONE, np.int32)
        linked = (before != NONE) & (now != NONE)
        following[before[linked]] = now[linked]
        return following


class Labels(NamedTuple):
    """Each Bernoulli of a multi-Bernoulli birth, in order of birth, and its life under one hypothesis."""

    scan: np.ndarray
    component: np.ndarray
    first: Array  # detection, or NONE
    end: Array  # its last scan; before `scan` if it was never born


class LabelledFilter(MurtyFilter):
    """The trajectory MBM01 filter: births are Bernoulli, and each global hypothesis says which objects are alive."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._births: list[np.ndarray] = [np.zeros((0, 2), int)]
        self._labels = 0

    def _predict(self, elapsed: float | None) -> None:
        super()._predict(elapsed)
        old = len(self._label)
        count = self._recursion.births_as_bernoullis()
        mixture = self.density.mixture
        new = np.arange(count)
        self._births.append(np.c_[mixture.start, mixture.birth][mixture.owner >= old])
        self._table = np.c_[self._table, np.broadcast_to(old + new, (len(self._table), count))]
        self._label = np.r_[self._label, self._labels + new]
        self._labels += count

    def _without_detection(self, weights: Weights) -> np.ndarray:
        return np.c_[weights.missed, self._recursion.log_gone]

    def _updated(self) -> None:
        self.density.log_ended[:] = self.density.log_absent[:] = -np.inf

    def labels(self, hypothesis: int = 0) -> Labels:
        scan, before, now, label = self._history(hypothesis).T
        born, component = np.concatenate(self._births).T
        first = np.full(len(born), NONE)
        end = born - 1
        starts = (before == NONE) & (now != NONE)
        first[label[starts]] = now[starts]
        np.maximum.at(end, label, scan)
        return Labels(scan=born, component=component, first=first, end=end)
