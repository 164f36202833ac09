"""The motion with any F and Q over one period. Other intervals are composed from its doublings and halvings."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import (
    Array,
)
from jtpmbm._base.checks.errors import InputError
from jtpmbm._model.keys import Probability, Rows, check_covariance, check_shape
from jtpmbm._model.motions.mode import Mode
from jtpmbm._model.motions.motion import Motion
from jtpmbm._model.motions.tabulated import Step, evened, then
from jtpmbm._model.part import numbers
from jtpmbm._model.wording import per_period


class Digits(NamedTuple):
    """Each interval between scans as a binary number of periods."""

    whole: Bool[Array, "#scan doubling"]  # worth 1, 2, 4, ...
    fraction: Bool[Array, "#scan halving"]  # worth 1/2, 1/4, ...


def _half(step: Step) -> Step:
    """The step that gives `step` when taken twice: the principal root of F, and Q from a linear equation."""
    xp = namespace(step)
    size = len(step[0])
    root = step[0]
    inverse_root = xp.eye(size)
    for _ in range(24):  # Denman-Beavers, which unlike an eigendecomposition copes with defective F and has gradients
        root, inverse_root = (root + xp.linalg.inv(inverse_root)) / 2, (inverse_root + xp.linalg.inv(root)) / 2
    return root, xp.linalg.solve(xp.kron(root, root) + xp.eye(size * size), step[1].ravel()).reshape(size, size)


@dataclass(frozen=True)
class LinearMotion(Motion, kind="linear"):
    """x' = F x + N(0, Q) over one period, with F the `transition` and Q the `noise_covariance`."""

    transition: Rows
    noise_covariance: Rows
    survival_probability: Probability

    quantities = ()

    def state_size(self, axes: int) -> int:
        return np.shape(self.transition)[0]

    def check(self, axes: int, where: str) -> None:
        size = self.state_size(axes)
        check_shape(self.transition, f"{where}.transition", (size, size))
        check_covariance(self.noise_covariance, f"{where}.noise_covariance", size)

    def step(self, elapsed: Any, axes: int) -> Step:
        """Return F and Q over intervals that are given by their `Digits`."""
        xp = namespace(self, elapsed)
        one = xp.asarray(self.transition), xp.asarray(self.noise_covariance)
        nothing = xp.eye(len(one[0])), xp.zeros_like(one[1])

        def where(wanted: Bool[Array, " interval"], step: Step) -> Step:
            return xp.where(wanted[:, None, None], step[0], nothing[0]), xp.where(wanted[:, None, None], step[1], 0.0)

        result = nothing
        longer = one
        shorter = one
        for digit in elapsed.whole.T:
            result = then(result, where(digit, longer))
            longer = then(longer, longer)
        for digit in elapsed.fraction.T:
            shorter = _half(shorter)
            result = then(result, where(digit, shorter))
        return result

    def _divisible(self, digits: Digits, axes: int) -> bool:
        roots = np.linalg.eigvals(self.transition)
        if ((np.abs(roots.imag) < 1e-9) & (roots.real < 1e-9)).any():
            return False
        spread = np.linalg.eigvalsh(self.step(digits, axes)[1])
        return bool((spread[:, 0] >= -1e-9 * spread[:, -1]).all())

    def _intervals(self, modes: Sequence[Mode], elapsed: np.ndarray, period: float, axes: int) -> Digits:
        whole, fraction = np.divmod(evened(elapsed / period), 1)
        digits = Digits(
            whole=whole[:, None] // 2.0 ** np.arange(max(1, int(whole.max()).bit_length())) % 2 == 1,
            fraction=fraction[:, None] * 2.0 ** np.arange(1, 31 if fraction.any() else 1) // 1 % 2 == 1,
        )
        if fraction.any() and not all(self._in_mode(mode)._divisible(digits, axes) for mode in modes):
            raise InputError(
                "motion.transition and motion.noise_covariance are not those of a continuous-time process, so they "
                "cannot be applied to scans that are a fraction of scans.period apart; use times whole periods apart"
            )
        return digits

    def _check_mode(self, mode: Mode, axes: int, where: str) -> None:
        check_shape(mode.transition, f"{where}.transition", np.shape(self.transition))
        super()._check_mode(mode, axes, where)

    def describe(self, mode: Mode, period: float) -> str:
        noise = numbers(np.sqrt(np.diag(mode.noise_covariance)))
        return f"linear, with noise of {noise} in the entries of the state {per_period()}"
