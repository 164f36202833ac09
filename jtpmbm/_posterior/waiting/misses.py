"""The log probabilities of runs of misses. Arguments are scans, and a `view` says which sensors' misses count."""

from functools import reduce
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jtpmbm._base.arrays.numerics import floored_log, namespace
from jtpmbm._base.arrays.types import (
    Array,
    Indices,
    Scalar,
    Scalars,
)
from jtpmbm._model.measuring import Visibility
from jtpmbm._posterior.layout import Layout

View: TypeAlias = Bool[Array, "... source"] | None


class SteadyMisses(NamedTuple):
    """Where all scans are alike, only a run's length counts."""

    run: Float[Array, " gap"]  # after a detection: of so many misses and then another
    unseen: Float[Array, " gap"]  # after a detection: of so many misses
    hit: Scalar  # for an object that is in view
    miss: Scalar

    def log_run(self, start: Indices, end: Indices, view: View) -> Scalars:
        """Return the log probability that a living object, detected at `start`, is next detected at `end`."""
        return self.run[namespace(self, start).clip(end - start - 1, 0, len(self.run) - 1)]

    def log_unseen(self, start: Indices, end: Indices, view: View) -> Scalars:
        """Return the log probability that an object, detected at `start`, is missed up to and with `end`."""
        return self.unseen[namespace(start, end).subtract(end, start)]

    def log_hit(self, scan: Indices) -> Scalars:
        """Return the log probability of detecting an object that was never hidden."""
        return self.hit

    def log_missed(self, start: Indices, stop: Indices, view: View) -> Scalars:
        """Return the log probability of missing an object that was never hidden, from `start` until before `stop`."""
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
        of_sources = [sums[stop] - sums[start] for sums in self.before[state]]
        return sum(of_sources if view is None else (missed * view[..., i] for i, missed in enumerate(of_sources)))

    def _mixed(self, start: Indices, stop: Indices, view: View, then_hit: bool) -> Scalars:
        xp = namespace(self, start)
        stop = namespace(self, start).minimum(stop, self.hit.shape[1] - 1)
        of_states = (self._missed(i, start, stop, view) + self.hit[i][stop] * then_hit for i in range(len(self.share)))
        return reduce(
            xp.logaddexp, (share + log_chance for share, log_chance in zip(self.share, of_states, strict=True))
        )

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
        share, hit, miss = (xp.stack(column) for column in zip(*logs, strict=True))
        typical = (xp.exp(miss[0]) * (xp.arange(len(layout.time)) < layout.scans)).sum() / layout.scans
        of_sources = miss[:, None]
        if layout.coverage is not None:
            of_sources = of_sources * (layout.coverage.source == np.arange(layout.coverage.zones.shape[1])[:, None])
        return VaryingMisses(
            share=share, hit=hit, before=xp.cumsum(of_sources, 2) - of_sources, log_decay=floored_log(typical)
        )
    return SteadyMisses(
        run=reduce(xp.logaddexp, [share + layout.gaps * miss + hit for share, hit, miss in logs]),
        unseen=reduce(xp.logaddexp, [share + layout.gaps * miss for share, _, miss in logs]),
        hit=logs[0][1],
        miss=logs[0][2],
    )
