"""Estimates and link probabilities as tables, in the user's own units, times and rows."""

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from jtpmbm._estimates.trajectories import Estimate
from jtpmbm._files.recording import Recording
from jtpmbm._files.states import optional_rows, state_columns
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._model.model import Model


def states_table(recording: Recording, model: Model, scene: Scene, estimate: Estimate) -> pd.DataFrame:
    names, matrix = state_columns(model)
    values = estimate.mean @ matrix.T
    values[:, : model.dimensions] += scene.layout.origin
    detections = recording.detections
    table = pd.DataFrame({"track_id": estimate.track + 1, detections.clock: detections.label[estimate.scan]})
    table[names] = values
    if recording.projection:
        table[["latitude", "longitude"]] = recording.projection.to_degrees(values[:, :2])
    table["row"] = optional_rows(scene.row[estimate.detection])
    if model.mode:
        table["mode"] = estimate.mode
    return table


def tracks_table(recording: Recording, model: Model, scene: Scene, estimate: Estimate) -> pd.DataFrame:
    names, matrix = state_columns(model)
    table = states_table(recording, model, scene, estimate)
    variance = np.tensordot(estimate.covariance, np.einsum("ai,aj->ija", matrix, matrix))
    table[[f"{name}_std" for name in names]] = np.sqrt(np.maximum(variance, 0))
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
