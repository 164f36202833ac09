"""What a person says of single detections, as factors on the blocks that hold them.

Whatever goes against a claim has the weight zero, or so little that it does not count. All other hypotheses keep their
weights, but for one constant, so the posterior among them is the one given the claims.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import Array, Floats, Indices
from jtpmbm._model.detections import Claim

DECISIVE = 3000.0  # a log factor: more than a few impossible events cost, and little enough for float32


class Claims(NamedTuple):
    last: Bool[Array, " detection"]  # no link leaves it
    first: Bool[Array, " detection"]  # no link reaches it
    real: Bool[Array, " detection"]  # it is an object's, and neither clutter nor a ghost's
    false: Bool[Array, " detection"]  # it is clutter
    dividing: Bool[Array, " detection"]  # it is a mother's last
    undivided: Bool[Array, " detection"]  # it is not

    @property
    def made(self) -> Bool[Array, " detection"]:
        """Whether any claim says where a detection belongs."""
        return self.real | self.false

    @property
    def log_unreal(self) -> Float[Array, " detection"]:
        """The log factor on being clutter or a ghost's."""
        return -DECISIVE * self.real

    @property
    def log_born(self) -> Float[Array, " detection"]:
        """The log factor on being the first of an object or a ghost."""
        return -DECISIVE * self.false

    @property
    def division_bonus(self) -> Float[Array, " detection"]:
        return DECISIVE * self.dividing

    def log_division(self, mother: Indices) -> Floats:
        return namespace(self, mother).where(self.undivided[mother], -np.inf, self.division_bonus[mother])

    def pooled(self, summed: Callable[[Array], Array]) -> "Claims":
        """Return those of clusters, given a function that sums over their detections."""
        return Claims(*(summed(flags * np.int32(1)) > 0 for flags in self))


def claims_of(detection: Int[Array, " _claim"], claim: Int[Array, " _claim"], size: int) -> Claims:
    def flags(*kinds: Claim) -> np.ndarray:
        return np.isin(np.arange(size), detection[np.isin(claim, kinds)])

    return Claims(
        last=flags(Claim.ENDS, Claim.CLUTTER),
        first=flags(Claim.BEGINS, Claim.CLUTTER),
        real=flags(Claim.ENDS, Claim.BEGINS, Claim.DIVIDES),
        false=flags(Claim.CLUTTER),
        dividing=flags(Claim.DIVIDES),
        undivided=flags(Claim.UNDIVIDED),
    )
