"""Tiny scenes for the general path, and a user's own parts for it."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jtpmbm
from tests.tiny import MODEL, PAIR

LINEAR = MODEL | {"filter": {}}
TURNING = MODEL | {
    "motion": MODEL["motion"] | {"kind": "coordinated_turn", "turn_rate_std": 0.4, "turn_rate_noise_std": 0.2}
}

# Two posts take turns. The one in the south looks across north, where bearings wrap.
_POSTS = np.array([[0.5, -9.0], [-9.0, 0.0]])[[0, 0, 1, 1, 0, 1, 1]]
RAYS = PAIR[["frame"]].assign(
    bearing=np.degrees(np.arctan2(*(PAIR[["x", "y"]].to_numpy() - _POSTS).T)) % 360,
    sensor_x=_POSTS[:, 0],
    sensor_y=_POSTS[:, 1],
)
BEARINGS = TURNING | {"sensor": {"kind": "bearing", "bearing_std": 5.0, "detection_probability": 0.7}}
BEARINGS["clutter"] = MODEL["clutter"] | {"rate": 0.5}


@dataclass(frozen=True, kw_only=True)
class Drag(jtpmbm.NonlinearMotion, kind="test_drag"):
    noise_std: float
    survival_probability: float
    drag: float = 0.02

    def f(self, state, elapsed):
        position, velocity = state[:2], state[2:]
        slowed = velocity / (1 + self.drag * elapsed * jnp.sqrt(1e-6 + velocity @ velocity))
        return jnp.concatenate([position + elapsed * slowed, slowed])

    @classmethod
    def typical(cls, scale):
        return super().typical(scale) | {"drag": 0.02}


@dataclass(frozen=True, kw_only=True)
class Ranges(jtpmbm.NonlinearSensor, kind="test_ranges"):
    """The distances to two beacons."""

    noise_std: float
    detection_probability: float
    field_of_view: np.ndarray

    measured: ClassVar = ("left", "right")

    def h(self, state, columns):
        return jnp.sqrt((state[0] - jnp.array([0.0, 100.0])) ** 2 + state[1] ** 2)


@dataclass(frozen=True, kw_only=True)
class Cubature(jtpmbm.Filter, kind="test_cubature"):
    """A sigma-point filter, whose belief is a dictionary."""

    def start(self, mean, covariance):
        return {"mean": mean, "spread": covariance}

    def _through(self, belief, function):
        size = len(belief["mean"])
        offsets = jnp.linalg.cholesky(belief["spread"] * size).T
        offsets = jnp.concatenate([offsets, -offsets])
        values = jnp.stack([function(belief["mean"] + offset) for offset in offsets])
        centred = values - values.mean(0)
        return values.mean(0), centred.T @ centred / (2 * size), offsets.T @ centred / (2 * size)

    def predict(self, belief, f, noise):
        mean, spread, _ = self._through(belief, f)
        return self.start(mean, spread + noise)

    def update(self, belief, residual, noise):
        miss, spread, shared = self._through(belief, residual)
        precision = jnp.linalg.inv(spread + noise)
        log_likelihood = (jnp.linalg.slogdet(precision / (2 * np.pi))[1] - miss @ precision @ miss) / 2
        gain = shared @ precision
        return self.start(belief["mean"] - gain @ miss, belief["spread"] - gain @ shared.T), log_likelihood

    def smooth(self, belief, later, f, noise):
        mean, spread, shared = self._through(belief, f)
        gain = shared @ jnp.linalg.inv(spread + noise)
        change = gain @ (later["spread"] - spread - noise) @ gain.T
        return self.start(belief["mean"] + gain @ (later["mean"] - mean), belief["spread"] + change)

    def moments(self, belief):
        return belief["mean"], belief["spread"]


def rays_to(paths, posts, rng, error=0.3):
    """Return the bearings of (object, scan) paths from a post for each scan, all as complex numbers."""
    owner, scan = np.indices(paths.shape).reshape(2, -1)
    bearing = 90 - np.degrees(np.angle(paths - posts)).ravel() + rng.normal(0, error, paths.size)
    table = {"time": 1.0 * scan, "bearing": bearing, "sensor_x": posts.real[scan], "sensor_y": posts.imag[scan]}
    return pd.DataFrame(table), owner
