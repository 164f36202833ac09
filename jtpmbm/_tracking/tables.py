"""Estimates and link probabilities as tables, in the user's own units, times and rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from jtpmbm._inference.estimates.trajectories import Estimate, flow_at
from jtpmbm._io.reading.recording import Recording
from jtpmbm._io.reading.states import optional_rows, state_columns
from jtpmbm._model.measuring import feature_values
from jtpmbm._model.model import Model
from jtpmbm._model.offsets import time_offsets, to_stamped_times
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene


def on_one_clock(model: Model, scene: Scene, estimate: Estimate) -> Estimate:
    """A table keeps each sensor's own stamps, so the states are moved to the times that those name."""
    if not time_offsets(model).any():
        return estimate
    layout = scene.layout
    source = layout.columns["sensor"][estimate.detection] if layout.source is None else layout.source[estimate.scan]
    matrix = to_stamped_times(model, np.asarray(source, int))
    covariance = matrix @ estimate.covariance @ matrix.mT if estimate.covariance.size else estimate.covariance
    return estimate._replace(mean=(matrix @ estimate.mean[..., None])[..., 0], covariance=covariance)


def states_table(recording: Recording, model: Model, scene: Scene, estimate: Estimate) -> pd.DataFrame:
    names, matrix = state_columns(model)
    values = on_one_clock(model, scene, estimate).mean @ matrix.T
    values[:, : model.dimensions] += scene.layout.origin
    if model.flow is not None and "velocity" in model.motion.quantities:
        flow = flow_at(scene, estimate.track, estimate.scan, estimate.detection)
        values[:, model.dimensions : 2 * model.dimensions] += flow.reshape(len(flow), model.dimensions)
    table = pd.DataFrame(
        {"track_id": estimate.track + 1, **recording.when(estimate.scan, scene.row[estimate.detection])}
    )
    table[names] = values
    if recording.projection:
        table[["latitude", "longitude"]] = recording.projection.to_degrees(values[:, :2])
    table["row"] = optional_rows(scene.row[estimate.detection])
    if model.mode:
        table["mode"] = estimate.mode
    return table


def _feature_columns(recording: Recording, model: Model, scene: Scene, estimate: Estimate) -> dict[str, Any]:
    """Boxes whose sizes are no features have those of their detections, interpolated over misses."""
    layout = scene.layout
    seen = estimate.detection != NONE
    first = np.diff(estimate.track, prepend=-1) != 0
    time = np.where(seen, layout.time_of(estimate.detection), layout.time[estimate.scan])
    columns = {}
    for name in ("width", "height") if recording.has_boxes else ():
        sizes = pd.Series(np.where(seen, recording.further.numbers(name)[scene.row[estimate.detection]], np.nan))
        if name not in (feature.column for feature in model.feature):
            columns[name] = (
                sizes.groupby(estimate.track)
                .transform(lambda size: size.interpolate(limit_direction="both"))
                .to_numpy()
            )
    for feature, value in feature_values(model, layout.columns):
        if (smoothed := feature._smoothed(np.where(seen, value[estimate.detection], np.nan), first, time)) is not None:
            columns[feature.column] = smoothed
    return columns


def tracks_table(
    recording: Recording, model: Model, scene: Scene, estimate: Estimate, sizes: Mapping[str, np.ndarray] | None = None
) -> pd.DataFrame:
    """`sizes` are the columns that objects with an extent have."""
    names, matrix = state_columns(model)
    table = states_table(recording, model, scene, estimate)
    variance = np.tensordot(on_one_clock(model, scene, estimate).covariance, np.einsum("ai,aj->ija", matrix, matrix))
    table[[f"{name}_std" for name in names]] = np.sqrt(np.maximum(variance, 0))
    table = table.assign(**sizes or {})
    for name, column in _feature_columns(recording, model, scene, estimate).items():
        table[f"smoothed_{name}" if name in table or name in ("existence", "mode") else name] = column
    table["row"] = table.pop("row")
    table["existence"] = estimate.existence
    if model.mode:
        table["mode"] = table.pop("mode")
    return table


def links_table(scene: Scene, links: csr_array, errors: csr_array | None, share: np.ndarray) -> pd.DataFrame:
    """`errors` are those of all links, of which only a `share` for each detection are objects' and are listed."""
    entries = links.tocoo()
    table = pd.DataFrame(
        {"from_row": scene.row[entries.row], "to_row": scene.row[entries.col], "probability": entries.data}
    )
    table["error"] = (
        np.nan if errors is None or not entries.nnz else errors[entries.row, entries.col] * share[entries.row]
    )
    return table.sort_values(["from_row", "to_row"], ignore_index=True)
