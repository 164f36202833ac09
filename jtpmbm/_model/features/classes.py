"""A class that an object mostly keeps, such as car or bicycle."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import (
    Array,
    Floats,
    Indices,
    Scalar,
)
from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.checks.limits import CLASSES, check_limit
from jtpmbm._model.detections import Detections
from jtpmbm._model.features.feature import Feature, Seen, shares
from jtpmbm._model.keys import Names, Probability, Shares, check_shape, check_sum


class SameClass(NamedTuple):
    kind: Int[Array, " _detection"]
    log_same: Float[Array, " _detection"]
    log_other: Scalar

    def __call__(self, detection: Indices, following: Indices) -> Floats:
        same = self.kind[detection] == self.kind[following]
        return namespace(self, detection).where(same, self.log_same[following], self.log_other)


@dataclass(frozen=True, kw_only=True)
class ClassFeature(Feature, kind="class"):
    """A column of names. At each detection, an object's is drawn afresh with `change_probability`, and else kept.

    Attributes:
        share, clutter_share: of each of the `names`, among objects and among clutter.
    """

    column: str
    names: Names
    share: Shares
    clutter_share: Shares
    change_probability: Probability

    def _read(self, detections: Detections) -> np.ndarray:
        text = detections.text(self.column)
        if ((index := pd.Index(self.names).get_indexer(text)) < 0).any():
            row = detections.row[index < 0][0]
            name = text[index < 0][0]
            raise InputError(f"row {row}, column {self.column}: {name!r} is not among the names of that feature")
        return index * 1.0

    def _written(self, value: np.ndarray) -> np.ndarray:
        return np.array(self.names, object)[value.astype(int)]

    def _check(self, where: str) -> None:
        if len(set(self.names)) < len(self.names):
            raise InputError(f"{where}.names must differ from each other")
        for name in ("share", "clutter_share"):
            check_shape(getattr(self, name), f"{where}.{name}", (len(self.names),))
            check_sum(getattr(self, name), f"{where}.{name}")

    def _log_densities(self, value: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        xp = namespace(self, value)
        index = value.astype(np.int32)
        objects, clutter = (
            xp.log(xp.asarray(shares) / xp.sum(shares))[index] for shares in (self.share, self.clutter_share)
        )
        return objects, clutter

    def _links(self, value: Float[Array, " n"], time: Float[Array, " n"]) -> SameClass:
        xp = namespace(self, value)
        change = self.change_probability
        log_same = xp.log((1 - change) * xp.exp(-self._log_densities(value)[0]) + change)
        return SameClass(kind=value.astype(np.int32), log_same=log_same, log_other=xp.log(change))

    def _draw(self, rng: np.random.Generator, first: np.ndarray, time: np.ndarray, clutter: int) -> np.ndarray:
        afresh = first | (rng.random(len(first)) < self.change_probability)
        sizes = (self.share, afresh.sum()), (self.clutter_share, clutter)
        of_objects, false = (rng.choice(len(share), size, p=share / share.sum()) for share, size in sizes)
        return np.r_[of_objects[np.cumsum(afresh) - 1], false] * 1.0

    def _inherited(self, rng: np.random.Generator, mother: float, daughters: list[np.ndarray]) -> list[np.ndarray]:
        kept = rng.random(len(daughters)) >= self.change_probability
        return [
            np.where(keeps & np.cumprod(classes == classes[0]), mother, classes)
            for classes, keeps in zip(daughters, kept, strict=True)
        ]

    def _beside(self, rng: np.random.Generator, written: np.ndarray, afresh: np.ndarray) -> np.ndarray:
        return np.where(rng.random(len(written)) < self.change_probability, afresh, written)

    @classmethod
    def _first_table(cls, table: Mapping[str, Any], detections: Detections) -> dict[str, Any]:
        text = detections.text(table["column"])
        names = table.get("names") or sorted(set(text)) or [""]
        check_limit(len(names), CLASSES, f"names in the column {table['column']}", "it cannot be a class")
        share = shares(np.maximum(pd.Index(names).get_indexer(text), 0), len(names), 1).tolist()
        return {"names": names, "share": share, "clutter_share": share, "change_probability": 0.1}

    def _fitted(self, seen: Seen) -> dict[str, Any]:
        share = shares(seen.objects, len(self.names), seen.copies)
        # A class that is drawn afresh may come out as it was.
        before, after, _ = seen.links
        changes = (before != after).sum()
        chances = (1 - share[before.astype(int)]).sum()
        return {
            "share": share,
            "clutter_share": shares(seen.clutter, len(share), seen.copies, share),
            "change_probability": min((changes / seen.copies + 0.5) / (chances / seen.copies + 5), 1.0),
        }

    def _smoothed(self, value: np.ndarray, first: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Return each track's commonest class."""
        track = np.cumsum(first) - 1
        seen = ~np.isnan(value)
        votes = np.zeros((first.sum(), len(self.names)), np.int32)
        np.add.at(votes, (track[seen], value[seen].astype(int)), 1)
        return self._written(votes.argmax(1)[track])

    def describe(self, period: float) -> str:
        change = f"{self.change_probability:.1%} of the detections"
        return f"{self.column} has {len(self.names)} classes, and is drawn afresh at {change}"
