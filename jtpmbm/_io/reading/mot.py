"""MOTChallenge text files: frame, id, left, top, width, height, confidence and up to three more, with no header."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jtpmbm._base.arrays.assignment import match
from jtpmbm._base.arrays.grouping import ranges
from jtpmbm._base.checks.errors import log
from jtpmbm._io.reading.numbers import is_number, read_numbers, tidy
from jtpmbm._io.reading.table import Table

BOX = ("bb_left", "bb_top", "bb_width", "bb_height")
_NAMES = ("frame", "id", *BOX, "conf", "extra_1", "extra_2", "extra_3")
_WIDTHS = (7, 9, 10)
_LONGEST_TITLE = 4  # cells
_CLASSES = 13
# Riders, people who do not move, things that look like people, and reflections.
_DISTRACTORS, _LEAST_OVERLAP = (2, 7, 8, 12), 0.5


def _is_box(cells: Sequence[str]) -> bool:
    if len(cells) not in _WIDTHS or not all(len(cell) < 100 and is_number(cell) for cell in cells):
        return False
    try:
        frame, number, _, _, *size = (float(tidy(cell).replace(",", ".")) for cell in cells[:6])
    except ValueError:  # thousands are set apart
        return False
    return frame.is_integer() and number.is_integer() and number >= -1 and min(size) > 0


def first_box(rows: Sequence[Sequence[str]]) -> int | None:
    """The index of the first row of data, if most are boxes. Titles may come before it, or the format's own names.

    A fault in any row is reported later, with its line.
    """
    at = next((i for i, cells in enumerate(rows) if len(cells) > _LONGEST_TITLE), len(rows))
    if named := at < len(rows) and tuple(cell.strip().lower() for cell in rows[at]) == (*_NAMES[:7], "x", "y", "z"):
        at += 1
    if at == len(rows) or not (named or 2 * sum(map(is_number, rows[at])) > len(rows[at])):
        return None
    return at if _is_box(rows[at]) or 2 * sum(map(_is_box, rows[at:])) >= len(rows) - at else None


def box_table(source: str, cells: list[np.ndarray], line: np.ndarray, **style: Any) -> Table:
    """The file's columns, and the boxes' centres as x and y."""
    names = list(_NAMES[: len(cells)])
    table = Table(source, names, cells, {"x": BOX[0], "y": BOX[1]}, line, first_frame=1, **style)
    *box, _ = read_numbers(table, range(2, 7), gaps=True)
    for i, values in enumerate(box, 2):
        table.require(values >= (0 if i in (4, 5) else -np.inf), i, "cannot be that of a MOTChallenge box")
    log.info("%s: read as MOTChallenge boxes, with their centres as x and y", source)
    return replace(table, names=[*names, "x", "y"], cells=[*cells, box[0] + box[2] / 2, box[1] + box[3] / 2], given={})


def _has_layout(table: Table) -> bool:
    return tuple(table.names[:7]) == _NAMES[:7]


def flagged(table: Table, truth: bool) -> np.ndarray:
    """Return whether each row's box is marked to be ignored. A result has a score there, unless it holds only flags."""
    if not _has_layout(table):
        return np.zeros(len(table), bool)
    (flag,) = read_numbers(table, [6], gaps=True)
    return (flag == 0) & flag.any() & (truth or np.isin(flag, (0, 1)).all())


def has_distractors(truth: Table) -> bool:
    """Truths of nine columns have a class in the eighth. Those of ten have a place in the world there."""
    if tuple(truth.names[:10]) != (*_NAMES[:9], "x"):
        return False
    (kind,) = read_numbers(truth, [7])
    return bool(np.isin(kind, np.arange(_CLASSES) + 1).all() and np.isin(kind, _DISTRACTORS).any())


def on_distractors(
    truth: Table, scan: np.ndarray, their_scan: np.ndarray, centre: np.ndarray, size: np.ndarray | None
) -> np.ndarray:
    """Which of a result's boxes do not count, by TrackEval's rule. A point takes the size of each true box."""
    found = np.zeros(len(centre), bool)
    *box, kind = read_numbers(truth, [2, 3, 4, 5, 7])
    order = np.argsort(scan, kind="stable")
    theirs, ours = ranges(*(np.searchsorted(scan[order], their_scan, side) for side in ("left", "right")))
    low, extent = (np.transpose(corner)[order[ours]] for corner in (box[:2], box[2:]))
    half_size = extent if size is None else size[theirs]
    sides = np.minimum(low + extent, centre[theirs] + half_size / 2) - np.maximum(low, centre[theirs] - half_size / 2)
    shared = np.maximum(sides, 0).prod(1)
    overlap = shared / (extent.prod(1) + half_size.prod(1) - shared)
    chosen = match(theirs, ours, np.where(overlap >= _LEAST_OVERLAP, overlap, 0))
    found[theirs[chosen]] = np.isin(kind[order[ours[chosen]]], _DISTRACTORS)
    return found
