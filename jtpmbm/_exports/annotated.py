"""The user's own table with three more columns, in the kind of file that it came in."""

import io
from contextlib import suppress

import numpy as np
import pandas as pd

from jtpmbm._checks.errors import InputError
from jtpmbm._files.columns import POSITIONS, position_form, split_name
from jtpmbm._files.numbers import read_numbers
from jtpmbm._files.recording import Recording
from jtpmbm._files.sources import with_index
from jtpmbm._files.states import optional_rows
from jtpmbm._files.table import Table

_SHEET_ROWS = 1_048_575


def track_links(tracks: pd.DataFrame, links: pd.DataFrame | None) -> pd.DataFrame:
    """`from_row`, `to_row`, `track_id` and `probability` of the links that the tracks make."""
    held = tracks.dropna(subset="row")
    row, track = held["row"].to_numpy(np.int64), held["track_id"].to_numpy()
    made = pd.DataFrame({"from_row": row[:-1], "to_row": row[1:], "track_id": track[1:]})[track[1:] == track[:-1]]
    if links is None:
        return made.assign(probability=np.nan)
    return made.merge(links, how="left", on=["from_row", "to_row"]).fillna({"probability": 0.0})


def row_confidence(recording: Recording, tracks: pd.DataFrame, links: pd.DataFrame | None) -> np.ndarray:
    """In a track, the probability of the weaker of a detection's two links; outside, at most that of having none."""
    confidence = np.full(len(recording.table), np.nan)
    if links is None:
        return confidence
    linked = [np.bincount(links[end], links["probability"], len(confidence)) for end in ("from_row", "to_row")]
    confidence[recording.detections.row] = np.clip(1 - np.maximum(*linked), 0, 1)[recording.detections.row]
    held, made = tracks.dropna(subset="row"), track_links(tracks, links)
    confidence[held["row"].to_numpy(np.int64)] = held["existence"]
    for end in ("from_row", "to_row"):
        confidence[made[end]] = np.minimum(confidence[made[end]], made["probability"])
    return confidence


def annotated_table(
    recording: Recording, tracks: pd.DataFrame, links: pd.DataFrame | None, fate: np.ndarray
) -> pd.DataFrame:
    """Columns of the user's that have the new ones' names are kept, with `input_` before them."""
    table, held = recording.table, tracks.dropna(subset="row")
    if table.frame is None:
        frame = pd.DataFrame(dict(enumerate(table.cells))).set_axis(list(table.names), axis=1)
    else:
        frame = table.frame.copy()

    def unused(name: object) -> object:
        if split_name(str(name))[0] in ("trackid", "confidence", "fate"):
            while name in frame.columns:
                name = f"input_{name}"
        return name

    track = np.full(len(table), -1)
    track[held["row"].to_numpy(np.int64)] = held["track_id"]
    confidence = row_confidence(recording, tracks, links)
    return frame.rename(columns=unused).assign(track_id=optional_rows(track), confidence=confidence, fate=fate)


def workbook_bytes(frame: pd.DataFrame, table: Table) -> bytes:
    """Text is stored as text, even where it looks like a formula. The frames and coordinates of a text file are not."""
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if len(frame) > _SHEET_ROWS:
        raise InputError(f"{len(frame):,} rows do not fit into a sheet, which holds {_SHEET_ROWS:,}")
    frame = with_index(frame).copy()
    for part in table.found.keys() - {"track_id", "class", "sensor"} if table.frame is None else ():
        with suppress(InputError):
            frame.isetitem(table.column(part), read_numbers(table, [table.column(part)])[0])
    book, buffer = Workbook(write_only=True), io.BytesIO()
    sheet = book.create_sheet("detections")

    def cell(value: object) -> object:
        if value is None or value is pd.NA or value is pd.NaT or (isinstance(value, float) and np.isnan(value)):
            return None
        if isinstance(value, int | float | np.number) or (
            hasattr(value, "isoformat") and not getattr(value, "tzinfo", 0)
        ):
            return value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(lambda found: f"_x{ord(found[0]):04X}_", str(value)))
        text.data_type = "s"
        return text

    for row in (frame.columns, *frame.itertuples(index=False)):
        sheet.append([cell(value) for value in row])
    book.save(buffer)
    return buffer.getvalue()


def annotated_file(table: Table, frame: pd.DataFrame) -> tuple[str, bytes]:
    """Its name and content. A text file keeps its separator, its decimal mark and its encoding."""
    if table.kind == "xlsx":
        return "annotated.xlsx", workbook_bytes(frame, table)
    if table.kind == "parquet":
        return "annotated.parquet", frame.to_parquet()
    separator, x = (
        "," if table.separator == " " else table.separator,
        table.found[min(POSITIONS[str(position_form(table.found))])],
    )
    comma = separator != "," and any("," in str(cell) for cell in table.cells[x[0]][:1000])
    text = with_index(frame).to_csv(index=False, sep=separator, decimal=".,"[comma], lineterminator="\n")
    return "annotated.csv", text.encode(table.encoding, errors="backslashreplace")
