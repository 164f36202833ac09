"""Motions that are given by a function of the state."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jtpmbm._base.arrays.types import Scalar
from jtpmbm._base.checks.errors import InputError
from jtpmbm._model.filters.filter import Covariance, State
from jtpmbm._model.keys import Probability, Size, Spread, check_shape
from jtpmbm._model.motions.mode import Mode
from jtpmbm._model.motions.motion import Motion
from jtpmbm._model.part import Scale
from jtpmbm._model.wording import lengths, per_period

_STRAIGHT = 1e-2  # angle, below which a series takes the place of a quotient


class NonlinearMotion(Motion):
    """The base of motions whose step depends on the state. Subclass it as a frozen dataclass, and write `f` in JAX.

    It needs the fields `survival_probability` and `noise_std`. The state is the positions, the velocities, and then any
    `further` entries. Each of those has two more fields: `<name>_std` at birth, and `<name>_noise_std` for its drift.

    Attributes:
        further: their names, which become columns of the tracks.
    """

    _kinds: ClassVar[dict[str, Any]] = Motion._kinds  # it is no kind itself
    quantities: ClassVar[tuple[str, ...]] = ("position", "velocity")
    further: ClassVar[tuple[str, ...]] = ()

    noise_std: Spread

    def f(self, state: State, elapsed: Scalar) -> State:
        """Return the state so much later, if there is no noise."""
        raise InputError(f"the motion {type(self).__name__} needs a method f(state, elapsed)")

    def process_noise(self, elapsed: Scalar, axes: int) -> Covariance:
        """Return the covariance of the noise over that time. By default the last quantity and each further entry walk
        at random: with a velocity, that is a white-noise acceleration.
        """
        order = len(self.quantities)
        density = jnp.diag(self.noise_std**2 * jnp.ones(axes))
        power = np.add.outer(*[np.arange(order)[::-1]] * 2) + 1
        factorial = np.cumprod(np.maximum(np.arange(order), 1))[::-1]
        powers = jnp.array([[elapsed ** int(exponent) for exponent in row] for row in power])
        of_quantities = jnp.kron(powers / (power * np.outer(factorial, factorial)), density)
        drifts = [getattr(self, f"{name}_noise_std") ** 2 * elapsed for name in self.further]
        return (
            jnp.pad(of_quantities, (0, len(drifts)))
            + jnp.diag(jnp.concatenate([0 * of_quantities[0], jnp.array(drifts)]))
            if drifts
            else of_quantities
        )

    def state_size(self, axes: int) -> int:
        return axes * len(self.quantities) + len(self.further)

    def check(self, axes: int, where: str) -> None:
        for name in (f"{name}{ending}" for name in self.further for ending in ("_std", "_noise_std")):
            if name not in self._keys() or np.ndim(getattr(self, name)):
                raise InputError(f"the class {type(self).__name__} needs a field {name}, with one number")
        if "noise_std" in self._keys():
            check_shape(self.noise_std, f"{where}.noise_std", (axes,))

    @classmethod
    def typical(cls, scale: Scale) -> dict[str, float]:
        return {"noise_std": scale.bend / 2 / scale.period ** (len(cls.quantities) - 0.5)}

    def further_birth_stds(self) -> dict[str, Any]:
        return {name: getattr(self, f"{name}_std") for name in self.further}

    def _intervals(self, modes: Sequence[Mode], elapsed: np.ndarray, period: float, axes: int) -> None:
        return None

    def _dynamics(self, modes: Sequence[Mode], intervals: Any, gaps: int, axes: int, blocks: int) -> Any:
        return None


@dataclass(frozen=True, kw_only=True)
class CoordinatedTurn(NonlinearMotion, kind="coordinated_turn"):
    """A constant speed, and a rate of turn that is part of the state: in radians a unit of time, anticlockwise.

    Any third axis has a constant velocity.

    Attributes:
        noise_std: as in `ConstantVelocity`.
        turn_rate_std: the spread of new objects' rates about zero.
        turn_rate_noise_std: its square is the spectral density of the change of the rate.
    """

    noise_std: Spread
    turn_rate_std: Size
    turn_rate_noise_std: Size
    survival_probability: Probability

    further: ClassVar[tuple[str, ...]] = ("turn_rate",)

    def f(self, state: State, elapsed: Scalar) -> State:
        axes = len(state) // 2
        angle = state[-1] * elapsed
        straight = abs(angle) < _STRAIGHT
        vx, vy = state[axes : axes + 2]
        square = angle**2
        safe = jnp.where(straight, 1.0, angle)
        cosine = jnp.cos(angle)
        sine = jnp.sin(angle)
        along = jnp.where(straight, 1 - square / 6 * (1 - square / 20), sine / safe)
        aside = jnp.where(straight, angle / 2 * (1 - square / 12), (1 - cosine) / safe)
        step = jnp.stack([along * vx - aside * vy, aside * vx + along * vy, *state[axes + 2 : -1]])
        velocity = jnp.stack([cosine * vx - sine * vy, sine * vx + cosine * vy, *state[axes + 2 :]])
        return jnp.concatenate([state[:axes] + elapsed * step, velocity])

    def check(self, axes: int, where: str) -> None:
        super().check(axes, where)
        if axes < 2:
            raise InputError(f"{where}.kind coordinated_turn needs the axes x and y")

    @classmethod
    def typical(cls, scale: Scale) -> dict[str, float]:
        rate = min(scale.bend / scale.step, 0.3) / 2 / scale.period
        return super().typical(scale) | {"turn_rate_std": rate, "turn_rate_noise_std": rate / 5 / scale.period**0.5}

    def describe(self, mode: Mode, period: float) -> str:
        turns = np.degrees([self.turn_rate_std * period, self.turn_rate_noise_std * period**1.5])
        words = f"turning by about {turns[0]:.3g} degrees {per_period()}, which changes by {turns[1]:.3g} degrees"
        return f"{words}; the step changes by about {lengths(self.noise_std * period**1.5)} {per_period()} besides"
