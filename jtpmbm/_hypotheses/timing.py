"""The factors of a track's weight that depend on when it is detected, and not on where."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jtpmbm._arrays.numerics import floored_log, namespace
from jtpmbm._arrays.types import (
    Array,
    Flags,
    Indices,
    Scalar,
    Scalars,
)
from jtpmbm._hypotheses.layout import Layout
from jtpmbm._hypotheses.misses import Misses, misses
from jtpmbm._model.matrices import birth_mixture, survival_probabilities
from jtpmbm._model.measuring import visibilities
from jtpmbm._model.model import Model

_NEGLIGIBLE = 50.0  # a difference of logarithms, beyond double precision


class Ghosts(NamedTuple):
    """How the logarithms for a ghost differ from those for an object."""

    log_survival: Scalar
    log_end: Float[Array, " scan"]


class Timing(NamedTuple):
    """Every argument that names a detection or a scan may be an array of any shape."""

    layout: Layout
    log_survival: Scalar  # per unit of time
    misses: Misses
    log_chi: Float[Array, " scan"]  # of never being detected after a detection at this scan
    ghosts: Ghosts | None

    def log_alive(self, start: Indices, end: Indices) -> Scalars:
        """Of surviving from scan `start` to scan `end`."""
        return self.log_survival * (self.layout.time[end] - self.layout.time[start])

    def log_wait(self, detection: Indices, scan: Indices) -> Scalars:
        """Of the object's next detection coming at this scan."""
        xp, start = namespace(self, detection), self.layout.scan[detection]
        log_wait = self.log_alive(start, scan) + self.misses.log_run(start, scan)
        return xp.where(scan - start <= self.layout.longest_gap, log_wait, -xp.inf)

    def log_link(self, detection: Indices, following: Indices) -> Scalars:
        """Of the object's next detection coming when `following` does."""
        return self.log_wait(detection, self.layout.scan[following])

    def log_unseen(self, detection: Indices, scan: Indices) -> Scalars:
        """Of an object that lives being missed from its detection on, up to and with this scan."""
        return self.misses.log_unseen(self.layout.scan[detection], scan)

    def log_end(self, detection: Indices) -> Scalars:
        """log chi: of this being the object's last detection."""
        return self.log_chi[self.layout.scan[detection]]

    def log_ghostly(self, ghost: Flags, first: Indices, last: Indices) -> Scalars:
        """The factor, where `ghost`, on a track from the detection `first` on, whose last detection is `last`."""
        if self.ghosts is None:
            return 0.0
        start, end = self.layout.scan[first], self.layout.scan[last]
        log_factor = (
            self.ghosts.log_survival * (self.layout.time[end] - self.layout.time[start]) + self.ghosts.log_end[end]
        )
        return namespace(self, ghost).where(ghost, log_factor, 0.0)

    def log_first_wait(self, model: Model, component: Indices, born: Indices, detection: Indices) -> Scalars:
        """Of an object of this component, born at this scan, being first detected when this detection was made."""
        seen, time = self.layout.scan[detection], self.layout.time
        log_alive = (
            (time[seen] - time[born]) / self.layout.period * floored_log(survival_probabilities(model))[component]
        )
        return log_alive + self.misses.log_missed(born, seen) + self.misses.log_hit(seen)

    def exposures(self, model: Model) -> Float[Array, " component"]:
        """The expected number of objects that are ever detected, for each unit of a component's weight."""
        xp, mixture, scan = namespace(self, model), birth_mixture(model), np.arange(len(self.layout.time))
        log_miss = floored_log(1 - visibilities(model, self.layout.time)[0].detection_probability)

        def seen(log_survival: Scalar) -> Float[Array, " scan"]:
            return -xp.expm1(log_miss + _log_chi(self.layout, log_survival, log_miss))

        periods, objects = birth_periods(self.layout, scan), seen(self.log_survival)
        found = xp.where(mixture.initial, objects[0], objects @ periods)
        if self.ghosts is None:
            return found
        return xp.where(mixture.ghost, seen(self.log_survival + self.ghosts.log_survival) @ periods, found)


def birth_periods(layout: Layout, scan: Indices) -> Scalars:
    """The births of how many periods appear at this scan."""
    return namespace(layout, scan).where(scan > 0, (layout.time[scan] - layout.time[scan - 1]) / layout.period, 1.0)


def _log_chi(layout: Layout, log_survival: Scalar, log_miss: Scalars) -> Float[Array, " scan"]:
    """chi(t) = 1 - pS + pS (1 - pD) chi(t + 1) with chi = 1 at the last scan, solved by doubling the horizon."""
    xp, size = namespace(layout, log_survival, log_miss), len(layout.time)
    log_survive = log_survival * xp.diff(layout.time, append=layout.time[-1:])
    last = xp.arange(size) >= layout.scans - 1
    offset = xp.where(last, 0.0, floored_log(-xp.expm1(log_survive)))
    factor = xp.where(last, -1e30, log_survive + (xp.roll(log_miss, -1) if xp.ndim(log_miss) else log_miss))
    for doubling in range(size.bit_length() - 1):
        if xp is np and (factor < offset - _NEGLIGIBLE).all():
            break
        later = xp.minimum(xp.arange(size) + 2**doubling, size - 1)
        offset, factor = xp.logaddexp(offset, factor + offset[later]), factor + factor[later]
    return offset


def model_timing(layout: Layout, model: Model) -> Timing:
    xp, states = namespace(layout, model), visibilities(model, layout.time)
    log_survival = xp.log(model.motion.survival_probability) / layout.period

    def log_chi(log_survival: Scalar) -> Float[Array, " scan"]:
        each = (floored_log(share) + _log_chi(layout, log_survival, floored_log(1 - seen)) for share, seen in states)
        return reduce(xp.logaddexp, each)

    of_objects, ghosts = log_chi(log_survival), None
    if model.ghost:
        log_fleeting = xp.log(model.clutter.ghost_survival_probability) / layout.period
        ghosts = Ghosts(log_survival=log_fleeting - log_survival, log_end=log_chi(log_fleeting) - of_objects)
    return Timing(
        layout=layout, log_survival=log_survival, misses=misses(layout, states), log_chi=of_objects, ghosts=ghosts
    )
