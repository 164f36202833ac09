"""The M-step for what detections say beside their positions, and for the times between an object's detections."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jtpmbm._fitting.expectation import CHAINS, Draw
from jtpmbm._fitting.given import Given
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.reporting import Reporting
from jtpmbm._model.features.feature import Seen
from jtpmbm._model.measuring import feature_values
from jtpmbm._model.model import Model
from jtpmbm._model.part import Scale

EDGE_SHIFT = 0.5  # of a centre, for a change of size at one edge
_IMAGINED_LINKS = 3


def _seen(model: Model, draw: Draw) -> list[list[np.ndarray]]:
    """Ghosts count as clutter, so that what marks them weighs against objects."""
    layout, (start, end) = draw.scene.layout, draw.object_links
    real = np.broadcast_to(layout.row != NONE, draw.lives.block.shape)
    objects, others = (np.nonzero(real & own)[1] for own in (draw.lives.block != NONE, draw.lives.block == NONE))
    elapsed = np.asarray(layout.time_of(end) - layout.time_of(start))
    values = (np.asarray(value) for _, value in feature_values(model, layout.columns))
    return [[value[objects], value[others], value[start], value[end], elapsed] for value in values]


def fit_features(model: Model, draws: Sequence[Draw], given: Given) -> Model:
    features = []
    for i, (feature, *parts) in enumerate(zip(model.feature, *(_seen(model, draw) for draw in draws), strict=True)):
        seen = Seen._make([*map(np.concatenate, zip(*parts, strict=True)), CHAINS])
        features.append(given.set(feature, f"feature[{i}]", **feature._fitted(seen)))
    false = {
        name: np.concatenate([draw.scene.layout.columns[name][draw.false] for draw in draws])
        for name in model.sensor.columns
    }
    sensor = given.set(model.sensor, "sensor", **model.sensor._from_clutter(false))
    return replace(model, feature=tuple(features), sensor=sensor)


def typical_jitter(scale: Scale) -> float:
    return scale.bend / 2


def first_intervals(octaves: int, period: float, shortest: float) -> np.ndarray:
    """Most are about a period, and others are the rarer the further they are from that."""
    share = 0.4 ** np.abs(np.arange(octaves) - np.floor(np.log2(period / shortest)))
    return share / share.sum()


def fit_reports(model: Model, draws: Sequence[Draw], given: Given) -> Model:
    if model.reports is None:
        return model
    counts = _IMAGINED_LINKS * first_intervals(
        len(model.reports.share), model.scans.period or 1.0, model.scans.shortest_interval
    )
    for draw in draws:
        layout, waits, (start, end) = draw.scene.layout, draw.scene.steps.timing.waits, draw.object_links
        assert isinstance(waits, Reporting)
        counts = (
            counts
            + np.bincount(waits.octave(layout.time_of(end) - layout.time_of(start)), minlength=len(counts)) / CHAINS
        )
    return replace(model, reports=given.set(model.reports, "reports", share=counts / counts.sum()))
