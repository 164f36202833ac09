"""False detections: their keys and their intensity."""

import math
from dataclasses import dataclass

import numpy as np
from jax.tree_util import register_dataclass
from jaxtyping import Float

from jtpmbm._base.arrays.numerics import floored_log, namespace
from jtpmbm._base.arrays.types import (
    Array,
    Floats,
    Scalar,
    Scalars,
)
from jtpmbm._base.checks.errors import InputError
from jtpmbm._model.keys import (
    Fraction,
    PositiveRows,
    PositiveSpread,
    Probability,
    Rows,
    Shares,
    Size,
    all_or_none,
    check_shape,
)


@register_dataclass
@dataclass(frozen=True)
class Clutter:
    """False detections: a Poisson number with mean `rate` a scan, uniform over `region`, a (low, high) per axis.

    Where they gather in places, each Gaussian spot takes its `spot_share` of the rate. `spot_position` and `spot_std`
    are (spot, axis).

    Where they come in bursts or beside objects, every detection causes a mean of `echo_rate` more in the next scan,
    spread around it by `echo_std`.

    `ghost_survival_probability` is that of the model's `ghost` components.

    Where the region holds scenes with empty space between them, `used_share` is theirs of its volume.
    """

    rate: Size
    region: Rows
    spot_share: Shares = None
    spot_position: Rows = None
    spot_std: PositiveRows = None
    echo_rate: Fraction = None
    echo_std: PositiveSpread = None
    ghost_survival_probability: Probability = None
    used_share: Probability = None


def check_region(clutter: Clutter) -> None:
    region = clutter.region
    if not 1 <= len(region) <= 3 or region.shape[1] != 2 or (region[:, 0] >= region[:, 1]).any():
        raise InputError("clutter.region must hold one [low, high] with low < high for each of 1 to 3 axes")


def check_clutter(clutter: Clutter) -> None:
    axes = len(clutter.region)
    if all_or_none(clutter, "clutter", ("echo_rate", "echo_std")):
        check_shape(clutter.echo_std, "clutter.echo_std", (axes,))
    if all_or_none(clutter, "clutter", ("spot_share", "spot_position", "spot_std")):
        for name in ("spot_position", "spot_std"):
            check_shape(getattr(clutter, name), f"clutter.{name}", (len(clutter.spot_share), axes))
        if clutter.spot_share.sum() > 1 + 1e-9:
            raise InputError("clutter.spot_share must not add up to more than 1")


def region_volume(clutter: Clutter) -> Scalar:
    """Return the volume over which clutter and uniform births are spread."""
    region = namespace(clutter).asarray(clutter.region)
    return (region[:, 1] - region[:, 0]).prod() * (1 if clutter.used_share is None else clutter.used_share)


def spot_densities(position: Float[Array, "*batch axis"], centre: Scalars, std: Floats) -> Float[Array, "*batch spot"]:
    """Return the densities of Gaussians with independent axes."""
    square = (((position[..., None, :] - centre) / std) ** 2).sum(-1)
    return namespace(square).exp(-square / 2) / (std * math.sqrt(math.tau)).prod(-1)


def log_clutter(clutter: Clutter, position: Float[Array, "*batch axis"], even: Floats | None) -> Float[Array, "*batch"]:
    """The log intensity of false detections, echoes aside. `even` takes the place of the uniform density."""
    density = 1 / region_volume(clutter) + 0.0 * position[..., 0] if even is None else even
    if clutter.spot_share is not None:
        spots = spot_densities(position, clutter.spot_position, clutter.spot_std)
        density = density * (1 - clutter.spot_share.sum()) + spots @ clutter.spot_share
    return floored_log(clutter.rate * density)


def echo_intensity(clutter: Clutter, offset: Float[Array, "*batch axis"]) -> Float[Array, "*batch"]:
    """Return the intensity of one detection's echoes, at these offsets from it."""
    return clutter.echo_rate * spot_densities(offset, 0.0, clutter.echo_std * np.ones(offset.shape[-1]))[..., 0]
