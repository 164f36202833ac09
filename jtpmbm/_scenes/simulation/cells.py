"""Drawing what cells do beside moving: dividing, and crossing the edge of the region."""

import numpy as np

from jtpmbm._model.division import Division, room_ranks
from jtpmbm._model.edge import Edge


def dividing(
    rng: np.random.Generator, rule: Division, position: np.ndarray, age: np.ndarray, known: np.ndarray, periods: float
) -> np.ndarray:
    """Which of a scan's cells divide before the next, so many periods later."""
    roomy = np.exp(rule._log_roomy(room_ranks(position, np.zeros(len(position)))))
    return np.asarray(rng.random(len(position)) < roomy * rule._chance(age, known, periods))


def daughters_at(rng: np.random.Generator, rule: Division, mothers: np.ndarray, periods: float) -> np.ndarray:
    """The positions of two daughters in a row for each of the mothers' positions."""
    count, axes = mothers.shape
    offset, direction = rng.normal(size=(2, *mothers.shape))
    spread = np.sqrt(periods * rule.centre_freedom / rng.chisquare(rule.centre_freedom, (count, 1)))
    length = rng.lognormal(0, rule.separation_log_std, (count, 1)) / np.linalg.norm(direction, axis=1, keepdims=True)
    centre = mothers + rule.centre_std * spread * offset
    half = rule.separation * length * direction / 2
    return np.stack([centre + half, centre - half], 1).reshape(2 * count, axes)


def entered(rng: np.random.Generator, edge: Edge, position: np.ndarray, region: np.ndarray) -> np.ndarray:
    """Return uniform positions, of which the edge's share are moved toward a side."""
    position, entering = position.copy(), np.flatnonzero(rng.random(len(position)) < edge.birth_share)
    length = region[:, 1] - region[:, 0]
    axes = edge._open_axes(len(region))
    axis = rng.choice(axes, len(entering), p=1 / length[axes] / (1 / length[axes]).sum())
    depth = -edge.width * np.log1p(rng.random(len(entering)) * np.expm1(-length[axis] / edge.width))
    position[entering, axis] = np.where(
        rng.random(len(entering)) < 0.5, region[axis, 0] + depth, region[axis, 1] - depth
    )
    return position
