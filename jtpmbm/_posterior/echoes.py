"""Echoes: false detections around the detections of the scan before.

Their intensity depends on the data alone, not on the association, so a hypothesis's weight is still a product.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy.spatial import KDTree

from jtpmbm._base.arrays.types import (
    Array,
    Scalars,
)
from jtpmbm._base.checks.limits import PAIRS, check_limit


class EchoPairs(NamedTuple):
    """Each detection with those of the scan before whose gates it lies in. Padding pairs the last entry with itself."""

    echo: Int[Array, " echo"]
    source: Int[Array, " echo"]


def echo_pairs(position: np.ndarray, scan: np.ndarray, std: Scalars, gate: float) -> EchoPairs:
    points = position / std
    reach = min(gate**0.5, np.linalg.norm(np.ptp(points, axis=0)) + 1) if len(points) else 1.0
    later, earlier = (KDTree(np.c_[points, 2 * reach * (scan + shift)]) for shift in (0, 1))
    check_limit(later.count_neighbors(earlier, reach), PAIRS, "possible echoes", "lower clutter.echo_std")
    pairs = later.sparse_distance_matrix(earlier, reach, output_type="ndarray")
    pairs = pairs[np.argsort(pairs["i"] * len(points) + pairs["j"])]
    return EchoPairs(echo=pairs["i"], source=pairs["j"])
