"""The timing of objects that are looked for in scans."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jtpmbm._base.arrays.numerics import floored_log, namespace
from jtpmbm._base.arrays.types import (
    Array,
    Flags,
    Floats,
    Indices,
    Scalar,
    Scalars,
)
from jtpmbm._model.birth import periods_of_births
from jtpmbm._model.measuring import visibilities
from jtpmbm._model.model import Model
from jtpmbm._posterior.layout import Layout, chances_by_zone
from jtpmbm._posterior.waiting.misses import Misses, View, misses

_NEGLIGIBLE = 50.0  # a difference of logarithms, beyond double precision


class Scanning(NamedTuple):
    """With several sensors, a miss between two detections counts only if the sensor covers both."""

    misses: Misses

    def _view(self, layout: Layout, *detections: Indices) -> View:
        if layout.coverage is None:
            return None
        return reduce(
            lambda a, b: a & b, (layout.coverage.zones[layout.coverage.zone[detection]] for detection in detections)
        )

    def log_link(self, layout: Layout, detection: Indices, following: Indices) -> Scalars:
        return self.misses.log_run(
            layout.scan[detection], layout.scan[following], self._view(layout, detection, following)
        )

    def log_unseen(self, layout: Layout, detection: Indices, scan: Indices) -> Scalars:
        return self.misses.log_unseen(layout.scan[detection], scan, self._view(layout, detection))

    def log_overdue(self, layout: Layout, detection: Indices, scan: Indices) -> Scalars:
        view = self._view(layout, detection)
        return self.misses.log_run(layout.scan[detection], scan, view) - self.misses.log_run(scan - 1, scan, view)

    def log_first(
        self, layout: Layout, log_survival: Scalars, initial: Flags, born: Indices, detection: Indices
    ) -> Scalars:
        seen = layout.scan[detection]
        log_born = floored_log(birth_periods(layout, born)) + (layout.time[seen] - layout.time[born]) * log_survival
        return log_born + self.misses.log_missed(born, seen, self._view(layout, detection)) + self.misses.log_hit(seen)

    def exposures(self, layout: Layout, model: Model, log_survival: Scalar) -> tuple[Scalar, Scalar]:
        """Return the expected detected objects for a unit of births and of initial weight, as if every sensor covered
        everything.
        """
        xp = namespace(layout, model)
        scan = np.arange(len(layout.time))
        log_miss = floored_log(1 - visibilities(model, layout.time, layout.source)[0].detection_probability)
        seen = -xp.expm1(log_miss + _log_chi(layout, log_survival, log_miss))
        return seen @ birth_periods(layout, scan), seen @ (layout.opening == scan)

    def log_ends(self, layout: Layout, model: Model, log_survival: Scalar) -> Float[Array, " detection"]:
        xp = namespace(layout, model)
        by_zone = [
            reduce(
                xp.logaddexp,
                (floored_log(share) + _log_chi(layout, log_survival, floored_log(1 - seen)) for share, seen in zone),
            )
            for zone in chances_by_zone(model, layout.time, layout.coverage)
        ]
        return (
            by_zone[0][layout.scan] if layout.coverage is None else xp.stack(by_zone)[layout.coverage.zone, layout.scan]
        )

    def looks(self, layout: Layout, sources: int) -> Floats:
        real = np.arange(len(layout.time)) < layout.scans
        return 1.0 * (real & ((0 if layout.source is None else layout.source) == np.arange(sources)[:, None])).sum(1)

    def search_length(self, layout: Layout) -> Scalar:
        return 1 / namespace(self).clip(self.misses.log_decay, np.log(0.25), np.log(0.8))


def birth_periods(layout: Layout, scan: Indices) -> Scalars:
    """The births of how many periods appear at this scan."""
    xp = namespace(layout, scan)
    periods = (layout.time[scan] - layout.time[scan - 1]) / layout.period
    return xp.where(scan > layout.opening[scan], periods_of_births(periods), 1.0)


def _log_chi(layout: Layout, log_survival: Scalar, log_miss: Scalars) -> Float[Array, " scan"]:
    """chi(t) = 1 - pS + pS (1 - pD) chi(t + 1) with chi = 1 at the last scan, solved by doubling the horizon."""
    xp = namespace(layout, log_survival, log_miss)
    size = len(layout.time)
    log_survive = log_survival * xp.diff(layout.time, append=layout.time[-1:])
    last = xp.arange(size) >= layout.closing
    offset = xp.where(last, 0.0, floored_log(-xp.expm1(log_survive)))
    factor = xp.where(last, -1e30, log_survive + (xp.roll(log_miss, -1) if xp.ndim(log_miss) else log_miss))
    for doubling in range(size.bit_length() - 1):
        if xp is np and (factor < offset - _NEGLIGIBLE).all():
            break
        later = xp.minimum(xp.arange(size) + 2**doubling, size - 1)
        offset = xp.logaddexp(offset, factor + offset[later])
        factor = factor + factor[later]
    return offset


def scanning(layout: Layout, model: Model) -> Scanning:
    return Scanning(misses(layout, visibilities(model, layout.time, layout.source)))
