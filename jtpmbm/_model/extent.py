"""Objects that give several detections in one scan.

The detections of one object in one scan are a *cluster*. One of them is its *lead*, which carries the links and the
features. The others are its *further* detections.
"""

import math
from dataclasses import dataclass, fields, replace
from functools import reduce

import numpy as np
from jax.scipy import special as traced_special
from jax.tree_util import register_dataclass
from jaxtyping import Float
from scipy import special

from jtpmbm._base.arrays.numerics import namespace, total
from jtpmbm._base.arrays.types import Array, Floats
from jtpmbm._model.keys import Positive, PositiveSpread, Size

# Objects differ in size and turn, so detections scatter as Student's t with so many degrees of freedom.
FREEDOM = 8.0
ALIKE = 0.5  # the probability that a feature of a further detection goes on from its lead's
_HEADINGS = np.pi * np.arange(12) / 12  # along one of which a long cluster lies
_LEAST_SQUARE = 1e-12  # at which exact repeats are taken to lie


def products(offset: Float[Array, "... axis"]) -> Float[Array, "... moment"]:
    """Return the square along each axis, and then the product of x and y."""
    both = offset[..., :1] * offset[..., 1:2] if offset.shape[-1] > 1 else 0 * offset
    return namespace(offset).concatenate([offset**2, both], -1)


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Extent:
    """An object that is detected gives one detection, and a Poisson number of further ones around the same centre.

    Attributes:
        rate: the mean number of further detections.
        std: the spread of the detections about their centre, along each axis.
        regularity: how alike the clusters are in size. It is 1 for returns that scatter independently, which is the
            default, and tens for pieces that always lie about as far apart.
        elongation: how many times longer than wide a cluster is, in any direction between x and y; by default 1.
        centre_share: the centre of n detections has the sensor's error, and this share of the variance std^2 / n. It
            is 1 for returns that scatter independently, which is the default, and less for the pieces of one blob.
        single_share: the same for an object's only detection; by default `centre_share`.
        clutter_rate: the mean number of further detections beside a false one; by default 0.
    """

    rate: Size
    std: PositiveSpread
    regularity: Positive = None
    elongation: Positive = None
    centre_share: Size = None
    single_share: Size = None
    clutter_rate: Size = None

    def _filled(self) -> "Extent":
        """Return the extent with the defaults in place of the values that are left out."""
        share = 1.0 if self.centre_share is None else self.centre_share
        defaults = {
            "regularity": 1.0,
            "elongation": 1.0,
            "centre_share": share,
            "single_share": share,
            "clutter_rate": 0.0,
        }
        return replace(self, **{name: value for name, value in defaults.items() if getattr(self, name) is None})

    def _blur(self, count: Floats) -> Float[Array, "... axis"]:
        """The variance of the centre of so many detections, beyond the sensor's. It must be `_filled`."""
        share = namespace(self, count).where(count > 1, self.centre_share / count, self.single_share)
        return self.std**2 * share[..., None]

    def _log_shape(self, half: Floats, scatter: Float[Array, "... moment"]) -> Floats:
        """How much likelier a cluster's shape is than without elongation. It has twice `half` degrees of freedom."""
        xp = namespace(self, half, scatter)
        std = self.std + 0 * scatter[..., :-1]
        squares = scatter[..., :-1] / std**2
        whole = xp.maximum(total(squares), _LEAST_SQUARE)
        in_plane = (squares[..., 0] + squares[..., 1]) / whole
        lopsided = (squares[..., 0] - squares[..., 1]) / whole
        skew = 2 * scatter[..., -1] / (std[..., 0] * std[..., 1] * whole)
        stretch = xp.log(self.elongation)
        along = (lopsided * math.cos(2 * angle) + skew * math.sin(2 * angle) for angle in _HEADINGS)
        logs = [
            -half * xp.log1p((xp.cosh(stretch) - 1) * in_plane - xp.sinh(stretch) * projection) for projection in along
        ]
        top = reduce(xp.maximum, logs)
        return top + xp.log(sum(xp.exp(term - top) for term in logs) / len(logs))

    def _log_spread(self, count: Floats, scatter: Float[Array, "... moment"]) -> Floats:
        """The log density of where so many detections lie from one of them, given their `products` about the centre.

        In units of `std`, their mean square has an F distribution, and their shape is that of normal draws.
        """
        xp = namespace(self, count, scatter)
        squares = scatter[..., :-1]
        axes = scatter.shape[-1] - 1
        gammaln = (special if xp is np else traced_special).gammaln
        half = xp.maximum(count - 1, 1) * axes / 2
        square = xp.maximum(total(squares / self.std**2), _LEAST_SQUARE)
        one = self.regularity * half
        other = self.regularity * FREEDOM / 2
        log_beta = gammaln(one) + gammaln(other) - gammaln(one + other)
        log_size = one * xp.log(square / FREEDOM) - (one + other) * xp.log1p(square / FREEDOM) - log_beta
        log_sphere = half * xp.log(math.pi * square) - gammaln(half)
        log_scale = (count - 1) * total(xp.log(self.std + 0 * squares)) + axes * xp.log(count) / 2
        log_size += 0.0 if self.elongation is None or axes < 2 else self._log_shape(half, scatter)
        return xp.where(count > 1, log_size - log_sphere - log_scale, 0.0)

    def _draw_offsets(self, rng: np.random.Generator, count: np.ndarray, axes: int) -> np.ndarray:
        """Draw detections' offsets from their centres, for clusters of so many detections, one after the other."""
        owner = np.repeat(np.arange(len(count)), count)
        freedom = np.maximum(count - 1, 1) * axes
        offset = rng.normal(size=(len(owner), axes))
        offset -= np.stack([np.bincount(owner, coordinate, len(count)) / count for coordinate in offset.T], 1)[owner]
        if self.elongation is not None and axes > 1:
            heading = np.exp(1j * rng.choice(_HEADINGS, len(count)))[owner]
            flat = (offset[:, 0] * self.elongation**0.5 + 1j * offset[:, 1] / self.elongation**0.5) * heading
            offset[:, 0] = flat.real
            offset[:, 1] = flat.imag
        square = freedom * rng.f(self.regularity * freedom, self.regularity * FREEDOM)
        drawn = np.bincount(owner, np.square(offset).sum(1), len(count))
        return np.asarray(offset * self.std * np.sqrt(square / np.where(count > 1, drawn, 1))[owner, None])


SOURCE_KEYS = {f"extent_{field.name}": field.name for field in fields(Extent)}
"""The keys by which a `Source` has values of its own."""
