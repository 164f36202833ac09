"""A global hypothesis, stored as links between consecutive detections of one object."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jtpmbm._errors import InputError
from jtpmbm._gaussian.arrays import Array, namespace
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene


class Association(NamedTuple):
    """For each of a scene's detections, the previous and the next detection of the same object, or -1.

    A detection without either is clutter or an object seen once; its weight is the sum of the two.
    """

    previous: Array
    next: Array


def from_next(following: Array) -> Association:
    xp, own = namespace(following), np.arange(len(following), dtype=np.int32)
    if xp is np:
        previous = np.full_like(following, NONE)
        previous[following] = own
        previous[NONE] = NONE
    else:
        previous = xp.full_like(following, NONE).at[following].set(own).at[NONE].set(NONE)
    return Association(previous, following)


def is_valid(scene: Scene, following: Array) -> Array:
    """Whether every link leads from a detection to one of a later scan that nothing else leads to."""
    xp, own, count = namespace(scene, following), np.arange(len(following)), scene.layout.detections
    target = xp.clip(following, NONE, len(own) - 1)
    sound = (own < count) & (following >= 0) & (following < count) & (scene.scan[target] > scene.scan)
    return ((following == NONE) | (sound & (from_next(target).previous[target] == own))).all()


def all_clutter(scene: Scene) -> Association:
    """The association in which every detection stands alone."""
    xp = namespace(scene)
    return Association(xp.full_like(scene.row, NONE), xp.full_like(scene.row, NONE))


def from_tracks(scene: Scene, tracks: Iterable[Sequence[int]]) -> Association:
    """The association with these tracks, each a list of the table's rows. Rows left out stand alone."""
    row, scan = np.asarray(scene.row), np.asarray(scene.scan)
    unused = {int(each): i for i, each in enumerate(row[row >= 0])}
    following = np.full_like(row, NONE)
    for track in tracks:
        try:
            detections = sorted(unused.pop(each) for each in track)
        except KeyError as error:
            raise InputError(f"row {error.args[0]} is not a detection, or is given twice") from None
        for a, b in pairwise(detections):
            if scan[a] == scan[b]:
                raise InputError(
                    f"rows {row[[a, b]].min()} and {row[[a, b]].max()} are of one scan, so they cannot be of one object"
                )
            following[a] = b
    return from_next(following)


def without_long_gaps(scene: Scene, following: np.ndarray) -> np.ndarray:
    """The `next` array without the links that pruning rules out."""
    return np.where(scene.scan[following] - scene.scan > scene.layout.longest_gap, NONE, following).astype(np.int32)


def first_detections(association: Association) -> Array:
    """For each detection, the first of its block. Pointer jumping: each round doubles the distance covered."""
    xp, size = namespace(association), len(association.previous)
    first = xp.where(association.previous == NONE, xp.arange(size, dtype=np.int32), association.previous)
    for _ in range((size - 1).bit_length()):
        first = first[first]
    return first


def to_tracks(scene: Scene, association: Association) -> list[list[int]]:
    """The table's rows in each block of two or more detections, in order of time."""
    previous, following = map(np.asarray, association)
    members = np.flatnonzero((previous != NONE) | (following != NONE))
    members = members[np.argsort(first_detections(Association(previous, following))[members], kind="stable")]
    return [
        rows.tolist()
        for rows in np.split(np.asarray(scene.row)[members], np.flatnonzero(previous[members] == NONE))[1:]
    ]
