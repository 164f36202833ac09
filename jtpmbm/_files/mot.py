"""MOTChallenge text files: frame, id, left, top, width, height, confidence and up to three more, with no header."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jtpmbm._checks.errors import log
from jtpmbm._files.numbers import read_numbers
from jtpmbm._files.table import Table

BOX = ("bb_left", "bb_top", "bb_width", "bb_height")


def looks_like_boxes(rows: Sequence[Sequence[str]]) -> bool:
    """Judged by the first row; a fault in a later one is reported with its line."""
    try:
        first = [float(cell) for cell in rows[0]]
    except ValueError:
        return False
    layout = len(first) in (9, 10) or (len(first) == 7 and first[1] == -1)
    return layout and first[0].is_integer() and first[1].is_integer() and first[1] >= -1 and min(first[4:6]) > 0


def box_table(source: str, cells: list[np.ndarray], line: np.ndarray, **style: Any) -> Table:
    """The file's columns, and the boxes' centres as x and y."""
    names = ["frame", "id", *BOX, "conf", "extra_1", "extra_2", "extra_3"][: len(cells)]
    table = Table(source, names, cells, {"x": BOX[0], "y": BOX[1]}, line, **style)
    box = read_numbers(table, [2, 3, 4, 5])
    for i in range(4):
        table.require(box[i] > (0 if i > 1 else -np.inf), 2 + i, "cannot be that of a MOTChallenge box")
    log.info("%s: read as MOTChallenge boxes, with their centres as x and y", source)
    return replace(table, names=[*names, "x", "y"], cells=[*cells, box[0] + box[2] / 2, box[1] + box[3] / 2], given={})
