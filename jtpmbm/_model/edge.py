"""The edge of the field of view, across which objects come and go."""

from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from jax.tree_util import register_dataclass
from jaxtyping import Float

from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import Array
from jtpmbm._base.checks.errors import InputError
from jtpmbm._model.detections import AXES
from jtpmbm._model.keys import Fraction, Names, Positive

_Positions: TypeAlias = Float[Array, "n axis"]
_Region: TypeAlias = Float[Array, "axis 2"]


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Edge:
    """Objects enter and leave near the sides of `clutter.region`. At the depth d, nearness is exp(-d / width).

    Attributes:
        birth_share: of a uniform `birth`'s objects, whose density follows the nearness to each side.
        exit_probability: of leaving for good after a detection, which is multiplied by that to the nearest side.
        axes: those whose sides are open, like ["x", "y"]; by default all.
    """

    width: Positive
    birth_share: Fraction
    exit_probability: Fraction
    axes: Names = field(default=None, metadata={"static": True})

    def _open_axes(self, dimensions: int) -> np.ndarray:
        return np.flatnonzero([self.axes is None or name in self.axes for name in AXES[:dimensions]])

    def _depths(self, position: _Positions, region: _Region) -> Float[Array, "n open 2"]:
        """How far each position lies inside each open side; 0 beyond it."""
        depth = (position[..., None] - region) * np.array([1.0, -1.0])
        return namespace(depth).maximum(depth, 0)[:, self._open_axes(len(region))]

    def _entries(self, position: _Positions, region: _Region) -> Float[Array, "n open 2"]:
        """The density of those that enter across each side, over a uniform one. Larger sides let more in."""
        xp = namespace(self, position)
        length = (region[:, 1] - region[:, 0])[self._open_axes(len(region)), None]
        nearness = xp.exp(-self._depths(position, region) / self.width)
        return nearness / (self.width * -xp.expm1(-length / self.width) * 2 * (1 / length).sum())

    def _birth_ratio(self, position: _Positions, region: _Region) -> Float[Array, " n"]:
        """The density of all new objects, over a uniform one."""
        return 1 - self.birth_share + self.birth_share * self._entries(position, region).sum((1, 2))

    def _exits(self, position: _Positions, region: _Region) -> Float[Array, " n"]:
        depth = self._depths(position, region).min((1, 2))
        return self.exit_probability * namespace(self, depth).exp(-depth / self.width)


def check_edge(edge: Edge, dimensions: int) -> None:
    if edge.axes is not None and not (edge.axes and set(edge.axes) <= set(AXES[:dimensions])):
        raise InputError(f"edge.axes must be one or more of {', '.join(AXES[:dimensions])}, not {list(edge.axes)}")
