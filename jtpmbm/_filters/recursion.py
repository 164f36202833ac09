"""The host's side of the filter recursion: padding for the jitted steps, and pruning between them."""

from functools import lru_cache

import jax
import numpy as np

from jtpmbm._arrays.numerics import segment_logsumexp
from jtpmbm._checks import limits
from jtpmbm._filters import density as steps
from jtpmbm._filters.density import Density, Mixture, Weights
from jtpmbm._hypotheses.layout import NONE, coarse_capacity, pad
from jtpmbm._hypotheses.pruning import Pruning, gate_size
from jtpmbm._model.model import Model

_NOWHERE = 1e30


def _room(count: int) -> int:
    return coarse_capacity(max(count, 256))


def _padded(density: Density) -> Density:
    size = _room(max(len(density.log_ended), len(density.mixture.owner)))
    mixture = Mixture(*map(pad, density.mixture, [size] * 8, (size - 1, -np.inf, 0, 0, 0, 0, 0, 0)))
    ended, absent = (pad(part, size, -np.inf) for part in (density.log_ended, density.log_absent))
    return Density(density.scans, mixture, ended, absent, _scan(density.detections, _NOWHERE))


def _scan(detections: np.ndarray, fill: float) -> np.ndarray:
    return pad(detections, coarse_capacity(len(detections)), fill)


def _where(mixture: Mixture, wanted: np.ndarray) -> Mixture:
    return Mixture(*(values[wanted] for values in mixture))


def _trimmed(density: Density, count: int, detections: np.ndarray) -> Density:
    scans, mixture, ended, absent, _ = jax.device_get(density)
    mixture = _where(mixture, mixture.log_weight > -np.inf)
    return Density(scans, mixture, ended[:count].copy(), absent[:count].copy(), detections)


class Recursion:
    """A density without padding, scan after scan."""

    def __init__(self, model: Model, pruning: Pruning) -> None:
        self.model, self.pruning, self.density = model, pruning, steps.empty_density(model)
        self._transition = lru_cache(16)(lambda elapsed: steps.transition(model, elapsed))

    def _sum(self, log_weight: np.ndarray) -> np.ndarray:
        count, owner = len(self.density.log_ended), self.density.mixture.owner
        return segment_logsumexp(log_weight, owner, count + 1)[:count]

    @property
    def log_alive(self) -> np.ndarray:
        return self._sum(self.density.mixture.log_weight)

    @property
    def log_gone(self) -> np.ndarray:
        return np.logaddexp(self.density.log_ended, self.density.log_absent)

    @property
    def log_weight(self) -> np.ndarray:
        return np.logaddexp(self.log_alive, self.log_gone)

    def predict(self, elapsed: float | None) -> None:
        with jax.enable_x64(True):
            predicted = steps.predict(_padded(self.density), self.model, self._transition(elapsed))
        self.density = _trimmed(predicted, len(self.density.log_ended), self.density.detections)

    def weigh(self, detections: np.ndarray) -> Weights:
        count, padded, size = len(self.density.log_ended), _padded(self.density), coarse_capacity(len(detections))
        advice = "keep fewer hypotheses, or use the method sweep"
        limits.check_limit(len(padded.log_ended) * size, limits.PAIRS, "pairs of a track and a detection", advice)
        with jax.enable_x64(True):
            found = jax.device_get(
                steps.weigh(padded, self.model, _scan(detections, 0), gate_size(self.model, self.pruning))
            )
        return Weights(
            found.missed[:count],
            found.detected[:count, : len(detections)],
            found.born[: len(detections)],
            found.clutter[: len(detections)],
        )

    def may_exist(self, weights: Weights) -> np.ndarray:
        """Which detections start a Bernoulli that is worth keeping."""
        existence = np.exp(weights.born - np.logaddexp(weights.born, weights.clutter))
        return np.flatnonzero((existence >= self.pruning.existence_probability) & (weights.born > -np.inf))

    def update(self, detections: np.ndarray, parent: np.ndarray, choice: np.ndarray) -> None:
        sizes = np.bincount(self.density.mixture.owner + 1, minlength=len(self.density.log_ended) + 1)
        size = _room(max(sizes[parent + 1].sum() + sizes[0], len(parent)))
        arguments = _scan(detections, 0), pad(parent, size, NONE), pad(choice, size, NONE)
        with jax.enable_x64(True):
            updated = steps.update(_padded(self.density), self.model, *arguments, size)[0]
        self.density = _trimmed(updated, len(parent), detections)

    def prune(self) -> None:
        """Drop unlikely components. A local hypothesis keeps its weight, and ends if it is unlikely to be alive."""
        _, mixture, ended, absent, _ = self.density
        pruning, alive, whole = self.pruning, self.log_alive, self.log_weight
        with np.errstate(invalid="ignore"):
            lives = (np.exp(alive - whole) >= pruning.end_probability) & (
                -np.expm1(absent - whole) >= pruning.existence_probability
            )
            top = np.full(len(alive) + 1, -np.inf)
            np.maximum.at(top, mixture.owner, mixture.log_weight)
            least = np.minimum(np.exp(top[:-1] - alive), pruning.start_probability)
            kept = (
                np.exp(mixture.log_weight - np.r_[alive, 0][mixture.owner])
                >= np.r_[least, pruning.undetected_weight][mixture.owner]
            )
            kept &= np.r_[lives, True][mixture.owner]
            lost = np.r_[alive - self._sum(np.where(kept, mixture.log_weight, -np.inf)), 0][mixture.owner]
        mixture = _where(mixture._replace(log_weight=mixture.log_weight + lost), kept)
        self.density = self.density._replace(
            mixture=mixture, log_ended=np.where(lives, ended, np.logaddexp(ended, alive))
        )

    def keep(self, wanted: np.ndarray) -> None:
        """Only these local hypotheses, given as a mask."""
        scans, mixture, ended, absent, detections = self.density
        mixture = _where(mixture, np.r_[wanted, True][mixture.owner])
        owner = np.r_[np.cumsum(wanted) - 1, NONE][mixture.owner].astype(np.int32)
        self.density = Density(scans, mixture._replace(owner=owner), ended[wanted], absent[wanted], detections)

    def births_as_bernoullis(self) -> int:
        """Turn the Poisson births into local hypotheses with the same intensity, and say how many that makes."""
        scans, mixture, ended, absent, detections = self.density
        born = np.flatnonzero(mixture.owner == NONE)
        copies = bernoulli_copies(np.exp(mixture.log_weight[born]))
        new = _where(mixture, np.repeat(born, copies))
        log_existence = new.log_weight - np.log(np.repeat(copies, copies))
        new = new._replace(owner=len(ended) + np.arange(len(new.owner), dtype=np.int32), log_weight=log_existence)
        mixture = Mixture(*map(np.concatenate, zip(_where(mixture, mixture.owner != NONE), new, strict=True)))
        ended, absent = np.r_[ended, log_existence - np.inf], np.r_[absent, np.log1p(-np.exp(log_existence))]
        self.density = Density(scans, mixture, ended, absent, detections)
        return len(log_existence)


def bernoulli_copies(weight: np.ndarray) -> np.ndarray:
    """Into how many equal Bernoullis a Poisson component is split, so that each one's probability is below 0.9."""
    return np.ceil(weight / 0.9 - 1e-9).astype(int).clip(weight > 0)
