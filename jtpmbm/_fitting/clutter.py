"""The M-step for the clutter: how much there is, how much of it is echoes, and where the rest lies."""

from dataclasses import replace
from typing import Any

import numpy as np

from jtpmbm._fitting.climbing import penalty
from jtpmbm._fitting.features import COPIES, drawn
from jtpmbm._fitting.given import Given
from jtpmbm._fitting.spots import find_spots, least_spread
from jtpmbm._fitting.values import set_values, value_of
from jtpmbm._inference.beliefs.growing import Web
from jtpmbm._model.clutter import region_volume
from jtpmbm._model.measuring import each_source, log_background
from jtpmbm._model.model import Model
from jtpmbm._model.part import Scale
from jtpmbm._posterior.building import log_echo_pairs, log_false_positions, log_unechoed
from jtpmbm._posterior.layout import typical_variance
from jtpmbm._posterior.weights import echo_sources

# Echoes that were as many and as tight as an object's own detections would be objects.
_MOST_ECHOES, _LEAST_SPREAD = 0.5, 3.0  # the second in standard deviations of a detection about its prediction


def _background(web: Web, model: Model) -> np.ndarray:
    """Return, for each source and detection, the probability of being clutter of that sensor, and no echo."""
    scene = web.scene
    sources = np.arange(len(model.source) or 1)[:, None]
    plain = web.beliefs.clutter * np.exp(log_unechoed(scene.steps, model) - log_false_positions(scene))
    return np.asarray(plain * (scene.layout.columns.get("sensor", 0) == sources))


def _echoes(model: Model, web: Web, scale: Scale) -> dict[str, float]:
    layout = web.scene.layout
    assert layout.echoes is not None
    echo, source = layout.echoes
    weight = web.beliefs.clutter[echo] * np.exp(log_echo_pairs(layout, model) - log_false_positions(web.scene)[echo])
    squares = np.square(layout.position[echo] - layout.position[source]).mean(1)
    variance = (weight @ squares + np.mean(np.square(model.clutter.echo_std))) / (weight.sum() + 1)
    least = _LEAST_SPREAD * max(np.sqrt(typical_variance(layout, model).mean()), scale.bend / 2.5)
    rate = (weight.sum() + 0.5) / (int(echo_sources(layout)) + 1)
    return {"echo_rate": min(rate, _MOST_ECHOES), "echo_std": max(variance**0.5, least)}


def improve_clutter(model: Model, web: Web, given: Given, scale: Scale) -> Model:
    """Return the model with the expected rates. The web must be under this model."""
    counts = _background(web, model).sum(1)
    looks = np.asarray(web.scene.steps.timing.looks(model))
    echoes = {} if model.clutter.echo_rate is None else _echoes(model, web, scale)
    model = replace(model, clutter=given.set(model.clutter, "clutter", rate=(counts.sum() + 1) / looks.sum(), **echoes))
    if not (given.model or given.open("clutter", "rate")):
        return model
    rates = (counts + 1) / np.maximum(looks, 1)
    sources = (given.set(source, f"source[{i}]", clutter_rate=rates[i]) for i, source in enumerate(model.source))
    return replace(model, source=tuple(sources))


def _region(points: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Objects may leave the clutter's region, so that may be smaller than the `bounds` of all detections."""
    if len(points) < 200 * COPIES:
        return bounds
    low, high = np.quantile(points, [0.05, 0.95], axis=0)
    inner = np.clip(np.c_[low - (high - low) / 18, high + (high - low) / 18], bounds[:, :1], bounds[:, 1:])
    outside = ((points < inner[:, 0]) | (points > inner[:, 1])).any(1).mean()
    return inner if outside < 0.03 and 0 < np.diff(inner).prod() < 0.9 * np.diff(bounds).prod() else bounds


def _without_misleading_view(model: Model, web: Web, given: Given) -> Model:
    """A radar's clutter is first taken to thin out with range. It may be even over the region, as after a threshold."""
    key = "sensor.field_of_view"
    if value_of(model, key) is None or model.source or not given.open(*key.split(".")):
        return model
    even = set_values(model, {key: None})
    readings = web.scene.layout.readings()
    false = web.beliefs.clutter
    gain = (log_background(even, *readings) - log_background(model, *readings)) @ false
    return even if gain > penalty(2, float(false.sum())) else model


def with_clutter_map(model: Model, web: Web, given: Given, scale: Scale, bounds: np.ndarray) -> Model:
    """Return the model with the region and the spots of the clutter. The web must be under this model."""
    layout = web.scene.layout
    floor = least_spread(web.scene.layout, model, scale)
    points = [np.asarray(layout.position[drawn(weight)] + layout.origin) for weight in _background(web, model)]
    if not model.source and model.clutter.used_share is None:
        model = replace(model, clutter=given.set(model.clutter, "clutter", region=_region(points[0], bounds)))
    if not given.open("clutter"):
        return model
    model = _without_misleading_view(model, web, given)
    values = dict[str, Any]()
    for i, seen_by_one in enumerate(each_source(model)):
        if not (model.source and "spot_share" in given.values["source"][i]):
            spots = find_spots(points[i], region_volume(seen_by_one.clutter), floor)
            where = f"source[{i}]" if model.source else "clutter"
            values |= {f"{where}.spot_{name}": value if len(value) else None for name, value in spots._asdict().items()}
    return set_values(model, values)
