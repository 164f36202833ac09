"""A sensor and a motion from outside the package that use the whole protocol, and their posterior by brute force."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm

import jtpmbm
from tests.brute import Brute


@dataclass(frozen=True)
class Gadget(jtpmbm.Sensor):
    """Its errors lean by a column, and it has a radial speed, a score and a colour. Some scans are blind or dim."""

    error_std: float
    detection_probability: float
    occlusion_probability: float = None
    reappearance_probability: float = None
    label: str = "first"

    columns = ("lean", "speed", "score", "colour")

    def measure(self, position, columns):
        lean = jnp.stack([jnp.ones(len(position)), columns["lean"], 0.5 * columns["lean"]], axis=1)
        away = (position + 10) / jnp.linalg.norm(position + 10, axis=1, keepdims=True)
        return jtpmbm.Measurement(
            noise_covariance=self.error_std**2 * jnp.eye(3) + 0.2 * lean[:, :, None] * lean[:, None],
            extra=columns["speed"][:, None],
            extra_matrix=jnp.pad(away, [(0, 0), (2, 0)])[:, None],
            log_ratio=1 + 2 * columns["score"],
        )

    def detection_probabilities(self, time):
        return self.detection_probability * jnp.array([1.0, 0.6, 1.0, 0.0])[jnp.arange(len(time)) % 4]

    def log_link_ratio(self, start, end):
        return 0.7 - (start["colour"] - 0.8 * end["colour"]) ** 2


@dataclass(frozen=True)
class Drag(jtpmbm.Motion):
    """The velocity fades."""

    noise_std: float
    rate: float
    survival_probability: float

    quantities = ("position", "velocity")

    def step(self, elapsed, axes):
        t, rate = elapsed, self.rate
        once, twice = (-jnp.expm1(-n * rate * t) / (n * rate) for n in (1, 2))
        matrix = jnp.array([[1 + 0 * t, once], [0 * t, jnp.exp(-rate * t)]])
        noise = jnp.array([[(t - 2 * once + twice) / rate**2, (once - twice) / rate], [(once - twice) / rate, twice]])
        return tuple(jnp.kron(block.transpose(2, 0, 1), jnp.eye(axes)) for block in (matrix, self.noise_std**2 * noise))


class OutsideBrute(Brute):
    def step(self, scan, mode=0):
        motion = self.motion | ({} if mode is None else self.modes[mode])
        drift, driving = (
            np.kron([[0, 1], [0, -motion["rate"]]], np.eye(2)),
            np.diag([0, 0, 1, 1]) * motion["noise_std"] ** 2,
        )
        both = expm((self.time[scan + 1] - self.time[scan]) * np.block([[-drift, driving], [0 * drift, drift.T]]))
        return both[4:, 4:].T, both[4:, 4:].T @ both[:4, 4:]

    def measurement(self, row):
        detection, away = self.table.iloc[row], (self.z[row] + 10) / np.hypot(*self.z[row] + 10)
        lean = np.array([1, detection["lean"], detection["lean"] / 2])
        noise = self.sensor["error_std"] ** 2 * np.eye(3) + 0.2 * np.outer(lean, lean)
        return np.r_[self.z[row], detection["speed"]], np.r_[self.H, [[0, 0, *away]]], noise

    def in_view(self, scan, rows=()):
        return [1.0, 0.6, 1.0, 0.0][scan % 4]

    def link_factor(self, row, following):
        return np.exp(0.7 - (self.table["colour"].iloc[row] - 0.8 * self.table["colour"].iloc[following]) ** 2)

    def clutter(self, row):
        return super().clutter(row) * np.exp(-1 - 2 * self.table["score"].iloc[row])
