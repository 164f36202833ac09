"""Every kind of source as a table. A file's kind is told from its content, not from its name."""

import io
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.storage.text import PathLike, decode, read_bytes
from jtpmbm._io.reading.columns import Columns, parse_columns
from jtpmbm._io.reading.folders import folder_table, read_folder
from jtpmbm._io.reading.foreign import hdf
from jtpmbm._io.reading.foreign.coco import coco_frame, holds_coco, parsed_json
from jtpmbm._io.reading.foreign.deeplabcut import flat_frame
from jtpmbm._io.reading.foreign.isbi import isbi_table
from jtpmbm._io.reading.foreign.stonesoup import holds_stonesoup, stonesoup_frame
from jtpmbm._io.reading.frames import frame_cells, with_index
from jtpmbm._io.reading.grid import Row, delimited_table, filled, grid_table, holds_points
from jtpmbm._io.reading.numbers import is_number, read_numbers
from jtpmbm._io.reading.poses import unfolded
from jtpmbm._io.reading.table import Original, Table, check_rows
from jtpmbm._model.detections import AXES
from jtpmbm._model.toml import checked_path

TableLike: TypeAlias = PathLike | pd.DataFrame | Mapping[str, Any] | Sequence[Any] | Original

_UNREAD = {b"\x1f\x8b": "is compressed; unpack it", b"\xd0\xcf\x11\xe0": "is an old Excel file; save it as xlsx or CSV"}


def _frame_table(source: str, frame: pd.DataFrame, given: Mapping[str, str]) -> Table:
    check_rows(source, len(frame))
    frame, heading = flat_frame(frame)
    whole = with_index(frame)
    names = [str(name) for name in whole.columns]
    return Table(source, names, frame_cells(whole), given, frame=frame, heading=heading)


def _scans_frame(scans: Sequence[Any]) -> pd.DataFrame:
    """The rows that mark empty scans come last, so a detection's row is its place among all detections."""
    arrays = []
    for i, scan in enumerate(scans):
        try:
            arrays.append(np.asarray(scan, float))
        except (TypeError, ValueError):
            raise InputError(f"scan {i} is not an array of numbers with a row for each detection") from None
        if arrays[-1].size and (arrays[-1].ndim != 2 or arrays[-1].shape[1] > 3):
            raise InputError(f"scan {i} must have shape (detections, 1 to 3 coordinates), not {arrays[-1].shape}")
        if not np.isfinite(arrays[-1]).all():
            raise InputError(f"scan {i}, detection {np.argmin(np.isfinite(arrays[-1]).all(1))} is not finite")
    widths = {array.shape[1] for array in arrays if array.size}
    if len(widths) > 1:
        raise InputError(f"the scans must have equally many coordinates, not {min(widths)} and {max(widths)}")
    width = max(widths, default=2)
    counts = np.array([len(array) * bool(array.size) for array in arrays], int)
    empty = np.flatnonzero(counts == 0)
    position = np.concatenate([*(array for array in arrays if array.size), np.full((len(empty), width), np.nan)])
    frame = np.r_[np.repeat(np.arange(len(arrays)), counts), empty]
    return pd.DataFrame({"frame": frame} | dict(zip(AXES, position.T, strict=False)))


@contextmanager
def _opening(source: str, kind: str) -> Iterator[None]:
    """Libraries raise all sorts of errors for a damaged file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except Exception as error:
        raise InputError(f"{source} cannot be opened as {kind}: {error}") from None


def _workbook_table(source: str, data: bytes, given: Mapping[str, str]) -> Table:
    import openpyxl

    def values(sheet: Any) -> pd.DataFrame:
        sheet.reset_dimensions()
        return pd.DataFrame(list(sheet.iter_rows(values_only=True)), dtype=object)

    def rows(title: str) -> Iterator[Row]:
        lines = enumerate(sheets[title].itertuples(index=False), 1)
        return filled((line, ["" if pd.isna(cell) else str(cell) for cell in cells]) for line, cells in lines)

    with _opening(source, "an xlsx workbook"):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = {sheet.title: values(sheet) for sheet in book.worksheets} or {"": pd.DataFrame()}
    fitting = [title for title in sheets if holds_points(list(islice(rows(title), 200)), given)]
    if len(fitting) > 1:
        raise InputError(f"{source}: sheets {fitting[0]!r} and {fitting[1]!r} both hold points; save one on its own")
    title = (fitting or list(sheets))[0]
    table = grid_table(source, rows(title), given, kind="xlsx")
    typed = sheets[title].iloc[np.asarray(table.line) - 1, : len(table.names)].reset_index(drop=True)
    return replace(table, frame=typed.set_axis(list(table.names[: typed.shape[1]]), axis=1), stored=sheets[title])


def _parquet_table(source: str, data: bytes, given: Mapping[str, str]) -> Table:
    import pyarrow.parquet

    with _opening(source, "Parquet"):
        rows = pyarrow.parquet.read_metadata(io.BytesIO(data)).num_rows
    check_rows(source, rows)
    with _opening(source, "Parquet"):
        stored = pyarrow.parquet.read_table(io.BytesIO(data))
        # With a null among them, whole numbers would become floats. pandas cannot read all types that it describes.
        try:
            frame = stored.to_pandas(integer_object_nulls=True)
        except TypeError:
            frame = stored.replace_schema_metadata().to_pandas(integer_object_nulls=True)
    table = _frame_table(source, frame, given)
    return replace(table, kind="parquet", stored=None if table.heading else stored)


def _original(source: TableLike, given: Mapping[str, str], what: str) -> Original:
    if isinstance(source, Original):
        return source
    if holds_coco(source):
        source = coco_frame(what, source, given)
    if isinstance(source, Mapping):
        with _opening(what, "columns of equal length"):
            source = pd.DataFrame(source)
    if holds_stonesoup(source):
        source = stonesoup_frame(source)
    if isinstance(source, list | tuple):
        source = _scans_frame(source)
    if isinstance(source, pd.DataFrame):
        check_rows(what, len(source))
        return Original(what, source.copy())
    if isinstance(source, np.ndarray):
        raise InputError(f"{what} is an array, whose columns have no names; pass a DataFrame, or a list of scans")
    if (path := Path(checked_path(source, what))).is_dir():
        return Original(str(path), read_folder(path))
    return Original(str(source), read_bytes(path))


def _table(original: Original, given: Mapping[str, str]) -> Table:
    name = original.name
    data = original.content
    if isinstance(data, pd.DataFrame):
        return _frame_table(name, data, given)
    if not isinstance(data, bytes):
        return folder_table(Path(name), data, given)
    if data.startswith(hdf.MARK):
        with _opening(name, "DeepLabCut's HDF5"):
            frame = hdf.hdf_frame(name, data)
        return replace(_frame_table(name, frame, given), kind="hdf", stored=data)
    if data.startswith(b"PAR1"):
        return _parquet_table(name, data, given)
    if data.startswith(b"PK\x03\x04"):
        return _workbook_table(name, data, given)
    for mark, complaint in _UNREAD.items():
        if data.startswith(mark):
            raise InputError(f"{name} {complaint}")
    text, encoding = decode(data, name)
    if re.match(r"\s*<", text):
        return isbi_table(name, text, given)
    if re.match(r'\s*(\[\s*[{\]]|\{\s*["}])', text):
        return _frame_table(name, coco_frame(name, parsed_json(name, text), given), given)
    return delimited_table(name, text, encoding, given)


def read_table(source: TableLike, columns: Columns = None, what: str = "the table") -> Table:
    """Return a table that has one point in each row."""
    given = parse_columns(columns)
    original = _original(source, given, what)
    return unfolded(replace(_table(original, given), original=original))


def read_frame(source: TableLike, name: str = "the detections") -> pd.DataFrame:
    """A table of its own for a user's code. Columns of a text file that are all numbers become numbers."""
    if (table := read_table(source, None, name)).frame is not None:
        return table.frame.copy()
    columns = {}
    for i, cells in enumerate(table.cells):
        numeric = cells.dtype.kind == "O" and all(is_number(cell) or not cell.strip() for cell in cells)
        columns[i] = read_numbers(table, [i])[0] if numeric else cells
        if numeric and (columns[i] == columns[i].round()).all() and table.found.get("frame") == [i]:
            columns[i] = columns[i].astype(np.int64)
    return pd.DataFrame(columns).set_axis([label.strip() for label in table.names], axis=1)
