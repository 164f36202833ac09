"""The sensor that measures positions, with the same independent errors everywhere."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import (
    Array,
)
from jtpmbm._base.checks.errors import InputError
from jtpmbm._model.detections import Detections
from jtpmbm._model.keys import Positive, PositiveSpread, Probability, Spread, all_or_none, check_shape
from jtpmbm._model.motions.motion import Motion
from jtpmbm._model.part import Scale
from jtpmbm._model.sensors.sensor import Measurement, Readings, Sensor
from jtpmbm._model.wording import by_axis, duration, lengths

BIAS = ("bias_std", "bias_duration")


@dataclass(frozen=True)
class PositionSensor(Sensor, kind="position"):
    """Measures the first entries of the state, with independent errors. `noise_std` is one number or one per axis.

    For misses that come in runs, give both `occlusion_probability`, of an object becoming hidden after a detection,
    and `reappearance_probability`, which then takes the place of `detection_probability` until it is seen again.

    For errors that last several scans, give both `bias_std` and `bias_duration`. Each object then has a further error
    of that size, whose correlation over a time t is exp(-t / `bias_duration`).

    For errors that differ between detections, give both `error_column` and `error_factor`. Their product is the
    standard deviation of a further error, as from a stated uncertainty or the height of a box.
    """

    noise_std: PositiveSpread
    detection_probability: Probability
    occlusion_probability: Probability = None
    reappearance_probability: Probability = None
    bias_std: Spread = None
    bias_duration: Positive = None
    error_column: str | None = None
    error_factor: Spread = None

    independent_axes = True
    per_axis_keys = ("noise_std", "bias_std")

    @property
    def columns(self) -> tuple[str, ...]:  # type: ignore[override]
        return () if self.error_column is None else (self.error_column,)

    def measure(self, position: Float[Array, "n axis"], columns: Readings) -> Measurement:
        xp = namespace(self, columns)
        variance = (self.noise_std * xp.ones(position.shape[1])) ** 2
        if self.error_column is not None:
            variance = variance + (self.error_factor * columns[self.error_column][:, None]) ** 2
        return Measurement(variance[..., None] * xp.eye(position.shape[1]))

    def draw_columns(self, rng: np.random.Generator, position: np.ndarray, state: np.ndarray | None) -> Readings:
        """An `error_column` that is no feature is drawn log-normal about 1."""
        return {name: rng.lognormal(0, 0.5, len(position)) for name in self.columns}

    def check(self, motion: Motion, axes: int) -> None:
        check_shape(self.noise_std, "sensor.noise_std", (axes,))
        if all_or_none(self, "sensor", ("error_column", "error_factor")):
            check_shape(
                np.squeeze(self.error_factor), "sensor.error_factor", (axes,) * (np.size(self.error_factor) > 1)
            )
        if all_or_none(self, "sensor", BIAS):
            check_shape(self.bias_std, "sensor.bias_std", (axes,))
            if not motion._closed_form:
                raise InputError(
                    f"sensor.bias_std cannot be used with a {motion.kind} motion; put the bias into its state"
                )

    @classmethod
    def typical(cls, scale: Scale) -> dict[str, float]:
        error = max(scale.bend / 2.5, scale.rounding)
        return {"noise_std": error, "bias_std": error, "bias_duration": 2 * scale.period}

    @classmethod
    def first_guesses(cls, table: Mapping[str, Any], scale: Scale, detections: Detections) -> dict[str, Any]:
        guesses: dict[str, Any] = cls._first_values(scale)
        if not isinstance(table.get("error_column"), str):
            return guesses
        usual = np.abs(np.r_[detections.numbers(table["error_column"]), 1e-30]).mean()
        return {"noise_std": guesses["noise_std"] / 2, "error_factor": min(0.8 * guesses["noise_std"] / usual, 1.0)}

    def learned_keys(self, scale: Scale) -> list[str]:
        return [*super().learned_keys(scale), "error_factor"]

    def lasting_error(self) -> tuple[Any, Any] | None:
        return None if self.bias_std is None else (self.bias_std, self.bias_duration)

    def describe(self, period: float) -> str:
        words = f"errors of {lengths(self.noise_std)}"
        if self.error_column is not None:
            words += f", and of the {self.error_column} times {by_axis(self.error_factor)}"
        if self.bias_std is None:
            return words
        return f"{words}, and of {lengths(self.bias_std)} that last about {duration(self.bias_duration / period)}"
