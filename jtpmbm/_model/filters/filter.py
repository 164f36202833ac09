"""The seam for filters. A filter is shown functions and covariances, and knows nothing of the model."""

from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

from jaxtyping import Float

from jtpmbm._base.arrays.types import Array, Scalar
from jtpmbm._base.checks.errors import InputError
from jtpmbm._model.part import Part

State: TypeAlias = Float[Array, " state"]
Covariance: TypeAlias = Float[Array, "state state"]


class Filter(Part):
    """The base of all filters for one object. Subclass it as a frozen dataclass, and write its five methods in JAX.

    A *belief* is what it knows of the state: any pytree of real arrays, whose shapes never change. The weight of a
    track is the product of the likelihoods that `update` gives along it, so the methods must be deterministic.
    `class Mine(Filter, kind="mine")` names it for model files.

    Attributes:
        relinearisations: how often to smooth again, with the functions made linear about the last smoothed track.
    """

    _kinds: ClassVar[dict[str, Any]] = {}
    relinearisations: ClassVar[int] = 0

    def start(self, mean: State, covariance: Covariance) -> Any:
        """Return the belief about a new object whose state is Gaussian."""
        raise self._lacks("start(mean, covariance)")

    def predict(self, belief: Any, f: Callable[[State], State], noise: Covariance) -> Any:
        """Return the belief about `f(state)` plus a Gaussian noise with this covariance."""
        raise self._lacks("predict(belief, f, noise)")

    def update(self, belief: Any, residual: Callable[[State], Array], noise: Array) -> tuple[Any, Scalar]:
        """Return the belief given a detection, and that detection's log likelihood.

        `residual(state)` is what was measured less what that state gives, with angles wrapped. It is Gaussian
        with the covariance `noise`.
        """
        raise self._lacks("update(belief, residual, noise)")

    def smooth(self, belief: Any, later: Any, f: Callable[[State], State], noise: Covariance) -> Any:
        """Return the smoothed belief from the filtered one, and from the smoothed one a step `later`."""
        raise self._lacks("smooth(belief, later, f, noise)")

    def moments(self, belief: Any) -> tuple[State, Covariance]:
        """Return the mean and the covariance of the state, for the table of tracks."""
        raise self._lacks("moments(belief)")

    def _lacks(self, method: str) -> InputError:
        return InputError(f"the filter {type(self).__name__} needs a method {method}")
