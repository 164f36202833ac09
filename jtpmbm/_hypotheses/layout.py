"""The padded arrays that say where everything is. No model parameter has a gradient through them.

Detections are numbered by scan. Capacities are powers of two with at least one entry to spare, so the index -1,
which stands for "no detection", always reads and writes padding.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jtpmbm._arrays.grouping import ranges
from jtpmbm._arrays.numerics import namespace
from jtpmbm._arrays.types import (
    Array,
    Index,
    Indices,
    Scalar,
    Scalars,
)
from jtpmbm._checks.errors import InputError
from jtpmbm._checks.limits import LINK_RATIOS, TRANSITION_ENTRIES, check_limit
from jtpmbm._hypotheses.echoes import EchoPairs, echo_pairs
from jtpmbm._hypotheses.neighbours import NeighbourIndex, build_index
from jtpmbm._hypotheses.pruning import Pruning, gate_size, longest_gap, oldest_birth
from jtpmbm._model.detections import Detections
from jtpmbm._model.dynamics import scan_intervals
from jtpmbm._model.matrices import birth_mixture, is_kinematic
from jtpmbm._model.measuring import error_variance
from jtpmbm._model.model import Model

NONE = -1


class LinkPairs(NamedTuple):
    """Every pair of detections that pruning lets be consecutive. That from a to b is at `offset[a] + b`."""

    start: Int[Array, " pair"]
    end: Int[Array, " pair"]
    offset: Int[Array, " detection"]


class Layout(NamedTuple):
    detections: Int[Array, ""]  # how many are real
    scans: Int[Array, ""]
    row: Int[Array, " detection"]  # in the user's table; NONE in the padding
    scan: Int[Array, " detection"]
    position: Float[Array, "detection axis"]  # relative to `origin`
    columns: dict[str, Float[Array, " detection"]]  # those that the sensor reads
    origin: Float[Array, " axis"]
    first: Int[Array, " scan"]  # its first detection; the next entry ends the range
    time: Float[Array, " scan"]
    period: Scalar
    intervals: Any  # between the scans, in the motion's own form
    longest_gap: Index
    gaps: Int[Array, " gap"]  # 0, 1, 2, ..., beyond the longest gap and the oldest birth
    gate: Scalar  # a squared Mahalanobis distance
    neighbours: NeighbourIndex
    echoes: EchoPairs | None
    pairs: LinkPairs | None  # only where the sensor weighs links

    def readings(
        self, detection: Indices | None = None
    ) -> tuple[Float[Array, "n axis"], dict[str, Float[Array, " n"]]]:
        """The position and the columns that a sensor is given, by default of all. Padding repeats a real detection."""
        xp = namespace(self)
        at = xp.arange(len(self.row)) if detection is None else detection
        at = xp.where(xp.asarray(self.row)[at] == NONE, 0, at)
        return xp.asarray(self.position)[at] + self.origin, {
            name: xp.asarray(own)[at] for name, own in self.columns.items()
        }


def capacity(count: int, least: int = 64) -> int:
    """The padded size for `count` entries. Few sizes mean few compilations."""
    return max(least, 1 << int(count).bit_length())


def coarse_capacity(count: int) -> int:
    """Small scenes go up in steps of four, since their padding costs little."""
    size = capacity(count)
    return 2 * size if size < 1 << 14 and size.bit_length() % 2 == 0 else size


def pad(values: Array, size: int, fill: Scalars) -> np.ndarray:
    padded = np.full((size, *values.shape[1:]), fill, np.int32 if values.dtype.kind == "i" else values.dtype)
    padded[: len(values)] = values
    return padded


def typical_variance(layout: Layout, model: Model) -> np.ndarray:
    """(axis,) of the whole error of one of these detections."""
    return error_variance(model, *layout.readings(np.arange(int(layout.detections))))


def _link_pairs(first: np.ndarray, scan: np.ndarray, gap: int, size: int) -> LinkPairs:
    low, high = first[scan + 1], first[np.minimum(scan + gap + 1, len(first) - 1)]
    advice = "raise pruning.end_probability, or split the recording"
    check_limit((high - low).sum(dtype=np.int64), LINK_RATIOS, "possible links to weigh", advice)
    start, end = (pad(each, capacity(len(each), 8 * size), size - 1) for each in ranges(low, high))
    return LinkPairs(start=start, end=end, offset=pad(np.cumsum(high - low) - high, size, 0))


def lay_out(detections: Detections, model: Model, pruning: Pruning) -> Layout:
    count, scans = len(detections.scan), len(detections.time)
    if detections.position.shape[1] != model.dimensions:
        raise InputError(
            f"the detections have {detections.position.shape[1]} coordinates, "
            f"but the model's clutter.region has {model.dimensions}"
        )
    origin = np.median(detections.position, axis=0) if is_kinematic(model) and count else np.zeros(model.dimensions)
    position, columns = detections.position - origin, detections.columns(model.sensor.columns)
    order, index = build_index(position, detections.scan, np.sqrt(error_variance(model, detections.position, columns)))
    size, scan_size, scan = coarse_capacity(count), coarse_capacity(max(scans, 128)), detections.scan[order]
    first = np.searchsorted(scan, np.arange(scan_size)).astype(np.int32)
    elapsed = np.diff(detections.time) if scans > 1 else np.array([detections.period])
    gap = longest_gap(model, pruning, detections.time)
    intervals, gaps = scan_intervals(model, pad(elapsed, scan_size, elapsed[-1]), detections.period), scan_size
    if intervals is not None:  # the transitions are tabulated for every gap
        gaps = capacity(
            max(gap + 1, oldest_birth(model, pruning, birth_mixture(model).weight.max(), detections.time)), 32
        )
        entries = len(jax.tree.leaves(intervals)[0]) * gaps * model.state_size**2 * (len(model.mode) or 1)
        check_limit(entries, TRANSITION_ENTRIES, "transition entries", "use evenly spaced scans, or more pruning")
    echoes, gate = None, gate_size(model, pruning)
    if model.clutter.echo_rate is not None:
        pairs = echo_pairs(position[order], scan, model.clutter.echo_std, gate)
        echoes = EchoPairs(*(pad(each, capacity(len(each), 8 * size), size - 1) for each in pairs))
    # Without any detection, the padding that a sensor is given should still be harmless.
    filler = 0.0 if count else 1.0
    return Layout(
        detections=np.asarray(count, np.int32),
        scans=np.asarray(scans, np.int32),
        row=pad(detections.row[order], size, NONE),
        scan=pad(scan, size, 0),
        position=pad(position[order], size, filler),
        columns={name: pad(values[order] * 1.0, size, filler) for name, values in columns.items()},
        origin=origin,
        first=first,
        time=pad(detections.time, scan_size, detections.time[-1]),
        period=np.float64(detections.period),
        intervals=intervals,
        longest_gap=np.asarray(gap, np.int32),
        gaps=np.arange(gaps, dtype=np.int32),
        gate=np.float64(gate),
        neighbours=NeighbourIndex(
            axis=pad(index.axis, size, 0),
            threshold=pad(index.threshold, size, 0),
            nearest=pad(index.nearest, size, NONE),
        ),
        echoes=echoes,
        pairs=_link_pairs(first, scan, gap, size) if model.sensor._weighs_links else None,
    )
