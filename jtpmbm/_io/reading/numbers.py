"""Cells as numbers, with a decimal point or a decimal comma."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from jtpmbm._io.reading.table import Table


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands} '][0-9]{{3}})+"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?")


NO_VALUE = re.compile(r"[-+]?nan|n/?a|null|none|<na>|#n/a", re.IGNORECASE)
_STYLES = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def tidy(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell).strip().replace("\N{MINUS SIGN}", "-")
    if cell[:1] == "(" and cell[-1:] == ")":
        return "-" + cell[1:-1]
    return "-" + cell[:-1] if cell[-1:] == "-" else cell


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(tidy(cell)) for pattern in _STYLES.values())


def _plain(cells: np.ndarray) -> np.ndarray | None:
    """The numbers, if they need no interpretation."""
    if cells.dtype.kind in "iuf":
        return cells.astype(float)
    with suppress(ValueError):
        if cells.dtype.kind == "O" and "_" not in "".join(cells):
            empty = cells == ""
            values = np.where(empty, "0", cells).astype(float)
            return np.where(empty, np.nan, values) if np.isfinite(values).all() else None
    return None


def _decimal_mark(table: Table, texts: dict[int, list[str]]) -> str:
    """The one mark under which all cells are numbers."""
    misfits: dict[str, list[tuple[int, int]]] = {mark: [] for mark in _STYLES}
    for mark, pattern in _STYLES.items():
        for column, cells in texts.items():
            misfits[mark] += [(row, column) for row, cell in enumerate(cells) if cell and not pattern.fullmatch(cell)]
    if all(misfits.values()):
        if neither := set(misfits["."]) & set(misfits[","]):
            raise table.error(*min(neither), "is not a number")
        raise table.error(*min(sorted(misfits.values(), key=len)[0]), "has another decimal mark than the other numbers")
    commas = [(row, column) for column, cells in texts.items() for row, cell in enumerate(cells) if "," in cell]
    if misfits[","] or not commas:
        return "."
    if not misfits["."] and table.separator != ";":
        advice = "save the table with decimal points, or with semicolons between the cells"
        raise table.error(*min(commas), f"could have a decimal comma or a thousands separator; {advice}")
    return ","


def read_numbers(table: Table, columns: Sequence[int], gaps: bool = False) -> list[np.ndarray]:
    """Finite numbers, and NaN for empty cells. With `gaps`, so is NA. The columns share one decimal mark."""
    parsed = {column: _plain(table.cells[column]) for column in columns}
    if any(values is None for values in parsed.values()):
        texts = {
            i: [tidy(str(cell)) for cell in table.cells[i]] for i in columns if table.cells[i].dtype.kind not in "iuf"
        }
        if gaps:
            texts = {i: ["" if NO_VALUE.fullmatch(cell) else cell for cell in cells] for i, cells in texts.items()}
        mark = _decimal_mark(table, texts)
        plain = str.maketrans({" ": None, "'": None, ",": None, ".": None} | {mark: "."})
        parsed |= {i: np.array([float(cell.translate(plain) or "nan") for cell in cells]) for i, cells in texts.items()}
    numbers = [np.asarray(parsed[column]) for column in columns]
    for column, values in zip(columns, numbers, strict=True):
        table.require(~np.isinf(values), column, "is not a finite number")
    return numbers
