"""Diffusion."""

from dataclasses import dataclass

from jtpmbm._model.keys import Probability, Spread
from jtpmbm._model.motions.kinematic import KinematicMotion
from jtpmbm._model.motions.mode import Mode
from jtpmbm._model.part import Scale
from jtpmbm._model.wording import lengths, per_period


@dataclass(frozen=True)
class RandomWalk(KinematicMotion, kind="random_walk"):
    """Brownian motion: a step over time t has variance `noise_std` squared times t. The state is the position."""

    noise_std: Spread
    survival_probability: Probability

    @classmethod
    def typical(cls, scale: Scale) -> dict[str, float]:
        return {"noise_std": scale.bend / 2 / scale.period**0.5}

    @classmethod
    def _first_values(cls, scale: Scale) -> dict[str, float]:
        """Return where a fit starts. Before anything is linked, the whole step is put down to the walk."""
        return {"noise_std": scale.step / scale.period**0.5}

    def describe(self, mode: Mode, period: float) -> str:
        return describe_walk(mode, period)


def describe_walk(mode: Mode, period: float) -> str:
    return f"random walk, with steps of about {lengths(mode.noise_std * period**0.5)} {per_period()}"
