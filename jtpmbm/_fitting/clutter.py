"""The M-step for how much clutter there is, and how much of it is echoes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jtpmbm._fitting.expectation import CHAINS, Draw
from jtpmbm._fitting.given import Given
from jtpmbm._fitting.search import price_of
from jtpmbm._hypotheses.layout import typical_variance
from jtpmbm._hypotheses.scene import log_false_positions, log_unechoed
from jtpmbm._hypotheses.weights import echo_sources
from jtpmbm._model.model import Model
from jtpmbm._model.part import Scale

# Echoes that were as many and as tight as an object's own detections would be objects.
_MOST_ECHOES = 0.5
# So few would only hide the outliers that the widest mode should take.
_FEWEST_ECHOES = 0.01
_LEAST_SPREAD = 3.0  # in standard deviations of a detection about its predicted position


def background(draws: Sequence[Draw], source: int | None = None) -> np.ndarray:
    """The positions of all chains' false detections that are not echoes; of one sensor, or of all."""
    places = [(draw.scene.layout, draw.false[~draw.is_echo]) for draw in draws]
    places = places if source is None else [(own, at[own.columns["sensor"][at] == source]) for own, at in places]
    return np.concatenate([layout.position[at] + layout.origin for layout, at in places])


def _echoes_pay(model: Model, draws: Sequence[Draw], scans: float, sources: int) -> bool:
    count, gain = sum(len(draw.false) for draw in draws) / CHAINS, 0.0
    plain = replace(model, clutter=replace(model.clutter, rate=(count + 1) / scans))
    more = plain.clutter.rate / model.clutter.rate
    plain = replace(
        plain,
        source=tuple(replace(own, clutter_rate=own.clutter_rate and more * own.clutter_rate) for own in model.source),
    )
    for draw in draws:
        gain += (
            float((log_false_positions(draw.scene) - log_unechoed(draw.scene.steps, plain))[draw.false].sum()) / CHAINS
        )
    gain += count - model.clutter.rate * scans - model.clutter.echo_rate * sources
    return gain > price_of(2, count) / 2 and model.clutter.echo_rate > _FEWEST_ECHOES


def fit_clutter(model: Model, draws: Sequence[Draw], given: Given, scale: Scale, choosing: bool) -> Model:
    """When `choosing`, echoes are dropped unless they pay. The draws must be of this model's clutter."""
    layouts, clutter = [draw.scene.layout for draw in draws], model.clutter
    looks, sources = (
        np.sum([draw.scene.steps.timing.looks(model) for draw in draws], 0),
        sum(int(echo_sources(each)) for each in layouts),
    )
    scans = float(looks.sum())
    if model.source:
        rates = [(len(background(draws, i)) / CHAINS + 1) / max(own, 1) for i, own in enumerate(looks)]
        each = (given.set(own, f"source[{i}]", clutter_rate=rates[i]) for i, own in enumerate(model.source))
        model = replace(model, source=tuple(each) if given.model or given.open("clutter", "rate") else model.source)
    count = sum(len(draw.false) for draw in draws) / CHAINS
    optional = choosing and given.open("clutter", "echo_rate", "echo_std")
    if clutter.echo_rate is not None and optional and not _echoes_pay(model, draws, scans, sources):
        clutter = replace(clutter, echo_rate=None, echo_std=None)
    if clutter.echo_rate is not None:
        offsets = np.concatenate([draw.echo_offset for draw in draws])
        echoes, least = len(offsets) / CHAINS, np.sqrt(typical_variance(layouts[0], model).mean())
        variance = (np.square(offsets).mean(1).sum() / CHAINS + np.mean(np.square(clutter.echo_std))) / (echoes + 1)
        std = max(variance**0.5, _LEAST_SPREAD * max(least, scale.bend / 2.5))
        clutter = given.set(
            clutter, "clutter", echo_rate=min((echoes + 0.5) / (sources + 1), _MOST_ECHOES), echo_std=std
        )
        count -= echoes
    return replace(model, clutter=given.set(clutter, "clutter", rate=(count + 1) / scans))
