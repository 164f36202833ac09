"""Gaussians and likelihoods: the messages that a track's past and future send to one scan.

The state may fall into independent blocks (one per spatial axis for the kinematic models). Every matrix entry has
the block as its last axis; log likelihoods come back summed over it.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool

from jtpmbm._base.arrays.numerics import namespace, total
from jtpmbm._base.arrays.types import (
    Array,
    Floats,
    Packed,
)
from jtpmbm._base.gaussian.matrix import Entry, Matrix


class Gaussian(NamedTuple):
    """The density N(x; mean, covariance)."""

    mean: Matrix
    covariance: Matrix


class Likelihood(NamedTuple):
    """The likelihood exp(slope' u - u' curvature u / 2) of later detections, with u = x - centre.

    Centring keeps the numbers small far from the origin, and the constant factor is carried by the caller.
    """

    slope: Matrix
    curvature: Matrix
    centre: Matrix


class Linear(NamedTuple):
    """y = matrix x + N(0, noise): a transition (F, Q) or a measurement (H, R)."""

    matrix: Matrix
    noise: Matrix

    def applied(self, state: Matrix) -> Matrix:
        return self.matrix @ state


class Affine(NamedTuple):
    """y = matrix x + offset + N(0, noise): a transition with a known input."""

    matrix: Matrix
    noise: Matrix
    offset: Matrix

    def applied(self, state: Matrix) -> Matrix:
        return self.matrix @ state + self.offset


Step: TypeAlias = Linear | Affine


def predict(prior: Gaussian, step: Step) -> Gaussian:
    """N(F m, F P F' + Q)."""
    return Gaussian(step.applied(prior.mean), step.matrix.sandwich(prior.covariance, step.noise))


def squared_distance(density: Gaussian, point: Matrix) -> Floats:
    """The squared Mahalanobis distance."""
    residual = point - density.mean
    size = len(point)
    return total(residual.dot(density.covariance.solve(Matrix.eye(size, size))[0] @ residual))


def _log_normal(square: Entry, determinant: Entry, size: int) -> Floats:
    return -0.5 * total(square + namespace(determinant).log(determinant * math.tau**size))


def log_density(density: Gaussian, point: Matrix) -> Floats:
    """log N(point; mean, covariance)."""
    residual = point - density.mean
    solved, determinant = density.covariance.solve(residual)
    return _log_normal(residual.dot(solved), determinant, len(point))


def log_peak(covariance: Matrix) -> Floats:
    """The log density of a Gaussian at its mean."""
    size = len(covariance)
    return _log_normal(0, covariance.solve(Matrix.build(size, 1, lambda *_: 0))[1], size)


def chained(first: Step, second: Linear) -> Step:
    """The two steps as one: for a transition and then a measurement, H F and H Q H' + R."""
    both = Linear(second.matrix @ first.matrix, second.matrix.sandwich(first.noise, second.noise))
    return Affine(*both, second.applied(first.offset)) if isinstance(first, Affine) else both


def update(prior: Gaussian, sensor: Linear, detection: Matrix) -> tuple[Gaussian, Floats]:
    """The Kalman update in Joseph form, and log N(z; H m, H P H' + R)."""
    expected = predict(prior, sensor)
    size = len(prior.mean)
    residual = detection - expected.mean
    precision, determinant = expected.covariance.solve(Matrix.eye(len(residual), len(residual)))
    gain = prior.covariance @ sensor.matrix.T @ precision
    kept = Matrix.eye(size, size) - gain @ sensor.matrix
    posterior = Gaussian(prior.mean + gain @ residual, kept.sandwich(prior.covariance, gain.sandwich(sensor.noise)))
    return posterior, _log_normal(residual.dot(precision @ residual), determinant, len(residual))


def flatten(
    prior: Gaussian, expected: Gaussian, free: Matrix, effect: Matrix, detection: Matrix, flat: Bool[Array, "..."]
) -> tuple[Gaussian, Floats]:
    """Return, where `flat`, the prior plus `free` u for any u with density 1, as a Gaussian and its log constant
    factor.

    `expected` is the detection's density under the prior, and u moves that by `effect` u. The Gaussian is centred
    on the detection, with 1e8 times the variance of all else. Its error, and the rounding error, are both near 1e-8.
    """
    xp = namespace(prior, detection)
    size = len(detection)
    inverse, determinant = (effect + expected.covariance * 0.0).solve(Matrix.eye(size, size))
    spread = free @ inverse
    wide = expected.covariance * 1e8
    on = flat[..., None]
    widened = Gaussian(
        prior.mean + spread @ (detection - expected.mean) * on, prior.covariance + spread.sandwich(wide) * on
    )
    return widened, xp.where(flat, -log_peak(wide) - total(xp.log(abs(determinant))), 0.0)


def _meet(head: Gaussian, tail: Likelihood, with_curvature: bool) -> tuple[Matrix, Matrix, Floats]:
    """Return the tail's slope at the head's mean and J, each times inverse(I + J P), and the log integral."""
    size = len(head.mean)
    offset = head.mean - tail.centre
    slope = tail.slope - tail.curvature @ offset
    right = Matrix(slope.T.rows + (tail.curvature.rows if with_curvature else ())).T
    solved, determinant = (Matrix.eye(size, size) + tail.curvature @ head.covariance).solve(right)
    damped = Matrix(solved.T.rows[:1]).T
    exponent = (tail.slope + slope).dot(offset) + slope.dot(head.covariance @ damped)
    return damped, Matrix(solved.T.rows[1:]), 0.5 * total(exponent - namespace(determinant).log(determinant))


def join(head: Gaussian, tail: Likelihood) -> Floats:
    """log of the integral of head(x) tail(x) dx: the log weight of joining a past to a future."""
    return _meet(head, tail, False)[2]


def combine(head: Gaussian, tail: Likelihood) -> Gaussian:
    """The density proportional to head(x) tail(x), which is the Rauch-Tung-Striebel smoothed state."""
    size = len(head.mean)
    damped = _meet(head, tail, False)[0]
    covariance, _ = (Matrix.eye(size, size) + head.covariance @ tail.curvature).solve(head.covariance)
    return Gaussian(head.mean + head.covariance @ damped, Matrix.symmetric(size, lambda i, j: covariance[i, j]))


def retreat(tail: Likelihood, step: Step, centre: Matrix, image: Matrix | None = None) -> tuple[Likelihood, Floats]:
    """The integral of N(x'; F x, Q) tail(x') dx' as a tail in x about `centre`, and its log constant factor.

    `image` is where the step takes the centre, if its own terms do not say so.
    """
    slope, curvature, log_factor = _meet(Gaussian(image or step.applied(centre), step.noise), tail, True)
    return Likelihood(step.matrix.T @ slope, step.matrix.T.sandwich(curvature), centre), log_factor


def absorb(tail: Likelihood, sensor: Linear, detection: Matrix) -> tuple[Likelihood, Floats]:
    """tail(x) N(z; H x, R) as a tail, and its log constant factor."""
    residual = detection - sensor.matrix @ tail.centre
    precision, determinant = sensor.noise.solve(Matrix.eye(len(residual), len(residual)))
    pull = precision @ residual
    absorbed = Likelihood(
        tail.slope + sensor.matrix.T @ pull, sensor.matrix.T.sandwich(precision, tail.curvature), tail.centre
    )
    return absorbed, _log_normal(residual.dot(pull), determinant, len(residual))


def entries_of(message: Gaussian | Likelihood) -> list[Entry]:
    """The vector and the lower triangle of the matrix. A tail's centre is left out."""
    vector, matrix = message[:2]
    return [*vector.T.rows[0], *(matrix[i, j] for i in range(len(vector)) for j in range(i + 1))]


def raw_moments(density: Gaussian, centre: Matrix) -> Packed:
    """The packed first and second moments about a centre. Those of a mixture are the weighted sum of its parts'."""
    offset = density.mean - centre
    return pack(Gaussian(offset, offset.symmetric_product(offset.T, density.covariance)))


def from_moments(moments: Packed, centre: Matrix) -> Gaussian:
    """The Gaussian that has these `raw_moments`."""
    offset, square = unpack(moments)
    return Gaussian(offset + centre, (offset * -1.0).symmetric_product(offset.T, square))


def packed_length(size: int) -> int:
    """Return how many entries a message about a state of this size has."""
    return size * (size + 3) // 2


def pack(message: Gaussian | Likelihood) -> Packed:
    """The message's entries as one array (..., entry, block)."""
    entries = entries_of(message)
    xp = namespace(entries)
    entries = xp.broadcast_arrays(*entries)
    if xp is np:  # laid out by column, for the reason that `_base.arrays.sparse.take` gives
        return np.array([entry.T for entry in entries]).swapaxes(0, 1).T
    return xp.stack(entries, axis=-2)


def unpack(packed: Packed) -> Gaussian:
    """The inverse of `pack`. For a tail, `Likelihood(*unpack(packed), centre)`."""
    size = (math.isqrt(9 + 8 * packed.shape[-2]) - 3) // 2
    return Gaussian(
        Matrix.build(size, 1, lambda i, _: packed[..., i, :]),
        Matrix.symmetric(size, lambda i, j: packed[..., size + i * (i + 1) // 2 + j, :]),
    )
