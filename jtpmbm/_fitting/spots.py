"""Finding the places where points gather."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jtpmbm._base.arrays.types import Array, Scalar
from jtpmbm._fitting.climbing import penalty
from jtpmbm._fitting.features import COPIES
from jtpmbm._model.clutter import spot_densities
from jtpmbm._model.model import Model
from jtpmbm._model.part import Scale
from jtpmbm._posterior.layout import Layout, typical_variance

_MOST_SPOTS, _MOST_POINTS, _EM_STEPS = 8, 2000, 12  # which bound the work
_LEAST_UNIFORM = 0.05  # so that nothing is impossible far from the spots
_FEWEST_IN_A_SPOT = 2.2  # just over two points, since a spot would hold on to so few, such as to the break in a track


class Spots(NamedTuple):
    """Gaussians with independent axes, each with its share of all points."""

    share: Array
    position: Array
    std: Array


def _parts(spots: Spots, points: np.ndarray, volume: Scalar) -> tuple[Array, Array]:
    in_spots = spot_densities(points, spots.position, spots.std) * spots.share
    return in_spots, in_spots.sum(1) + (1 - spots.share.sum()) / volume


def _refined(spots: Spots, points: np.ndarray, volume: Scalar, floor: np.ndarray) -> tuple[Spots, float]:
    for _ in range(_EM_STEPS):
        in_spots, density = _parts(spots, points, volume)
        claim = in_spots / density[:, None] + 1e-12
        count = claim.sum(0)[:, None]
        centre = claim.T @ points / count
        variance = np.einsum("ps,psa->sa", claim, (points[:, None] - centre) ** 2) / count
        share = count[:, 0] / max(len(points) + COPIES, count.sum() / (1 - _LEAST_UNIFORM))
        spots = Spots(share, centre, np.sqrt(variance + floor**2))
    return spots, float(np.log(_parts(spots, points, volume)[1]).sum())


def find_spots(points: np.ndarray, volume: Scalar, floor: np.ndarray) -> Spots:
    """Return Gaussians over a uniform density, added one at a time where points crowd most, for as long as they pay."""
    stride = -(-len(points) // _MOST_POINTS) or 1
    axes = points.shape[1]
    points = points[np.lexsort(points.T)][::stride]
    copies = max(COPIES / stride, 1)
    spots = Spots(np.zeros(0), np.zeros((0, axes)), np.zeros((0, axes)))
    value = -len(points) * float(np.log(volume))
    sizes = [size for size in (8, 32, 128, 512) if size <= len(points)]
    tree = KDTree(points / floor)
    centres = points[:: -(-len(points) // 200) or 1]
    near = tree.query(centres / floor, sizes[-1])[1] if sizes else np.zeros((0, 0), int)
    while sizes and len(spots.share) < _MOST_SPOTS:
        density = _parts(spots, points, volume)[1]
        tried = []
        for size in sizes:
            members = points[near[:, :size]]
            share = size / len(points) / 2
            centre = members.mean(1)
            std = np.sqrt(members.var(1) + floor**2)
            gain = np.log1p(share * (spot_densities(points, centre, std) / density[:, None] - 1)).sum(0)
            tried.append((gain.max(), share, centre[gain.argmax()], std[gain.argmax()]))
        _, share, centre, std = max(tried, key=lambda entry: entry[0])
        more = Spots(np.r_[spots.share * (1 - share), share], np.r_[spots.position, [centre]], np.r_[spots.std, [std]])
        more, more_value = _refined(more, points, volume, floor)
        thin = more.share.min() * len(points) / copies < _FEWEST_IN_A_SPOT
        if thin or (more_value - value) / copies < penalty(2 * axes + 1, len(points) / copies):
            break
        spots = more
        value = more_value
    return spots


def least_spread(layout: Layout, model: Model, scale: Scale) -> np.ndarray:
    """Return the smallest deviation of a spot on each axis. A tighter one could hold an object that stands still."""
    return np.sqrt(4 * typical_variance(layout, model) + scale.step**2)
