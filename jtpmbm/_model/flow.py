"""Motion that an object shares with its neighbours: that of a tissue, a current or a drifting stage."""

from dataclasses import dataclass

from jax.tree_util import register_dataclass
from jaxtyping import Float

from jtpmbm._base.arrays.types import Array
from jtpmbm._base.gaussian.matrix import Matrix
from jtpmbm._base.gaussian.messages import Affine, Linear, Step
from jtpmbm._model.keys import Size


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Flow:
    """From each detection on, an object is carried along by the mean velocity of its eight nearest neighbours.

    Those velocities are read from the recording before any sampling, and then count as known.

    Attributes:
        share: of that velocity, which the object has beside its own motion.
        velocity_std: the usual size of that velocity along an axis. The first search for links allows for it.
    """

    share: Size
    velocity_std: Size


def carried(step: Linear, shift: Float[Array, "... own block"]) -> Step:
    """The step, with this further move of the position."""
    moved = Matrix.column(shift)
    return Affine(*step, Matrix.build(len(step.matrix), 1, lambda i, _: moved[i, 0] if i < len(moved) else 0))
