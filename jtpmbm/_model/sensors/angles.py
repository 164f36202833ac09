"""Range, bearing and elevation, as a table or a model gives them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jtpmbm._base.checks.options import one_of

UNITS = {"degrees": np.pi / 180, "radians": 1.0}


class Angles(NamedTuple):
    """A convention. Polar coordinates are (..., range, bearing, elevation), the last only in three dimensions."""

    unit: float  # in radians
    from_north: bool  # clockwise from +y, and otherwise anticlockwise from +x

    @classmethod
    def of(cls, table: Mapping[str, Any]) -> "Angles":
        """Return the convention for angles, from the keys of a sensor."""
        unit = one_of("sensor.angle_unit", table.get("angle_unit", "degrees"), UNITS)
        return cls(
            UNITS[unit], one_of("sensor.bearing_from", table.get("bearing_from", "north"), ("north", "east")) == "north"
        )

    def to_offset(self, polar: np.ndarray) -> np.ndarray:
        bearing = polar[..., 1] * self.unit
        elevation = polar[..., 2:] * self.unit
        level = np.stack([np.cos(bearing), np.sin(bearing)][:: -1 if self.from_north else 1], axis=-1)
        return polar[..., :1] * np.concatenate(
            [level * np.cos(elevation).prod(-1, keepdims=True), np.sin(elevation)], -1
        )

    def to_polar(self, offset: np.ndarray) -> np.ndarray:
        x = offset[..., 0]
        y = offset[..., 1]
        bearing = (np.arctan2(x, y) if self.from_north else np.arctan2(y, x)) % (2 * np.pi)
        elevation = np.arctan2(offset[..., 2:], np.hypot(x, y)[..., None])
        return np.concatenate(
            [np.stack([np.linalg.norm(offset, axis=-1), bearing / self.unit], -1), elevation / self.unit], -1
        )
