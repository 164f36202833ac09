"""The transitions of random walks and of constant velocity, straight or turning, in closed form."""

from dataclasses import dataclass, field
from typing import Any

from jax.tree_util import register_dataclass

from jtpmbm._arrays.numerics import Array, namespace
from jtpmbm._gaussian.matrix import Matrix
from jtpmbm._gaussian.messages import Linear
from jtpmbm._model.matrices import bias_variance, block_count, per_axis, vector_blocks
from jtpmbm._model.model import ConstantVelocity, Model
from jtpmbm._model.modes import filled_modes

_Entries = dict[tuple[int, int], Array]
"""Of a matrix, by row and column. Those left out are zero."""


def _turning(t: Array, rate: Array, density: Array, axes: int) -> tuple[_Entries, _Entries]:
    """The entries of F and of Q's lower triangle for x, y and their velocities. Rate 0 is straight."""
    xp, angle = namespace(t, rate), rate * t
    small = abs(angle) < 0.1
    safe, square = xp.where(small, 1.0, angle), angle * angle
    # (a - sin a) / a^3 and (1 - cos a) / a^2, in forms that do not cancel.
    cubic = xp.where(
        small, (1 - square / 20 * (1 - square / 42 * (1 - square / 72))) / 6, (safe - xp.sin(safe)) / safe**3
    )
    quadratic = xp.sinc(angle / (2 * xp.pi)) ** 2 / 2
    sine, along, aside = angle * (1 - square * cubic), t * (1 - square * cubic), t * angle * quadratic
    matrix: _Entries = {}
    noise: _Entries = {}
    for own, other, sign in ((0, 1, -1), (1, 0, 1)):
        speed, crosswise = axes + own, axes + other
        matrix |= {(own, speed): along, (own, crosswise): sign * aside}
        matrix |= {(speed, speed): 1 - square * quadratic, (speed, crosswise): sign * sine}
        noise |= {(own, own): 2 * density * t**3 * cubic, (speed, own): density * t * t * quadratic}
        noise[speed, other] = sign * density * t * t * angle * cubic
    return matrix, noise


@register_dataclass
@dataclass(frozen=True)
class Kinematic:
    """With density q, a random walk has Q = q t, and constant velocity q [[t^3/3, t^2/2], [t^2/2, t]].

    A part that a single motion lacks is None, and costs nothing. Models with modes have one form, to share programs.
    """

    acceleration: Array | None  # (mode, axis in the block, block) its density; None where there is no velocity
    wander: Array  # like it: the density of the position's random walk
    renewal: Array | None  # like it: the variance of the velocity that a diffusing mode draws afresh
    diffuses: Array | None  # (mode,)
    turn_rate: Array | None  # (mode,)
    bias: tuple[Array, Array] | None  # its variance (axis in the block, block), and one over its duration
    axes: int = field(metadata={"static": True})  # in a block

    def _moving(self, t: Array, mode: Array) -> tuple[_Entries, _Entries]:
        matrix: _Entries = {}
        noise: _Entries = {}
        densities, square = self.acceleration[mode], t * t  # type: ignore[index]
        for i, speed in enumerate(range(self.axes, 2 * self.axes)):
            density = densities[..., i, :]
            matrix |= {(i, speed): t, (speed, speed): 1}
            noise |= {(i, i): square * t * (1 / 3) * density, (speed, i): square * 0.5 * density}
            noise[speed, speed] = t * density
        if self.turn_rate is not None:
            turned = _turning(t, self.turn_rate[mode][..., None], densities[..., 0, :], self.axes)
            matrix, noise = matrix | turned[0], noise | turned[1]
        if self.diffuses is not None and self.renewal is not None:
            forgets = self.diffuses[mode][..., None] & (t > 0)
            matrix = {at: namespace(forgets).where(forgets, 0.0, entry + 0.0) for at, entry in matrix.items()}
            for i, speed in enumerate(range(self.axes, 2 * self.axes)):
                noise[speed, speed] = noise[speed, speed] + forgets * self.renewal[mode][..., i, :]
        return matrix, noise

    def transition(self, scan: Array, gap: Array, elapsed: Array, mode: Array) -> Linear:
        t, size = elapsed[..., None], self.axes * (1 if self.acceleration is None else 2)
        matrix, noise = ({}, {}) if self.acceleration is None else self._moving(t, mode)
        for i in range(self.axes):
            matrix[i, i] = 1
            noise[i, i] = noise.get((i, i), 0) + t * self.wander[mode][..., i, :]
        own = Linear(
            Matrix.build(size, size, lambda *at: matrix.get(at, 0)),
            Matrix.symmetric(size, lambda *at: noise.get(at, 0)),
        )
        if self.bias is None:
            return own
        variance, rate = self.bias
        kept = namespace(t, rate).exp(-rate * t)
        return Linear(
            own.matrix.extended([kept] * self.axes), own.noise.extended([(1 - kept * kept) * v for v in variance])
        )


def kinematic(model: Model) -> Kinematic:
    xp, blocks, modes = namespace(model), block_count(model), filled_modes(model)
    walks, moving = [mode.kind == "random_walk" for mode in modes], isinstance(model.motion, ConstantVelocity)

    def squares(stds: list[Any]) -> Array:
        return vector_blocks(xp.stack([per_axis(model, 0.0 if std is None else std) ** 2 for std in stds]), blocks)

    own = list(zip(modes, walks, strict=True))
    wander = [mode.noise_std if walk else mode.wander_std for mode, walk in own]
    turning, mixed = any(mode.turn_rate is not None for mode in modes), moving and bool(model.mode)
    duration = getattr(model.sensor, "bias_duration", None)
    return Kinematic(
        acceleration=squares([None if walk else mode.noise_std for mode, walk in own]) if moving else None,
        wander=squares(wander),
        renewal=squares([mode.velocity_std for mode in modes]) if mixed else None,
        diffuses=xp.asarray(walks) if mixed else None,
        turn_rate=xp.asarray([0.0 if mode.turn_rate is None else mode.turn_rate for mode in modes])
        if turning
        else None,
        bias=None if duration is None else (vector_blocks(bias_variance(model), blocks), 1 / xp.asarray(duration)),
        axes=model.dimensions // blocks,
    )
