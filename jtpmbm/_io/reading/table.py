"""A table of raw cells that remembers where each came from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jtpmbm._base.checks import limits
from jtpmbm._base.checks.errors import InputError
from jtpmbm._io.reading.columns import CLOCKS, candidates, lacking
from jtpmbm._io.reading.names import split_name


@dataclass(frozen=True)
class Original:
    """A source as it was read, from which its table can be read again."""

    name: str
    content: bytes | Mapping[str, bytes] | pd.DataFrame  # a file, a folder's files by their paths in it, or a frame


@dataclass(frozen=True)
class Table:
    """The data rows of a source.

    Attributes:
        cells: an array for each column: of text, or of numbers or dates where the source has types.
        given: the columns that the user named.
        line: for each data row, its line in the file; None for a source without lines.
        file: for each data row of a folder, the name of its file.
        units: for each column, from a row of units.
        frame: the source itself, if it has types.
        kind: of file: "text", "xlsx", "parquet", "hdf" or "folder".
        stored: the Arrow table of a Parquet file, the bytes of an HDF5 file, or all cells of a workbook's sheet.
        first_frame: the number of a recording's first, where the format fixes it.
        heading: the rows of DeepLabCut's header, from which the names were put together.
        found: for each part, the columns with the best claim to it.
        bare, named_units: each name without its unit and its punctuation, and that unit.
        wide: what the table was made from, if that had several points in a row.
    """

    source: str
    names: Sequence[str]
    cells: Sequence[np.ndarray]
    given: Mapping[str, str]
    line: np.ndarray | None = None
    units: Sequence[str] = ()
    file: np.ndarray | None = None
    separator: str = ","
    encoding: str = "utf-8"
    frame: pd.DataFrame | None = None
    kind: str = "text"
    stored: Any = None
    first_frame: int | None = None
    heading: Sequence[Sequence[str]] = ()
    wide: "Wide | None" = None
    original: Original | None = None
    found: dict[str, list[int]] = field(init=False)
    bare: Sequence[str] = field(init=False)
    named_units: Sequence[str] = field(init=False)

    def __post_init__(self) -> None:
        split = [split_name(name) for name in self.names]
        object.__setattr__(self, "bare", [bare for bare, _ in split])
        object.__setattr__(self, "named_units", [unit for _, unit in split])
        object.__setattr__(self, "found", candidates(self.names, self.given))
        if missing := lacking(self.found):
            raise no_columns(self.source, self.names, missing)

    def __len__(self) -> int:
        return len(self.cells[0])

    def column(self, part: str) -> int:
        first, *others = self.found[part]
        if others:
            raise InputError(
                f"{self.source}: columns {first + 1} and {others[0] + 1} ({self.names[first]!r} and "
                f"{self.names[others[0]]!r}) could both be {part}; choose with --columns {part}={first + 1}"
            )
        return first

    @property
    def clock(self) -> str:
        """The part that says when each row is."""
        return next(part for part in CLOCKS if part in self.found)

    def with_column(self, column: int, cells: np.ndarray) -> "Table":
        return replace(self, cells=[cells if i == column else old for i, old in enumerate(self.cells)])

    def unit(self, column: int) -> str:
        below = self.units[column].strip(" ()[]").lower() if self.units else ""
        return self.named_units[column] or below

    def error(self, row: int, column: int, complaint: str) -> InputError:
        place = f"row {row}" if self.line is None else f"line {self.line[row]}"
        value = str(self.cells[column][row])
        place = place if self.file is None else f"{self.file[row]}, {place}"
        shown = repr(value[:60]) if value.strip() else "an empty cell"
        return InputError(f"{self.source}, {place}, column {self.names[column].strip()}: {shown} {complaint}")

    def require(self, good: np.ndarray, column: int, complaint: str) -> None:
        if not good.all():
            raise self.error(int(np.argmin(good)), column, complaint)


class Wide(NamedTuple):
    table: Table
    columns: np.ndarray  # (individual, field) the column that holds each


class NoColumnsError(InputError):
    """A table lacks columns that it needs."""

    source = "the table"


def no_columns(source: str, names: Sequence[str], missing: Sequence[str]) -> InputError:
    shown = ", ".join(repr(name[:30]) for name in names[:12]) + (", ..." if len(names) > 12 else "")
    error = NoColumnsError(
        f"{source}: no column for {' or for '.join(missing)} among {shown}; name them, or count from 1, "
        "as in --columns frame=shot,x=2,y=3"
    )
    error.source = source
    return error


def check_rows(source: str, rows: int) -> None:
    limits.check_limit(rows, limits.DETECTIONS, f"rows in {source}", "split the recording")
