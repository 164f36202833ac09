"""Which columns of a table with several points in a row belong to which individual, and to which of its body parts."""

from collections.abc import Sequence, Set
from typing import NamedTuple

import numpy as np
import pandas as pd

from jtpmbm._base.checks.errors import InputError
from jtpmbm._io.reading.animals import Label, animal_marks, refuse_lone_animals
from jtpmbm._io.reading.foreign import deeplabcut
from jtpmbm._io.reading.names import Point, pieces
from jtpmbm._io.reading.programs import SLEAP, program_of
from jtpmbm._io.reading.table import Table


class Individuals(NamedTuple):
    names: list[str]
    fields: list[str]  # that each has, like x or snout.likelihood
    columns: np.ndarray  # (individual, field)


def has_a_row_a_frame(table: Table) -> bool:
    return not pd.Series(table.cells[table.column(table.clock)]).duplicated().any()


def _gathered(table: Table, owners: Sequence[str | None], fields: Sequence[str]) -> Individuals:
    """Return the table's columns by individual.

    Each column has an owner, or none, and is one of its fields. A field counts if all individuals have it.
    """
    columns_of: dict[str, dict[str, int]] = {}
    for column, (owner, field) in enumerate(zip(owners, fields, strict=True)):
        if owner is not None and columns_of.setdefault(owner, {}).setdefault(field, column) != column:
            raise InputError(f"{table.source}: two columns are named like {table.names[column].strip()!r}")
    shared = [
        field for field in next(iter(columns_of.values())) if all(field in fields for fields in columns_of.values())
    ]
    return Individuals(
        list(columns_of), shared, np.array([[fields[field] for field in shared] for fields in columns_of.values()], int)
    )


def _without(whole: tuple[str, ...], part: tuple[str, ...]) -> tuple[str, ...] | None:
    rest = list(whole)
    for piece in part:
        if piece not in rest:
            return None
        rest.remove(piece)
    return tuple(rest)


def _by_marks(
    table: Table, points: Sequence[Point], marks: Sequence[Label | None], common: Set[str] = frozenset()
) -> Individuals:
    """Return the individuals that these pieces of the points' labels name. A point without a mark is of none."""
    settled = {column: mark for point, mark in zip(points, marks, strict=True) for column in point.columns}
    owners: list[str | None] = [None] * len(table.names)
    fields = list(table.names)
    known = sorted({mark for mark in marks if mark is not None}, key=len)
    for column, name in enumerate(map(pieces, table.names)):
        for mark in known:  # the longest that fits wins
            if settled.get(column, mark) == mark and (rest := _without(name, mark)):
                owners[column] = "_".join(mark)
                fields[column] = "_".join([piece for piece in rest if piece not in common] or rest)
    return _gathered(table, owners, fields)


def _by_label(table: Table, points: Sequence[Point]) -> Individuals:
    """Numbers tell individuals apart where all have the same points, as in mouse1_snout_x. Otherwise labels do."""
    numbers = [tuple(filter(str.isdecimal, point.label)) for point in points]
    bodies = {tuple(piece for piece in point.label if not piece.isdecimal()) for point in points}
    numbered = all(numbers) and len(set(numbers)) > 1 and len(set(numbers)) * len(bodies) == len(points)
    common = set.intersection(*(set(point.label) for point in points))
    if not numbered and (animals := animal_marks(table, points)):
        return _by_marks(table, points, animals)
    marks = numbers if numbered else [tuple(piece for piece in point.label if piece not in common) for point in points]
    return _by_marks(table, points, marks, common)


def individuals_of(table: Table, points: Sequence[Point]) -> Individuals:
    """DeepLabCut and SLEAP say what their points are. Otherwise they are objects if each frame has one row."""
    names = [name.strip() for name in table.names]
    pairs = table.given.get("pairs")
    if table.heading and pairs != "objects":
        owners = deeplabcut.individuals(table.heading)
        if pairs is None and not any(owners):  # a project for one animal, which may have been used for several
            if animals := animal_marks(table, points):
                return _by_marks(table, points, animals)
            refuse_lone_animals(table, points)
        fields = [name.removeprefix(f"{owner}.") for owner, name in zip(owners, names, strict=True)]
        return _gathered(table, owners, fields)
    if pairs is None and program_of(names) is SLEAP:
        pairs = "parts"
    elif pairs is None and not has_a_row_a_frame(table):
        if "body_part" not in table.given:
            shown = ", ".join(names[column] for point in points[:2] for column in point.columns)
            raise InputError(
                f"{table.source} has {len(points)} points in a row ({shown}{', ...' * (len(points) > 2)}), and several "
                "rows in a frame; pass --columns pairs=parts if a row is one object, pairs=objects if each point is "
                "one, or name a box's left, top, right and bottom"
            )
        pairs = "parts"
    if pairs == "parts" or len(points) == 1:
        return Individuals([""], names, np.arange(len(names))[None])
    return _by_label(table, points)
