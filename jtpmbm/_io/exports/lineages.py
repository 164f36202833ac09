"""Tracks and their mothers as GEFF, as the Cell Tracking Challenge's track file, and as napari's graph."""

from typing import Any

import numpy as np
import pandas as pd

from jtpmbm._base.checks.importing import optional
from jtpmbm._io.exports.challenges import frame_numbers
from jtpmbm._io.exports.packages import napari_table
from jtpmbm._io.reading.recording import Recording


def mothers_of(tracks: pd.DataFrame) -> pd.Series:
    """The `parent_id` of each track that has one, by `track_id`."""
    return (
        tracks.reindex(columns=["track_id", "parent_id"]).groupby("track_id")["parent_id"].first().dropna().astype(int)
    )


def napari_graph(tracks: pd.DataFrame) -> dict[int, list[int]]:
    return {int(track): [int(mother)] for track, mother in mothers_of(tracks).items()}


def ctc_labels(recording: Recording, tracks: pd.DataFrame, scan: np.ndarray) -> pd.DataFrame:
    """Return the `frame`, `label` and `parent` of each line of the tracks that has a detection.

    The challenge wants a label in every frame from its first to its last. So after each gap a track takes a new label,
    whose parent is the one before. Its first label is its `track_id`.
    """
    lines = tracks.assign(frame=frame_numbers(recording, scan, 0)).dropna(subset="row")[["track_id", "frame"]]
    first = lines["track_id"].diff() != 0
    resumed = ~first & (lines["frame"].diff() > 1)
    new_label = tracks["track_id"].to_numpy().max(initial=0) + resumed.cumsum()
    lines["label"] = lines["track_id"].where(first, new_label.where(resumed)).ffill().astype(int)
    mother = lines["track_id"].map(mothers_of(tracks)).map(lines.groupby("track_id")["label"].last()).fillna(0)
    lines["parent"] = mother.where(first, lines["label"].shift().where(resumed)).ffill().astype(int)
    return lines


def ctc_text(labels: pd.DataFrame) -> str:
    """A line for each label: itself, its first and its last frame from 0, and its parent or 0."""
    lines = labels.groupby("label").agg(first=("frame", "min"), last=("frame", "max"), parent=("parent", "first"))
    return str(lines.to_csv(sep=" ", header=False, lineterminator="\n"))


def _edges(tracks: pd.DataFrame) -> np.ndarray:
    """Return the edges between lines: along each track, and from a mother's last to each daughter's first."""
    track = tracks["track_id"].to_numpy()
    mothers = mothers_of(tracks)
    along = np.flatnonzero(np.diff(track) == 0)
    last = np.searchsorted(track, mothers.to_numpy(), "right") - 1
    first = np.searchsorted(track, mothers.index)
    return np.c_[np.r_[along, last], np.r_[along + 1, first]]


def _property(values: pd.Series, kind: type) -> dict[str, Any]:
    missing = values.isna().to_numpy()
    return {"values": values.fillna(0).to_numpy(kind), "missing": missing if missing.any() else None}


def geff_files(
    recording: Recording, tracks: pd.DataFrame, scan: np.ndarray, links: pd.DataFrame | None
) -> dict[str, bytes]:
    """The files of a GEFF folder, by their paths in it. Each line of the tracks is a node."""
    geff = optional("geff", "geff")
    zarr = optional("zarr", "geff")
    table = napari_table(recording, tracks, scan)
    edges = _edges(tracks)
    founder = np.arange(tracks["track_id"].to_numpy().max(initial=0) + 1)
    mothers = mothers_of(tracks)
    founder[mothers.index] = mothers
    while (founder[founder] != founder).any():
        founder = founder[founder]
    nodes = {
        name: _property(column, np.int64 if name in ("t", "track_id") else float) for name, column in table.items()
    }
    nodes["lineage_id"] = _property(pd.Series(founder[tracks["track_id"].to_numpy(int)]), np.int64)
    nodes |= {"row": _property(tracks["row"], np.int64), "existence": _property(tracks["existence"], float)}
    of_edges = {}
    if links is not None:
        ends = pd.DataFrame(tracks["row"].to_numpy(np.int64, na_value=-1)[edges], columns=["from_row", "to_row"])
        of_edges["probability"] = _property(ends.merge(links, how="left")["probability"], float)
    metadata = geff.GeffMetadata(
        directed=True,
        axes=[{"name": name, "type": "time" if name == "t" else "space"} for name in table.columns[1:]],
        node_props_metadata={},
        edge_props_metadata={},
        track_node_props={"tracklet": "track_id", "lineage": "lineage_id"},
    )
    stored: dict[str, Any] = {}
    node_ids = np.arange(len(tracks), dtype=np.uint64)
    store = zarr.storage.MemoryStore(stored)
    geff.core_io.write_arrays(store, node_ids, nodes, edges.astype(np.uint64), of_edges, metadata)
    return {path: content.to_bytes() for path, content in stored.items()}
