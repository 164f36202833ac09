"""The sizes that the fixed-shape kernels work in. They travel as the shapes of empty arrays."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from jtpmbm._base.arrays.types import Array, Index, Indices
from jtpmbm._base.checks.limits import OPEN_HEADS, SCAN_WIDTH, TABLE_ENTRIES, TABLE_SCANS
from jtpmbm._posterior.capacity import Capacity, capacity
from jtpmbm._posterior.layout import NONE, Layout

_TINY = 8
_HEADS_AN_OBJECT = 2.0  # the rest are tracks that just ended, and detections that may begin one


class Widths(NamedTuple):
    scan: Bool[Array, "in_scan 0"]  # more than the detections of any scan
    births: Bool[Array, "of_detection 0"]  # more than the birth hypotheses of any detection
    scans: Bool[Array, "scans 0"]
    heads: Bool[Array, "slot 0"]  # how many move at once
    ages: Bool[Array, "age 0"]  # more than the scans from a birth to its first detection

    @property
    def beyond_a_sweep(self) -> str | None:
        """Why the scene is too large for `parallel_sweep`, if it is."""
        if len(self.scan) > SCAN_WIDTH:
            return f"a scan has {SCAN_WIDTH} detections or more"
        return (
            f"it has over {OPEN_HEADS / _HEADS_AN_OBJECT:.0f} objects at a time" * (len(self.heads) > OPEN_HEADS)
            or None
        )

    def fit_a_table(self, detections: int) -> bool:
        """Whether a chain can keep a row over all scans for each detection."""
        scans = len(self.scans)
        return len(self.scan) <= SCAN_WIDTH and scans <= TABLE_SCANS and detections * scans <= TABLE_ENTRIES


def widths_of(layout: Layout, first_birth: np.ndarray, objects: float, age: int) -> Widths:
    """Return the fixed shapes for so many objects at a time, which are first seen at most at this age.

    Scenes of up to the paper's size all get the same, but for the very smallest.
    """
    tiny = layout.detections < _TINY**2
    counts = np.diff(layout.first).max(), np.diff(first_birth).max(), layout.scans, _HEADS_AN_OBJECT * objects
    sizes = (
        _TINY if tiny and count < _TINY else capacity(int(count), least)
        for count, least in zip(counts, (64, 64, 128, 16), strict=True)
    )
    return Widths(*(np.zeros((size, 0), bool) for size in (*sizes, capacity(max(age, 0)))))


def pinned_widths(pinned: Capacity, modes: int) -> Widths:
    heads = capacity(int(_HEADS_AN_OBJECT * pinned.objects) - 1, 16)
    sizes = pinned._scan_width, pinned._birth_width(modes), pinned._scan_size, heads, min(pinned.scans, pinned._gaps)
    return Widths(*(np.zeros((size, 0), bool) for size in sizes))


def members(first: Int[Array, " owner"], owner: Indices, width: int) -> Int[Array, "... member"]:
    """The range of each of these owners, as a scan's detections or a detection's births, filled up with NONE."""
    owners: Index = jnp.expand_dims(owner, -1)
    at = first[owners] + jnp.arange(width, dtype=jnp.int32)
    return jnp.where(at < first[owners + 1], at, NONE)
