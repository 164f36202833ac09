"""The log probabilities of runs of misses. Arguments are scans, and a `view` says which sensors' misses count."""

from functools import reduce
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jtpmbm._arrays.numerics import floored_log, namespace
from jtpmbm._arrays.types import (
    Array,
    Indices,
    Scalar,
    Scalars,
)
from jtpmbm._hypotheses.layout import Layout
from jtpmbm._model.measuring import Visibility

View: TypeAlias = Bool[Array, "... source"] | None


class SteadyMisses(NamedTuple):
    """Where all scans are alike, only a run's length counts."""

    run: Float[Array, " gap"]  # after a detection: of so many misses and then another
    unseen: Float[Array, " gap"]  # after a detection: of so many misses
    hit: Scalar  # for an object that is in view
    miss: Scalar

    def log_run(self, start: Indices, end: Indices, view: View) -> Scalars:
        """After a detection at `start`: of the next being at `end`, if the object lives."""
        return self.run[namespace(self, start).clip(end - start - 1, 0, len(self.run) - 1)]

    def log_unseen(self, start: Indices, end: Indices, view: View) -> Scalars:
        """After a detection at `start`: of misses up to and with `end`."""
        return self.unseen[namespace(start, end).subtract(end, start)]

    def log_hit(self, scan: Indices) -> Scalars:
        """Of detecting an object that was never hidden."""
        return self.hit

    def log_missed(self, start: Indices, stop: Indices, view: View) -> Scalars:
        """Of missing such an object from `start` until before `stop`."""
        return (stop - start) * self.miss

    @property
    def log_decay(self) -> Scalar:
        """What one more miss typically costs."""
        return self.run[2] - self.run[1]


class VaryingMisses(NamedTuple):
    """Each scan has its own detection probability. The methods are those of `SteadyMisses`."""

    share: Float[Array, " visibility"]
    hit: Float[Array, "visibility scan"]
    before: Float[Array, " visibility #source scan"]  # of missing at all earlier scans of each sensor
    log_decay: Scalar

    def _missed(self, state: int, start: Indices, stop: Indices, view: View) -> Scalars:
        each = [sums[stop] - sums[start] for sums in self.before[state]]
        return sum(each if view is None else (own * view[..., i] for i, own in enumerate(each)))

    def _mixed(self, start: Indices, stop: Indices, view: View, then_hit: bool) -> Scalars:
        xp, stop = namespace(self, start), namespace(self, start).minimum(stop, self.hit.shape[1] - 1)
        each = (self._missed(i, start, stop, view) + self.hit[i][stop] * then_hit for i in range(len(self.share)))
        return reduce(xp.logaddexp, (share + own for share, own in zip(self.share, each, strict=True)))

    def log_run(self, start: Indices, end: Indices, view: View) -> Scalars:
        return self._mixed(start + 1, end, view, True)

    def log_unseen(self, start: Indices, end: Indices, view: View) -> Scalars:
        return self._mixed(start + 1, end + 1, view, False)

    def log_hit(self, scan: Indices) -> Scalars:
        return self.hit[0][scan]

    def log_missed(self, start: Indices, stop: Indices, view: View) -> Scalars:
        return self._missed(0, start, stop, view)


Misses: TypeAlias = SteadyMisses | VaryingMisses


def misses(layout: Layout, states: list[Visibility]) -> Misses:
    xp = namespace(layout, states)
    logs = [(floored_log(share), floored_log(seen), floored_log(1 - seen)) for share, seen in states]
    if xp.ndim(states[0].detection_probability):
        share, hit, miss = (xp.stack(each) for each in zip(*logs, strict=True))
        typical = (xp.exp(miss[0]) * (xp.arange(len(layout.time)) < layout.scans)).sum() / layout.scans
        own = miss[:, None]
        if layout.coverage is not None:
            own = own * (layout.coverage.source == np.arange(layout.coverage.zones.shape[1])[:, None])
        return VaryingMisses(share=share, hit=hit, before=xp.cumsum(own, 2) - own, log_decay=floored_log(typical))
    return SteadyMisses(
        run=reduce(xp.logaddexp, [share + layout.gaps * miss + hit for share, hit, miss in logs]),
        unseen=reduce(xp.logaddexp, [share + layout.gaps * miss for share, _, miss in logs]),
        hit=logs[0][1],
        miss=logs[0][2],
    )
