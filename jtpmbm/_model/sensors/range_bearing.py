"""A radar or sonar. Each plot becomes a position, with an error ellipse that is linearised about the plot itself."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import (
    Array,
    Floats,
)
from jtpmbm._base.checks.errors import InputError, MissingKeyError
from jtpmbm._model.detections import AXES, Detections
from jtpmbm._model.keys import Positive, Probability, Rows, Vector, all_or_none, check_shape
from jtpmbm._model.motions.motion import Motion
from jtpmbm._model.part import Scale
from jtpmbm._model.sensors.angles import Angles
from jtpmbm._model.sensors.sensor import Measurement, Readings, Sensor
from jtpmbm._model.wording import lengths

POLAR = ("range", "bearing", "elevation")
PLACE = tuple(f"sensor_{axis}" for axis in AXES)
# The error is a crescent, whose depth r bearing_std^2 may be so many times range_std, at this share of the plots.
_DEEPEST, _DEEP_SHARE = 1.0, 0.05


@dataclass(frozen=True, kw_only=True)
class RangeBearingSensor(Sensor, kind="range_bearing"):
    """Measures range and bearing, elevation in three dimensions, and the range rate if `doppler_std` is given.

    Attributes:
        position: of the sensor; the origin by default. If it is `moving`, the table has `sensor_x` and so on.
        doppler_clutter_std: the spread of the clutter's range rates about zero.
        field_of_view: a (low, high) of range, bearing and elevation, in which clutter is uniform. So it is denser
            near the sensor. By default it is uniform over the region.
        angle_unit: "degrees" or "radians", of these keys, and of columns whose header names none.
        bearing_from: "north" for clockwise from +y, or "east" for anticlockwise from +x.
    """

    range_std: Positive
    bearing_std: Positive
    detection_probability: Probability
    elevation_std: Positive = None
    doppler_std: Positive = None
    doppler_clutter_std: Positive = None
    position: Vector = None
    moving: bool = False
    field_of_view: Rows = None
    angle_unit: str = "degrees"
    bearing_from: str = "north"
    occlusion_probability: Probability = None
    reappearance_probability: Probability = None

    @property
    def columns(self) -> tuple[str, ...]:  # type: ignore[override]
        place = PLACE[: 2 + (self.elevation_std is not None)] if self.moving else ()
        return place if self.doppler_std is None else (*place, "doppler")

    def _offset(self, position: Floats, columns: Readings) -> Floats:
        if self.moving:
            return position - namespace(columns).stack([columns[name] for name in PLACE[: position.shape[1]]], 1)
        return position if self.position is None else position - self.position

    def _reach(self, offset: Floats, axes: int) -> Floats:
        """Return the offsets' lengths over the first axes, which are never quite zero."""
        return namespace(self, offset).sqrt((offset[:, :axes] ** 2).sum(1) + self.range_std**2)

    def measure(self, position: Float[Array, "n axis"], columns: Readings) -> Measurement:
        xp = namespace(self, position)
        offset = self._offset(position, columns)
        count, axes = position.shape
        unit = Angles.of(vars(self)).unit
        reach = self._reach(offset, axes)
        bearing = xp.arctan2(offset[:, 1], offset[:, 0])
        elevation = xp.arctan2(offset[:, -1], self._reach(offset, 2)) * (axes - 2)
        level = xp.cos(elevation)
        rise = xp.sin(elevation)
        directions = [
            [xp.cos(bearing) * level, xp.sin(bearing) * level, rise],
            [-xp.sin(bearing), xp.cos(bearing), 0 * bearing],
            [-xp.cos(bearing) * rise, -xp.sin(bearing) * rise, level],
        ]
        frame = xp.stack([xp.stack(direction[:axes], 1) for direction in directions[:axes]], 1)
        across = [
            self._reach(offset, 2) * self.bearing_std * unit,
            *([reach * self.elevation_std * unit] if axes == 3 else []),
        ]
        # An error of angle also shortens the range along the plot's own line of sight.
        along = self.range_std**2 + 0.75 * sum(spread**4 for spread in across) / reach**2
        noise = frame.mT @ (xp.stack([along, *(spread**2 for spread in across)], 1)[..., None] * frame)
        if self.doppler_std is None:
            return Measurement(noise)
        rate = columns["doppler"]
        spread = self.doppler_clutter_std
        return Measurement(
            noise_covariance=xp.pad(noise, [(0, 0), (0, 1), (0, 1)])
            + self.doppler_std**2 * np.diag(np.arange(axes + 1) == axes),
            extra=rate[:, None],
            extra_matrix=xp.concatenate([xp.zeros((count, axes)), frame[:, 0]], 1)[:, None],
            log_ratio=(rate / spread) ** 2 / 2 + xp.log(spread * np.sqrt(2 * np.pi)),
        )

    def check(self, motion: Motion, axes: int) -> None:
        Angles.of(vars(self))
        if axes == 3 and self.elevation_std is None:
            raise MissingKeyError("sensor.elevation_std is missing")
        if axes != 2 + (self.elevation_std is not None):
            raise InputError("sensor.kind range_bearing needs two axes, or three and sensor.elevation_std")
        if all_or_none(self, "sensor", ("doppler_std", "doppler_clutter_std")) and motion.quantities[1:2] != (
            "velocity",
        ):
            raise InputError("sensor.doppler_std needs a motion with a velocity")
        if self.position is not None:
            check_shape(self.position, "sensor.position", (axes,))
        if (view := self.field_of_view) is not None:
            check_shape(view, "sensor.field_of_view", (axes, 2))
            if view[0, 0] < 0 or (view[:, 0] >= view[:, 1]).any():
                raise InputError("sensor.field_of_view must hold a [low, high] with low < high, and no negative range")

    def clutter_density_at(self, position: Floats, columns: Readings) -> Floats | None:
        if self.field_of_view is None:
            return None
        offset = self._offset(position, columns)
        axes = position.shape[1]
        volume = (self.field_of_view[:, 1] - self.field_of_view[:, 0]).prod() * Angles.of(vars(self)).unit ** (axes - 1)
        return 1 / (volume * self._reach(offset, 2) * self._reach(offset, 3) ** (axes - 2))

    def draw_clutter(self, rng: np.random.Generator, count: int) -> np.ndarray | None:
        if self.field_of_view is None:
            return None
        low, high = self.field_of_view.T
        offset = Angles.of(vars(self)).to_offset(rng.uniform(low, high, (count, len(low))))
        return offset if self.position is None else offset + self.position

    def draw_columns(self, rng: np.random.Generator, position: np.ndarray, state: np.ndarray | None) -> Readings:
        if self.moving:
            raise InputError("a sensor that is moving cannot be simulated, since the model does not hold its path")
        if self.doppler_std is None:
            return {}
        if state is None:
            return {"doppler": rng.normal(0, self.doppler_clutter_std, len(position))}
        offset = self._offset(position, {})
        axes = position.shape[1]
        return {
            "doppler": rng.normal(
                (state[:, axes : 2 * axes] * offset).sum(1) / self._reach(offset, axes), self.doppler_std
            )
        }

    def draw_errors(self, rng: np.random.Generator, position: np.ndarray, columns: Readings) -> np.ndarray:
        angles = Angles.of(vars(self))
        offset = np.asarray(self._offset(position, columns))
        std = [self.range_std, self.bearing_std, self.elevation_std][: position.shape[1]]
        return angles.to_offset(rng.normal(angles.to_polar(offset), std)) - offset

    def table_columns(self, position: np.ndarray) -> dict[str, np.ndarray]:
        polar = Angles.of(vars(self)).to_polar(np.asarray(self._offset(position, {})))
        return dict(zip(POLAR, polar.T, strict=False))

    @classmethod
    def first_guesses(cls, table: Mapping[str, Any], scale: Scale, detections: Detections) -> dict[str, Any]:
        angles = Angles.of(table)
        axes = detections.position.shape[1]
        error = scale.bend / 2.5
        place = (
            np.stack([detections.numbers(name) for name in PLACE[:axes]], 1)
            if table.get("moving")
            else table.get("position", 0)
        )
        offset = detections.position - (place if np.shape(place)[-1:] == (axes,) else 0)
        if axes < 2 or not len(offset):
            return {"range_std": error, "bearing_std": 1.0} | ({"elevation_std": 1.0} if axes == 3 else {})
        polar = angles.to_polar(offset)
        turn = 2 * np.pi / angles.unit
        # Bearings begin after their widest gap.
        bearings = np.sort(polar[:, 1])
        polar[:, 1] += turn * (polar[:, 1] < bearings[np.diff(bearings, prepend=bearings[-1] - turn).argmax()])
        angle = min(error / max(np.median(polar[:, 0]), error), 0.05) / angles.unit
        view = np.c_[polar.min(0), polar.max(0) + np.array([error, angle, angle])[:axes]]
        guesses = {"range_std": error / 2, "bearing_std": angle, "field_of_view": view.tolist()}
        if "doppler_std" in table or "doppler_clutter_std" in table:
            spread = np.sqrt(np.mean(detections.numbers("doppler") ** 2)) + 1e-3 * error / scale.period
            guesses |= {"doppler_std": spread / 5, "doppler_clutter_std": spread}
        return guesses | ({"elevation_std": angle} if axes == 3 else {})

    def fit_to_clutter(self, false: Readings) -> dict[str, Any]:
        if self.doppler_std is None:
            return {}
        rates = np.r_[false["doppler"], [self.doppler_clutter_std] * 10]
        return {"doppler_clutter_std": max(np.sqrt(np.mean(rates**2)), self.doppler_std)}

    def doubt_about(self, position: Floats, columns: Readings) -> str | None:
        angle = max(self.bearing_std, self.elevation_std or 0) * Angles.of(vars(self)).unit
        limit = _DEEPEST * self.range_std / angle**2
        if (
            not len(position)
            or (far := (self._reach(self._offset(position, columns), 3) > limit).mean()) <= _DEEP_SHARE
        ):
            return None
        return (
            f"{far:.0%} of the plots are beyond a range of {limit:.3g}, where the error of angle bends their "
            "ellipse into a crescent; their ranges count for less than they could, and link probabilities are rougher"
        )

    def describe(self, period: float) -> str:
        words = f"errors of {lengths(self.range_std)} in range, {self.bearing_std:.3g} {self.angle_unit} in bearing"
        if self.elevation_std is not None:
            words += f", {self.elevation_std:.3g} {self.angle_unit} in elevation"
        return words if self.doppler_std is None else f"{words}, and of {self.doppler_std:.3g} in range rate"
