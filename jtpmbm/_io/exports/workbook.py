"""A table as an xlsx workbook, which has only floats, short texts and the characters of XML."""

import io
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jtpmbm._base.checks.errors import InputError, warn
from jtpmbm._base.storage.text import likeliest_code_page
from jtpmbm._io.reading.frames import with_index
from jtpmbm._io.reading.numbers import read_numbers
from jtpmbm._io.reading.table import Table

_ROWS = 1_048_575
_COLUMNS = 16_384
_CHARACTERS = 32_767
_EXACT = 10**15  # a spreadsheet keeps 15 digits
_NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def _recoder(frame: pd.DataFrame, table: Table) -> Callable[[str], str]:
    """Text in a legacy code page was read byte for byte, but a workbook needs its characters."""
    if table.encoding != "latin-1":
        return str
    texts = (cell for _, column in frame.items() for cell in (column.name, *column) if isinstance(cell, str))
    page = likeliest_code_page([text.encode("latin-1") for text in dict.fromkeys(texts) if not text.isascii()])
    warn(f"{table.source} is not Unicode, so the workbook takes it as {page}; save it as UTF-8 if that is wrong")
    return lambda text: text.encode("latin-1").decode(page, "backslashreplace")


def _with_numbers(frame: pd.DataFrame, table: Table) -> pd.DataFrame:
    """The frames and coordinates of a text file as numbers, unless they have too many digits for that."""
    for part in table.found.keys() - {"track_id", "class", "sensor"} if table.frame is None else ():
        with suppress(InputError):
            if not (np.abs(values := read_numbers(table, [table.column(part)])[0]) >= _EXACT).any():
                frame.isetitem(table.column(part), values)
    return frame


def _is_native(value: Any) -> bool:
    """Whether a cell holds it as it is."""
    if isinstance(value, int | np.integer):
        return abs(int(value)) < _EXACT
    if isinstance(value, float | np.floating):
        return bool(np.isfinite(value))
    return hasattr(value, "isoformat") and not getattr(value, "tzinfo", 0) and getattr(value, "year", 1900) >= 1900


def check_fits_a_sheet(rows: int, columns: int) -> None:
    if rows > _ROWS or columns > _COLUMNS:
        raise InputError(f"the table does not fit into a sheet, which holds {_ROWS:,} rows and {_COLUMNS:,} columns")


def workbook_bytes(frame: pd.DataFrame, table: Table) -> bytes:
    """Text is stored as text, even where it looks like a formula, and so is any other value that would change."""
    from openpyxl import Workbook
    from openpyxl.cell.cell import WriteOnlyCell

    check_fits_a_sheet(*frame.shape)
    frame = _with_numbers(with_index(frame).copy(), table)
    book = Workbook(write_only=True)
    buffer = io.BytesIO()
    recoded = _recoder(frame, table)
    cut = []
    sheet = book.create_sheet("detections")

    def cell(line: int, name: object, value: Any) -> object:
        if pd.api.types.is_scalar(value) and pd.isna(value):
            return None
        if _is_native(value):
            return value
        text = _NOT_XML.sub(lambda match: f"_x{ord(match[0]):04X}_", recoded(str(value)))
        if len(text) > _CHARACTERS:
            cut.append(f"row {line}, column {str(name)[:60]}")
        made = WriteOnlyCell(sheet, text[:_CHARACTERS])
        made.data_type = "s"
        return made

    for line, row in enumerate((frame.columns, *frame.itertuples(index=False)), 1):
        sheet.append([cell(line, *pair) for pair in zip(frame.columns, row, strict=True)])
    if cut:
        warn(f"the workbook cuts {len(cut)} texts to the {_CHARACTERS:,} characters of a cell, first in {cut[0]}")
    book.save(buffer)
    return buffer.getvalue()
