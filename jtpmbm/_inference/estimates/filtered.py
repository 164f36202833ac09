"""One pass of the model's own filter and smoother over many tracks, on the general path."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jtpmbm._base.arrays.devices import on_host
from jtpmbm._base.arrays.loops import select
from jtpmbm._base.arrays.promotion import in_precision
from jtpmbm._base.arrays.types import Array, Flag
from jtpmbm._inference.estimates.smoothing import Entries
from jtpmbm._posterior.filtered_scene import for_filters
from jtpmbm._posterior.filtering import reading_of, step_after
from jtpmbm._posterior.layout import NONE, pad
from jtpmbm._posterior.steps import Steps

_CHUNK = 512
_NO_VARIANCE = 1e-10  # the share of an entry's variance, below which the earlier entries have left it none


class Tracks(NamedTuple):
    """Tracks that are laid end to end, with an entry for each scan of a life."""

    scan: Array
    detection: Array
    restart: Array  # whether a track begins here
    mean: np.ndarray  # at birth, where a track begins
    covariance: np.ndarray

    @classmethod
    def of(cls, entries: Entries, mean: np.ndarray, covariance: np.ndarray) -> "Tracks":
        """Return the tracks of these entries, each with its own mean and covariance at birth."""
        owner = np.cumsum(entries.restart) - 1
        return cls(entries.scan, entries.detection, entries.restart, mean[owner], covariance[owner])

    @property
    def owner(self) -> np.ndarray:
        """The track of each entry."""
        return np.cumsum(self.restart) - 1

    def at(self, index: np.ndarray) -> "Tracks":
        return Tracks._make(column[index] for column in self)


class Pass(NamedTuple):
    """One pass over tracks that are laid end to end."""

    mean: np.ndarray
    covariance: np.ndarray
    log_likelihood: np.ndarray  # of each detection, given those before it


def _linear(function: Callable[[Array], Array], about: Array, wanted: Flag | bool) -> Callable[[Array], Array]:
    def line(state: Array) -> Array:
        centre = jnp.where(wanted, about, state)
        return jnp.add(*jax.jvp(function, (centre,), (state - centre,)))

    return line


@jax.jit
def _forward(steps: Steps, linear: Flag, belief: Any, entries: tuple[Tracks, Array, Array]) -> tuple[Any, Any]:
    filter = steps._filtering.filter

    def step(belief: Any, given: tuple[Tracks, Array, Array]) -> tuple[Any, Any]:
        entry, about, about_before = given
        f, moving = step_after(steps, jnp.maximum(entry.scan - 1, 0))
        residual, noise = reading_of(steps, entry.detection)
        predicted = filter.predict(belief, _linear(f, about_before, linear), moving)
        predicted = select(entry.restart, filter.start(entry.mean, entry.covariance), predicted)
        updated = filter.update(predicted, _linear(residual, about, linear), noise)
        corrected = select(entry.detection == NONE, (predicted, 0.0), updated)
        return corrected[0], corrected

    return lax.scan(step, belief, entries)


@jax.jit
def _backward(steps: Steps, linear: Flag, later: Any, entries: tuple[Any, Array, Array, Array]) -> tuple[Any, Any]:
    filter = steps._filtering.filter

    def step(later: Any, entry: tuple[Any, Array, Array, Array]) -> tuple[Any, Any]:
        belief, scan, last, about = entry
        f, noise = step_after(steps, scan)
        smoothed = select(last, belief, filter.smooth(belief, later, _linear(f, about, linear), noise))
        return smoothed, filter.moments(smoothed)

    return lax.scan(step, later, entries)


def _in_chunks(run: Callable[[Any, Any], Any], carry: Any, entries: Any) -> Any:
    count = len(jax.tree.leaves(entries)[0])
    parts = []
    for low in range(0, count, _CHUNK):
        chunk = jax.tree.map(lambda leaf, low=low: pad(leaf[low : low + _CHUNK], _CHUNK, leaf[-1]), entries)
        carry, outputs = run(carry, chunk)
        parts.append(jax.device_get(outputs))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)


def one_pass(steps: Steps, tracks: Tracks, about: np.ndarray | None, back: bool = True) -> Pass:
    """Return the filter's and then the smoother's pass, made linear `about` these states if any.

    Unless it goes `back`, only the likelihoods count.
    """
    mean = tracks.mean
    covariance = tracks.covariance
    linear = about is not None
    about = mean if about is None else about
    with in_precision(), on_host():
        placed = jax.device_put(for_filters(steps))
        forward = partial(_forward, placed, np.bool(linear))
        beliefs, log_likelihood = _in_chunks(forward, placed._filtering.example, (tracks, about, np.roll(about, 1, 0)))
        if back:
            later = jax.tree.map(lambda leaf: leaf[::-1], (beliefs, tracks.scan, np.roll(tracks.restart, -1), about))
            backward = partial(_backward, placed, np.bool(linear))
            mean, covariance = (moment[::-1] for moment in _in_chunks(backward, placed._filtering.example, later))
    return Pass(mean, covariance, log_likelihood)


@jax.jit
def _costs(steps: Steps, _: None, entries: tuple[Tracks, Array, Array, Array, Array]) -> tuple[None, Array]:
    def cost(entry: Tracks, state: Array, before: Array, about: Array, about_before: Array) -> Array:
        f, moving = step_after(steps, jnp.maximum(entry.scan - 1, 0))
        residual, noise = reading_of(steps, entry.detection)
        step = state - jnp.where(entry.restart, entry.mean, _linear(f, about_before, True)(before))
        of_step = _squared_distance(step, jnp.where(entry.restart, entry.covariance, moving))
        of_detection = _squared_distance(_linear(residual, about, True)(state), noise)
        return (of_step + jnp.where(entry.detection == NONE, 0, of_detection)) / 2

    return None, jax.vmap(cost)(*entries)


def _squared_distance(offset: Array, covariance: Array) -> Array:
    """Mahalanobis's distance, by elimination. A direction without variance does not count."""
    total = jnp.zeros(())
    scale = jnp.diag(covariance)
    for i in range(len(offset)):
        precision = jnp.where(covariance[i, i] > _NO_VARIANCE * scale[i], 1 / covariance[i, i], 0)
        total = total + precision * offset[i] ** 2
        share = precision * covariance[i]
        offset = offset - share * offset[i]
        covariance = covariance - jnp.outer(share, covariance[i])
    return total


def costs(steps: Steps, tracks: Tracks, states: np.ndarray, about: np.ndarray | None = None) -> np.ndarray:
    """Return for each track how far these states are from its prior, its motion and its detections.

    That is their negative log density, up to a constant. The functions are made linear `about` other states, if any.
    """
    about = states if about is None else about
    with in_precision(), on_host():
        entries = tracks, states, np.roll(states, 1, 0), about, np.roll(about, 1, 0)
        of_entries = _in_chunks(partial(_costs, jax.device_put(for_filters(steps))), None, entries)
    return np.bincount(tracks.owner, np.nan_to_num(of_entries, nan=np.inf, posinf=np.inf))
