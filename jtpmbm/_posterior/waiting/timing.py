"""The factors of a track's weight that depend on when it is detected, and not on where."""

from typing import NamedTuple

from jaxtyping import Float

from jtpmbm._base.arrays.numerics import floored_log, namespace
from jtpmbm._base.arrays.types import (
    Array,
    Floats,
    Indices,
    Scalar,
    Scalars,
)
from jtpmbm._model.matrices import birth_mixture, survival_probabilities
from jtpmbm._model.measuring import log_faintness
from jtpmbm._model.model import Model
from jtpmbm._posterior.layout import NONE, Layout
from jtpmbm._posterior.waiting.misses import Misses
from jtpmbm._posterior.waiting.reporting import Reporting, reporting
from jtpmbm._posterior.waiting.scanning import Scanning, scanning


class Ghosts(NamedTuple):
    """How the logarithms for a ghost differ from those for an object."""

    log_survival: Scalar
    log_end: Float[Array, " detection"]
    log_faint: Float[Array, " detection"] | None  # only where there are scores


class Timing(NamedTuple):
    """Every argument that names a detection or a scan may be an array of any shape."""

    layout: Layout
    log_survival: Scalar  # per unit of time
    waits: Scanning | Reporting  # for an object that lives
    log_chi: Float[Array, " detection"]  # of never being detected after it
    ghosts: Ghosts | None
    exits: Float[Array, " detection"] | None = None  # the probability of leaving after it; only where there is an edge

    @property
    def misses(self) -> Misses:
        """The probabilities of misses, for code that only runs where there are scans."""
        assert isinstance(self.waits, Scanning)
        return self.waits.misses

    def log_alive(self, start: Indices, end: Indices) -> Scalars:
        """Return the log probability of surviving from scan `start` to scan `end`."""
        return self.log_survival * (self.layout.time[end] - self.layout.time[start])

    def elapsed(self, detection: Indices, following: Indices) -> Floats:
        return self.layout.time_of(following) - self.layout.time_of(detection)

    def log_link(self, detection: Indices, following: Indices) -> Scalars:
        """Return the log probability of the object's next detection coming when `following` does."""
        log_wait = self.log_survival * self.elapsed(detection, following) + self.waits.log_link(
            self.layout, detection, following
        )
        xp = namespace(self, detection)
        reached = self.layout.scan[following] <= self.layout.reach[self.layout.scan[detection]]
        log_wait = log_wait if self.exits is None else log_wait + xp.log1p(-self.exits[detection])
        return xp.where(reached, log_wait, -xp.inf)

    def log_unseen(self, detection: Indices, scan: Indices) -> Scalars:
        """Return the log probability that a living object is missed after its detection, up to and with this scan."""
        return self.waits.log_unseen(self.layout, detection, scan)

    def log_overdue(self, detection: Indices, scan: Indices) -> Scalars:
        """Return about the log probability of living unseen until this scan, as a guide to where to look."""
        return self.log_alive(self.layout.scan[detection], scan) + self.waits.log_overdue(self.layout, detection, scan)

    def log_reprieve(self, detection: Indices, scan: Indices) -> Scalars:
        """Return what a track gains in log weight if it need not end at this detection, but only go unseen so far."""
        log_waiting = self.log_alive(self.layout.scan[detection], scan) + self.log_unseen(detection, scan)
        return namespace(log_waiting).maximum(log_waiting - self.log_end(detection), 0.0)

    def log_end(self, detection: Indices) -> Scalars:
        """log chi: of this being the object's last detection."""
        return self.log_chi[detection]

    @property
    def has_faint_ghosts(self) -> bool:
        return self.ghosts is not None and self.ghosts.log_faint is not None

    def log_first_wait(self, model: Model, component: Indices, born: Indices, detection: Indices) -> Scalars:
        """Return the log intensity of a birth at this scan that is first seen at this detection, for a unit of its
        component's weight.
        """
        log_survival = floored_log(survival_probabilities(model))[component] / self.layout.period
        initial = namespace(self, component).asarray(birth_mixture(model).initial)[component]
        return self.waits.log_first(self.layout, log_survival, initial, born, detection)

    def exposures(self, model: Model) -> Float[Array, " component"]:
        """The expected number of objects that are ever detected, for each unit of a component's weight."""
        xp = namespace(self, model)
        mixture = birth_mixture(model)
        exposure = xp.where(mixture.initial, *self.waits.exposures(self.layout, model, self.log_survival)[::-1])
        if self.ghosts is None:
            return exposure
        return xp.where(
            mixture.ghost,
            self.waits.exposures(self.layout, model, self.log_survival + self.ghosts.log_survival)[0],
            exposure,
        )

    def looks(self, model: Model) -> Floats:
        """Return, for each sensor, the scans or periods to which its rate of clutter refers."""
        return self.waits.looks(self.layout, len(model.source) or 1)

    @property
    def log_per_look(self) -> Scalar:
        """The log factor from a number in one scan or period to an intensity."""
        return 0.0 if self.layout.own_times is None else -namespace(self).log(self.layout.period)


def model_timing(layout: Layout, model: Model) -> Timing:
    xp = namespace(layout, model)
    waits = scanning(layout, model) if layout.own_times is None else reporting(layout, model, layout.own_times.edges)
    log_survival = xp.log(model.motion.survival_probability) / layout.period
    of_objects = waits.log_ends(layout, model, log_survival)
    ghosts = None
    if model.ghost:
        log_fleeting = xp.log(model.clutter.ghost_survival_probability) / layout.period
        faint = log_faintness(model, layout.columns)
        if layout.judged is not None:  # an accepted link is an object's, and so is a track that a person has ended
            faint = (0.0 if faint is None else faint) - layout.judged.bonus + layout.judged.claims.log_unreal
        ghosts = Ghosts(
            log_survival=log_fleeting - log_survival,
            log_end=waits.log_ends(layout, model, log_fleeting) - of_objects,
            log_faint=None if faint is None else faint * (layout.row != NONE),
        )
    exits = None
    if model.edge is not None:
        exits = model.edge._exits(layout.position + layout.origin, model.clutter.region)
        of_objects = xp.logaddexp(floored_log(exits), xp.log1p(-exits) + of_objects)
    return Timing(layout=layout, log_survival=log_survival, waits=waits, log_chi=of_objects, ghosts=ghosts, exits=exits)
