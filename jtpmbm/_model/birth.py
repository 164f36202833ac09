"""The components of the intensity of new objects."""

from dataclasses import dataclass
from typing import TypeAlias

from jax.tree_util import register_dataclass
from jaxtyping import Float

from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import (
    Array,
    Scalars,
)
from jtpmbm._base.checks.errors import InputError, MissingKeyError
from jtpmbm._model.keys import Rows, Size, Spread, Vector, check_covariance, check_shape, given_keys
from jtpmbm._model.motions.motion import Motion

_LONGEST_WAIT = 100  # periods. Those who were born earlier in a pause are taken to have gone again.


@register_dataclass
@dataclass(frozen=True)
class GaussianBirth:
    """A mean of `weight` new objects, with Gaussian states.

    Give `position` and `position_std` (with `velocity_std`, and `velocity` unless zero, under constant velocity),
    or the `mean` and `covariance` of the whole state.
    """

    weight: Size
    position: Vector = None
    position_std: Spread = None
    velocity: Vector = None
    velocity_std: Spread = None
    mean: Vector = None
    covariance: Rows = None


@register_dataclass
@dataclass(frozen=True)
class UniformBirth:
    """A mean of `weight` new objects, anywhere in the clutter's region.

    The rest of the state is Gaussian: give `velocity_std` (and `velocity` unless zero) under constant velocity,
    or the `mean` and `covariance` of the whole state, whose measured part is then ignored.
    """

    weight: Size
    velocity: Vector = None
    velocity_std: Spread = None
    mean: Vector = None
    covariance: Rows = None


Birth: TypeAlias = GaussianBirth | UniformBirth
BIRTHS: dict[str, type[Birth]] = {"gaussian": GaussianBirth, "uniform": UniformBirth}


def periods_of_births(periods: Scalars) -> Scalars:
    """Return how many periods' births appear at a scan that comes so many periods after the one before."""
    return namespace(periods).minimum(periods, _LONGEST_WAIT)


def has_named_state(motion: Motion | type[Motion]) -> bool:
    """Whether births can be given by their position and velocity."""
    return motion.quantities in (("position",), ("position", "velocity"))


def check_birth(birth: Birth, motion: Motion, axes: int, where: str) -> None:
    given = given_keys(birth) - {"weight"}
    gaussian = isinstance(birth, GaussianBirth)
    size = motion.state_size(axes)
    if given & {"mean", "covariance"} or not has_named_state(motion):
        needed = {"mean", "covariance"} if gaussian else {"covariance"}
        allowed = {"mean"}
        reason = "where the state is given by mean and covariance"
    else:
        moving = "velocity" in motion.quantities
        needed = ({"position", "position_std"} if gaussian else set()) | ({"velocity_std"} if moving else set())
        allowed = {"velocity"} if moving else set()
        reason = f"under a {motion.kind.replace('_', ' ')}, which has no velocity"
    if extra := given - needed - allowed:
        raise InputError(f"{where}.{min(extra)} cannot be used {reason}")
    if missing := needed - given:
        raise MissingKeyError(f"{where}.{min(missing)} is missing")
    for name in sorted(given):
        if name == "covariance":
            check_covariance(birth.covariance, f"{where}.covariance", size)
        else:
            check_shape(getattr(birth, name), f"{where}.{name}", (size if name == "mean" else axes,))


def birth_moments(
    birth: Birth, motion: Motion, axes: int
) -> tuple[Float[Array, " state"], Float[Array, "state state"]]:
    xp = namespace(birth, motion.further_birth_stds())
    if birth.covariance is not None:
        mean = xp.zeros(motion.state_size(axes)) if birth.mean is None else xp.asarray(birth.mean)
        return mean, xp.asarray(birth.covariance)

    def gather(suffix: str) -> Array:
        values = (getattr(birth, name + suffix, None) for name in motion.quantities)
        return xp.concatenate([xp.asarray(0.0 if value is None else value) * xp.ones(axes) for value in values])

    further = xp.asarray(list(motion.further_birth_stds().values()))
    return xp.concatenate([gather(""), 0 * further]), xp.diag(xp.concatenate([gather("_std"), further]) ** 2)
