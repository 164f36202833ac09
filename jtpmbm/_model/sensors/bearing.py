"""Bearings alone, from posts that stand still or from one that moves."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jtpmbm._base.checks.errors import InputError, warn
from jtpmbm._model.detections import Detections
from jtpmbm._model.filters.filter import State
from jtpmbm._model.keys import Positive, Probability, Rows, Vector, check_shape
from jtpmbm._model.motions.motion import Motion
from jtpmbm._model.part import Scale
from jtpmbm._model.sensors.angles import Angles
from jtpmbm._model.sensors.nonlinear import NonlinearSensor
from jtpmbm._model.sensors.sensor import Readings

_RAYS, _NEAR_SHARE, _ROOM = 300, 0.8, 1.5  # whose crossings are looked at; how many of those count; and the margin


@dataclass(frozen=True, kw_only=True)
class BearingSensor(NonlinearSensor, kind="bearing"):
    """Measures the column `bearing`, from the place in the columns `sensor_x` and `sensor_y`.

    Attributes:
        field_of_view: one (low, high) of bearings, over which clutter is uniform; by default the full turn.
        position: where `simulate` puts the sensor.
        angle_unit, bearing_from: as in `RangeBearingSensor`.
    """

    bearing_std: Positive
    detection_probability: Probability
    field_of_view: Rows = None
    position: Vector = None
    angle_unit: str = "degrees"
    bearing_from: str = "north"

    measured: ClassVar[tuple[str, ...]] = ("bearing",)
    columns: ClassVar[tuple[str, ...]] = ("sensor_x", "sensor_y")

    @property
    def noise_std(self) -> Any:  # type: ignore[override]
        return self.bearing_std

    @property
    def periods(self) -> Mapping[str, float]:  # type: ignore[override]
        return {"bearing": 2 * np.pi / Angles.of(vars(self)).unit}

    @property
    def _view(self) -> Any:
        return np.array([[0, self.periods["bearing"]]]) if self.field_of_view is None else self.field_of_view

    def h(self, state: State, columns: Mapping[str, Any]) -> Any:
        x = state[0] - columns["sensor_x"]
        y = state[1] - columns["sensor_y"]
        angles = Angles.of(vars(self))
        x = jnp.where((x == 0) & (y == 0), 1e-9, x)  # at the post itself, any bearing will do
        return (jnp.arctan2(x, y) if angles.from_north else jnp.arctan2(y, x)) / angles.unit

    def check(self, motion: Motion, axes: int) -> None:
        if axes != 2:
            raise InputError("sensor.kind bearing needs the two axes x and y")
        if self.position is not None:
            check_shape(self.position, "sensor.position", (2,))
        self._check_view()

    def draw_columns(self, rng: np.random.Generator, position: np.ndarray, state: np.ndarray | None) -> Readings:
        if self.position is None:
            raise InputError("to be simulated, a bearing sensor or each of its sources needs a position")
        return {
            name: np.full(len(position), coordinate)
            for name, coordinate in zip(self.columns, self.position, strict=True)
        }

    @classmethod
    def first_guesses(cls, table: Mapping[str, Any], scale: Scale, detections: Detections) -> dict[str, Any]:
        view = cls._view_of(detections, {"bearing": 2 * np.pi / Angles.of(table).unit})
        return {"bearing_std": cls._first_errors(detections, view)[0], "field_of_view": view.tolist()}

    @classmethod
    def _reach(cls, table: Mapping[str, Any], detections: Detections) -> np.ndarray:
        """The square around the posts that holds most crossings of rays. One post that stands still has the size 1."""
        some = slice(None, None, len(detections.row) // _RAYS + 1)
        place = (detections.numbers("sensor_x") + 1j * detections.numbers("sensor_y"))[some]
        ray = Angles.of(table).to_offset(np.c_[np.ones(len(place)), detections.numbers("bearing")[some]]) @ [1, 1j]
        with np.errstate(all="ignore"):
            reach = ((place - place[:, None]).conj() * ray).imag / (ray[:, None].conj() * ray).imag
        crossing = (place[:, None] + np.nan_to_num(reach, posinf=0, neginf=0) * ray[:, None])[
            (reach > 0) & (reach.T > 0) & np.isfinite(reach)
        ]
        if not len(crossing):
            warn(
                "no bearings cross, so nothing gives a scale, and places are in an arbitrary unit; give clutter.region"
            )
        centre = place.mean()
        radius = _ROOM * np.quantile(abs(crossing - centre), _NEAR_SHARE) if len(crossing) else 1.0
        return np.array([[centre.real], [centre.imag]]) + radius * np.array([-1, 1])

    def describe(self, period: float) -> str:
        return f"bearings alone, with errors of {self.bearing_std:.3g} {self.angle_unit}"
