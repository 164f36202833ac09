"""Latitude and longitude to metres and back: the azimuthal equidistant projection of a sphere."""

from typing import NamedTuple

import numpy as np

_RADIUS = 6_371_008.8


def _direction(degrees: np.ndarray) -> np.ndarray:
    latitude, longitude = np.radians(degrees).T
    return np.stack([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], -1)


def _degrees(direction: np.ndarray) -> np.ndarray:
    x, y, z = direction.T
    return np.degrees(np.stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)], -1))


class Projection(NamedTuple):
    """x is east and y north of this centre. Arrays of degrees are (point, latitude and longitude)."""

    latitude: float
    longitude: float

    @classmethod
    def around(cls, degrees: np.ndarray) -> "Projection":
        return cls(*_degrees(_direction(degrees).sum(0)).round(2).tolist())

    def _axes(self) -> np.ndarray:
        return _direction(np.array([[0, self.longitude + 90], [self.latitude + 90, self.longitude], self]))

    def to_metres(self, degrees: np.ndarray) -> np.ndarray:
        local = _direction(degrees) @ self._axes().T
        angle = np.arctan2(np.hypot(local[:, 0], local[:, 1]), local[:, 2])
        return _RADIUS * local[:, :2] / np.sinc(angle / np.pi)[:, None]

    def to_degrees(self, metres: np.ndarray) -> np.ndarray:
        angle = np.hypot(*metres.T) / _RADIUS
        return _degrees(np.c_[metres / _RADIUS * np.sinc(angle / np.pi)[:, None], np.cos(angle)] @ self._axes())
