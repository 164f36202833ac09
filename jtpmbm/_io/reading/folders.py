"""A folder with one text file for each image, as YOLO writes them, or with a header in each."""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

from jtpmbm._base.checks import limits
from jtpmbm._base.checks.errors import InputError, log
from jtpmbm._base.storage.text import decode, read_bytes
from jtpmbm._io.reading.grid import Row, filled, find_header, grid_table
from jtpmbm._io.reading.numbers import is_number
from jtpmbm._io.reading.table import Table, no_columns

_ENDINGS = ".txt", ".csv", ".tsv"
_TITLE_LINES = 50
_YOLO = ["class", "x_center", "y_center", "width", "height"]


def _files(folder: Path) -> list[Path]:
    """Return the text files whose names have a number, in the order of those. YOLO keeps its own in `labels`."""
    folder = folder / "labels" if (folder / "labels").is_dir() else folder
    try:
        files = [
            path for path in folder.iterdir() if path.suffix.lower() in _ENDINGS and re.match(r"(?!\.).*\d", path.stem)
        ]
        size = sum(path.stat().st_size for path in files)
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}") from None
    limits.check_limit(size, limits.FILE_BYTES, f"bytes in {folder}", "split the recording")
    if not files:
        raise InputError(f"{folder} is a folder without text files that have a frame's number in their names")
    return sorted(files, key=lambda path: re.sub(r"\d+", lambda number: number[0].zfill(20), path.name))


def read_folder(folder: Path) -> dict[str, bytes]:
    return {path.relative_to(folder).as_posix(): read_bytes(path) for path in _files(folder)}


def _rows(path: Path, content: bytes) -> list[Row]:
    text = decode(content, str(path))[0]
    separator = next((mark for mark in "\t;," if mark in text), " ")
    lines = (line.strip(" ") for line in text.splitlines())
    try:
        return list(filled(enumerate(csv.reader(lines, delimiter=separator, skipinitialspace=True), 1)))
    except csv.Error as error:
        raise InputError(f"{path} cannot be split into cells ({error})") from None


def _yolo_names(folder: Path, rows: Sequence[Row]) -> list[str]:
    """After a box come its score and its track's number, if those were asked for."""
    width = len(rows[0][1]) if rows else len(_YOLO)
    if rows and not any(map(is_number, rows[0][1])):
        raise no_columns(str(folder), rows[0][1], ["x"])
    if not len(_YOLO) <= width <= len(_YOLO) + 2:
        raise InputError(f"{folder}: its files have no header and {width} columns, where YOLO's boxes have 5 to 7")
    log.info("%s: read as YOLO's boxes, with one file for each image", folder)
    if width == len(_YOLO) + 1 and all(cells[-1].isdecimal() for _, cells in rows):
        return [*_YOLO, "track_id"]
    return [*_YOLO, "confidence", "track_id"][:width]


def _names_above(rows: list[Row], given: Mapping[str, str]) -> list[list[str]]:
    """Take a file's header, and any row of units below it, out of its rows. Title lines are dropped."""
    if (at := find_header([(line, ["file", *cells]) for line, cells in rows[:_TITLE_LINES]], given)) is None:
        return []
    below = takewhile(lambda row: not re.search(r"\d|nan", "".join(row[1]), re.IGNORECASE), rows[at + 1 :])
    heading = [cells for _, cells in (rows[at], *below)]
    del rows[: at + len(heading)]
    return heading


def folder_table(folder: Path, contents: Mapping[str, bytes], given: Mapping[str, str]) -> Table:
    """Return the files' rows, each after its file's name. A row for each file that has none comes last."""
    files = {folder / name: _rows(folder / name, content) for name, content in contents.items()}
    headings = {path: _names_above(rows, given) for path, rows in files.items() if rows}
    heading = next(iter(headings.values()), [])
    if odd := [path for path, own in headings.items() if own != heading]:
        raise InputError(f"{odd[0]} has another header than the files before it")
    heading = heading or [_yolo_names(folder, [row for rows in files.values() for row in rows])]
    width = len(heading[0])

    def lines() -> Iterator[Row]:
        yield from ((0, ["" if i else "file", *cells]) for i, cells in enumerate(heading))
        for path, rows in files.items():
            for line, cells in rows:
                if len(cells) != width:
                    raise InputError(f"{path}, line {line}: {len(cells)} cells, but the table has {width} columns")
                yield line, [path.name, *cells]
        yield from ((1, [path.name]) for path, rows in files.items() if not rows)

    table = grid_table(str(folder), lines(), given)
    return replace(table, kind="folder", file=table.cells[0])
