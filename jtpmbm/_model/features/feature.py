"""The seam for what a detection says beside its position.

Along a track a feature is a Markov chain, apart from the motion. So it gives each detection a ratio of object to
clutter, and each link a ratio of going on from the value before to being drawn afresh. A number
that is unknown is NaN. It weighs nothing, and the next one is drawn afresh.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
from jaxtyping import Float

from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import (
    Array,
    Floats,
    Indices,
    Scalars,
)
from jtpmbm._model.detections import Detections
from jtpmbm._model.part import Part


class LinkRatio(Protocol):
    """A pytree that gives the log factor on links between these detections."""

    def __call__(self, detection: Indices, following: Indices) -> Scalars: ...


class Sharing(Protocol):
    """Gives the log factor on the divisions of these mothers into these daughters, in place of their two `links`."""

    @property
    def links(self) -> LinkRatio: ...

    def __call__(self, mother: Indices, first: Indices, second: Indices) -> Scalars: ...


class Pairs(NamedTuple):
    """A feature's values at two detections of one object."""

    before: Array
    after: Array
    elapsed: Array

    def known(self) -> "Pairs":
        both = ~np.isnan(self.before + self.after)
        return Pairs(*(values[both] for values in self))


class Seen(NamedTuple):
    """A feature's values in draws from the beliefs."""

    objects: np.ndarray
    clutter: np.ndarray  # ghosts included
    lone: np.ndarray  # the clutter that is no ghost's
    links: Pairs
    skips: Pairs  # at the two ends of two links in a row
    copies: int  # how often something certain was drawn


class Feature(Part, ABC):
    _kinds: ClassVar[dict[str, Any]] = {}

    column: str

    def _read(self, detections: Detections) -> np.ndarray:
        """Return the feature's values, as the numbers that the other methods take."""
        return detections.numbers(self.column, gaps=True)

    def _written(self, value: Any) -> Any:
        """Return the feature's values as a table has them."""
        return value

    def _check(self, where: str) -> None:
        """Raise an error unless its keys fit each other."""

    @abstractmethod
    def _log_densities(self, value: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """Return the values' log densities for an object's first detection, and for clutter."""

    @property
    def _marks_ghosts(self) -> bool:
        """Whether ghosts have a density of their own. Otherwise they have that of objects."""
        return False

    def _log_faint(self, value: Float[Array, " n"]) -> Float[Array, " n"]:
        """Return the log of a value's density as a ghost's, over that as an object's."""
        raise NotImplementedError

    def _draw_ghosts(self, rng: np.random.Generator, count: int) -> np.ndarray:
        raise NotImplementedError

    def _links(self, value: Float[Array, " n"], time: Float[Array, " n"]) -> LinkRatio | None:
        return None

    def _sharing(self, value: Float[Array, " n"], time: Float[Array, " n"]) -> Sharing | None:
        """How it is shared out at a division; None if each daughter goes on from her mother as along a link."""
        return None

    def _undivided(self) -> Self:
        """Return the feature without its keys for division."""
        return self

    def _inherited(self, rng: np.random.Generator, mother: float, daughters: list[np.ndarray]) -> list[np.ndarray]:
        """The values along one or two daughters, which were drawn as new objects', given their mother's last."""
        return daughters

    def _beside(self, rng: np.random.Generator, written: np.ndarray, afresh: np.ndarray) -> np.ndarray:
        """Values that go on from these at the same time. `afresh` has new objects', and all are as a table has them."""
        return afresh

    def _fitted_at_divisions(self, values: Float[Array, "3 n"], weight: Float[Array, " n"]) -> dict[str, Any]:
        """Better values of its keys for division, from those of mothers and of their two daughters."""
        return {}

    @abstractmethod
    def _draw(self, rng: np.random.Generator, first: np.ndarray, time: np.ndarray, clutter: int) -> np.ndarray:
        """Draw values for tracks laid end to end, each beginning where `first`, and for so many false detections."""

    @classmethod
    @abstractmethod
    def _first_table(cls, table: Mapping[str, Any], detections: Detections) -> dict[str, Any]:
        """Values for the keys that `table` may lack, before anything is linked."""

    @abstractmethod
    def _fitted(self, seen: Seen) -> dict[str, Any]:
        """The likeliest values of its keys."""

    def _smoothed(self: Self, value: np.ndarray, first: np.ndarray, time: np.ndarray) -> np.ndarray | None:
        """Return the feature's column of tracks.csv, for tracks laid end to end whose `value` is NaN at a miss; or
        None.
        """
        return None

    @abstractmethod
    def describe(self, period: float) -> str:
        """Its values in words, for the summary of a fit."""


def where_known(value: Floats, log_factor: Callable[[Floats], Floats]) -> Floats:
    """Return `log_factor(value)`, and 0 where the value is unknown. No NaN reaches a gradient."""
    xp = namespace(value)
    log_factors = log_factor(xp.nan_to_num(value))
    return namespace(value, log_factors).where(xp.isnan(value), 0.0, log_factors)


def shares(index: np.ndarray, size: int, copies: int, prior: Any = None) -> np.ndarray:
    """Return the share of each index, with a few imagined ones that follow the `prior`."""
    counts = np.bincount(index.astype(int), minlength=size) / copies + (0.5 if prior is None else 2 * size * prior)
    return counts / counts.sum()
