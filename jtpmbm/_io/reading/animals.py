"""Telling several animals from the sides of one, where only the names of body parts set them apart.

B_Nose and W_Nose are named like left_ear and right_ear. But two animals come and go, and one's parts keep together.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import TypeAlias

import numpy as np
import pandas as pd

from jtpmbm._base.checks.errors import InputError, warn
from jtpmbm._io.reading.codes import coded
from jtpmbm._io.reading.names import Point
from jtpmbm._io.reading.numbers import read_numbers
from jtpmbm._io.reading.table import Table

Label: TypeAlias = tuple[str, ...]

_USUAL = [0.1, 0.9]  # the quantiles between which a distance varies, whatever a detector guesses for hidden parts
_FAR = 4  # in bodies; and how many times its least distance a part of one body never gets from another
_MOST_ROWS = 5000


def _positions(table: Table, points: Sequence[Point]) -> np.ndarray:
    """Return them as (point, row, axis), with NaN where one is absent."""
    position = np.array([np.transpose(read_numbers(table, point.columns, gaps=True)) for point in points])
    position = position[:, :: len(table) // _MOST_ROWS + 1]
    flat = position.reshape(-1, position.shape[-1])
    return np.where((coded(flat) | ~flat.any(1))[:, None], np.nan, flat).reshape(position.shape)


def _usual_distances(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the low and the high one between two points; NaN if they are never seen together."""
    return pd.Series(np.linalg.norm(one - other, axis=-1)).quantile(_USUAL).to_numpy()


def _markings(points: Sequence[Point]) -> Iterator[list[Label | None]]:
    """Yield the ways in which one piece of the labels names two or more animals that share two or more parts."""
    labels = [point.label for point in points]
    numbers = [next((i for i, piece in enumerate(label) if piece.isdecimal()), 0) for label in labels]
    for places in ([0] * len(labels), [len(label) - 1 for label in labels], numbers):
        split = pd.DataFrame([(label[i], label[:i] + label[i + 1 :]) for label, i in zip(labels, places, strict=True)])
        shared = split[split.groupby(1)[0].transform("size") > 1]
        animals = {mark for mark, count in shared[0].value_counts().items() if count > 1}
        if len(animals) > 1:
            yield [(mark,) if mark in animals else None for mark in split[0]]


def _move_apart(position: np.ndarray, marks: Sequence[Label | None]) -> bool:
    """Whether every two of these groups of points are far apart, or change their distance by more than a body."""
    bodies = [position[[own == mark for own in marks]] for mark in set(marks) - {None}]
    sizes = [_usual_distances(*pair).mean() for body in bodies for pair in combinations(body, 2)]
    size = np.fmax.reduce(sizes)
    centres = [np.ma.masked_invalid(body).mean(0).filled(np.nan) for body in bodies]
    low, high = np.transpose([_usual_distances(*pair) for pair in combinations(centres, 2)])
    return bool(((high - low > size) | (low > _FAR * size)).all())


def animal_marks(table: Table, points: Sequence[Point]) -> list[Label | None] | None:
    """Return the piece of each point's label that names its animal, if the points are those of several."""
    if not len(table) or not (markings := list(_markings(points))):
        return None
    position = _positions(table, points)
    for marks in markings:
        if _move_apart(position, marks):
            if others := [table.names[point.columns[0]] for point, mark in zip(points, marks, strict=True) if not mark]:
                warn(
                    f"{table.source}: {len(others)} points, like {others[0].strip()}, are of no animal and are not used"
                )
            return marks
    return None


def refuse_lone_animals(table: Table, points: Sequence[Point]) -> None:
    """Refuse points like fish1 and fish2 that do not keep together, as spine1 and spine2 would."""
    stems = {tuple(piece for piece in point.label if not piece.isdecimal()) for point in points}
    if len(points) < 2 or len(stems) > 1 or not len(table):
        return
    low, high = _usual_distances(*_positions(table, points[:2]))
    if high > _FAR * low:
        first, second = (table.names[point.columns[0]].strip() for point in points[:2])
        raise InputError(
            f"{table.source}: {first} and {second} are named as parts of one animal, but move apart; pass --columns "
            "pairs=objects if each point is an animal, or pairs=parts"
        )
