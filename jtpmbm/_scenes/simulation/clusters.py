"""Drawing the further detections of objects with an extent, and of clutter."""

import numpy as np

from jtpmbm._base.arrays.grouping import ranges
from jtpmbm._model.extent import ALIKE
from jtpmbm._model.features.feature import Feature
from jtpmbm._model.measuring import each_source
from jtpmbm._model.model import Model


def scattered(
    rng: np.random.Generator, model: Model, position: np.ndarray, source: np.ndarray, real: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions of the leads and then of their further detections, and the lead of each.

    A `real` position is that of a cluster's centre before its own error. A false one is that of the lead.
    """
    moved = position.copy()
    further = []
    leads = [np.arange(len(position))]
    for i, view in enumerate(each_source(model)):
        assert view.extent is not None
        at = np.flatnonzero(source == i)
        extent = view.extent._filled()
        count = 1 + rng.poisson(np.where(real[at], extent.rate, extent.clutter_rate))
        offset = extent._draw_offsets(rng, count, model.dimensions)
        cluster, place = ranges(0 * count, count)
        error = rng.normal(size=(len(at), model.dimensions)) * np.sqrt(extent._blur(count))
        placed = (position[at] + np.where(real[at, None], error, -offset[place == 0]))[cluster] + offset
        moved[at] = placed[place == 0]
        further.append(placed[place > 0])
        leads.append(at[cluster[place > 0]])
    return np.concatenate([moved, *further]), np.concatenate(leads)


def further_values(rng: np.random.Generator, feature: Feature, of_leads: np.ndarray) -> np.ndarray:
    """Return a feature's column for further detections, from that of their leads."""
    count = len(of_leads)
    afresh = feature._written(feature._draw(rng, np.ones(count, bool), np.zeros(count), 0))
    return np.where(rng.random(count) < ALIKE, feature._beside(rng, of_leads, afresh), afresh)
