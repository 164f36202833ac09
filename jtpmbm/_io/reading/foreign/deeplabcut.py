"""DeepLabCut's header, whose rows give each column's scorer, individual, body part and coordinate."""

from collections.abc import Sequence
from itertools import accumulate

import pandas as pd

Heading = list[list[str]]

_LEVELS = ("scorer", "individuals", "bodyparts", "coords")
_COORDINATES = ("x", "y", "z", "likelihood")


def heading_in(rows: Sequence[Sequence[str]]) -> range:
    """Return the indices of the rows that are such a header; none if there is none."""
    first = [cells[0].strip().lower() for cells in rows]
    for end in (i + 1 for i in range(1, len(first)) if first[i - 1 : i + 1] == ["bodyparts", "coords"]):
        start = end - 2
        while start and first[start - 1] in _LEVELS[:2]:
            start -= 1
        return range(start, end)
    return range(0)


def _or_before(before: str, cell: str) -> str:
    return cell or before


def filled_heading(rows: Sequence[Sequence[str]]) -> Heading:
    """A spreadsheet has the name of merged cells in the first of them only."""
    width = max(i + 1 for i, cell in enumerate(rows[-1]) if cell.strip())
    padded = ([cell.strip() for cell in [*row, *[""] * width][:width]] for row in rows)
    return [list(accumulate(row, _or_before)) for row in padded]


def flat_names(heading: Heading) -> list[str]:
    """Return names like mouse1.snout.x."""
    rows = [row[1:] for row in heading if row[0].lower() != "scorer"]
    return ["frame_idx", *map(".".join, zip(*rows, strict=True))]


def individuals(heading: Sequence[Sequence[str]]) -> list[str | None]:
    """Return each column's individual. The frame has none, nor have remarks and the landmarks under `single`."""
    named = next((row[1:] for row in heading if row[0].lower() == "individuals"), [""] * (len(heading[0]) - 1))
    owners = [name if kind.lower() in _COORDINATES else None for name, kind in zip(named, heading[-1][1:], strict=True)]
    return [None, *(None if name == "single" and set(owners) - {name, None} else name for name in owners)]


def flat_frame(frame: pd.DataFrame) -> tuple[pd.DataFrame, Heading]:
    """Return a frame with such a header as one with flat names, and its header. Any other is left as it is."""
    if frame.columns.nlevels < 2 or not len(frame.columns):
        return frame, []
    if frame.columns.names[-1] == "coords":
        frame = frame.copy()
        frame.insert(0, tuple(map(str, frame.columns.names)), frame.index.get_level_values(-1))
    heading = [list(map(str, row)) for row in zip(*frame.columns, strict=True)]
    if len(heading_in(heading)) < len(heading):
        return frame, []
    return frame.set_axis(flat_names(heading), axis=1).reset_index(drop=True), heading
