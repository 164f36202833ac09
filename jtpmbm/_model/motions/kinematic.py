"""The transitions of random walks and of constant velocity, straight or turning, in closed form."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from jax.tree_util import register_dataclass
from jaxtyping import Bool, Float

from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.sparse import take
from jtpmbm._base.arrays.types import (
    Array,
    Floats,
    Indices,
    Scalars,
)
from jtpmbm._base.checks.errors import InputError, MissingKeyError
from jtpmbm._base.gaussian.blocks import vector_blocks
from jtpmbm._base.gaussian.matrix import Matrix
from jtpmbm._base.gaussian.messages import Linear
from jtpmbm._model.keys import check_shape, given_keys
from jtpmbm._model.motions.mode import MOTION_KEYS, Mode
from jtpmbm._model.motions.motion import Motion

_Entries = dict[tuple[int, int], Scalars]
"""Of a matrix, by row and column. Those left out are zero."""


def _turning(t: Floats, rate: Floats, density: Floats, axes: int) -> tuple[_Entries, _Entries]:
    """The entries of F and of Q's lower triangle for x, y and their velocities. Rate 0 is straight."""
    xp = namespace(t, rate)
    angle = rate * t
    small = xp.abs(angle) < 0.1
    safe = xp.where(small, 1.0, angle)
    square = angle * angle
    # (a - sin a) / a^3 and (1 - cos a) / a^2, in forms that do not cancel.
    cubic = xp.where(
        small, (1 - square / 20 * (1 - square / 42 * (1 - square / 72))) / 6, (safe - xp.sin(safe)) / safe**3
    )
    quadratic = xp.sinc(angle / (2 * xp.pi)) ** 2 / 2
    sine = angle * (1 - square * cubic)
    along = t * (1 - square * cubic)
    aside = t * angle * quadratic
    matrix: _Entries = {}
    noise: _Entries = {}
    for axis, other, sign in ((0, 1, -1), (1, 0, 1)):
        speed = axes + axis
        crosswise = axes + other
        matrix |= {(axis, speed): along, (axis, crosswise): sign * aside}
        matrix |= {(speed, speed): 1 - square * quadratic, (speed, crosswise): sign * sine}
        noise |= {(axis, axis): 2 * density * t**3 * cubic, (speed, axis): density * t * t * quadratic}
        noise[speed, other] = sign * density * t * t * angle * cubic
    return matrix, noise


@register_dataclass
@dataclass(frozen=True)
class Kinematic:
    """With density q, a random walk has Q = q t, and constant velocity q [[t^3/3, t^2/2], [t^2/2, t]].

    A part that a single motion lacks is None, and costs nothing. Models with modes have one form, to share programs.
    """

    acceleration: Float[Array, "mode own block"] | None  # its density; None where there is no velocity
    wander: Float[Array, "mode own block"]  # the density of the position's random walk
    renewal: Float[Array, "mode own block"] | None  # the variance of the velocity that a diffusing mode draws afresh
    diffuses: Bool[Array, " mode"] | None
    turn_rate: Float[Array, " mode"] | None
    axes: int = field(metadata={"static": True})  # a block's own

    def _moving(self, t: Floats, mode: Indices) -> tuple[_Entries, _Entries]:
        matrix: _Entries = {}
        noise: _Entries = {}
        densities, square = take(self.acceleration, mode), t * t  # type: ignore[arg-type]
        for i, speed in enumerate(range(self.axes, 2 * self.axes)):
            density = densities[..., i, :]
            matrix |= {(i, speed): t, (speed, speed): 1}
            noise |= {(i, i): square * t * (1 / 3) * density, (speed, i): square * 0.5 * density}
            noise[speed, speed] = t * density
        if self.turn_rate is not None:
            turned = _turning(t, self.turn_rate[mode][..., None], densities[..., 0, :], self.axes)
            matrix = matrix | turned[0]
            noise = noise | turned[1]
        if self.diffuses is not None and self.renewal is not None:
            forgets = self.diffuses[mode][..., None] & (t > 0)
            matrix = {at: namespace(forgets).where(forgets, 0.0, entry + 0.0) for at, entry in matrix.items()}
            for i, speed in enumerate(range(self.axes, 2 * self.axes)):
                noise[speed, speed] = noise[speed, speed] + forgets * take(self.renewal, mode)[..., i, :]
        return matrix, noise

    def transition(self, scan: Indices, gap: Indices, elapsed: Floats, mode: Indices) -> Linear:
        t = elapsed[..., None]
        size = self.axes * (1 if self.acceleration is None else 2)
        matrix, noise = ({}, {}) if self.acceleration is None else self._moving(t, mode)
        for i in range(self.axes):
            matrix[i, i] = 1
            noise[i, i] = noise.get((i, i), 0) + t * take(self.wander, mode)[..., i, :]
        return Linear(
            Matrix.build(size, size, lambda *at: matrix.get(at, 0)),
            Matrix.symmetric(size, lambda *at: noise.get(at, 0)),
        )


class KinematicMotion(Motion):
    """What the two motions with closed forms share."""

    _kinds: ClassVar[dict[str, Any]] = Motion._kinds  # it is no kind itself
    _closed_form = True
    per_axis_keys = ("noise_std", "wander_std")

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if "step" in vars(cls):
            raise InputError(f"the step of {cls.__name__} would not be used; subclass jtpmbm.Motion")
        super().__init_subclass__(kind)

    def check(self, axes: int, where: str) -> None:
        for name in sorted(given_keys(self) & MOTION_KEYS):
            check_shape(getattr(self, name), f"{where}.{name}", (axes,))

    def _check_mode(self, mode: Mode, axes: int, where: str) -> None:
        if mode.noise_std is None:
            raise MissingKeyError(f"{where}.noise_std is missing")
        for name in sorted(given_keys(mode) & MOTION_KEYS - {"turn_rate"}):
            check_shape(getattr(mode, name), f"{where}.{name}", (axes,))
        if mode.turn_rate is not None and (axes < 2 or np.ptp(np.ravel(mode.noise_std)[:2])):
            raise InputError(f"{where}.turn_rate needs the axes x and y, with one noise_std for both")

    def _intervals(self, modes: Sequence[Mode], elapsed: np.ndarray, period: float, axes: int) -> None:
        return None

    def _dynamics(self, modes: Sequence[Mode], intervals: None, gaps: int, axes: int, blocks: int) -> Kinematic:
        xp = namespace(self, modes)
        moving = "velocity" in self.quantities
        mixed = moving and bool(modes)
        modes = modes or [self._as_mode()]
        walks = [not moving or mode.kind == "random_walk" for mode in modes]

        def squares(stds: list[Any]) -> Array:
            return vector_blocks(
                xp.stack([((0.0 if std is None else std) * xp.ones(axes)) ** 2 for std in stds]), blocks
            )

        kinds = list(zip(modes, walks, strict=True))
        turns = [mode.turn_rate for mode in modes]
        turning = any(rate is not None for rate in turns)
        return Kinematic(
            acceleration=squares([None if walk else mode.noise_std for mode, walk in kinds]) if moving else None,
            wander=squares([mode.noise_std if walk else mode.wander_std for mode, walk in kinds]),
            renewal=squares([mode.velocity_std for mode in modes]) if mixed else None,
            diffuses=xp.asarray(walks) if mixed else None,
            turn_rate=xp.asarray([0.0 if rate is None else rate for rate in turns]) if turning else None,
            axes=axes // blocks,
        )
