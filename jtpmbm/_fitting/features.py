"""The M-step for what detections say beside their positions. Each feature, and the sensor, brings its own."""

from dataclasses import replace

import numpy as np

from jtpmbm._base.arrays.grouping import resampled
from jtpmbm._base.arrays.types import Array
from jtpmbm._fitting.given import Given
from jtpmbm._inference.beliefs.growing import Web
from jtpmbm._model.features.feature import Pairs, Seen
from jtpmbm._model.measuring import feature_values
from jtpmbm._model.model import Model
from jtpmbm._model.part import Scale

EDGE_SHIFT = 0.5  # of a centre, for a change of size at one edge
COPIES = 2  # draws of what is certain, where an M-step takes draws and not weights


def typical_jitter(scale: Scale) -> float:
    return scale.bend / 2


def drawn(weight: Array) -> np.ndarray:
    """Return indices, each about `COPIES` times its weight."""
    return np.repeat(*resampled(weight, 1 / COPIES))


def improve_features(model: Model, web: Web, given: Given, scale: Scale) -> Model:
    """Return the model with the likeliest features. Ghosts count as clutter, so their marks weigh against objects."""
    layout = web.scene.layout
    graph = web.graph
    beliefs = web.beliefs
    false = {name: layout.columns[name][drawn(beliefs.clutter)] for name in model.sensor.columns}
    model = replace(model, sensor=given.set(model.sensor, "sensor", **model.sensor.fit_to_clutter(false)))
    if not model.feature:
        return model
    real = np.bincount(graph.heads.detection, beliefs.head * ~graph.heads.ghost, int(layout.detections))
    false_ones = np.maximum(web.activity[: len(real)] - real, 0)
    if (tree := layout.dendrogram) is not None:  # every further detection has the features of an object
        further = layout.row[tree.owner] != layout.row[tree.member]
        real = real + np.bincount(tree.member[further], web.activity[tree.owner[further]], len(real))
    objects = drawn(real)
    others = drawn(false_ones)
    start, end, _, ghost = graph.candidates
    earlier = graph.join_head - graph.births
    link = drawn(beliefs.candidate * ~ghost)
    join = drawn(beliefs.join * (earlier >= 0) * ~ghost[graph.join_candidate])
    spans = (start[link], end[link]), (start[earlier[join]], end[graph.join_candidate[join]])
    features = []
    for i, (feature, value) in enumerate(feature_values(model, layout.columns)):
        links, skips = (Pairs(value[a], value[b], layout.time_of(b) - layout.time_of(a)).known() for a, b in spans)
        real_values, false_values, lone = (
            np.asarray(value[rows][~np.isnan(value[rows])]) for rows in (objects, others, drawn(beliefs.clutter))
        )
        seen = Seen(real_values, false_values, lone, links, skips, COPIES)
        features.append(given.set(feature, f"feature[{i}]", **feature._fitted(seen)))
    return replace(model, feature=tuple(features))
