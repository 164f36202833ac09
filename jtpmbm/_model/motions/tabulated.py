"""The transitions of any motion, composed over every gap beforehand."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import (
    Array,
    Floats,
    Indices,
)
from jtpmbm._base.gaussian.matrix import Matrix
from jtpmbm._base.gaussian.messages import Linear

Step: TypeAlias = tuple[Float[Array, "... row row"], Float[Array, "... row row"]]
"""F and Q."""


class Tabulated(NamedTuple):
    """F and Q by the scan left and the number of scans jumped. Evenly spaced scans share one row."""

    matrix: Float[Array, "#scan gap mode state state 1"]
    noise: Float[Array, "#scan gap mode state state 1"]

    def transition(self, scan: Indices, gap: Indices, elapsed: Floats, mode: Indices) -> Linear:
        xp = namespace(self, scan)
        rows, gaps = self.matrix.shape[:2]
        at = xp.minimum(scan, rows - 1), xp.clip(gap, 0, gaps - 1), mode
        return Linear(Matrix.of(xp.asarray(self.matrix)[at]), Matrix.of(xp.asarray(self.noise)[at]))


def then(first: Step, second: Step) -> Step:
    return second[0] @ first[0], second[0] @ first[1] @ second[0].mT + second[1]


def _over_gaps(single: Step, gaps: int) -> list[Float[Array, "scan gap row row"]]:
    xp = namespace(single)
    rows = np.arange(len(single[0]))
    table = [(xp.zeros_like(single[0]) + xp.eye(single[0].shape[-1]), xp.zeros_like(single[1]))]
    for gap in range(gaps - 1):
        at = np.minimum(rows + gap, rows[-1])
        table.append(then(table[-1], (single[0][at], single[1][at])))
    return [xp.stack(parts, axis=1) for parts in zip(*table, strict=True)]


def tabulate(steps: Sequence[Step], gaps: int) -> Tabulated:
    """Return the transitions over all gaps, from each mode's steps over the single intervals."""
    tables = zip(*(_over_gaps(step, gaps) for step in steps), strict=True)
    matrix, noise = (namespace(steps).stack(parts, axis=2)[..., None] for parts in tables)
    return Tabulated(matrix=matrix, noise=noise)


def evened(periods: np.ndarray) -> np.ndarray:
    """Intervals in periods, as one if all are equal."""
    # Unix times carry rounding errors of a few tenths of a microsecond, which must not make scans uneven.
    periods = np.where(np.abs(periods - periods.round()) < 1e-5 * periods.round(), periods.round(), periods)
    return periods if np.ptp(periods) else periods[:1]
