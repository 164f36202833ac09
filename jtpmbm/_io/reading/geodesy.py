"""Latitude and longitude to metres and back, on a sphere."""

from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from scipy.spatial import KDTree

from jtpmbm._base.checks.errors import warn

_WIDEST_CAP = np.radians(45)  # from the centre, where a disc stretches circles by a tenth
_POLES, _JUDGES, _NEIGHBOURS = 1000, 4000, 7
_CLEAR_GAP = np.radians(20)
_MOST_STRETCH = 5.0
_STRETCHED_SHARE = 0.01
_RADIUS = 6_371_008.8


def _direction(degrees: np.ndarray) -> np.ndarray:
    latitude, longitude = np.radians(degrees).T
    return np.stack([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], -1)


def _degrees(direction: np.ndarray) -> np.ndarray:
    x, y, z = direction.T
    return np.degrees(np.stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)], -1))


def _axes(latitude: float, longitude: float) -> np.ndarray:
    """East, north and up at this place."""
    return _direction(np.array([[0, longitude + 90], [latitude + 90, longitude], [latitude, longitude]]))


class Disc(NamedTuple):
    """Azimuthal equidistant: x is east and y north of this centre. Degrees are (point, latitude and longitude)."""

    latitude: float
    longitude: float

    @classmethod
    def around(cls, degrees: np.ndarray) -> "Disc":
        return cls(*_degrees(_direction(degrees).sum(0)).round(2).tolist())

    def describe(self) -> str:
        return "x and y are metres east and north of latitude {:g}, longitude {:g}".format(*self)

    def to_metres(self, degrees: np.ndarray) -> np.ndarray:
        local = _direction(degrees) @ _axes(*self).T
        angle = np.arctan2(np.hypot(local[:, 0], local[:, 1]), local[:, 2])
        return _RADIUS * local[:, :2] / np.sinc(angle / np.pi)[:, None]

    def to_degrees(self, metres: np.ndarray) -> np.ndarray:
        angle = np.hypot(*metres.T) / _RADIUS
        return _degrees(np.c_[metres / _RADIUS * np.sinc(angle / np.pi)[:, None], np.cos(angle)] @ _axes(*self))


class Band(NamedTuple):
    """Mercator's projection about this pole, which keeps circles round. x may run on for more than one turn."""

    pole_latitude: float
    pole_longitude: float

    @classmethod
    def around(cls, degrees: np.ndarray) -> "Band":
        """The pole under which the data are stretched least, and the Earth's own if that is nearly as good."""
        i = np.arange(_POLES)
        poles = np.c_[np.degrees(np.arcsin(1 - i / _POLES)), i * 137.5077640 % 360].round(2)
        judges = _direction(degrees[np.lexsort(degrees.T)][:: len(degrees) // _JUDGES + 1])
        stretch = (1 / np.maximum(1 - (_direction(poles) @ judges.T) ** 2, 1e-12)).mean(1)
        return cls(*poles[0 if stretch[0] < 1.1 * stretch.min() else stretch.argmin()].tolist())

    def describe(self) -> str:
        return "x and y are metres on Mercator's projection about the pole at latitude {:g}, longitude {:g}".format(
            *self
        )

    def to_metres(self, degrees: np.ndarray, time: np.ndarray) -> np.ndarray:
        local = _direction(degrees) @ _axes(*self).T
        height = np.arctanh(np.clip(local[:, 2], -1 + 1e-12, 1 - 1e-12))
        if (share := (np.cosh(height) > _MOST_STRETCH).mean()) > _STRETCHED_SHARE:
            warn(f"{share:.0%} of the detections lie where the map stretches steps over five times, and may be lost")
        return _RADIUS * np.c_[_unwound(np.arctan2(local[:, 1], local[:, 0]), local, time), height]

    def to_degrees(self, metres: np.ndarray) -> np.ndarray:
        turn, height = metres.T / _RADIUS
        return _degrees(np.c_[np.cos(turn), np.sin(turn), np.sinh(height)] @ _axes(*self))


def _unwound(angle: np.ndarray, direction: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The angles plus whole turns, so that the map's edge parts no object from its next detection.

    Without a clear gap for it, the edge winds between the objects: turns are carried along the tree of nearest
    neighbours in space and time.
    """
    ordered = np.sort(angle)
    turn = 2 * np.pi
    count = len(angle)
    gaps = np.diff(ordered, prepend=ordered[-1] - turn)
    angle = angle + turn * (angle < ordered[gaps.argmax()])
    if gaps.max() > _CLEAR_GAP:
        return angle
    step = np.median(KDTree(direction).query(direction, [2])[0]) + 1e-9
    times = np.unique(time, return_inverse=True)[1]
    points = np.c_[direction, step * times / max(1, 30 * times.max() / count) / 4]
    distance, near = KDTree(points).query(points, range(2, min(_NEIGHBOURS, count) + 1))
    # A root, far from all, holds the parts of the graph together.
    ends = (
        np.r_[np.repeat(np.arange(count), near.shape[1]), np.full(count, count)],
        np.r_[near.ravel(), np.arange(count)],
    )
    lengths = np.r_[distance.ravel() + 1e-12, 1e3 + np.abs(angle - angle.mean())]
    tree = minimum_spanning_tree(
        coo_array((lengths, tuple(end.astype(np.int32) for end in ends)), shape=(count + 1,) * 2).tocsr()
    )
    parent = np.r_[breadth_first_order(tree, count, directed=False)[1][:-1], count]
    turns = np.where(parent == count, 0, np.round((np.r_[angle, 0][parent] - np.r_[angle, 0]) / turn))
    for _ in range(count.bit_length()):
        turns = turns + turns[parent]
        parent = parent[parent]
    return angle + turn * turns[:-1]


Projection: TypeAlias = Disc | Band


def _fits_a_disc(degrees: np.ndarray) -> bool:
    return bool((_direction(degrees) @ _axes(*Disc.around(degrees))[2] > np.cos(_WIDEST_CAP)).all())


def project(degrees: np.ndarray, time: np.ndarray) -> tuple[Projection, np.ndarray]:
    if _fits_a_disc(degrees):
        return (disc := Disc.around(degrees)), disc.to_metres(degrees)
    return (band := Band.around(degrees)), band.to_metres(degrees, time)


def for_distances(reference: np.ndarray, others: list[np.ndarray]) -> list[np.ndarray]:
    """Positions in metres that keep short distances: on a disc about the reference, or else in space."""
    if _fits_a_disc(reference):
        return list(map(Disc.around(reference).to_metres, others))
    return [_RADIUS * _direction(other) for other in others]
