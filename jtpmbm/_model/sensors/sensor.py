"""The seam for measurements. A sensor fills arrays, and nothing downstream knows which sensor it was."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from jtpmbm._base.arrays.types import (
    Array,
    Floats,
)
from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.gaussian.dense import draw_noise
from jtpmbm._model.detections import AXES
from jtpmbm._model.keys import Probability
from jtpmbm._model.motions.motion import Motion
from jtpmbm._model.part import Part, computed

Readings: TypeAlias = Mapping[str, Float[Array, " n"]]
"""Some detections' further columns, by name."""


class Measurement(NamedTuple):
    """How each detection arises from its object's state x: z = H x + N(0, R).

    z is the position, and then any `extra` values. An array that is the same for all detections may lack that axis.

    Attributes:
        noise_covariance: (detection, measured, measured) R.
        extra: (detection, extra) what is measured beyond the position, such as a radial velocity.
        extra_matrix: (detection, extra, state) the rows of H for those. Columns that are left out are zero.
        log_ratio: (detection,) the log density of the detection's other columns for an object, less that for clutter.
            For `extra` the object's density is in H and R, so subtract only the clutter's.
    """

    noise_covariance: Any
    extra: Any = None
    extra_matrix: Any = None
    log_ratio: Any = None


class Sensor(Part):
    """The base of all sensors. Subclass it as a frozen dataclass, whose fields are its keys, and write `measure`.

    It needs the field `detection_probability`, and may have `occlusion_probability` and `reappearance_probability`.
    `class Mine(Sensor, kind="mine")` names it for model files.

    Attributes:
        columns: those of the table that it reads, beside the position. It always gets "time", since the first scan.
        independent_axes: promise that R is diagonal and nothing `extra` is measured, which is several times faster.
    """

    _kinds: ClassVar[dict[str, Any]] = {}
    columns: ClassVar[tuple[str, ...]] = ()
    independent_axes: ClassVar[bool] = False

    detection_probability: Probability
    occlusion_probability: Probability = None
    reappearance_probability: Probability = None

    def measure(self, position: Float[Array, "n axis"], columns: Readings) -> Measurement:
        """Return each detection's measurement, from its position and columns.

        Gradients need it written in jax.numpy.
        """
        raise InputError(f"the sensor {type(self).__name__} needs a method measure(position, columns)")

    def detection_probabilities(self, time: Float[Array, " scan"]) -> Any:
        """One for each scan, from the scans' times since the first; or None if all have `detection_probability`."""
        return None

    def log_link_ratio(self, start: Readings, end: Readings) -> Any:
        """Return, for pairs of detections, the log factor by which their columns favour their being consecutive; or
        None.
        """
        return None

    def draw_columns(self, rng: np.random.Generator, position: np.ndarray, state: np.ndarray | None) -> Readings:
        """Draw, for `simulate`, the `columns` of detections at these true positions. `state` is None for clutter."""
        if self.columns:
            raise InputError(
                f"to be simulated, {type(self).__name__} needs a method draw_columns(rng, position, state)"
            )
        return {}

    def draw_errors(self, rng: np.random.Generator, position: np.ndarray, columns: Readings) -> np.ndarray:
        """Draw, for `simulate`, the errors of objects' detections at these true positions.

        By default as `measure` says.
        """
        noise = np.asarray(computed(np, self.measure, position, columns).noise_covariance)
        axes = position.shape[1]
        return draw_noise(rng, noise[..., :axes, :axes], len(position))

    def check(self, motion: Motion, axes: int) -> None:
        """Raise an `InputError` if its values do not fit each other, this motion, or so many coordinates."""

    @property
    def columns_read(self) -> tuple[str, ...]:
        """All columns that its methods are given. By default those are its `columns`."""
        return self.columns

    def position_rows(self) -> Any:
        """The position's rows of H, or None where they pick the first entries of the state."""
        return None

    def lasting_error(self) -> tuple[Any, Any] | None:
        """The standard deviation and the duration of an error that lasts, and so is part of the state."""
        return None

    def clutter_density_at(self, position: Floats, columns: Readings) -> Floats | None:
        """Return the density of false detections, where they are not uniform over the region."""
        return None

    def draw_clutter(self, rng: np.random.Generator, count: int) -> np.ndarray | None:
        """Positions from that density."""
        return None

    def table_columns(self, position: np.ndarray) -> dict[str, np.ndarray]:
        """How a simulated table gives these positions."""
        return dict(zip(AXES, position.T, strict=False))

    def fit_to_clutter(self, false: Readings) -> dict[str, Any]:
        """Values of its keys that the fit learns from the false detections' columns."""
        return {}

    def doubt_about(self, position: Floats, columns: Readings) -> str | None:
        """Why its arrays may not be accurate for these detections."""
        return None

    def describe(self, period: float) -> str:
        """Its values in words, for the summary of a fit."""
        return self._values()

    @property
    def _varies_by_scan(self) -> bool:
        return type(self).detection_probabilities is not Sensor.detection_probabilities

    @property
    def _weighs_links(self) -> bool:
        return type(self).log_link_ratio is not Sensor.log_link_ratio
