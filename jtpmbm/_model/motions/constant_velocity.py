"""Nearly constant velocity. Its modes may also turn, or diffuse."""

from dataclasses import dataclass

import numpy as np

from jtpmbm._model.keys import Probability, Spread
from jtpmbm._model.motions.kinematic import KinematicMotion
from jtpmbm._model.motions.mode import Mode
from jtpmbm._model.motions.random_walk import RandomWalk, describe_walk
from jtpmbm._model.part import Scale
from jtpmbm._model.wording import lengths, per_period


@dataclass(frozen=True)
class ConstantVelocity(KinematicMotion, kind="constant_velocity"):
    """White-noise acceleration of spectral density `noise_std` squared. The state is positions, then velocities.

    `wander_std` adds a random walk to the position, for things that jitter as they go.
    """

    noise_std: Spread
    survival_probability: Probability
    wander_std: Spread = None

    quantities = ("position", "velocity")

    @classmethod
    def typical(cls, scale: Scale) -> dict[str, float]:
        return {"noise_std": scale.bend / 2 / scale.period**1.5, "wander_std": scale.bend / 5 / scale.period**0.5}

    def _mode_keys(self, kind: str) -> frozenset[str] | None:
        extra = {self.kind: ["wander_std", "turn_rate"], RandomWalk.kind: []}.get(kind)
        return None if extra is None else frozenset(["noise_std", "velocity_std", *extra])

    def describe(self, mode: Mode, period: float) -> str:
        if mode.kind == RandomWalk.kind:
            return describe_walk(mode, period)
        words = "constant velocity"
        if mode.turn_rate is not None:
            words = f"turning by {np.degrees(mode.turn_rate * period):.3g} degrees {per_period()}"
        if mode.velocity_std is not None:
            words += f", with first steps of about {lengths(mode.velocity_std * period)}"
        words += f"; the step changes by about {lengths(mode.noise_std * period**1.5)} {per_period()}"
        if mode.wander_std is None:
            return words
        return f"{words}, and the position wanders by {lengths(mode.wander_std * period**0.5)}"
