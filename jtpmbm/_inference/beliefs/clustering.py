"""The scene of the clusters that the beliefs weigh, where objects have an extent."""

import numpy as np

from jtpmbm._model.detections import Detections
from jtpmbm._model.features.score import ScoreFeature
from jtpmbm._model.measuring import extent_values, feature_values, read_columns
from jtpmbm._model.model import Model
from jtpmbm._posterior.building import scene_on
from jtpmbm._posterior.dendrogram import Dendrogram, dendrogram_of
from jtpmbm._posterior.layout import lay_out
from jtpmbm._posterior.neighbours import without_index
from jtpmbm._posterior.pruning import Pruning, gate_size
from jtpmbm._posterior.scene import Scene

_NODES = Pruning(gate_probability=1 - 1e-6)


def possible_clusters(detections: Detections, model: Model) -> Dendrogram:
    """Return the dendrogram for a compact layout. A cluster's lead is the detection with the highest score."""
    order = without_index(detections.position, detections.scan)[0]
    position = detections.position[order]
    columns = {key: column[order] for key, column in read_columns(model, detections).items()}
    extent = extent_values(model, columns)
    scores = (
        np.nan_to_num(value) for feature, value in feature_values(model, columns) if isinstance(feature, ScoreFeature)
    )
    # The scans of a sensor whose objects have no extent are taken apart, so that they have no clusters.
    alone = np.broadcast_to(extent.rate + extent.clutter_rate == 0, len(order))
    scan = np.cumsum((np.diff(detections.scan[order], prepend=0) > 0) | alone)
    return dendrogram_of(extent, position, scan, gate_size(model, _NODES), sum(scores, np.zeros(len(order))))


def scene_of_clusters(detections: Detections, model: Model, pruning: Pruning) -> Scene:
    """Return the scene whose entries are the nodes of that dendrogram."""
    layout = lay_out(detections, model, pruning, compact=True, dendrogram=possible_clusters(detections, model))
    return scene_on(layout, model, pruning)
