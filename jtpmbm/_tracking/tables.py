"""Estimates and link probabilities as tables, in the user's own units, times and rows."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from jtpmbm._estimates.trajectories import Estimate
from jtpmbm._files.recording import Recording
from jtpmbm._files.states import optional_rows, state_columns
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._model.measuring import feature_values
from jtpmbm._model.model import Model


def states_table(recording: Recording, model: Model, scene: Scene, estimate: Estimate) -> pd.DataFrame:
    names, matrix = state_columns(model)
    values = estimate.mean @ matrix.T
    values[:, : model.dimensions] += scene.layout.origin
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
    layout, seen, first = scene.layout, estimate.detection != NONE, np.diff(estimate.track, prepend=-1) != 0
    time, columns = np.where(seen, layout.time_of(estimate.detection), layout.time[estimate.scan]), {}
    for name in ("width", "height") if recording.has_boxes else ():
        sizes = pd.Series(np.where(seen, recording.further.numbers(name)[scene.row[estimate.detection]], np.nan))
        if name not in (feature.column for feature in model.feature):
            columns[name] = (
                sizes.groupby(estimate.track).transform(lambda own: own.interpolate(limit_direction="both")).to_numpy()
            )
    for feature, value in feature_values(model, layout.columns):
        if (own := feature._smoothed(np.where(seen, value[estimate.detection], np.nan), first, time)) is not None:
            columns[feature.column] = own
    return columns


def tracks_table(recording: Recording, model: Model, scene: Scene, estimate: Estimate) -> pd.DataFrame:
    names, matrix = state_columns(model)
    table = states_table(recording, model, scene, estimate)
    variance = np.tensordot(estimate.covariance, np.einsum("ai,aj->ija", matrix, matrix))
    table[[f"{name}_std" for name in names]] = np.sqrt(np.maximum(variance, 0))
    for name, column in _feature_columns(recording, model, scene, estimate).items():
        table[f"smoothed_{name}" if name in table or name in ("existence", "mode") else name] = column
    table["row"], table["existence"] = table.pop("row"), estimate.existence
    if model.mode:
        table["mode"] = table.pop("mode")
    return table


def links_table(scene: Scene, links: csr_array, errors: csr_array | None, share: np.ndarray) -> pd.DataFrame:
    """`errors` are those of all links, of which only a `share` for each detection are objects' and are listed."""
    found = links.tocoo()
    table = pd.DataFrame({"from_row": scene.row[found.row], "to_row": scene.row[found.col], "probability": found.data})
    table["error"] = np.nan if errors is None or not found.nnz else errors[found.row, found.col] * share[found.row]
    return table.sort_values(["from_row", "to_row"], ignore_index=True)
