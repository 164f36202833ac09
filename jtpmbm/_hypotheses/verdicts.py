"""A person's corrections as a factor on links, so that every sampler keeps to them without knowing of them.

A rejected link has the weight zero. An accepted one has a *bonus*, so large that no hypothesis without it counts. All
the others have the same bonuses, so the posterior among them is the one given the corrections.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jtpmbm._arrays.grouping import ranks
from jtpmbm._arrays.numerics import namespace
from jtpmbm._arrays.types import Array, Flags, Floats, Indices
from jtpmbm._checks.limits import REJECTIONS, check_limit
from jtpmbm._hypotheses.capacity import capacity
from jtpmbm._model.detections import Corrections

_NONE = -1
_REJECTIONS = 4  # from one detection, for which there is always room
_LEAST_BONUS = 3000.0  # more than a few impossible events cost, and little enough for float32
_FOR_A_SCAN = 700.0  # that the link spans, which is what a miss costs where none is possible


class Verdicts(NamedTuple):
    """The corrections, by the detections of a scene."""

    predecessor: Int[Array, " detection"]  # the start of the accepted link that ends here, or NONE
    bonus: Float[Array, " detection"]  # of that link, as a log weight; or 0
    successor: Int[Array, " detection"]  # the end of the accepted link that starts here; NONE if there are none or two
    rejected: Int[Array, "detection rejection"]  # the ends of the rejected links that start here, or NONE

    def accepts(self, detection: Indices, following: Indices) -> Flags:
        return (self.predecessor[following] == detection) & (detection != _NONE)

    def rejects(self, detection: Indices, following: Indices) -> Flags:
        ends, allowed = self.rejected[detection], following == _NONE
        for i in range(ends.shape[-1]):
            allowed = allowed | (ends[..., i] == following)
        return allowed & (following != _NONE)

    def __call__(self, detection: Indices, following: Indices) -> Floats:
        xp = namespace(self, detection)
        log_factor = xp.where(self.accepts(detection, following), self.bonus[following], 0.0)
        return xp.where(self.rejects(detection, following), -np.inf, log_factor)

    @property
    def accepted(self) -> tuple[np.ndarray, np.ndarray]:
        """The starts and the ends of the accepted links, on the host."""
        end = np.flatnonzero(np.asarray(self.predecessor) != _NONE)
        return np.asarray(self.predecessor)[end].astype(int), end

    @property
    def divisions(self) -> tuple[np.ndarray, np.ndarray]:
        """The detections with two accepted links, and (division, 2) the ends of those with the lower first."""
        start, end = self.accepted
        twice = np.flatnonzero(self.successor[start] == _NONE)
        twice = twice[np.argsort(start[twice], kind="stable")]
        return start[twice[::2]], end[twice].reshape(-1, 2)


def no_verdicts(size: int) -> Verdicts:
    """Return verdicts that accept and reject nothing, in the shapes of those that do."""
    nobody = np.full(size, _NONE, np.int32)
    return Verdicts(nobody, np.zeros(size), nobody, np.full((size, _REJECTIONS), _NONE, np.int32))


def verdicts_of(corrections: Corrections, row: Array, scan: Array, position: Array, certain: bool) -> Verdicts:
    """Return those that concern these detections, whose positions are in units of the sensor's error.

    `certain` says whether the sensor never misses.
    """
    size, place = len(row), np.full(max(row.max(), corrections.start.max(), corrections.end.max()) + 2, _NONE)
    place[row], place[_NONE] = np.arange(size), _NONE
    start, end = np.sort([place[corrections.start], place[corrections.end]], 0)
    here = (start != _NONE) & (scan[start] < scan[end])
    accepted, rejected = (np.flatnonzero(here & (corrections.linked == answer)) for answer in (True, False))

    one, other = start[accepted], end[accepted]
    predecessor, successor = np.full((2, size), _NONE, np.int32)
    predecessor[other], successor[one] = one, np.where(np.bincount(one, minlength=size)[one] == 1, other, _NONE)
    # No jump can cost more than if the sensor's errors alone had made it.
    bonus, jump = np.zeros(size), ((position[other] - position[one]) ** 2).sum(1)
    bonus[other] = _LEAST_BONUS + 2 * jump + (_FOR_A_SCAN if certain else 20.0) * (scan[other] - scan[one] - 1)

    rejected = rejected[np.argsort(start[rejected], kind="stable")]
    rank = ranks(start[rejected])
    check_limit(int(rank.max(initial=0)) + 1, REJECTIONS, "rejected links from one detection", "accept its true link")
    ends = np.full((size, capacity(int(rank.max(initial=0)), _REJECTIONS)), _NONE, np.int32)
    ends[start[rejected], rank] = end[rejected]
    return Verdicts(predecessor, bonus, successor, ends)
