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

from jtpmbm._arrays.numerics import namespace
from jtpmbm._arrays.types import (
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
    clutter: np.ndarray
    links: Pairs
    skips: Pairs  # at the two ends of two links in a row
    copies: int  # how often something certain was drawn


class Feature(Part, ABC):
    _kinds: ClassVar[dict[str, Any]] = {}

    column: str

    def _read(self, detections: Detections) -> np.ndarray:
        """Its values, as the numbers that the other methods take."""
        return detections.numbers(self.column, gaps=True)

    def _written(self, value: Any) -> Any:
        """Those as a table has them."""
        return value

    def _check(self, where: str) -> None:
        """Raise an error unless its keys fit each other."""

    @abstractmethod
    def _log_densities(self, value: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """For an object's first detection, and for clutter."""

    @property
    def _marks_ghosts(self) -> bool:
        """Whether ghosts have a density of their own. Otherwise they have that of objects."""
        return False

    def _log_faint(self, value: Float[Array, " n"]) -> Float[Array, " n"]:
        """That density over the objects'."""
        raise NotImplementedError

    def _draw_ghosts(self, rng: np.random.Generator, count: int) -> np.ndarray:
        raise NotImplementedError

    def _links(self, value: Float[Array, " n"], time: Float[Array, " n"]) -> LinkRatio | None:
        return None

    @abstractmethod
    def _draw(self, rng: np.random.Generator, first: np.ndarray, time: np.ndarray, clutter: int) -> np.ndarray:
        """For tracks laid end to end, each beginning where `first`; and then for so many false detections."""

    @classmethod
    @abstractmethod
    def _first_table(cls, table: Mapping[str, Any], detections: Detections) -> dict[str, Any]:
        """Values for the keys that `table` may lack, before anything is linked."""

    @abstractmethod
    def _fitted(self, seen: Seen) -> dict[str, Any]:
        """The likeliest values of its keys."""

    def _smoothed(self: Self, value: np.ndarray, first: np.ndarray, time: np.ndarray) -> np.ndarray | None:
        """Its column of tracks.csv, for tracks laid end to end whose `value` is NaN at a miss; or None."""
        return None

    @abstractmethod
    def _describe(self, period: float) -> str: ...


def where_known(value: Floats, log_factor: Callable[[Floats], Floats]) -> Floats:
    """Return `log_factor(value)`, and 0 where the value is unknown. No NaN reaches a gradient."""
    xp = namespace(value)
    found = log_factor(xp.nan_to_num(value))
    return namespace(value, found).where(xp.isnan(value), 0.0, found)


def shares(index: np.ndarray, size: int, copies: int, prior: Any = None) -> np.ndarray:
    """Of each index, with a few imagined ones that follow the `prior`."""
    counts = np.bincount(index.astype(int), minlength=size) / copies + (0.5 if prior is None else 2 * size * prior)
    return counts / counts.sum()
