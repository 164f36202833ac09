"""The transition (F, Q) from any scan to a later one, in one step however many scans lie between."""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from jax.tree_util import register_dataclass

from jtpmbm._arrays.numerics import Array, namespace
from jtpmbm._checks.errors import InputError
from jtpmbm._gaussian.dense import dense_matrix
from jtpmbm._gaussian.matrix import Matrix
from jtpmbm._gaussian.messages import Linear
from jtpmbm._model.kinematic import Kinematic, kinematic
from jtpmbm._model.matrices import block_count
from jtpmbm._model.model import LinearMotion, Mode, Model
from jtpmbm._model.modes import filled_modes


@register_dataclass
@dataclass(frozen=True)
class Tabulated:
    """F and Q by the scan left and the number of scans jumped. Evenly spaced scans share one row."""

    matrix: Array  # (scan, gap, mode, state, state, 1)
    noise: Array

    def transition(self, scan: Array, gap: Array, elapsed: Array, mode: Array) -> Linear:
        xp, (rows, gaps) = namespace(self, scan), self.matrix.shape[:2]
        at = xp.minimum(scan, rows - 1), xp.clip(gap, 0, gaps - 1), mode
        return Linear(Matrix.of(xp.asarray(self.matrix)[at]), Matrix.of(xp.asarray(self.noise)[at]))


Dynamics: TypeAlias = Kinematic | Tabulated
_Step: TypeAlias = tuple[Array, Array]


def _then(first: _Step, second: _Step) -> _Step:
    return second[0] @ first[0], second[0] @ first[1] @ second[0].mT + second[1]


def _half(step: _Step) -> _Step:
    """The step that gives `step` when taken twice: the principal root of F, and Q from a linear equation."""
    xp, size = namespace(step), len(step[0])
    root, inverse_root = step[0], xp.eye(size)
    for _ in range(24):  # Denman-Beavers, which unlike an eigendecomposition copes with defective F and has gradients
        root, inverse_root = (root + xp.linalg.inv(inverse_root)) / 2, (inverse_root + xp.linalg.inv(root)) / 2
    return root, xp.linalg.solve(xp.kron(root, root) + xp.eye(size * size), step[1].ravel()).reshape(size, size)


class Digits(NamedTuple):
    """Each interval between scans as a binary number of periods."""

    whole: Array  # (interval, digit) worth 1, 2, 4, ...
    fraction: Array  # (interval, digit) worth 1/2, 1/4, ...


def _powers(motion: Mode, digits: Digits) -> _Step:
    """The step over each interval, composed from doublings and halvings of one period."""
    xp = namespace(motion, digits)
    one = xp.asarray(motion.transition), xp.asarray(motion.noise_covariance)
    nothing = xp.eye(len(one[0])), xp.zeros_like(one[1])

    def where(wanted: Array, step: _Step) -> _Step:
        return xp.where(wanted[:, None, None], step[0], nothing[0]), xp.where(wanted[:, None, None], step[1], 0.0)

    result, longer, shorter = nothing, one, one
    for digit in digits.whole.T:
        result, longer = _then(result, where(digit, longer)), _then(longer, longer)
    for digit in digits.fraction.T:
        shorter = _half(shorter)
        result = _then(result, where(digit, shorter))
    return result


def interval_digits(model: Model, periods: np.ndarray) -> Digits:
    """What `dynamics` needs to know of intervals that are `periods` long. Equal intervals share one row."""
    if not isinstance(model.motion, LinearMotion):
        return Digits(np.ones((1, 1), bool), np.ones((1, 0), bool))
    # Unix times carry rounding errors of a few tenths of a microsecond, which must not make scans uneven.
    periods = np.where(np.abs(periods - periods.round()) < 1e-5 * periods.round(), periods.round(), periods)
    whole, fraction = np.divmod(periods if np.ptp(periods) else periods[:1], 1)
    digits = Digits(
        whole[:, None] // 2.0 ** np.arange(max(1, int(whole.max()).bit_length())) % 2 == 1,
        fraction[:, None] * 2.0 ** np.arange(1, 31 if fraction.any() else 1) // 1 % 2 == 1,
    )
    if fraction.any() and not all(_divisible(mode, digits) for mode in filled_modes(model)):
        raise InputError(
            "motion.transition and motion.noise_covariance are not those of a continuous-time process, so they "
            "cannot be applied to scans that are a fraction of scans.period apart; use times whole periods apart"
        )
    return digits


def _divisible(motion: Mode, digits: Digits) -> bool:
    roots = np.linalg.eigvals(motion.transition)
    if ((np.abs(roots.imag) < 1e-9) & (roots.real < 1e-9)).any():
        return False
    spread = np.linalg.eigvalsh(_powers(motion, digits)[1])
    return bool((spread[:, 0] >= -1e-9 * spread[:, -1]).all())


def _table(motion: Mode, digits: Digits, gaps: int) -> list[Array]:
    """F and Q, each (scan, gap, state, state)."""
    xp, single, rows = namespace(motion, digits), _powers(motion, digits), np.arange(len(digits.whole))
    table = [(xp.zeros_like(single[0]) + xp.eye(single[0].shape[-1]), xp.zeros_like(single[1]))]
    for gap in range(gaps - 1):
        at = np.minimum(rows + gap, rows[-1])
        table.append(_then(table[-1], (single[0][at], single[1][at])))
    return [xp.stack(each, axis=1) for each in zip(*table, strict=True)]


def dynamics(model: Model, digits: Digits, gaps: int) -> Dynamics:
    """The transitions over fewer than `gaps` scans."""
    if not isinstance(model.motion, LinearMotion):
        return kinematic(model)
    tables = zip(*(_table(mode, digits, gaps) for mode in filled_modes(model)), strict=True)
    return Tabulated(*(namespace(model, digits).stack(each, axis=2)[..., None] for each in tables))


def transitions(model: Model, time: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
    """(interval, mode, state, state): F and Q from each scan to the next."""
    elapsed = np.diff(time) if len(time) > 1 else np.array([period])
    scan, mode = np.indices((len(elapsed), len(model.mode) or 1)).reshape(2, -1)
    step = dynamics(model, interval_digits(model, elapsed / period), 2).transition(scan, 1, elapsed[scan], mode)
    matrix, noise = (dense_matrix(part, len(scan), block_count(model)) for part in step)
    shape = len(elapsed), -1, *matrix.shape[1:]
    return matrix.reshape(shape), noise.reshape(shape)
