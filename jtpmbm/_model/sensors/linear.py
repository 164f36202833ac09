"""The sensor with any H and R, the same for all detections."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from jtpmbm._base.arrays.types import (
    Array,
)
from jtpmbm._model.keys import Probability, Rows, check_covariance, check_shape
from jtpmbm._model.motions.motion import Motion
from jtpmbm._model.sensors.sensor import Measurement, Readings, Sensor
from jtpmbm._model.wording import lengths


@dataclass(frozen=True)
class LinearSensor(Sensor, kind="linear"):
    """z = H x + N(0, R), with H the `observation` and R the `noise_covariance`. Misses as for `PositionSensor`."""

    observation: Rows
    noise_covariance: Rows
    detection_probability: Probability
    occlusion_probability: Probability = None
    reappearance_probability: Probability = None

    def measure(self, position: Float[Array, "n axis"], columns: Readings) -> Measurement:
        return Measurement(self.noise_covariance)

    def check(self, motion: Motion, axes: int) -> None:
        check_shape(self.observation, "sensor.observation", (axes, motion.state_size(axes)))
        check_covariance(self.noise_covariance, "sensor.noise_covariance", axes, definite=True)

    def position_rows(self) -> Any:
        return self.observation

    def describe(self, period: float) -> str:
        return f"errors of {lengths(np.sqrt(np.diag(self.noise_covariance)))}"
