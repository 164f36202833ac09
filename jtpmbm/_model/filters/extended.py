"""The iterated extended Kalman filter."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from jtpmbm._base.arrays.types import Array, Scalar
from jtpmbm._base.checks.options import whole
from jtpmbm._base.gaussian.matrix import Matrix
from jtpmbm._model.filters.filter import Covariance, Filter, State

_Belief = tuple[State, Covariance]
_MOST_ITERATIONS = 100


def _linearised(function: Callable[[State], Array], state: State) -> tuple[Array, Array]:
    """The function's value and its Jacobian."""
    jacobian, value = jax.jacfwd(lambda point: (found := function(point), found), has_aux=True)(state)
    return value, jacobian


def _inverted(covariance: Array) -> tuple[Array, Scalar]:
    """Return a covariance's inverse and its determinant, in plain arithmetic, which compiles into one function with the
    sampler.
    """
    inverse, determinant = Matrix.of(covariance[..., None]).solve(Matrix.eye(len(covariance), len(covariance)))
    entries = [[entry + jnp.zeros(1, covariance.dtype) for entry in row] for row in inverse.rows]
    return jnp.array(entries)[..., 0], jnp.reshape(determinant, ())


@dataclass(frozen=True, kw_only=True)
class ExtendedFilter(Filter, kind="extended"):
    """The Kalman filter on functions that are made linear about the mean. On linear ones it is exact.

    Attributes:
        iterations: how often an update makes the measurement linear, each time about its latest result.
    """

    iterations: int = 2

    relinearisations: ClassVar[int] = 8

    def __post_init__(self) -> None:
        whole("filter.iterations", self.iterations, 1, _MOST_ITERATIONS)

    def start(self, mean: State, covariance: Covariance) -> Any:
        return mean, covariance

    def predict(self, belief: _Belief, f: Callable[[State], State], noise: Covariance) -> Any:
        mean, matrix = _linearised(f, belief[0])
        return mean, matrix @ belief[1] @ matrix.T + noise

    def update(self, belief: _Belief, residual: Callable[[State], Array], noise: Array) -> tuple[Any, Scalar]:
        mean, covariance = belief

        def iterate(turn: Any, last: tuple[Any, ...]) -> tuple[Any, ...]:
            value, slope = _linearised(residual, last[0])
            innovation = value + slope @ (mean - last[0])
            shared = -covariance @ slope.T
            precision, determinant = _inverted(noise - slope @ shared)
            log_likelihood = -(innovation @ precision @ innovation + jnp.log(determinant * math.tau ** len(noise))) / 2
            gain = shared @ precision
            # Only the first turn's is a density of the detection. A later one could make an outlier look likely.
            return mean + gain @ innovation, gain, slope, jnp.where(turn == 0, log_likelihood, last[3])

        nothing = jnp.zeros((len(noise), len(mean)), mean.dtype)
        start = mean, nothing.T, nothing, nothing[0, 0]
        updated, gain, slope, log_likelihood = lax.fori_loop(0, self.iterations, iterate, start)
        kept = jnp.eye(len(mean), dtype=mean.dtype) + gain @ slope  # Joseph's form
        return (updated, kept @ covariance @ kept.T + gain @ noise @ gain.T), log_likelihood

    def smooth(self, belief: _Belief, later: _Belief, f: Callable[[State], State], noise: Covariance) -> Any:
        mean, covariance = belief
        predicted, matrix = _linearised(f, belief[0])
        spread = matrix @ covariance @ matrix.T + noise
        # An entry of the state that is known exactly has no variance, and nothing to hand back.
        gain = jnp.linalg.solve(spread + jnp.diag(1.0 * (jnp.diag(spread) == 0)), matrix @ covariance).T
        kept = jnp.eye(len(mean), dtype=mean.dtype) - gain @ matrix
        return mean + gain @ (later[0] - predicted), kept @ covariance @ kept.T + gain @ (noise + later[1]) @ gain.T

    def moments(self, belief: _Belief) -> tuple[State, Covariance]:
        return belief
