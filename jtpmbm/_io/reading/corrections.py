"""A table of corrections: links that a person knows to be right or wrong."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NoReturn

import numpy as np
import pandas as pd

from jtpmbm._base.checks.errors import InputError, warn
from jtpmbm._io.reading.numbers import read_numbers
from jtpmbm._io.reading.recording import Recording
from jtpmbm._io.reading.sources import TableLike, read_table
from jtpmbm._io.reading.table import NoColumnsError, Table
from jtpmbm._model.detections import Corrections

COLUMNS = "from_row", "to_row", "linked"
_PARTS = "frame", "x", "y"  # under which the reader of points finds those columns
_ANSWERS = {"1": True, "1.0": True, "true": True, "yes": True, "0": False, "0.0": False, "false": False, "no": False}


def _table(source: TableLike) -> Table:
    try:
        if isinstance(source, list | tuple):
            source = pd.DataFrame(list(source), columns=list(COLUMNS))
    except (TypeError, ValueError):
        raise InputError("each of the corrections must be (from_row, to_row, linked)") from None
    try:
        return read_table(source, dict(zip(_PARTS, COLUMNS, strict=True)), "the corrections")
    except NoColumnsError as error:
        raise InputError(f"{error.source} needs the columns from_row, to_row and linked") from None


def _refuse(table: Table, entries: Sequence[int] | np.ndarray, complaint: str) -> NoReturn:
    numbers = [str(entry if table.line is None else table.line[entry]) for entry in sorted(entries)]
    noun = ("entry", "entries") if table.line is None else ("line", "lines")
    listed = numbers[0] if len(numbers) == 1 else f"{', '.join(numbers[:-1])} and {numbers[-1]}"
    raise InputError(f"{table.source}, {noun[len(numbers) > 1]} {listed}: {complaint}")


def _read(table: Table, recording: Recording) -> Corrections:
    *ends, answer = (table.column(part) for part in _PARTS)
    rows = read_numbers(table, ends)
    for column, values in zip(ends, rows, strict=True):
        complaint = f"is not a detection's row; those count from 0 among the data rows of {recording.table.source}"
        table.require(np.isin(values, recording.detections.row), column, complaint)
    words = [str(cell).strip().lower().replace(",", ".") for cell in table.cells[answer]]
    table.require(np.isin(words, list(_ANSWERS)), answer, "is neither 1 nor 0")
    return Corrections(rows[0].astype(int), rows[1].astype(int), np.array([_ANSWERS[word] for word in words], bool))


def _check_contradictions(table: Table, links: pd.DataFrame, divide: bool) -> None:
    """`links` has each distinct correction once, under the number of its entry."""
    for (start, end), pair in links[links.duplicated(["start", "end"], keep=False)].groupby(["start", "end"]):
        _refuse(table, pair.index.to_numpy(), f"rows {start} and {end} cannot be both linked and not linked")
    linked = links[links["linked"]]
    for end, rivals in linked[linked.duplicated("end", keep=False)].groupby("end"):
        _refuse(table, rivals.index.to_numpy(), f"row {end} cannot follow more than one detection")
    for start, rivals in linked[linked.groupby("start").cumcount() > divide].groupby("start"):
        limit = "two daughters" if divide else "one next detection, unless objects may divide"
        entries = linked.index[linked["start"] == start].to_numpy()[: 1 + divide + len(rivals)]
        _refuse(table, entries, f"row {start} cannot have more than {limit}")


def with_corrections(recording: Recording, source: TableLike | None, divide: bool = False) -> Recording:
    """Return the recording with these corrections. The two rows of each may come in either order."""
    if source is None:
        return recording
    table = _table(source)
    detections = recording.detections
    one, other, linked = _read(table, recording)
    scan = np.zeros(len(recording.table), int)
    scan[detections.row] = detections.scan
    start, end = np.where(scan[one] <= scan[other], (one, other), (other, one))
    apart = {
        "they are one detection": start == end,
        "they are in different groups": detections.bounds()[1][scan[start]] < scan[end],
        "they are of one scan" if detections.stamp is None else "they are too close in time": scan[start] == scan[end],
    }
    for reason, found in apart.items():
        for entry in np.flatnonzero(found & linked).tolist():
            _refuse(table, [entry], f"rows {one[entry]} and {other[entry]} cannot be linked, since {reason}")
    if within := ((scan[start] == scan[end]) & (start != end)).sum():
        warn(f"{table.source}: {within} rejected links lie within one scan, and are not used")
    links = pd.DataFrame({"start": start, "end": end, "linked": linked})
    links = links[~np.any(list(apart.values()), 0)].drop_duplicates()
    _check_contradictions(table, links, divide)
    found = Corrections(*(links[name].to_numpy() for name in links)) if len(links) else None
    return replace(recording, detections=replace(detections, corrections=found))
