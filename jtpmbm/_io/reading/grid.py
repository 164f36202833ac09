"""From rows of text to a table: find the header, and set aside what is not data."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import chain, islice
from statistics import mode
from typing import Any, TypeAlias

import numpy as np

from jtpmbm._base.checks import limits
from jtpmbm._base.checks.errors import InputError, log
from jtpmbm._base.storage.text import without_fences
from jtpmbm._io.reading.columns import candidates, lacking
from jtpmbm._io.reading.foreign.deeplabcut import Heading, filled_heading, flat_names, heading_in
from jtpmbm._io.reading.mot import box_table, first_box
from jtpmbm._io.reading.numbers import NO_VALUE
from jtpmbm._io.reading.table import Table, check_rows, no_columns

Row: TypeAlias = tuple[int, list[str]]  # its line, and its cells

_SEARCHED = 200
_STRETCH = 1 << 20
_LINE_END = re.compile(r"\r\n?|\n")
_SEPARATORS = (",", ";", "\t", "|", " ")
_NUMBER = re.compile(r"\s*[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?\s*")
_NO_NUMBER = re.compile(rf"{NO_VALUE.pattern}|[-+]?inf(inity)?|#.*", re.IGNORECASE)


def filled(rows: Iterable[Row]) -> Iterator[Row]:
    return (row for row in rows if any(map(str.strip, row[1])))


def _stretches(text: str) -> Iterator[str]:
    """The text in parts of whole lines, so that no copy of all of it is needed."""
    start = 0
    while start < len(text):
        end = found.end() if (found := _LINE_END.search(text, start + _STRETCH)) else len(text)
        yield text[start:end]
        start = end


def _filled_lines(text: str) -> int:
    """A quick lower bound on the rows: the lines that hold a digit. A line break in quotes does not count."""
    count = 0
    quotes = 0
    for stretch in _stretches(text):
        code = np.frombuffer(stretch.encode(errors="replace"), np.uint8)
        ends = (code == ord("\n")) | (code == ord("\r"))
        digits = code - ord("0") < 10
        if quotes % 2 or '"' in stretch:
            ends &= (np.cumsum(code == ord('"'), dtype=np.uint8) + quotes % 2) % 2 == 0
            quotes += stretch.count('"')
        marks = ends[ends | digits]
        count += int(np.count_nonzero(~marks & np.r_[marks[1:], quotes % 2 == 0]))
    return count


def _rows(text: str, separator: str, source: str) -> Iterator[Row]:
    if separator == " ":
        text = re.sub(r"(?m)^[ \t]+", "", text).replace("\t", " ")
    lines = chain.from_iterable(io.StringIO(stretch, newline="") for stretch in _stretches(text))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, line {line}: cannot be split into cells ({error}); check its quotes") from None


def _is_numbers(cells: list[str]) -> bool:
    return any(len(cell) < 100 and _NUMBER.fullmatch(cell) for cell in cells)


def find_header(top: list[Row], given: Mapping[str, str]) -> int | None:
    """The index of the row that names the columns."""
    return next((i for i, (_, cells) in enumerate(top) if not lacking(candidates(cells, given))), None)


def _is_subheading(cells: list[str], used: list[int]) -> bool:
    """A second row of names, or one of units. Rows of missing values are data, and get their error."""
    used_cells = [cells[i].strip() for i in used if i < len(cells)]
    return not any(re.search(r"\d", cell) or _NO_NUMBER.fullmatch(cell) for cell in used_cells) and not _is_numbers(
        cells
    )


def _columns(source: str, rows: Iterable[Row], width: int) -> tuple[list[np.ndarray], np.ndarray]:
    lines: list[int] = []
    flat: list[str] = []
    for line, cells in rows:
        if len(cells) != width:
            # A lone cell is a scan that saw nothing; any other short row may have lost a cell from its middle.
            if any(map(str.strip, cells[width:] if len(cells) > width else cells[1:])):
                hint = "; a decimal comma needs semicolons or quotes" if len(cells) > width else ""
                raise InputError(f"{source}, line {line}: {len(cells)} cells, but the table has {width} columns{hint}")
            cells = (cells + [""] * width)[:width]
        lines.append(line)
        flat += cells
        if len(lines) > limits.DETECTIONS:
            raise InputError(f"{source} has more rows than the limit of {limits.DETECTIONS:,}; split the recording")
    return list(np.array(flat, object).reshape(len(lines), width).T), np.array(lines, int)


def _width(cells: list[str]) -> int:
    return max(i + 1 for i, cell in enumerate(cells) if cell.strip())


def _first_box(top: list[Row], given: Mapping[str, str]) -> int | None:
    first = None if given else first_box([cells[: _width(cells)] for _, cells in top])
    # A header of the user's own wins, even a short one.
    header = None if first is None else find_header(top, given)
    return first if header is None or len(top[header][1]) > 6 else None


def _flattened(top: list[Row]) -> tuple[list[Row], Heading]:
    """The rows with one row of names in place of DeepLabCut's header, and that header if they had it."""
    if not (heading_rows := heading_in([cells for _, cells in top])):
        return top, []
    heading = filled_heading([top[i][1] for i in heading_rows])
    return [
        *top[: heading_rows.start],
        (top[heading_rows.start][0], flat_names(heading)),
        *top[heading_rows.stop :],
    ], heading


def holds_points(top: list[Row], given: Mapping[str, str]) -> bool:
    top, _ = _flattened(top)
    return find_header(top, given) is not None or _first_box(top, given) is not None


def grid_table(source: str, rows: Iterator[Row], given: Mapping[str, str], count: int = 0, **style: Any) -> Table:
    """`rows` holds no blank ones. At least `count` hold a digit, which may refuse them before they are read."""
    top = list(islice(rows, _SEARCHED))
    if not top:
        raise InputError(f"{source} is empty")
    unread = count - sum(bool(re.search("[0-9]", "".join(cells))) for _, cells in top)
    top, heading = _flattened(top)
    at = find_header(top, given)
    if (first := _first_box(top, given)) is not None:
        width = max(mode(_width(cells) for _, cells in top[first:]), 7)
        check_rows(source, unread + len(top) - first)
        return box_table(source, *_columns(source, chain(top[first:], rows), width), **style)
    if at is None:
        names = max(
            (cells for _, cells in top), key=lambda cells: (-len(lacking(candidates(cells, given))), len(cells))
        )
        raise no_columns(source, names, lacking(candidates(names, given)))
    names = top[at][1]
    body = top[at + 1 :]
    units = []
    used = [columns[0] for columns in candidates(names, given).values()]
    width = max(_width(names), max(used) + 1)
    if all(re.search(r"\d", names[i]) for i in used) and _is_numbers([names[i] for i in used]):
        names = [str(i + 1) for i in range(width)]
        body = top[at:]
    else:
        while body and len(top) - at - len(body) < 4 and _is_subheading(body[0][1], used):
            units = (body.pop(0)[1] + [""] * width)[:width]
    check_rows(source, unread + len(body))
    if body and body[0] is not top[0] and body[0] is not top[1]:
        log.info("%s: the data start at line %d", source, body[0][0])
    cells, line = _columns(source, chain(body, rows), width)
    last = [str(column[-1]).strip(" :").lower() for column in cells] if len(line) else []
    if last and last[0] in ("total", "totals", "sum") and min(used) == 0:
        log.info("%s: left out the row of totals at line %d", source, line[-1])
        cells = [column[:-1] for column in cells]
        line = line[:-1]
    return Table(source, names[:width], cells, given, line, units, heading=heading, **style)


def delimited_table(source: str, text: str, encoding: str, given: Mapping[str, str]) -> Table:
    text = without_fences(text)

    def merit(separator: str) -> tuple[bool, int, int]:
        top: list[Row] = []
        with suppress(InputError):  # reading it in earnest reports this, should the separator win
            top.extend(islice(filled(_rows(text[:200_000], separator, source)), _SEARCHED))
        top, _ = _flattened(top)
        at = find_header(top, given)
        if _first_box(top, given) is not None:
            return True, separator != " ", 0
        if at is None:
            return False, len(top) > 0 and _width(top[0][1]) > 1 and separator != " ", 0
        return True, separator != " ", len(candidates(top[at][1], given)) - at

    separator = max(_SEPARATORS, key=merit)
    rows = filled(_rows(text, separator, source))
    lines = max(text.count("\n"), text.count("\r"))
    count = _filled_lines(text) if lines >= limits.DETECTIONS else 0
    return grid_table(source, rows, given, count, separator=separator, encoding=encoding)
