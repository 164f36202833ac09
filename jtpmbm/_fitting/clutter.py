"""The M-step for how much clutter there is, and how much of it is echoes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jtpmbm._fitting.expectation import CHAINS, Draw
from jtpmbm._fitting.given import Given
from jtpmbm._fitting.search import price_of
from jtpmbm._hypotheses.layout import typical_variance
from jtpmbm._hypotheses.scene import log_false_positions
from jtpmbm._model.clutter import log_clutter
from jtpmbm._model.model import Model
from jtpmbm._model.part import Scale

# Echoes that were as many and as tight as an object's own detections would be objects.
_MOST_ECHOES = 0.5
# So few would only hide the outliers that the widest mode should take.
_FEWEST_ECHOES = 0.01
_LEAST_SPREAD = 3.0  # in standard deviations of a detection about its predicted position


def background(draws: Sequence[Draw]) -> np.ndarray:
    """The positions of all chains' false detections that are not echoes."""
    places = [(draw.scene.layout, draw.false[~draw.is_echo]) for draw in draws]
    return np.concatenate([layout.position[at] + layout.origin for layout, at in places])


def _echoes_pay(model: Model, draws: Sequence[Draw], scans: int, sources: int) -> bool:
    count, gain = sum(len(draw.false) for draw in draws) / CHAINS, 0.0
    plain = replace(model.clutter, rate=(count + 1) / scans)
    for draw in draws:
        position = draw.scene.layout.position[draw.false] + draw.scene.layout.origin
        gain += float((log_false_positions(draw.scene)[draw.false] - log_clutter(plain, position)).sum()) / CHAINS
    gain += count - model.clutter.rate * scans - model.clutter.echo_rate * sources
    return gain > price_of(2, count) / 2 and model.clutter.echo_rate > _FEWEST_ECHOES


def fit_clutter(model: Model, draws: Sequence[Draw], given: Given, scale: Scale, choosing: bool) -> Model:
    """When `choosing`, echoes are dropped unless they pay. The draws must be of this model's clutter."""
    layouts, clutter = [draw.scene.layout for draw in draws], model.clutter
    scans, sources = sum(int(each.scans) for each in layouts), sum(int(each.first[each.scans - 1]) for each in layouts)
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
