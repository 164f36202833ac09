"""The host's side of the filter recursion: padding for the jitted steps, and pruning between them."""

from functools import lru_cache

import jax
import numpy as np

from jtpmbm._base.arrays.promotion import in_precision
from jtpmbm._base.arrays.types import (
    Array,
)
from jtpmbm._base.checks import limits
from jtpmbm._inference.filters.density import Density, Mixture, empty_density
from jtpmbm._inference.filters.prediction import predict, transition
from jtpmbm._inference.filters.pruning import log_alive, log_gone, log_total, pruned
from jtpmbm._inference.filters.scan import Scan, read_scan
from jtpmbm._inference.filters.updating import Weights, update, weigh
from jtpmbm._model.measuring import features_link_ratios, sensors_link_ratios
from jtpmbm._model.model import Model
from jtpmbm._model.sensors.sensor import Readings
from jtpmbm._posterior.layout import NONE, coarse_capacity, pad
from jtpmbm._posterior.pruning import Pruning, gate_size


def _room(count: int) -> int:
    return coarse_capacity(max(count, 256))


def _padded(density: Density) -> Density:
    size = _room(max(len(density.log_ended), len(density.mixture.owner)))
    fills = {"owner": size - 1, "log_weight": -np.inf}
    return density._replace(
        mixture=Mixture(
            **{name: pad(field, size, fills.get(name, 0)) for name, field in density.mixture._asdict().items()}
        ),
        log_ended=pad(density.log_ended, size, -np.inf),
        log_absent=pad(density.log_absent, size, -np.inf),
        detections=density.detections[:0],
    )


def _filled_up(values: np.ndarray) -> np.ndarray:
    """A sensor is given the padding too, so that repeats a real detection if there is one."""
    return pad(values, coarse_capacity(len(values)), values[0] if len(values) else 1.0)


def _where(mixture: Mixture, wanted: Array) -> Mixture:
    return Mixture(*(values[wanted] for values in mixture))


def _trimmed(density: Density, count: int, detections: Array) -> Density:
    scans, mixture, ended, absent, _ = jax.device_get(density)
    mixture = _where(mixture, mixture.log_weight > -np.inf)
    return Density(
        scans=scans,
        mixture=mixture,
        log_ended=ended[:count].copy(),
        log_absent=absent[:count].copy(),
        detections=detections,
    )


class Recursion:
    """A density without padding, scan after scan. Detections are numbered from 0 as they come.

    Attributes:
        last: each local hypothesis's last detection, or NONE.
        seen: how many detections there were before this scan's update.
    """

    def __init__(self, model: Model, pruning: Pruning) -> None:
        self.model = model
        self.pruning = pruning
        self.density = empty_density(model)
        self.last = np.zeros(0, int)
        self.seen = 0
        self._transition = lru_cache(16)(lambda elapsed: transition(model, elapsed))
        self._times: list[float] = []
        self._columns: dict[str, np.ndarray] = {}  # of all detections so far, where links have factors

    @property
    def log_alive(self) -> Array:
        return log_alive(self.density)

    @property
    def log_gone(self) -> Array:
        return log_gone(self.density)

    @property
    def log_weight(self) -> Array:
        return log_total(self.density)

    def predict(self, elapsed: float | None) -> None:
        with in_precision():
            predicted = predict(_padded(self.density), self.model, self._transition(elapsed))
        self.density = _trimmed(predicted, len(self.density.log_ended), self.density.detections)
        self._times.append(self._times[-1] + (elapsed or self.model.scans.period or 1.0) if self._times else 0.0)

    def _log_links(self, last: np.ndarray, detection: np.ndarray) -> np.ndarray:
        """The factors on links from these detections to those of this scan. Either may be NONE."""
        last, detection = np.broadcast_arrays(last, detection)
        log_ratio = np.zeros(last.shape)
        linked = (last != NONE) & (detection != NONE)
        if self._columns and linked.any():
            start, end = (
                {name: column[at] for name, column in self._columns.items()}
                for at in (last[linked], self.seen + detection[linked])
            )
            both = {name: np.r_[start[name], end[name]] for name in start}
            at = np.arange(linked.sum())
            features = (link_ratio(at, at + len(at)) for link_ratio in features_link_ratios(self.model, both))
            log_ratio[linked] = sum(features, sensors_link_ratios(self.model, start, end))
        return log_ratio

    def _read(self, detections: Array, columns: Readings) -> Scan:
        columns = {**columns, "time": np.full(len(detections), self._times[-1])}
        if self.model.sensor._weighs_links or self.model.feature:
            self._columns = {name: np.r_[self._columns.get(name, []), column] for name, column in columns.items()}
        times = np.array(self._times) if self.model.sensor._varies_by_scan else None
        position, columns = jax.tree.map(_filled_up, (detections, columns))
        return read_scan(self.model, position, columns, self.density.detections, times)

    def weigh(self, detections: Array, columns: Readings) -> Weights:
        """Take a scan, which `update` then uses too."""
        count = len(self.density.log_ended)
        padded = _padded(self.density)
        size = coarse_capacity(len(detections))
        advice = "keep fewer hypotheses, or use the method sweep"
        limits.check_limit(len(padded.log_ended) * size, limits.PAIRS, "pairs of a track and a detection", advice)
        self._scan = self._read(detections, columns)
        self._positions = detections
        indices = np.arange(len(detections))
        with in_precision():
            weighed = jax.device_get(weigh(padded, self.model, self._scan, gate_size(self.model, self.pruning)))
        return Weights(
            missed=weighed.missed[:count],
            detected=weighed.detected[:count, : len(indices)] + self._log_links(self.last[:, None], indices),
            born=weighed.born[indices],
            clutter=weighed.clutter[indices],
        )

    def update(self, parent: np.ndarray, choice: np.ndarray) -> None:
        sizes = np.bincount(self.density.mixture.owner + 1, minlength=len(self.density.log_ended) + 1)
        size = _room(max(sizes[parent + 1].sum() + sizes[0], len(parent)))
        arguments = self._scan, pad(parent, size, NONE), pad(choice, size, NONE)
        with in_precision():
            updated = update(_padded(self.density), self.model, *arguments, size)[0]
        density = _trimmed(updated, len(parent), self._positions)
        before = np.r_[self.last, NONE][parent]
        log_weight = density.mixture.log_weight + np.r_[self._log_links(before, choice), 0][density.mixture.owner]
        self.density = density._replace(mixture=density.mixture._replace(log_weight=log_weight))
        self.last, self.seen = np.where(choice == NONE, before, self.seen + choice), self.seen + len(self._positions)

    def prune(self) -> None:
        density = pruned(self.density, self.pruning)
        self.density = density._replace(mixture=_where(density.mixture, density.mixture.log_weight > -np.inf))

    def keep(self, wanted: Array) -> None:
        """Keep only these local hypotheses, given as a mask."""
        _, mixture, ended, absent, _ = self.density
        mixture = _where(mixture, np.r_[wanted, True][mixture.owner])
        owner = np.r_[np.cumsum(wanted) - 1, NONE][mixture.owner].astype(np.int32)
        self.density = self.density._replace(
            mixture=mixture._replace(owner=owner), log_ended=ended[wanted], log_absent=absent[wanted]
        )
        self.last = self.last[wanted]

    def births_as_bernoullis(self) -> int:
        """Turn the Poisson births into local hypotheses with the same intensity, and say how many that makes."""
        _, mixture, ended, absent, _ = self.density
        born = np.flatnonzero(mixture.owner == NONE)
        copies = bernoulli_copies(np.exp(mixture.log_weight[born]))
        new = _where(mixture, np.repeat(born, copies))
        log_existence = new.log_weight - np.log(np.repeat(copies, copies))
        new = new._replace(owner=len(ended) + np.arange(len(new.owner), dtype=np.int32), log_weight=log_existence)
        mixture = Mixture(*map(np.concatenate, zip(_where(mixture, mixture.owner != NONE), new, strict=True)))
        ended = np.r_[ended, log_existence - np.inf]
        absent = np.r_[absent, np.log1p(-np.exp(log_existence))]
        self.density = self.density._replace(mixture=mixture, log_ended=ended, log_absent=absent)
        self.last = np.r_[self.last, np.full(len(log_existence), NONE)]
        return len(log_existence)


def bernoulli_copies(weight: np.ndarray) -> np.ndarray:
    """Into how many equal Bernoullis a Poisson component is split, so that each one's probability is below 0.9."""
    return np.ceil(weight / 0.9 - 1e-9).astype(int).clip(weight > 0)
