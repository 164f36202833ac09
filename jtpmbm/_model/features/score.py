"""A detector's confidence, which tells objects from clutter and says nothing of links."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.optimize import isotonic_regression
from scipy.special import bdtrc

from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import (
    Array,
    Ints,
)
from jtpmbm._base.checks.errors import InputError
from jtpmbm._model.detections import Detections
from jtpmbm._model.features.feature import Feature, Seen, shares, where_known
from jtpmbm._model.keys import Shares, Vector, check_shape, check_sum, given_keys

_LEVELS = (0, 0.03, 0.08, 0.16, 0.3, 0.5, 1)  # most of the doubt is among the lowest
_FEWEST_DOUBTED = 0.01
_LEVEL = 1e-3  # the chance that lone false detections seem to score low where they do not


def _middle(edges: np.ndarray) -> float:
    """Return the middle of the detector's own scale. Above it, the detector takes a detection for an object's."""
    return float(edges[0] + edges[-1]) / 2


def _histograms(edges: np.ndarray, objects: np.ndarray, clutter: np.ndarray, ghosts: bool) -> dict[str, np.ndarray]:
    """Ghosts are like clutter, except that all scores count alike which the detector itself takes for an object's.

    Otherwise they would come to stand for objects that are partly hidden, whose scores stay a little low for long.
    """
    objects = objects / objects.sum()
    clutter = clutter / clutter.sum()
    trusted = edges[:-1] >= _middle(edges)
    pooled = np.where(trusted, objects * (clutter @ trusted) / max(objects @ trusted, 1e-300), clutter)
    return {"share": objects, "clutter_share": clutter} | ({"ghost_share": pooled} if ghosts else {})


@dataclass(frozen=True, kw_only=True)
class ScoreFeature(Feature, kind="score"):
    """A column that is higher for objects than for clutter, with a histogram for each.

    Attributes:
        edges: of the bins, rising. Values beyond them count to the outer bins.
        share, clutter_share: of each bin, among objects' detections and among clutter.
        ghost_share: and among those of ghosts; by default as for objects.
    """

    column: str
    edges: Vector
    share: Shares
    clutter_share: Shares
    ghost_share: Shares = None

    def _bin(self, value: Array) -> Ints:
        return (value[:, None] >= self.edges[1:-1]).sum(1)

    def _looked_up(self, by_bin: Float[Array, " bin"], value: Float[Array, " n"]) -> Float[Array, " n"]:
        return where_known(value, lambda known: by_bin[self._bin(known)])

    def _check(self, where: str) -> None:
        if len(self.edges) < 2 or (np.diff(self.edges) <= 0).any():
            raise InputError(f"{where}.edges must be two or more rising numbers")
        for name in sorted(given_keys(self) & {"share", "clutter_share", "ghost_share"}):
            check_shape(getattr(self, name), f"{where}.{name}", (len(self.edges) - 1,))
            check_sum(getattr(self, name), f"{where}.{name}")

    def _log_densities(self, value: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        xp = namespace(self, value)
        objects, clutter = (
            xp.log(shares / xp.sum(shares) / xp.diff(self.edges)) for shares in (self.share, self.clutter_share)
        )
        return self._looked_up(objects, value), self._looked_up(clutter, value)

    @property
    def _marks_ghosts(self) -> bool:
        return self.ghost_share is not None

    def _log_faint(self, value: Float[Array, " n"]) -> Float[Array, " n"]:
        xp = namespace(self, value)
        ratio = self.ghost_share / self.share * xp.sum(self.share) / xp.sum(self.ghost_share)
        return self._looked_up(xp.log(ratio), value)

    def _drawn(self, rng: np.random.Generator, share: np.ndarray, count: int) -> np.ndarray:
        at = rng.choice(len(share), count, p=share / share.sum())
        return rng.uniform(self.edges[at], self.edges[at + 1])

    def _draw(self, rng: np.random.Generator, first: np.ndarray, time: np.ndarray, clutter: int) -> np.ndarray:
        return np.r_[self._drawn(rng, self.share, len(first)), self._drawn(rng, self.clutter_share, clutter)]

    def _draw_ghosts(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self._drawn(rng, self.ghost_share, count)

    @classmethod
    def _first_table(cls, table: Mapping[str, Any], detections: Detections) -> dict[str, Any]:
        value = known if len(known := detections.known(table["column"])) else np.zeros(1)
        quantiles = np.unique(np.quantile(value, _LEVELS, method="higher"))
        edges = np.asarray(
            table.get(
                "edges", np.r_[quantiles, quantiles[-1] + np.diff(quantiles, prepend=quantiles[0] - 1)[-1] * 1e-3]
            ),
            float,
        )
        if "edges" not in table and len(quantiles) > 1 and (value == quantiles[-1]).mean() < _LEVELS[1]:
            edges = quantiles  # the highest value is no bin of its own
        doubted = _FEWEST_DOUBTED < (value < _middle(edges)).mean() < 1 - _FEWEST_DOUBTED
        if doubted and "edges" not in table:
            edges = np.union1d(edges, [_middle(edges)])
        share = shares((value[:, None] >= edges[1:-1]).sum(1), max(len(edges) - 1, 1), 1)
        rank = np.cumsum(share) - share / 2
        objects = share * (0.2 + rank)
        clutter = share * (1.2 - rank)
        histograms = _histograms(edges, objects, clutter, doubted and "share" not in table) | {"edges": edges}
        return {name: values.tolist() for name, values in histograms.items()}

    def _fitted(self, seen: Seen) -> dict[str, Any]:
        """A higher score is never less likely to be an object's."""
        objects = shares(np.asarray(self._bin(seen.objects)), len(self.share), seen.copies)
        clutter = shares(np.asarray(self._bin(seen.clutter)), len(self.share), seen.copies, objects)
        both = objects * (len(seen.objects) + 1) + clutter * (len(seen.clutter) + 1)
        real = isotonic_regression(objects * (len(seen.objects) + 1) / both, weights=both).x
        histograms = _histograms(self.edges, both * real, both * (1 - real), self._marks_ghosts)
        return (
            histograms
            if self._tells(seen) or not self._marks_ghosts
            else histograms | {"ghost_share": histograms["share"]}
        )

    def _tells(self, seen: Seen) -> bool:
        """Whether lone false detections are plainly low. If not, ghosts would stand for the objects that score low."""
        if not len(seen.lone):
            return False
        middle = _middle(self.edges)
        usual = (np.r_[seen.objects, seen.clutter, seen.lone[:1]] < middle).mean()
        low = (seen.lone < middle).sum()
        return bool(bdtrc(low // seen.copies - 1, len(seen.lone) // seen.copies, usual) < _LEVEL)

    def describe(self, period: float) -> str:
        low, high = (self.share / self.clutter_share)[[0, -1]]
        return (
            f"{self.column} multiplies the odds of an object by {low:.2g} at its lowest and {high:.2g} at its highest"
        )
