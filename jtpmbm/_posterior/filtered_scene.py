"""The scene of a model on the general path, and its filter for many beliefs at once on the host.

A sensor that measures no position cannot place a new object. So there a uniform birth becomes a grid of Gaussians over
the region, of which each detection keeps those that could have given it. A hypothesis's `mode` is its cell.
"""

from collections.abc import Callable
from functools import cache
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jtpmbm._base.arrays.devices import on_host
from jtpmbm._base.arrays.grouping import largest, ranges
from jtpmbm._base.arrays.loops import put, select
from jtpmbm._base.arrays.numerics import segment_logsumexp
from jtpmbm._base.arrays.promotion import in_precision
from jtpmbm._base.arrays.types import Array, Index, Packed, Resized, Scalar
from jtpmbm._base.checks.limits import BIRTH_HYPOTHESES, check_limit
from jtpmbm._model.clutter import region_volume
from jtpmbm._model.detections import Detections
from jtpmbm._model.filters.filter import Filter
from jtpmbm._model.matrices import birth_mixture, position_lift, position_matrix
from jtpmbm._model.model import Model
from jtpmbm._model.schema import checked
from jtpmbm._posterior.births import BirthHypotheses, impossible, log_timed, possible_births
from jtpmbm._posterior.building import false_log_weights, weighed_births
from jtpmbm._posterior.capacity import capacity
from jtpmbm._posterior.filtering import compiled, filtered, flat, predicted, reading_of
from jtpmbm._posterior.layout import NONE, Layout, lay_out, pad
from jtpmbm._posterior.pruning import Pruning
from jtpmbm._posterior.scene import Births, Scene
from jtpmbm._posterior.steps import Steps, model_steps

_CHUNK = 1 << 10
_NEAREST = 6  # detections of a scan that a belief is shown
_CELLS, _CELL_STD = 256, 0.6  # in the grid; and the spread of each, in its own widths, at which their sum is even
_WIDE = 1e7  # times the sensor's variance, for a Gaussian that stands for a flat density
_LAG = 4.0  # in log weight, beyond `start_probability`, by which a birth may fall behind in an opening


def for_filters(steps: Steps) -> Steps:
    """Return the steps without what a filter does not read, and whose sizes would recompile."""
    layout = steps.layout._replace(echoes=None, pairs=None, columns={}, verdicts=None, neighbours=None)  # type: ignore[arg-type]
    timing = steps.timing._replace(layout=layout, waits=None)  # type: ignore[arg-type]
    return jax.tree.map(np.asarray, steps._replace(timing=timing, link_ratios=()))


def _filtered(steps: Steps, _: None, state: Packed, scan: Index, detection: Index) -> tuple[Packed, Scalar]:
    return filtered(steps, state, scan, detection)


def _looked_ahead(steps: Steps, free: Array, state: Packed, scan: Index, later: Index) -> tuple[Packed, Array]:
    belief = predicted(steps, state, scan, later)
    mean = steps._filtering.filter.moments(belief)[0]

    def insert(detection: Index, ranking: list[tuple[Scalar, Index]]) -> list[tuple[Scalar, Index]]:
        residual, noise = reading_of(steps, detection)
        distance = sum(miss**2 / noise[i, i] for i, miss in enumerate(residual(mean)))
        loser: tuple[Scalar, Index] = jnp.where(free[detection], distance, jnp.inf), jnp.int32(detection)
        merged = []
        for entry in ranking:
            winner, loser = select(loser[0] < entry[0], (loser, entry), (entry, loser))
            merged.append(winner)
        return merged

    nobody: list[tuple[Scalar, Index]] = [(jnp.array(jnp.inf, state.dtype), jnp.int32(NONE))] * _NEAREST
    ranking = lax.fori_loop(steps.layout.first[later], steps.layout.first[later + 1], insert, nobody)
    return flat(belief), jnp.stack([detection for _, detection in ranking])


@cache
def _looped(function: Callable[..., Any]) -> Callable[..., Any]:
    def loop(steps: Steps, shared: Any, count: Index, *rows: Array) -> Any:
        def result(i: Index) -> Any:
            return function(steps, shared, *(column[i] for column in rows))

        def step(i: Index, outputs: Any) -> Any:
            return jax.tree.map(lambda column, value: put(column, i, value), outputs, result(i))

        blank = jax.tree.map(lambda leaf: jnp.zeros((_CHUNK, *leaf.shape), leaf.dtype), jax.eval_shape(result, count))
        return lax.fori_loop(jnp.int32(0), count, step, blank)

    return jax.jit(lambda steps, *arguments: compiled(loop, steps)(steps, *arguments))


def _for_each(function: Callable[..., Any], steps: Steps, shared: Any, state: Array, *indices: Array) -> Any:
    """Call the function on each belief and its indices, in chunks of one size, so that it compiles only once."""
    parts = []
    rows = (state, *(np.asarray(column, np.int32) for column in indices))
    with in_precision(), on_host():
        steps = for_filters(steps)
        for low in range(0, max(len(state), 1), _CHUNK):
            count = min(len(state) - low, _CHUNK)
            chunk = (pad(column[low : low + _CHUNK], _CHUNK, 0) for column in rows)
            outputs = _looped(function)(steps, shared, np.int32(count), *chunk)
            parts.append([np.asarray(column)[:count] for column in outputs])
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def filter_each(steps: Steps, state: Array, scan: Array, detection: Array) -> Resized[tuple[np.ndarray, ...]]:
    """Return `filtered` for each of these beliefs, scans and detections."""
    return tuple(_for_each(_filtered, steps, None, state, scan, detection))


def look_ahead(steps: Steps, state: Array, scan: Array, later: Array, free: Array) -> Resized[tuple[np.ndarray, ...]]:
    """Return each belief at a later scan, and the few `free` detections there that lie nearest to it, or NONE."""
    return tuple(_for_each(_looked_ahead, steps, free, state, scan, later))


@jax.jit
def _started(filter: Filter, mean: Array, covariance: Array) -> Array:
    return jax.vmap(lambda *moments: flat(filter.start(*moments)))(mean, covariance)


def _grid(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The cells' centres, and their widths."""
    region = np.asarray(model.clutter.region)
    side = round(_CELLS ** (1 / model.dimensions) if model.dimensions > 1 else 32)
    width = np.diff(region)[:, 0] / side
    return region[:, 0] + (np.array(list(product(range(side), repeat=len(region)))) + 0.5) * width, width


def birth_moments_of(steps: Steps, model: Model, birth: BirthHypotheses, whole: bool = False) -> tuple[np.ndarray, ...]:
    """Return the mean and the covariance at each birth, and its log share of its component.

    If `whole`, a cell gives way to one Gaussian as wide as the region.
    """
    mixture = birth_mixture(model)
    layout = steps.layout
    region = np.asarray(model.clutter.region)
    mean, covariance, uniform = (
        np.asarray(column)[birth.component] for column in (mixture.mean, mixture.covariance, mixture.uniform)
    )
    if not uniform.any():
        return mean, covariance, np.zeros(len(mean))
    if steps._filtering.sensor is None:
        variance = _WIDE * np.asarray(steps.sensing.noise)[..., 0].diagonal(0, 1, 2)[:, : model.dimensions].max(0)
        place = layout.position[birth.detection]
        log_share = np.log(2 * np.pi * variance).sum() / 2 - np.log(region_volume(model.clutter))
    elif whole:
        place = region.mean(1)
        variance = (np.diff(region)[:, 0] / 2) ** 2
        log_share = 0.0
    else:
        centres, width = _grid(model)
        place = centres[birth.mode]
        variance = (_CELL_STD * width) ** 2
        log_share = -np.log(len(centres))
    lift = np.asarray(position_lift(model))
    mean = mean + uniform[:, None] * ((place - mean @ position_matrix(model).T) @ lift.T)
    return mean, covariance + uniform[:, None, None] * (lift * variance @ lift.T), uniform * log_share


def _has_cells(steps: Steps, model: Model, birth: BirthHypotheses) -> np.ndarray:
    return np.asarray(birth_mixture(model).uniform[birth.component] & (steps._filtering.sensor is not None))


def _cell_copies(model: Model, birth: BirthHypotheses, uniform: np.ndarray) -> tuple[np.ndarray, BirthHypotheses]:
    """Return whose copy each is, and a copy of each uniform birth in every cell. Any other birth has one copy."""
    copies = np.where(uniform, len(_grid(model)[0]), 1)
    which, cell = ranges(0 * copies, copies)
    return which, birth.at(which)._replace(mode=cell)


def _in_cells(
    steps: Steps, model: Model, birth: BirthHypotheses, log_weight: np.ndarray
) -> tuple[BirthHypotheses, np.ndarray]:
    """Return the uniform births in each cell.

    Those of one detection and component are all taken for the likeliest scan's.
    """
    uniform = _has_cells(steps, model, birth)
    kind = np.unique(
        np.where(uniform, -1 - birth.detection * len(model.components) - birth.component, np.arange(len(uniform))),
        return_inverse=True,
    )[1]
    kept = largest(kind, log_weight)
    log_total = segment_logsumexp(log_weight, kind, kind.max(initial=-1) + 1)
    which, copies = _cell_copies(model, birth.at(kept), uniform[kept])
    return copies, np.asarray(log_total)[which]


def _likely(detection: Array, log_weight: np.ndarray, size: int, least: float) -> np.ndarray:
    """Return the births that keep this share of their detection's weight, and always its best, the likeliest first."""
    kept = log_weight > segment_logsumexp(log_weight, detection, size)[detection] + np.log(max(least, 1e-300))
    kept[largest(detection, log_weight)] = True
    return np.flatnonzero(kept)[np.lexsort((-log_weight[kept], detection[kept]))]


def _first_updates(steps: Steps, model: Model, birth: BirthHypotheses) -> tuple[np.ndarray, np.ndarray]:
    """Return the belief after each birth's detection, and the log density of that detection and the birth's cell."""
    mean, covariance, log_share = birth_moments_of(steps, model, birth)
    with in_precision(), on_host():
        lows = range(0, len(mean), _CHUNK)
        parts = (
            _started(
                steps._filtering.filter, *(pad(moment[low : low + _CHUNK], _CHUNK, 0) for moment in (mean, covariance))
            )
            for low in lows
        )
        state = np.concatenate(list(parts))[: len(mean)]
    state, log_likelihood = filter_each(steps, state, birth.scan, birth.detection)
    return state, log_share + log_likelihood


def possible_cells(
    steps: Steps, model: Model, birth: BirthHypotheses, least: float
) -> tuple[np.ndarray, BirthHypotheses]:
    """Return copies of these births, one for each cell with this share of its detection, and whose copy each is."""
    if not (uniform := _has_cells(steps, model, birth)).any():
        return np.arange(len(uniform)), birth
    which, copies = _cell_copies(model, birth, uniform)
    kept = _likely(which, _first_updates(steps, model, copies)[1], len(uniform), least)
    return which[kept], copies.at(kept)


def _births_of(steps: Steps, model: Model, tried: BirthHypotheses, least: float) -> tuple[Any, ...]:
    size = len(steps.layout.row)
    log_prior = np.asarray(log_timed(steps, model, tried))
    tried, log_prior = _in_cells(steps, model, tried, log_prior)
    # The timing alone rules out most uniform births of a first scan that is long past.
    hopeful = ~birth_mixture(model).uniform[tried.component] | (
        log_prior > log_prior[largest(tried.detection, log_prior)].min() + 2 * np.log(max(least, 1e-150))
    )
    tried = tried.at(hopeful)
    log_prior = log_prior[hopeful]
    state, log_likelihood = _first_updates(steps, model, tried)
    log_weight = log_prior + log_likelihood
    kept = _likely(tried.detection, log_weight, size, least)
    return tried.at(kept), state[kept], log_weight[kept]


@np.errstate(all="ignore")
def filtered_scene_on(layout: Layout, model: Model, pruning: Pruning) -> Scene:
    """Return the scene with its birth hypotheses chosen and filtered."""
    steps = model_steps(layout, model)
    size = len(layout.row)
    lag = _LAG - np.log(max(pruning.start_probability, 1e-300))
    steps = steps._replace(filtering=steps._filtering._replace(lag=np.float64(lag)))
    example = np.asarray(flat(steps._filtering.example), float)
    spare = BirthHypotheses(*np.array([[size - 1], [0], [0], [0]])), example[None], np.zeros(1)
    parts = []
    count = 0
    for tried, possible in possible_births(steps, model, pruning, batch=_CHUNK // 4):
        # A detection that no birth can give keeps one, and is not allowed to start a track.
        possible[~possible.any(1), 0] = True
        parts.append(_births_of(steps, model, tried.at(possible), pruning.start_probability))
        check_limit(
            count := count + len(parts[-1][2]), BIRTH_HYPOTHESES, "birth hypotheses", "raise pruning.start_probability"
        )
    room = capacity(count, 4 * size)
    pool, state, log_weight = jax.tree.map(
        lambda *pieces: pad(np.concatenate(pieces), room, pieces[-1][0]), *parts, spare
    )
    first = np.searchsorted(pool.detection, np.arange(size)).astype(np.int32)
    allowed = ~impossible(layout, model, pool.at(first))
    births = Births(pool, first, allowed, log_weight, 0.0, 1.0, state, ghost=np.zeros(room, bool))
    return weighed_births(steps, births, log_weight, false_log_weights(steps, model))


def filtered_scene(detections: Detections, model: Model, pruning: Pruning | None = None) -> Scene:
    """Return what `build_scene` does, for a model on the general path."""
    model = checked(model)
    pruning = pruning or Pruning()
    return filtered_scene_on(lay_out(detections, model, pruning), model, pruning)
