"""Cells that divide: when they do, and where their daughters are first seen."""

import math
from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd
from jax.tree_util import register_dataclass
from jaxtyping import Float
from scipy.spatial import KDTree
from scipy.special import gammaln

from jtpmbm._base.arrays.numerics import floored_log, namespace, total
from jtpmbm._base.arrays.types import Array, Flags, Floats, Scalars
from jtpmbm._base.checks.errors import InputError
from jtpmbm._model.keys import Fraction, Positive, PositiveSpread, all_or_none, check_shape

AGE_KEYS = ("young_probability", "mature_probability", "maturity", "maturity_std")
_SPHERE = {1: 2.0, 2: 2 * math.pi, 3: 4 * math.pi}  # the measure of all directions, by the number of axes


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Division:
    """How a cell becomes two. A daughter goes on from her first detection as any new object would.

    Attributes:
        probability: that a cell divides in a period, unless its age is known and the model has the keys for age.
        centre_std, centre_freedom: the scale and the degrees of freedom of Student's t for the daughters' midpoint,
            about the mother's last detection.
        separation: the median distance between the daughters' first detections. It may differ by axis.
        separation_log_std: the standard deviation of that distance's logarithm. The direction is uniform.
        young_probability, mature_probability: for a daughter, in place of `probability`. The one gives way to the
            other along a logistic curve, which has its middle at the age `maturity` and the scale `maturity_std`.
        maturity, maturity_std: in periods, counted from her first detection.
        room_factor: how many times likelier the cell with the most room in its scan divides than that with the least.
            Room is the distance to the three nearest detections, which tells of a cell's size in a tissue.
    """

    probability: Fraction
    centre_std: PositiveSpread
    centre_freedom: Positive = 4.0
    separation: PositiveSpread
    separation_log_std: Positive
    young_probability: Fraction = None
    mature_probability: Fraction = None
    maturity: Positive = None
    maturity_std: Positive = None
    room_factor: Positive = None

    def _log_roomy(self, room: Floats) -> Scalars:
        """The log factor on the probability of dividing, for a rank of room between 0 and 1. It averages to 1."""
        if self.room_factor is None:
            return 0.0
        xp = namespace(self, room)
        slope = xp.log(self.room_factor)
        half = xp.maximum(xp.abs(slope) / 2, 1e-6)
        return slope * (room - 0.5) - xp.log(xp.sinh(half) / half)

    def _exposure(self, age: Scalars, known: Flags) -> Scalars:
        """Minus the log probability of not dividing until this age, in periods."""
        xp = namespace(self, age, known)
        ageless = -xp.log1p(-self.probability) * age
        if self.maturity is None:
            return ageless
        young = -xp.log1p(-self.young_probability)
        mature = -xp.log1p(-self.mature_probability)
        before, after = (xp.logaddexp(0.0, (when - self.maturity) / self.maturity_std) for when in (0.0, age))
        return xp.where(known, young * age + (mature - young) * self.maturity_std * (after - before), ageless)

    def _chance(self, age: Scalars, known: Flags, periods: Scalars = 1.0) -> Scalars:
        """The probability of dividing within so many periods from this age."""
        return -namespace(self, age, known).expm1(self._exposure(age, known) - self._exposure(age + periods, known))

    def _log_life(self, age: Scalars, known: Flags, divides: Flags) -> Scalars:
        """The log probability of reaching this age undivided and, where the cell `divides`, of doing so then."""
        log_chance = namespace(self, age, divides).where(divides, floored_log(self._chance(age, known)), 0.0)
        return log_chance - self._exposure(age, known)

    def _log_centre(self, offset: Float[Array, "... axis"], periods: Floats) -> Floats:
        """The log density of the midpoint's offset, which spreads with time as a random walk does."""
        xp = namespace(self, offset)
        axes = offset.shape[-1]
        scale = self.centre_std * xp.ones(axes)
        freedom = self.centre_freedom
        log_gamma = gammaln if xp is np else jax.scipy.special.gammaln
        log_peak = log_gamma((freedom + axes) / 2) - log_gamma(freedom / 2) - axes / 2 * xp.log(freedom * math.pi)
        log_fall = (freedom + axes) / 2 * xp.log1p(total((offset / scale) ** 2) / (freedom * periods))
        return log_peak - total(xp.log(scale)) - axes / 2 * xp.log(periods) - log_fall

    def _log_apart(self, difference: Float[Array, "... axis"]) -> Floats:
        """The log density of the difference between the daughters' positions, which may come in either order."""
        xp = namespace(self, difference)
        axes = difference.shape[-1]
        scale = self.separation * xp.ones(axes)
        spread = self.separation_log_std
        log_length = xp.log(total((difference / scale) ** 2) + 1e-30) / 2
        log_shell = math.log(_SPHERE[axes] / 2) + axes * log_length + total(xp.log(scale))
        return -((log_length / spread) ** 2) / 2 - xp.log(spread * math.tau**0.5) - log_shell


def room_ranks(position: Array, scan: Array) -> np.ndarray:
    """Return each point's rank in its scan, between 0 and 1, by the geometric mean of the distances to its three
    nearest.
    """
    if not len(scan):
        return np.zeros(0)
    reach = np.linalg.norm(np.ptp(position, axis=0)) + 1
    points = np.c_[position, 2 * reach * scan]
    distance = np.minimum(KDTree(points).query(points, [2, 3, 4], distance_upper_bound=reach)[0], reach)
    by_scan = pd.Series(distance.prod(1)).groupby(scan)
    return np.asarray((by_scan.rank() - 0.5) / by_scan.transform("size"))


def check_division(division: Division, axes: int) -> None:
    check_shape(division.centre_std, "division.centre_std", (axes,))
    if len(division.separation) != 1:
        check_shape(division.separation, "division.separation", (axes,))
    all_or_none(division, "division", AGE_KEYS)
    if axes not in _SPHERE:
        raise InputError(f"division needs one to three coordinates, not {axes}")
