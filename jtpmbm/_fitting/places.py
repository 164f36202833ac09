"""The M-step for where things appear: the region, the clutter's spots, and the states of new objects."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jtpmbm._arrays.types import (
    Array,
    Scalar,
)
from jtpmbm._estimates.smoothing import smooth_tracks
from jtpmbm._fitting.clutter import background
from jtpmbm._fitting.expectation import CHAINS, Draw
from jtpmbm._fitting.ghosts import errs_in_runs, fleeting
from jtpmbm._fitting.given import Given
from jtpmbm._fitting.scale import typical_speed
from jtpmbm._fitting.search import price_of
from jtpmbm._fitting.values import component_keys, set_values, value_of, with_components
from jtpmbm._gaussian.dense import dense_covariance, dense_mean, marginal
from jtpmbm._hypotheses.layout import typical_variance
from jtpmbm._hypotheses.scene import for_kernels
from jtpmbm._model.birth import GaussianBirth, has_named_state
from jtpmbm._model.clutter import region_volume, spot_densities
from jtpmbm._model.matrices import birth_mixture
from jtpmbm._model.measuring import each_source, log_background
from jtpmbm._model.model import Model
from jtpmbm._model.part import Scale

_MOST_SPOTS, _MOST_POINTS, _EM_STEPS = 8, 4000, 12
_LEAST_UNIFORM, _FEWEST_IN_A_SPOT = 0.05, 2.2
_SMALL_PLACE = 4.0  # in least spreads
_FEWEST_FLICKERS = 10


class _Spots(NamedTuple):
    share: Array
    position: Array
    std: Array


def _parts(spots: _Spots, points: np.ndarray, volume: Scalar) -> tuple[Array, Array]:
    own = spot_densities(points, spots.position, spots.std) * spots.share
    return own, own.sum(1) + (1 - spots.share.sum()) / volume


def _refined(spots: _Spots, points: np.ndarray, volume: Scalar, floor: np.ndarray) -> tuple[_Spots, float]:
    for _ in range(_EM_STEPS):
        own, density = _parts(spots, points, volume)
        claim = own / density[:, None] + 1e-12
        count = claim.sum(0)[:, None]
        centre = claim.T @ points / count
        variance = np.einsum("ps,psa->sa", claim, (points[:, None] - centre) ** 2) / count
        share = count[:, 0] / max(len(points) + CHAINS, count.sum() / (1 - _LEAST_UNIFORM))
        spots = _Spots(share, centre, np.sqrt(variance + floor**2))
    return spots, float(np.log(_parts(spots, points, volume)[1]).sum())


def _find_spots(points: np.ndarray, volume: Scalar, floor: np.ndarray) -> _Spots:
    """A uniform density plus Gaussians, added one at a time where points crowd most, for as long as they pay."""
    stride, axes = -(-len(points) // _MOST_POINTS) or 1, points.shape[1]
    points = points[np.lexsort(points.T)][::stride]
    copies = max(CHAINS / stride, 1)
    spots, value = _Spots(np.zeros(0), np.zeros((0, axes)), np.zeros((0, axes))), -len(points) * float(np.log(volume))
    sizes = [size for size in (8, 32, 128, 512) if size <= len(points)]
    tree, centres = KDTree(points / floor), points[:: -(-len(points) // 200) or 1]
    near = tree.query(centres / floor, sizes[-1])[1] if sizes else np.zeros((0, 0), int)
    while sizes and len(spots.share) < _MOST_SPOTS:
        density, tried = _parts(spots, points, volume)[1], []
        for size in sizes:
            members, share = points[near[:, :size]], size / len(points) / 2
            centre, std = members.mean(1), np.sqrt(members.var(1) + floor**2)
            gain = np.log1p(share * (spot_densities(points, centre, std) / density[:, None] - 1)).sum(0)
            tried.append((gain.max(), share, centre[gain.argmax()], std[gain.argmax()]))
        _, share, centre, std = max(tried, key=lambda entry: entry[0])
        more = _Spots(np.r_[spots.share * (1 - share), share], np.r_[spots.position, [centre]], np.r_[spots.std, [std]])
        more, more_value = _refined(more, points, volume, floor)
        # A place that was fitted to one or two points would hold on to them, such as to the break in a track.
        thin = more.share.min() * len(points) / copies < _FEWEST_IN_A_SPOT
        if thin or (more_value - value) / copies < 0.6 * price_of(2 * axes + 1, len(points) / copies):
            break
        spots, value = more, more_value
    return spots


def _least_spread(model: Model, draws: Sequence[Draw], scale: Scale) -> np.ndarray:
    return np.sqrt(4 * typical_variance(draws[0].scene.layout, model) + scale.step**2)


def _without_misleading_view(model: Model, draws: Sequence[Draw], given: Given) -> Model:
    """A radar's clutter is first taken to thin out with range. It may be even over the region, as after a threshold."""
    key = "sensor.field_of_view"
    if value_of(model, key) is None or model.source or not given.open(*key.split(".")):
        return model
    even, gain = set_values(model, {key: None}), 0.0
    for draw in draws:
        false = draw.scene.layout.readings(draw.false)
        gain += float((log_background(even, *false) - log_background(model, *false)).sum()) / CHAINS
    return even if gain > price_of(1, sum(len(draw.false) for draw in draws) / CHAINS) else model


def fit_clutter_map(model: Model, draws: Sequence[Draw], given: Given, scale: Scale, bounds: np.ndarray) -> Model:
    """`bounds` holds all detections. Objects may leave the region of the clutter, so that may be smaller."""
    points, region = background(draws), bounds
    if len(points) >= 200 * CHAINS and not model.source:
        low, high = np.quantile(points, [0.05, 0.95], axis=0)
        inner = np.clip(np.c_[low - (high - low) / 18, high + (high - low) / 18], bounds[:, :1], bounds[:, 1:])
        outside = ((points < inner[:, 0]) | (points > inner[:, 1])).any(1).mean()
        region = inner if outside < 0.03 and 0 < np.diff(inner).prod() < 0.9 * np.diff(bounds).prod() else bounds
    model = replace(model, clutter=given.set(model.clutter, "clutter", region=region))
    if not given.open("clutter"):
        return model
    model = _without_misleading_view(model, draws, given)

    def spots_of(points: np.ndarray, own: Model) -> dict[str, Any]:
        spots = _find_spots(points, region_volume(own.clutter), _least_spread(model, draws, scale))
        return {f"spot_{name}": value if len(spots.share) else None for name, value in spots._asdict().items()}

    if not model.source:
        return replace(model, clutter=given.set(model.clutter, "clutter", **spots_of(points, model)))
    each = zip(model.source, given.values["source"], each_source(model), strict=True)
    sources = (
        source if "spot_share" in table else replace(source, **spots_of(background(draws, i), own))
        for i, (source, table, own) in enumerate(each)
    )
    return replace(model, source=tuple(sources))


def _first_states(draws: Sequence[Draw], size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each object's component, and the mean and variance of its smoothed state at birth."""
    means, variances = [], []
    for draw in draws:
        packed = marginal(smooth_tracks(for_kernels(draw.scene).steps, draw.entries)[draw.entries.restart], size)
        means.append(dense_mean(packed))
        means[-1][:, : len(draw.scene.layout.origin)] += draw.scene.layout.origin
        variances.append(np.diagonal(dense_covariance(packed), axis1=1, axis2=2))
    return (
        np.concatenate([draw.lives.birth.component for draw in draws]),
        np.concatenate(means),
        np.concatenate(variances),
    )


def _spread(mean: np.ndarray, variance: np.ndarray, centre: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """With one imagined object that lies `prior` from the centre."""
    return np.sqrt((((mean - centre) ** 2 + variance).sum(0) / CHAINS + np.square(prior)) / (len(mean) / CHAINS + 1))


def _common_velocity(mean: np.ndarray, variance: np.ndarray, prior: float) -> dict[str, np.ndarray | None]:
    """A drift, and a spread for each axis, only where they pay."""
    count, drift = len(mean) / CHAINS, mean.sum(0) / max(len(mean), 1)
    still, apart = (_spread(mean, variance, centre, np.full(len(drift), prior)) for centre in (0 * drift, drift))
    same = np.sqrt(np.mean(still**2))
    if count * np.log(same / apart).sum() > price_of(2 * len(drift) - 1, count):
        return {"velocity": drift, "velocity_std": apart}
    return {"velocity": None, "velocity_std": same}


def fit_births(model: Model, draws: Sequence[Draw], given: Given, scale: Scale, choosing: bool) -> Model:
    """When `choosing` and no births were given, the places where objects appear become Gaussian components.

    Those whose objects soon end, as at a flickering reflector, become components of the ghosts.
    """
    if not has_named_state(model.motion) or model.sensor._position_matrix() is not None:
        return model
    (component, mean, variance), axes, components = _first_states(draws, model.state_size), model.dimensions, []
    moving, mixture = model.state_size > axes, birth_mixture(model)
    common = _common_velocity(mean[:, axes:], variance[:, axes:], typical_speed(scale)) if moving else {}
    for i, (key, birth) in enumerate(zip(component_keys(model), model.components, strict=True)):
        values, own, std = common, component == i, np.sqrt(np.diag(mixture.covariance[i])[: model.state_size])
        before = mixture.mean[i, : model.state_size]
        if isinstance(birth, GaussianBirth) and not given.open("birth"):
            centre = (mean[own].sum(0) / CHAINS + before) / (own.sum() / CHAINS + 1)
            names = ["position", "velocity"][: 1 + moving]
            centre = np.where(np.repeat([given.free(f"{key}.{name}") for name in names], axes), centre, before)
            spread = _spread(mean[own], variance[own], centre, std) if own.sum() >= 4 * CHAINS else std
            values = dict(zip(names, centre.reshape(-1, axes), strict=True))
            values |= dict(zip([f"{name}_std" for name in names], spread.reshape(-1, axes), strict=True))
        components.append(birth if birth.covariance is not None else given.set(birth, key, **values))
    model = with_components(model, components)
    if not (choosing and given.open("birth")):
        return model
    new, weight = ~mixture.initial[component], sum(birth.weight for birth in model.birth)
    spots = _find_spots(mean[new, :axes], region_volume(model.clutter), _least_spread(model, draws, scale))
    places = [GaussianBirth(weight * share, *place, **common) for share, *place in zip(*spots, strict=True)]
    claim, density = _parts(spots, mean[:, :axes], region_volume(model.clutter))
    small = (spots.std < _SMALL_PLACE * _least_spread(model, draws, scale)).all(1)
    flickers = small & (spots.share * new.sum() / CHAINS >= _FEWEST_FLICKERS)
    of_ghosts = (flickers | errs_in_runs(model)) & fleeting(model, draws, given, claim * (new / density)[:, None])
    anywhere = replace(model.birth[0], weight=weight * (1 - spots.share.sum()))
    return replace(
        model, birth=(anywhere, *compress(places, ~of_ghosts)), ghost=(*model.ghost, *compress(places, of_ghosts))
    )
