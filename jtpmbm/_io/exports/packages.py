"""Results as the objects of napari, ArviZ and Stone Soup."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jtpmbm._base.checks.importing import optional
from jtpmbm._io.exports.challenges import frame_numbers
from jtpmbm._io.reading.dates import has_zone
from jtpmbm._io.reading.recording import Recording
from jtpmbm._io.reading.states import state_columns
from jtpmbm._model.detections import AXES
from jtpmbm._model.model import Model


def napari_table(recording: Recording, tracks: pd.DataFrame, scan: np.ndarray) -> pd.DataFrame:
    axes = AXES[: max(recording.detections.position.shape[1], 2)][::-1]
    table = tracks.reindex(columns=["track_id", *axes], fill_value=0.0)
    table.insert(1, "t", frame_numbers(recording, scan, 0))
    return table


def arviz_dataset(traces: Mapping[str, np.ndarray]) -> Any:
    """Return an ArviZ dataset from arrays that are (chain, draw, ...)."""
    named = {
        name: (["chain", "draw", *(f"{name}_dim_{i}" for i in range(trace.ndim - 2))], trace)
        for name, trace in traces.items()
    }
    chain, draw = map(np.arange, traces["log_weight"].shape)
    return optional("xarray", "arviz").Dataset(named, {"chain": chain, "draw": draw})


def stonesoup_tracks(
    recording: Recording, model: Model, tracks: pd.DataFrame, covariances: np.ndarray, scan: np.ndarray
) -> set[Any]:
    state, track = (optional(f"stonesoup.types.{name}", "stonesoup") for name in ("state", "track"))
    order = np.arange(model.state_size)
    detections = recording.detections
    if model.state_size == len(model.motion.quantities) * model.dimensions:
        order = order.reshape(-1, model.dimensions).T.ravel()
    means = tracks[state_columns(model)[0][-model.state_size :]].to_numpy()[:, order]
    first = recording.start * (recording.detections.period if recording.detections.clock == "frame" else 1)
    time = detections.time[scan]
    if detections.stamp is not None:
        time = pd.Series(detections.stamp, detections.row)[tracks["row"]].to_numpy()
    label = tracks[detections.clock]
    dates = pd.DatetimeIndex(label if label.dtype.kind == "M" else np.round(1e6 * (first + time)).astype("M8[us]"))
    if label.dtype.kind != "M" and len(label) and has_zone(str(label.iloc[0])):
        dates = dates.tz_localize("UTC")
    stamps = dates.to_pydatetime()
    states = list(map(state.GaussianState, means[:, :, None], covariances[:, order][:, :, order], stamps))
    return {
        track.Track([states[i] for i in lines], str(name)) for name, lines in tracks.groupby("track_id").indices.items()
    }
