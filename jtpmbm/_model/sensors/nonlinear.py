"""Sensors that measure any function of the state, and no position."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import Array, Floats
from jtpmbm._base.checks.errors import InputError, MissingKeyError
from jtpmbm._model.detections import Detections
from jtpmbm._model.filters.filter import State
from jtpmbm._model.keys import PositiveSpread, Rows, check_shape
from jtpmbm._model.motions.motion import Motion
from jtpmbm._model.part import Scale, computed
from jtpmbm._model.sensors.sensor import Measurement, Readings, Sensor


class NonlinearSensor(Sensor):
    """The base of sensors whose table has no position. Subclass it as a frozen dataclass, and write `h` in JAX.

    It needs the fields `detection_probability`, `noise_std` with the error of each measured column, and
    `field_of_view` with a (low, high) of each, over which clutter is uniform. The model's `clutter.region` then only
    says where uniform births lie.

    Attributes:
        measured: the columns of the table that `h` gives.
        columns: any others that `h` reads, like the sensor's own place.
        periods: for each measured column that is an angle, its full turn, like {"bearing": 360}.
    """

    _kinds: ClassVar[dict[str, Any]] = Sensor._kinds  # it is no kind itself
    measured: ClassVar[tuple[str, ...]] = ()
    periods: ClassVar[Mapping[str, float]] = {}

    noise_std: PositiveSpread
    field_of_view: Rows

    def h(self, state: State, columns: Mapping[str, Any]) -> Any:
        """Return what one state gives for the `measured` columns, if there is no error. `columns` has one row's."""
        raise InputError(f"the sensor {type(self).__name__} needs a method h(state, columns)")

    def measure(self, position: Float[Array, "n axis"], columns: Readings) -> Measurement:
        """Return a stand-in for an error of position, since this sensor measures no position."""
        return Measurement(1e-12 * np.eye(position.shape[1]))

    def check(self, motion: Motion, axes: int) -> None:
        if not self.measured or not self.periods.keys() <= set(self.measured):
            raise InputError(
                f"the class {type(self).__name__} must name its `measured` columns, and only those in `periods`"
            )
        for name in ("noise_std", "field_of_view"):
            if getattr(self, name, None) is None:
                raise MissingKeyError(f"sensor.{name} is missing")
        check_shape(self.noise_std, "sensor.noise_std", (len(self.measured),))
        self._check_view()

    @property
    def _view(self) -> Any:
        return namespace(*jax.tree.leaves(self.field_of_view)).asarray(self.field_of_view)

    def _check_view(self) -> None:
        check_shape(self._view, "sensor.field_of_view", (len(self.measured), 2))
        if (self._view[:, 0] >= self._view[:, 1]).any():
            raise InputError("sensor.field_of_view must hold a [low, high] with low < high for each measured column")

    @property
    def columns_read(self) -> tuple[str, ...]:
        return (*self.measured, *self.columns)

    def _wrapped(self, difference: Floats) -> Floats:
        """Return the difference with each angle within half a turn of zero."""
        turn = np.array([self.periods.get(name, 0.0) for name in self.measured])
        return difference - turn * namespace(difference).round(difference / np.where(turn > 0, turn, 1))

    def _values_at(self, state: np.ndarray, columns: Readings) -> np.ndarray:
        """Return what `h` gives for many states, on the host."""
        measured_at = jax.vmap(lambda *arguments: jax.numpy.asarray(self.h(*arguments)))
        return np.reshape(computed(np, measured_at, state, dict(columns)), (len(state), len(self.measured)))

    def table_columns(self, position: np.ndarray) -> dict[str, np.ndarray]:
        return {}

    def clutter_density_at(self, position: Floats, columns: Readings) -> Floats:
        return 1 / (self._view[:, 1] - self._view[:, 0]).prod() + 0.0 * position[:, 0]

    @classmethod
    def _view_of(cls, detections: Detections, periods: Mapping[str, float]) -> np.ndarray:
        """Return the range that the detections span in each measured column.

        An angle's range begins after its widest gap.
        """
        bounds = []
        for name in cls.measured:
            values = np.sort(detections.numbers(name) % periods[name] if name in periods else detections.numbers(name))
            if name in periods:
                values += periods[name] * (
                    values < values[np.diff(values, prepend=values[-1] - periods[name]).argmax()]
                )
            margin = np.ptp(values) / max(len(values) - 1, 1) or 1.0
            bounds.append([values.min() - margin, values.max() + margin])
        return np.array(bounds)

    @classmethod
    def _first_errors(cls, detections: Detections, view: np.ndarray) -> list[float]:
        """Guess each column's error, from how far a detection lies from the nearest one of its sensor's next scan."""
        plain = detections.in_plain_scans()
        errors = []
        for name, width in zip(cls.measured, np.diff(view)[:, 0], strict=True):
            values = plain.numbers(name)
            scan = np.unique(plain.scan, return_inverse=True)[1]
            points = np.c_[values, 4 * np.ptp(values) * scan]
            distance = KDTree(points).query((points + np.array([0, 4 * np.ptp(values)]))[scan < scan.max()])[0]
            errors.append(float(np.median(distance)) if distance.any() and np.median(distance) else width / 100)
        return errors

    @classmethod
    def first_guesses(cls, table: Mapping[str, Any], scale: Scale, detections: Detections) -> dict[str, Any]:
        view = cls._view_of(detections, cls.periods)
        guesses = {"noise_std": cls._first_errors(detections, view), "field_of_view": view.tolist()}
        return guesses | cls._first_values(scale)

    @classmethod
    def _reach(cls, table: Mapping[str, Any], detections: Detections) -> np.ndarray:
        """Return a region that the objects are likely to be in, where the model gives none."""
        raise MissingKeyError(f"clutter.region is missing; with a {cls.kind} sensor it says where objects may be")
