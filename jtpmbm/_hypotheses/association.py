"""A global hypothesis, stored as links between consecutive detections of one object."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import GetAttrKey, register_pytree_with_keys
from jaxtyping import Int

from jtpmbm._arrays.numerics import namespace
from jtpmbm._arrays.types import (
    Array,
    Flag,
    Index,
    Indices,
)
from jtpmbm._checks.errors import InputError
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene

_MODE_SHIFT = 24  # bits, which hold the largest capacity


class _Links(NamedTuple):
    previous: Int[Array, " detection"]
    next: Int[Array, " detection"]


class Association(_Links):
    """For each of a scene's detections, the previous and the next detection of the same object, or -1.

    A detection without either is clutter or an object seen once; its weight is the sum of the two.

    Under a model with modes, `mode` has that of the link to each next detection, or -1. It is a leaf of the pytree,
    but no member of the tuple, so an association always unpacks as a pair.
    """

    mode: Int[Array, " detection"] | None = None

    def __new__(cls, previous: Any, next: Any, mode: Any = None) -> "Association":
        made = super().__new__(cls, previous, next)
        made.mode = mode
        return made

    @property
    def _modes(self) -> Int[Array, " detection"]:
        """For code that only runs where there are modes."""
        assert self.mode is not None
        return self.mode

    def _replace(self, **changes: Any) -> "Association":  # type: ignore[override, misc]
        return Association(**(self._asdict() | {"mode": self.mode} | changes))


register_pytree_with_keys(
    Association,
    lambda own: ([(GetAttrKey(name), getattr(own, name)) for name in ("previous", "next", "mode")], None),
    lambda _, parts: Association(*parts),
)


def from_next(following: Int[Array, " detection"], mode: Int[Array, " detection"] | None = None) -> Association:
    xp, own = namespace(following), np.arange(len(following), dtype=np.int32)
    if xp is np:
        previous = np.full_like(following, NONE)
        previous[following] = own
        previous[NONE] = NONE
    else:
        previous = xp.full_like(following, NONE).at[following].set(own).at[NONE].set(NONE)
    return Association(previous=previous, next=following, mode=mode)


def cut(scene: Scene, following: Int[Array, " detection"], head: Indices, scan: Index) -> tuple[Indices, Indices]:
    """After a track's last detection before this scan: the one that it holds there, and its first one later."""
    xp = namespace(following)
    held = xp.where((following[head] != NONE) & (scene.scan[following[head]] == scan), following[head], NONE)
    return held, following[xp.where(held == NONE, head, held)]


def mode_at(mode: Int[Array, " detection"] | None, detection: Indices) -> Indices:
    """A model without modes has only the mode 0."""
    return 0 if mode is None else mode[detection]


def with_modes(scene: Scene, association: Association) -> Association:
    """With a mode for each link and none elsewhere, if the scene has modes. Links that lack one get the first."""
    if not scene.steps.modes:
        return Association(*association)
    xp, known = namespace(association), 0 if association.mode is None else association.mode
    return association._replace(mode=xp.where(association.next == NONE, NONE, xp.maximum(known, 0)).astype(np.int32))


def code_of(following: Int[Array, "*batch"], mode: Int[Array, "*batch"] | None) -> Int[Array, "*batch"]:
    """The one array by which a hypothesis is stored, its *code*: `next`, with any modes in the high bits."""
    # NONE has all bits set, and so stays NONE.
    return following if mode is None else following | namespace(mode).maximum(mode, 0) << _MODE_SHIFT


def encode(association: Association) -> Int[Array, " detection"]:
    return code_of(association.next, association.mode)


def successors(code: Array) -> np.ndarray:
    # The sign bit, shifted across, keeps NONE. That is several times as fast as a choice.
    return np.asarray(code & ((1 << _MODE_SHIFT) - 1) | code >> 31)


def modes_in(code: Array) -> Array:
    return code >> _MODE_SHIFT


def decode(scene: Scene, code: Array) -> Association:
    return from_next(successors(code), modes_in(code) if scene.steps.modes else None)


def is_valid(scene: Scene, following: Int[Array, " detection"]) -> Flag:
    """Whether every link leads from a detection to one of a later scan that nothing else leads to."""
    xp, own, count = namespace(scene, following), np.arange(len(following)), scene.layout.detections
    target = xp.clip(following, NONE, len(own) - 1)
    sound = (own < count) & (following >= 0) & (following < count) & (scene.scan[target] > scene.scan)
    return ((following == NONE) | (sound & (from_next(target).previous[target] == own))).all()


def all_clutter(scene: Scene) -> Association:
    """The association in which every detection stands alone."""
    xp = namespace(scene)
    return with_modes(scene, Association(xp.full_like(scene.row, NONE), xp.full_like(scene.row, NONE)))


def from_tracks(scene: Scene, tracks: Iterable[Sequence[int]]) -> Association:
    """The association with these tracks, each a list of the table's rows. Rows left out stand alone.

    Under a model with modes, all links are in the first.
    """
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
    return with_modes(scene, from_next(following))


def without_long_gaps(scene: Scene, code: Array) -> np.ndarray:
    """The hypothesis without the links that pruning rules out."""
    return np.where(scene.scan[successors(code)] > scene.layout.reach[scene.scan], NONE, code).astype(np.int32)


def first_detections(association: Association) -> Int[Array, " detection"]:
    """For each detection, the first of its block. Pointer jumping: each round doubles the distance covered."""
    xp, size = namespace(association), len(association.previous)
    first = xp.where(association.previous == NONE, xp.arange(size, dtype=np.int32), association.previous)
    for _ in range((size - 1).bit_length()):
        before, first = first, first[first]
        if xp is np and np.array_equal(first, before):
            break
    return first


def last_detections(association: Association) -> Int[Array, " detection"]:
    return first_detections(Association(previous=association.next, next=association.previous))


def to_tracks(scene: Scene, association: Association) -> list[list[int]]:
    """The table's rows in each block of two or more detections, in order of time."""
    previous, following = map(np.asarray, association)
    members = np.flatnonzero((previous != NONE) | (following != NONE))
    members = members[np.argsort(first_detections(Association(previous, following))[members], kind="stable")]
    return [
        rows.tolist()
        for rows in np.split(np.asarray(scene.row)[members], np.flatnonzero(previous[members] == NONE))[1:]
    ]
