"""A global hypothesis, stored as links between consecutive detections of one object."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jtpmbm._base.arrays.grouping import groups
from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import (
    Array,
    Flag,
    Index,
    Indices,
)
from jtpmbm._base.checks.errors import InputError
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene

_MODE_SHIFT = 24  # bits, which hold the largest capacity


class Association(NamedTuple):
    """For each of a scene's detections, the previous and the next detection of the same object, or -1.

    A detection without either is clutter or an object seen once; its weight is the sum of the two.

    Attributes:
        mode: under a model with modes, that of the link to each next detection, or -1.
        division: where objects divide, the option that a mother takes, at her last detection.
        lead: where objects have an extent, that of each further detection's cluster; -1 elsewhere.
    """

    previous: Int[Array, " detection"]
    next: Int[Array, " detection"]
    mode: Int[Array, " detection"] | None = None
    division: Int[Array, " detection"] | None = None
    lead: Int[Array, " detection"] | None = None

    @property
    def _modes(self) -> Int[Array, " detection"]:
        """The modes, for code that only runs where there are any."""
        assert self.mode is not None
        return self.mode

    @property
    def _divisions(self) -> Int[Array, " detection"]:
        """The divisions, for code that only runs where objects divide."""
        assert self.division is not None
        return self.division


def from_next(following: Int[Array, " detection"], mode: Int[Array, " detection"] | None = None) -> Association:
    xp = namespace(following)
    detection = np.arange(len(following), dtype=np.int32)
    if xp is np:
        previous = np.full_like(following, NONE)
        previous[following] = detection
        previous[NONE] = NONE
    else:
        previous = xp.full_like(following, NONE).at[following].set(detection).at[NONE].set(NONE)
    return Association(previous=previous, next=following, mode=mode)


def owners(lead: Int[Array, " detection"]) -> Int[Array, " detection"]:
    """Return, for each detection, the lead of its cluster, which may be itself."""
    xp = namespace(lead)
    return xp.where(lead == NONE, xp.arange(len(lead), dtype=np.int32), lead)


def cut(scene: Scene, following: Int[Array, " detection"], head: Indices, scan: Index) -> tuple[Indices, Indices]:
    """Return the detection that a track holds at this scan, and its first one later.

    `head` is its last one before the scan.
    """
    xp = namespace(following)
    held = xp.where((following[head] != NONE) & (scene.scan[following[head]] == scan), following[head], NONE)
    return held, following[xp.where(held == NONE, head, held)]


def mode_at(mode: Any, detection: Indices) -> Indices:
    """A model without modes has only the mode 0."""
    return 0 if mode is None else mode[detection]


def with_modes(scene: Scene, association: Association) -> Association:
    """Return the association with a mode for each link and none elsewhere, if the scene has modes.

    Links that lack one get the first.
    """
    if not scene.steps.modes:
        return association._replace(mode=None)
    xp = namespace(association)
    known = 0 if association.mode is None else association.mode
    return association._replace(mode=xp.where(association.next == NONE, NONE, xp.maximum(known, 0)).astype(np.int32))


def code_of(following: Int[Array, "*batch"], mode: Int[Array, "*batch"] | None) -> Int[Array, "*batch"]:
    """The one array by which a hypothesis is stored, its *code*: `next`, with any modes in the high bits."""
    # NONE has all bits set, and so stays NONE.
    return following if mode is None else following | namespace(mode).maximum(mode, 0) << _MODE_SHIFT


def with_options(code: Int[Array, "*batch"], option: Int[Array, "*batch"]) -> Int[Array, "*batch"]:
    """The code with these divisions, or these leads.

    Neither a mother nor a further detection has a successor, so her option or its lead is counted down from -2.
    """
    return namespace(code, option).where(option == NONE, code, -2 - option).astype(np.int32)


def options_in(code: Array) -> Array:
    return namespace(code).maximum(-2 - code, NONE)


def encode(association: Association) -> Int[Array, " detection"]:
    code = code_of(association.next, association.mode)
    option = association.lead if association.division is None else association.division
    return code if option is None else with_options(code, option)


def successors(code: Array) -> Any:
    # The sign bit, shifted across, keeps NONE. That is several times as fast as a choice.
    return code & ((1 << _MODE_SHIFT) - 1) | code >> 31


def modes_in(code: Array) -> Array:
    return code >> _MODE_SHIFT


def decode(scene: Scene, code: Array) -> Association:
    association = from_next(successors(code), modes_in(code) if scene.steps.modes else None)
    if scene.patches is not None:
        return association._replace(lead=options_in(code))
    return association if scene.divisions is None else association._replace(division=options_in(code))


def is_valid(scene: Scene, following: Int[Array, " detection"]) -> Flag:
    """Whether every link leads from a detection to one of a later scan that nothing else leads to."""
    xp = namespace(scene, following)
    detection = np.arange(len(following))
    count = scene.layout.detections
    target = xp.clip(following, NONE, len(detection) - 1)
    sound = (detection < count) & (following >= 0) & (following < count) & (scene.scan[target] > scene.scan)
    return ((following == NONE) | (sound & (from_next(target).previous[target] == detection))).all()


def all_clutter(scene: Scene) -> Association:
    """The association in which every detection stands alone, but for any links that corrections accept."""
    nobody = namespace(scene).full_like(scene.row, NONE)
    verdicts = scene.layout.verdicts
    association = Association(nobody, nobody) if verdicts is None else from_next(verdicts.successor)
    return with_modes(scene, association._replace(lead=None if scene.patches is None else nobody))


def from_tracks(scene: Scene, tracks: Iterable[Sequence[int]]) -> Association:
    """The association with these tracks, each a list of the table's rows. Rows left out stand alone.

    Under a model with modes, all links are in the first.
    """
    row = np.asarray(scene.row)
    scan = np.asarray(scene.scan)
    unused = {int(number): i for i, number in enumerate(row[row >= 0])}
    following = np.full_like(row, NONE)
    lead = np.full_like(row, NONE)
    for track in tracks:
        try:
            detections = sorted(unused.pop(number) for number in track)
        except KeyError as error:
            raise InputError(f"row {error.args[0]} is not a detection, or is given twice") from None
        if scene.patches is not None:
            leads = {scan[member]: member for member in reversed(detections)}
            lead[detections] = [NONE if leads[scan[member]] == member else leads[scan[member]] for member in detections]
            detections = sorted(leads.values())
        for a, b in pairwise(detections):
            if scan[a] == scan[b]:
                raise InputError(
                    f"rows {row[[a, b]].min()} and {row[[a, b]].max()} are of one scan, so they cannot be of one object"
                )
            following[a] = b
    return with_modes(scene, from_next(following)._replace(lead=None if scene.patches is None else lead))


def without_long_gaps(scene: Scene, code: Array) -> np.ndarray:
    """The hypothesis without the links that pruning rules out, and the further detections too far from their leads."""
    if scene.patches is not None:
        code = np.where(scene.patches.patch[owners(options_in(code))] == scene.patches.patch, code, NONE)
    return np.where(scene.scan[successors(code)] > scene.layout.reach[scene.scan], NONE, code).astype(np.int32)


def first_detections(association: Association) -> Int[Array, " detection"]:
    """Return, for each detection, the first of its block. Pointer jumping: each round doubles the distance covered."""
    xp = namespace(association)
    size = len(association.previous)
    first = xp.where(association.previous == NONE, xp.arange(size, dtype=np.int32), association.previous)
    for _ in range((size - 1).bit_length()):
        before = first
        first = first[first]
        if xp is np and np.array_equal(first, before):
            break
    return first if association.lead is None else first[owners(association.lead)]


def last_detections(association: Association) -> Int[Array, " detection"]:
    return first_detections(Association(previous=association.next, next=association.previous))


def to_tracks(scene: Scene, association: Association) -> list[list[int]]:
    """The table's rows in each block of two or more detections, in order of time and then of row."""
    row = np.asarray(scene.row)
    block = first_detections(jax.tree.map(np.asarray, association))
    members = np.flatnonzero(np.bincount(block)[block] > 1)
    members = members[np.lexsort((row[members], np.asarray(scene.scan)[members], block[members]))]
    return [row[members[group]].tolist() for group in groups(block[members])]
