"""The timing of objects that each have their own times. A miss is no event, and a link has a density of its interval.

An object counts as born at its first detection. Weights are densities in time, as well as in space.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jtpmbm._base.arrays.numerics import floored_log, namespace
from jtpmbm._base.arrays.types import (
    Array,
    Flags,
    Floats,
    Indices,
    Ints,
    Scalar,
    Scalars,
)
from jtpmbm._model.model import Model
from jtpmbm._model.reports import interval_shares
from jtpmbm._posterior.layout import Layout

_RARE = 0.01


class Reporting(NamedTuple):
    edges: Float[Array, " edge"]  # each twice the one before
    density: Float[Array, " octave"]
    log_density: Float[Array, " octave"]
    beyond: Float[Array, " octave"]  # the share of the intervals from each octave on

    def octave(self, interval: Floats) -> Ints:
        xp = namespace(self, interval)
        return sum(
            (xp.asarray(interval >= edge, np.int32) for edge in self.edges[1:-1]), xp.zeros_like(interval, np.int32)
        )

    def _longer(self, interval: Floats) -> Floats:
        """The share of the intervals that are longer."""
        xp = namespace(self, interval)
        at = self.octave(interval)
        return self.beyond[at] - self.density[at] * xp.maximum(interval - self.edges[at], 0)

    def log_link(self, layout: Layout, detection: Indices, following: Indices) -> Scalars:
        interval = layout.time_of(following) - layout.time_of(detection)
        possible = (interval >= self.edges[0]) & (interval < self.edges[-1])
        return namespace(self, interval).where(possible, self.log_density[self.octave(interval)], floored_log(0.0))

    def log_unseen(self, layout: Layout, detection: Indices, scan: Indices) -> Scalars:
        return floored_log(self._longer(layout.time[scan] + self.edges[0] - layout.time_of(detection)))

    def log_overdue(self, layout: Layout, detection: Indices, scan: Indices) -> Scalars:
        return self.log_unseen(layout, detection, scan - 1)

    def _mean_until(self, limit: Floats) -> Floats:
        """Return the mean of the interval, or of the limit where that is shorter."""
        xp = namespace(self, limit)
        low = self.edges[:-1]
        high = self.edges[1:]
        cut = xp.clip(limit[..., None], low, high)
        return (self.density * ((cut**2 - low**2) / 2 + (high - cut) * limit[..., None])).sum(-1)

    def log_first(
        self, layout: Layout, log_survival: Scalars, initial: Flags, born: Indices, detection: Indices
    ) -> Scalars:
        """One that is there at the start is somewhere in an interval, and its first detection ends that."""
        waited = layout.time_of(detection) - layout.time[layout.opening[layout.scan[detection]]]
        density = self._longer(waited) / self._mean_until(self.edges[-1])
        return floored_log(namespace(self, initial).where(initial, density, 1 / layout.period))

    def _remaining(self, layout: Layout, scan: Indices, time: Floats) -> Floats:
        return layout.time[layout.closing[scan]] + self.edges[0] - time

    def exposures(self, layout: Layout, model: Model, log_survival: Scalar) -> tuple[Scalar, Scalar]:
        scan = np.arange(len(layout.time))
        seen = self._mean_until(self._remaining(layout, scan, layout.time)) / self._mean_until(self.edges[-1])
        return self.looks(layout, 1)[0], seen @ (layout.opening == scan)

    def log_ends(self, layout: Layout, model: Model, log_survival: Scalar) -> Float[Array, " detection"]:
        """An object is not seen again if its next time is after the recording, or if it ends before that time."""
        xp = namespace(self, layout, log_survival)
        low = self.edges[:-1]
        high = self.edges[1:]
        remaining = self._remaining(layout, layout.scan, layout.time_of(np.arange(len(layout.scan))))
        length = xp.clip(remaining[:, None], low, high) - low
        rate = xp.minimum(log_survival, -1e-12 / self.edges[-1])
        ended = length - xp.exp(rate * low) * xp.expm1(rate * length) / rate
        return floored_log((self.density * (high - low - length + xp.maximum(ended, 0))).sum(1))

    def looks(self, layout: Layout, sources: int) -> Floats:
        return layout.scans * self.edges[0] / layout.period * np.ones(sources)

    def search_length(self, layout: Layout) -> Scalar:
        """Long enough for all but the rarest intervals."""
        xp = namespace(self, layout)
        rare = xp.max(xp.where(self.beyond > _RARE, self.edges[:-1], 0))
        return xp.maximum(layout.period, rare / 2) / self.edges[0] / np.log(0.7)


def reporting(layout: Layout, model: Model, edges: Float[Array, " edge"]) -> Reporting:
    xp = namespace(layout, model)
    share = interval_shares(model.reports, model.sensor, edges, layout.period)
    density = share / xp.diff(edges)
    return Reporting(
        edges=edges, density=density, log_density=floored_log(density), beyond=xp.cumsum(share[::-1])[::-1]
    )
