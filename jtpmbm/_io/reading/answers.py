"""The lines of a table of corrections, in one form: what a person answered about which rows, and when.

Such a frame has `from_row` and `to_row`, either of which may be NO_ROW; `linked`, as one of the words below; and
`answered`, as text that sorts by time, or empty. Its index counts the table's entries.
"""

from collections.abc import Sequence
from typing import NoReturn

import numpy as np
import pandas as pd

from jtpmbm._base.checks.errors import InputError, warn
from jtpmbm._io.reading.numbers import read_numbers
from jtpmbm._io.reading.recording import Recording
from jtpmbm._io.reading.sources import TableLike, read_table
from jtpmbm._io.reading.table import NoColumnsError, Table

NO_ROW = -1
ROWS = ["from_row", "to_row"]
YES, NO, WITHDRAWN = "1", "0", "withdrawn"
CLUTTER, DIVIDES, UNDIVIDED = _OF_ONE_ROW = "clutter", "divides", "undivided"

_COLUMNS = *ROWS, "linked"
_PARTS = "frame", "x", "y"  # under which the reader of points finds those columns
_SPELLINGS = {"1.0": YES, "true": YES, "yes": YES, "0.0": NO, "false": NO, "no": NO}


def answers_table(source: TableLike) -> Table:
    try:
        if isinstance(source, list | tuple):
            source = pd.DataFrame(list(source), columns=list(_COLUMNS))
    except (TypeError, ValueError):
        raise InputError("each of the corrections must be (from_row, to_row, linked)") from None
    try:
        return read_table(source, dict(zip(_PARTS, _COLUMNS, strict=True)), "the corrections")
    except NoColumnsError as error:
        raise InputError(f"{error.source} needs the columns from_row, to_row and linked") from None


def refuse(table: Table, entries: Sequence[int] | np.ndarray, complaint: str) -> NoReturn:
    numbers = [str(entry if table.line is None else table.line[entry]) for entry in sorted(entries)]
    noun = ("entry", "entries") if table.line is None else ("line", "lines")
    listed = numbers[0] if len(numbers) == 1 else f"{', '.join(numbers[:-1])} and {numbers[-1]}"
    raise InputError(f"{table.source}, {noun[len(numbers) > 1]} {listed}: {complaint}")


def _rows(table: Table, recording: Recording) -> list[np.ndarray]:
    columns = [table.column(part) for part in _PARTS[:2]]
    rows = read_numbers(table, columns, gaps=True)
    complaint = f"is not a detection's row; those count from 0 among the data rows of {recording.table.source}"
    for column, values, other in zip(columns, rows, rows[::-1], strict=True):
        left_out = np.isnan(values) & ~np.isnan(other)
        table.require(np.isin(values, recording.detections.row) | left_out, column, complaint)
    return [np.nan_to_num(values, nan=NO_ROW).astype(int) for values in rows]


def _words(table: Table, single: np.ndarray) -> np.ndarray:
    """`single` says which lines name only one row."""
    column = table.column(_PARTS[2])
    written = (str(cell).strip().lower().replace(",", ".") for cell in table.cells[column])
    words = np.array([_SPELLINGS.get(word, word) for word in written], object)
    table.require(single | np.isin(words, (YES, NO, WITHDRAWN)), column, "is neither 1 nor 0")
    complaint = f"cannot be said of a single row; write 1 where a track ends or begins, or {', '.join(_OF_ONE_ROW)}"
    table.require(~single | np.isin(words, (YES, WITHDRAWN, *_OF_ONE_ROW)), column, complaint)
    return words


def _as_text(times: pd.Series) -> np.ndarray:
    return np.asarray((times.dt.strftime("%Y-%m-%dT%H:%M:%S.%f").str[:-3] + "Z").fillna(""), object)


def _times(table: Table) -> np.ndarray:
    if "answered" not in table.bare:
        return np.full(len(table), "", object)
    column = list(table.bare).index("answered")
    written = pd.Series(table.cells[column], dtype="string").replace("nan", "").fillna("").str.strip()
    times = pd.to_datetime(written, format="ISO8601", utc=True, errors="coerce")
    table.require((times.notna() | (written == "")).to_numpy(bool), column, "is not a time like 2025-03-01T12:00:00Z")
    return _as_text(times)


def _without_impossible_links(table: Table, answers: pd.DataFrame, recording: Recording) -> pd.DataFrame:
    """Return the answers with the earlier row of each link first. To accept a link that cannot be is an error."""
    detections = recording.detections
    scan = np.zeros(len(recording.table), int)
    scan[detections.row] = detections.scan
    one, other = answers[ROWS].to_numpy().T
    is_link = (one != NO_ROW) & (other != NO_ROW)
    start, end = np.where(is_link & (scan[one] > scan[other]), (other, one), (one, other))
    apart = {
        "they are one detection": start == end,
        "they are in different groups": detections.bounds()[1][scan[start]] < scan[end],
        "they are of one scan" if detections.stamp is None else "they are too close in time": scan[start] == scan[end],
    }
    for reason, found in apart.items():
        for entry in np.flatnonzero(is_link & found & (answers["linked"] == YES)).tolist():
            refuse(table, [entry], f"rows {one[entry]} and {other[entry]} cannot be linked, since {reason}")
    if within := (is_link & (scan[start] == scan[end]) & (start != end) & (answers["linked"] == NO)).sum():
        warn(f"{table.source}: {within} rejected links lie within one scan, and are not used")
    return answers.assign(from_row=start, to_row=end)[~(is_link & np.any(list(apart.values()), 0))]


def read_answers(table: Table, recording: Recording) -> pd.DataFrame:
    """Return the table's latest answer about each link, and about what follows or comes before each row."""
    start, end = _rows(table, recording)
    words = _words(table, (start == NO_ROW) | (end == NO_ROW))
    start, end = np.where(np.isin(words, _OF_ONE_ROW) & (start == NO_ROW), (end, start), (start, end))
    answers = pd.DataFrame({"from_row": start, "to_row": end, "linked": words, "answered": _times(table)})
    answers = _without_impossible_links(table, answers, recording).drop_duplicates()
    timed = answers[answers["answered"] != ""].sort_values("answered", kind="stable")
    outdated = timed.index[timed["answered"] != timed.groupby(ROWS)["answered"].transform("last")]
    answers = answers.drop(outdated).drop_duplicates(list(_COLUMNS))
    for (start, end), rivals in answers[answers.duplicated(ROWS, keep=False)].groupby(ROWS):
        if NO_ROW in (start, end):
            refuse(table, rivals.index.to_numpy(), f"row {max(start, end)} has two different answers")
        refuse(table, rivals.index.to_numpy(), f"rows {start} and {end} cannot be both linked and not linked")
    return answers


def after(answers: pd.DataFrame, earlier: pd.DataFrame) -> pd.DataFrame:
    """Return the answers, of which those without a time come just after all the `earlier` ones that have one."""
    if not (latest := max(earlier["answered"], default="")):
        return answers
    times = pd.Series(pd.Timestamp(latest) + pd.to_timedelta(np.arange(len(answers)) + 1, "ms"))
    return answers.assign(answered=np.where(answers["answered"] == "", _as_text(times), answers["answered"]))


def as_written(answers: pd.DataFrame) -> pd.DataFrame:
    """Return the table of corrections that holds these answers."""
    return answers.assign(**{name: answers[name].astype("Int64").mask(answers[name] == NO_ROW) for name in ROWS})
