"""The detections that the divisions of one hypothesis hold."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import Array, Floats, Indices
from jtpmbm._posterior.layout import NONE


class Kin(NamedTuple):
    """As a link ratio, this bars the links that would undo one."""

    daughter: Bool[Array, " _detection"]  # whether it is a daughter's first
    option: Int[Array, " _detection"]  # by which it divides, or NONE

    @property
    def held(self) -> Bool[Array, " _detection"]:
        return self.daughter | (self.option != NONE)

    def __call__(self, detection: Indices, following: Indices) -> Floats:
        barred = (self.option[detection] != NONE) | self.daughter[following]
        return namespace(self, detection).where(barred, -np.inf, 0.0)
