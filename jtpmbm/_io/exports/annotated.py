"""The user's own table with three more columns, in the kind of file that it came in."""

import io
import json
from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jtpmbm._io.exports.workbook import workbook_bytes
from jtpmbm._io.reading.columns import POSITIONS
from jtpmbm._io.reading.csv_text import without_formulas
from jtpmbm._io.reading.frames import own_frame, with_index
from jtpmbm._io.reading.names import split_name
from jtpmbm._io.reading.recording import Recording
from jtpmbm._io.reading.states import optional_rows
from jtpmbm._io.reading.table import Table

ADDED = ("trackid", "confidence", "fate")


def track_links(tracks: pd.DataFrame, links: pd.DataFrame | None) -> pd.DataFrame:
    """`from_row`, `to_row`, `track_id` and `probability` of the links that the tracks make."""
    held = tracks.dropna(subset="row")
    row = held["row"].to_numpy(np.int64)
    track = held["track_id"].to_numpy()
    made = pd.DataFrame({"from_row": row[:-1], "to_row": row[1:], "track_id": track[1:]})[track[1:] == track[:-1]]
    if "parent_id" in held:  # a mother's last detection leads to each daughter's first
        ends = held.groupby("track_id").agg(first=("row", "first"), last=("row", "last"), mother=("parent_id", "first"))
        born = ends.dropna().reset_index().join(ends["last"].rename("from_row"), on="mother")
        made = pd.concat([made, born.rename(columns={"first": "to_row"})[made.columns].astype(np.int64)])
    if links is None:
        return made.assign(probability=np.nan)
    return made.merge(links, how="left", on=["from_row", "to_row"]).fillna({"probability": 0.0})


def row_tracks(recording: Recording, tracks: pd.DataFrame) -> np.ndarray:
    """Return each row's `track_id`, or -1."""
    track = np.full(len(recording.table), -1)
    held = tracks.dropna(subset="row")
    track[held["row"].to_numpy(np.int64)] = held["track_id"]
    return track


def row_confidence(recording: Recording, tracks: pd.DataFrame, links: pd.DataFrame | None) -> np.ndarray:
    """Return each row's confidence.

    In a track, that is the probability of the weaker of its two links; outside, at most that of having none.
    """
    confidence = np.full(len(recording.table), np.nan)
    if links is None:
        return confidence
    linked = [np.bincount(links[end], links["probability"], len(confidence)) for end in ("from_row", "to_row")]
    confidence[recording.detections.row] = np.clip(1 - np.maximum(*linked), 0, 1)[recording.detections.row]
    held = tracks.dropna(subset="row")
    made = track_links(tracks, links)
    confidence[held["row"].to_numpy(np.int64)] = held["existence"]
    for end in ("from_row", "to_row"):
        np.minimum.at(confidence, made[end].to_numpy(), made["probability"].to_numpy())
    return confidence


def _unused(name: Any, names: Collection[Any]) -> Any:
    if split_name(str(name))[0] in ADDED:
        while name in names:
            name = f"input_{name}"
    return name


def annotated_table(
    recording: Recording, tracks: pd.DataFrame, links: pd.DataFrame | None, fate: np.ndarray
) -> pd.DataFrame:
    """Columns of the user's that have the new ones' names are kept, with `input_` before them."""
    frame = own_frame(recording.table)
    track = row_tracks(recording, tracks)
    confidence = row_confidence(recording, tracks, links)
    return frame.rename(columns=partial(_unused, names=frame.columns)).assign(
        track_id=optional_rows(track), confidence=confidence, fate=fate
    )


def _parquet_bytes(stored: pa.Table, frame: pd.DataFrame) -> bytes:
    """The file's own columns as they were, whatever pandas makes of their types."""
    import pyarrow.parquet

    added = pa.Table.from_pandas(frame.iloc[:, -len(ADDED) :], preserve_index=False)
    names = {name: _unused(name, stored.column_names) for name in stored.column_names}
    about = stored.schema.pandas_metadata or added.schema.pandas_metadata | {"columns": []}
    for column in about["columns"]:
        if names.get(old := column["field_name"], old) != old:
            column["name"] = column["field_name"] = names[old]
    about["index_columns"] = [
        names.get(column, column) if isinstance(column, str) else column for column in about["index_columns"]
    ]
    about["columns"] += added.schema.pandas_metadata["columns"]
    fields = [*(field.with_name(names[field.name]) for field in stored.schema), *added.schema]
    schema = pa.schema(fields, (stored.schema.metadata or {}) | {b"pandas": json.dumps(about)})
    buffer = io.BytesIO()
    pyarrow.parquet.write_table(pa.table([*stored.columns, *added.columns], schema=schema), buffer)
    return buffer.getvalue()


def annotated_name(table: Table) -> str:
    return f"annotated.{table.kind if table.kind in ('xlsx', 'parquet') else 'csv'}"


def text_bytes(table: Table, frame: pd.DataFrame) -> bytes:
    """Return a frame with the separator, the decimal mark and the encoding of the table.

    The cells of a text file stay as they were. Any other source's text must not become a formula here.
    """
    table = table.wide.table if table.wide else table
    frame = frame if table.kind == "text" and table.frame is None else without_formulas(frame)
    separator = "," if table.separator == " " else table.separator
    places = [columns[0] for part, columns in table.found.items() if any(part in parts for parts in POSITIONS.values())]
    comma = separator != "," and any("," in str(cell) for i in places for cell in table.cells[i][:1000])
    text = frame.to_csv(index=False, sep=separator, decimal=".,"[comma], lineterminator="\n")
    return text.encode(table.encoding, errors="backslashreplace")


def annotated_bytes(table: Table, frame: pd.DataFrame) -> bytes:
    if table.kind == "xlsx":
        return workbook_bytes(frame, table)
    if table.kind == "parquet":
        return frame.to_parquet() if table.stored is None else _parquet_bytes(table.stored, frame)
    return text_bytes(table, with_index(frame))
