"""A person's corrections as a factor on links, so that every sampler keeps to them without knowing of them.

A rejected link has the weight zero. An accepted one has a *bonus*, so large that no hypothesis without it counts. All
the others have the same bonuses, so the posterior among them is the one given the corrections.

Those of single detections are in `claims`. Where objects have an extent, a correction speaks of the clusters that hold
its detections.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

from jtpmbm._base.arrays.grouping import ranks
from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.sparse import segment_sum
from jtpmbm._base.arrays.types import Array, Flag, Flags, Floats, Index, Indices
from jtpmbm._base.checks.limits import REJECTIONS, check_limit
from jtpmbm._model.detections import Corrections
from jtpmbm._posterior.capacity import capacity
from jtpmbm._posterior.claims import DECISIVE, Claims, claims_of
from jtpmbm._posterior.dendrogram import Dendrogram

_NONE = -1
_REJECTIONS = 4  # from one detection, for which there is always room
_LEAST_BONUS = DECISIVE
_FOR_A_SCAN = 700.0  # that the link spans, which is what a miss costs where none is possible


class Verdicts(NamedTuple):
    """The corrections, by the detections of a scene."""

    predecessor: Int[Array, " detection"]  # the start of the accepted link that ends here, or NONE
    bonus: Float[Array, " detection"]  # of that link, as a log weight; or 0
    successor: Int[Array, " detection"]  # the end of the accepted link that starts here; NONE if there are none or two
    rejected: Int[Array, "detection rejection"]  # the ends of the rejected links that start here, or NONE
    claims: Claims

    def accepts(self, detection: Indices, following: Indices) -> Flags:
        return (self.predecessor[following] == detection) & (detection != _NONE)

    def rejects(self, detection: Indices, following: Indices) -> Flags:
        ends = self.rejected[detection]
        barred = self.claims.last[detection] | self.claims.first[following]
        for i in range(ends.shape[-1]):
            barred = barred | (ends[..., i] == following)
        return barred & (following != _NONE)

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

    def within_patches(self, patch: Int[Array, " detection"]) -> "Verdicts":
        """Return these with each rejection at both of its ends, and in a column of its own within each patch."""
        start, column = np.nonzero(self.rejected != _NONE)
        end = self.rejected[start, column]
        return self._replace(rejected=_listed(np.r_[start, end], np.r_[end, start], patch))

    def between_leads(self, owner: Int[Array, " detection"]) -> "Verdicts":
        """Return those of the clusters, each at its lead. These must be `within_patches`."""
        xp = namespace(self, owner)

        def at_leads(partner: Array) -> Array:
            leads = xp.where(partner == _NONE, _NONE, owner[partner])
            empty = xp.full_like(partner, _NONE)
            if xp is not np:
                return empty.at[owner].max(leads)
            np.maximum.at(empty, owner, leads)
            return empty

        bonus = segment_sum(self.bonus, owner, len(owner))
        claims = self.claims.pooled(lambda counts: segment_sum(counts, owner, len(owner)))
        return Verdicts(at_leads(self.predecessor), bonus, at_leads(self.successor), at_leads(self.rejected), claims)

    def allow_joining(self, detection: Index, owner: Int[Array, " detection"], neighbours: Int[Array, "2"]) -> Flag:
        """Whether a detection may change to the cluster that has these leads before and after it."""
        partners = self.rejected[detection]
        clashes = (partners != _NONE) & ((owner[partners] == neighbours[0]) | (owner[partners] == neighbours[1]))
        unlinked = (self.predecessor[detection] == _NONE) & (self.successor[detection] == _NONE)
        follows = self.claims.first[detection] & (neighbours[0] != _NONE)
        goes_on = self.claims.last[detection] & (neighbours[1] != _NONE)
        return unlinked & ~follows & ~goes_on & ~clashes.any()

    def of_nodes(self, dendrogram: Dendrogram) -> "NodeVerdicts":
        """Return those of a dendrogram's nodes. A node has all verdicts on its detections."""
        size = len(dendrogram.lead)
        detection = dendrogram.lead[dendrogram.member]
        holds = csr_array((np.ones(len(detection)), (detection, dendrogram.owner)), (len(self.bonus), size))
        start, end = self.accepted
        accepted = (holds[start].T @ (holds[end] * self.bonus[end, None])).tocoo()
        start, column = np.nonzero(self.rejected != _NONE)
        rejected = (holds[start].T @ holds[self.rejected[start, column]]).tocoo()
        pairs = [links.row.astype(np.int64) * size + links.col for links in (accepted, rejected)]
        pair, index = np.unique(np.r_[np.concatenate(pairs), size**2], return_inverse=True)
        bonus = np.bincount(index[: accepted.nnz], accepted.data, len(pair))
        claims = self.claims.pooled(lambda counts: holds.T @ counts)
        return NodeVerdicts(holds.T @ self.bonus, pair, bonus, np.isin(pair, pairs[1]), claims)


class NodeVerdicts(NamedTuple):
    """The corrections as the beliefs weigh them where a detection may be in any of several clusters."""

    bonus: Float[Array, " detection"]  # of the accepted links that end in each node
    pair: Int[Array, " _judged"]  # rising: the start times the number of nodes, plus the end. The last is no pair.
    pair_bonus: Float[Array, " _judged"]
    rejected: Bool[Array, " _judged"]
    claims: Claims

    def __call__(self, detection: Indices, following: Indices) -> Floats:
        pair = np.asarray(detection, np.int64) * len(self.bonus) + following
        place = np.searchsorted(self.pair, pair)
        log_factor = np.where(self.rejected[place], -np.inf, self.pair_bonus[place])
        log_factor = np.where(self.pair[place] == pair, log_factor, 0.0)
        log_factor = np.where(self.claims.last[detection] | self.claims.first[following], -np.inf, log_factor)
        return np.where(following == _NONE, 0.0, log_factor)

    def accepts(self, detection: Indices, following: Indices) -> Flags:
        return self(detection, following) > 0

    @property
    def accepted(self) -> tuple[np.ndarray, np.ndarray]:
        start, end = np.divmod(self.pair[(self.pair_bonus > 0) & ~self.rejected], len(self.bonus))
        possible = self.accepts(start, end)
        return start[possible], end[possible]


def _listed(detection: np.ndarray, partner: np.ndarray, family: Array) -> np.ndarray:
    """Return each detection's partners in a row. No two detections of one family use the same column."""
    order = np.argsort(family[detection], kind="stable")
    rank = ranks(family[detection][order])
    check_limit(int(rank.max(initial=0)) + 1, REJECTIONS, "rejected links from one detection", "accept its true link")
    partners = np.full((len(family), capacity(int(rank.max(initial=0)), _REJECTIONS)), _NONE, np.int32)
    partners[detection[order], rank] = partner[order]
    return partners


def no_verdicts(size: int) -> Verdicts:
    """Return verdicts that accept and reject nothing, in the shapes of those that do."""
    nobody = np.full(size, _NONE, np.int32)
    rejected = np.full((size, _REJECTIONS), _NONE, np.int32)
    return Verdicts(nobody, np.zeros(size), nobody, rejected, claims_of(nobody[:0], nobody[:0], size))


def verdicts_of(corrections: Corrections, row: Array, scan: Array, position: Array, certain: bool) -> Verdicts:
    """Return those that concern these detections, whose positions are in units of the sensor's error.

    `certain` says whether the sensor never misses.
    """
    size = len(row)
    corrections = corrections.among(np.asarray(row))
    start, end = np.sort([corrections.start, corrections.end], 0)
    here = (start != _NONE) & (scan[start] < scan[end])
    accepted, rejected = (np.flatnonzero(here & (corrections.linked == answer)) for answer in (True, False))

    one = start[accepted]
    other = end[accepted]
    predecessor, successor = np.full((2, size), _NONE, np.int32)
    predecessor[other], successor[one] = one, np.where(np.bincount(one, minlength=size)[one] == 1, other, _NONE)
    # No jump can cost more than if the sensor's errors alone had made it.
    bonus = np.zeros(size)
    jump = ((position[other] - position[one]) ** 2).sum(1)
    bonus[other] = _LEAST_BONUS + 2 * jump + (_FOR_A_SCAN if certain else 20.0) * (scan[other] - scan[one] - 1)

    rejections = _listed(start[rejected], end[rejected], np.arange(size))
    return Verdicts(predecessor, bonus, successor, rejections, claims_of(corrections.row, corrections.claim, size))
