"""The padded arrays that say where everything is. No model parameter has a gradient through them.

Detections are numbered by scan. Capacities are powers of two with at least one entry to spare, so the index -1,
which stands for "no detection", always reads and writes padding.
"""

from typing import NamedTuple

import jax
import numpy as np

from jtpmbm._arrays.numerics import Array
from jtpmbm._checks.errors import InputError
from jtpmbm._checks.limits import TRANSITION_ENTRIES, check_limit
from jtpmbm._hypotheses.echoes import EchoPairs, echo_pairs
from jtpmbm._hypotheses.neighbours import NeighbourIndex, build_index
from jtpmbm._hypotheses.pruning import Pruning, gate_size, longest_gap, oldest_birth
from jtpmbm._model.detections import Detections
from jtpmbm._model.dynamics import Digits, interval_digits
from jtpmbm._model.matrices import birth_mixture, sensor_matrices
from jtpmbm._model.model import LinearMotion, Model, PositionSensor

NONE = -1


class Layout(NamedTuple):
    detections: Array  # () how many are real
    scans: Array  # ()
    row: Array  # (detection,) in the user's table; NONE in the padding
    scan: Array  # (detection,)
    position: Array  # (detection, axis) relative to `origin`
    origin: Array  # (axis,)
    first: Array  # (scan,) its first detection; the next entry ends the range
    time: Array  # (scan,)
    period: Array  # ()
    digits: Digits
    longest_gap: Array  # ()
    gaps: Array  # (gap,) 0, 1, 2, ..., beyond the longest gap and the oldest birth
    gate: Array  # () squared Mahalanobis distance
    neighbours: NeighbourIndex
    echoes: EchoPairs | None


def capacity(count: int, least: int = 64) -> int:
    """The padded size for `count` entries. Few sizes mean few compilations."""
    return max(least, 1 << int(count).bit_length())


def coarse_capacity(count: int) -> int:
    """Small scenes go up in steps of four, since their padding costs little."""
    size = capacity(count)
    return 2 * size if size < 1 << 14 and size.bit_length() % 2 == 0 else size


def pad(values: np.ndarray, size: int, fill: float) -> np.ndarray:
    padded = np.full((size, *values.shape[1:]), fill, np.int32 if values.dtype.kind == "i" else values.dtype)
    padded[: len(values)] = values
    return padded


def lay_out(detections: Detections, model: Model, pruning: Pruning) -> Layout:
    count, scans = len(detections.scan), len(detections.time)
    if detections.position.shape[1] != model.dimensions:
        raise InputError(
            f"the detections have {detections.position.shape[1]} coordinates, "
            f"but the model's clutter.region has {model.dimensions}"
        )
    # Only the kinematic models look the same from every origin.
    movable = isinstance(model.sensor, PositionSensor) and not isinstance(model.motion, LinearMotion)
    origin = np.median(detections.position, axis=0) if movable and count else np.zeros(model.dimensions)
    position = detections.position - origin
    order, index = build_index(position, detections.scan, np.sqrt(np.diag(sensor_matrices(model)[1])))
    size, scan_size = coarse_capacity(count), coarse_capacity(max(scans, 128))
    intervals = np.diff(detections.time) / detections.period if scans > 1 else np.ones(1)
    gap = longest_gap(model, pruning, scans)
    age = oldest_birth(model, pruning, birth_mixture(model).weight.max(), scans)
    digits, gaps = interval_digits(model, pad(intervals, scan_size, intervals[-1])), scan_size
    if isinstance(model.motion, LinearMotion):  # its transitions are tabulated for every gap
        gaps = capacity(max(gap + 1, age), 32)
        entries = len(digits.whole) * gaps * model.state_size**2 * (len(model.mode) or 1)
        check_limit(entries, TRANSITION_ENTRIES, "transition entries", "use evenly spaced scans, or more pruning")
    echoes, gate = None, gate_size(model, pruning)
    if model.clutter.echo_rate is not None:
        pairs = echo_pairs(position[order], detections.scan[order], model.clutter.echo_std, gate)
        echoes = EchoPairs(*(pad(each, capacity(len(each), 8 * size), size - 1) for each in pairs))
    return Layout(
        detections=np.int32(count),
        scans=np.int32(scans),
        row=pad(detections.row[order], size, NONE),
        scan=pad(detections.scan[order], size, 0),
        position=pad(position[order], size, 0),
        origin=origin,
        first=np.searchsorted(detections.scan[order], np.arange(scan_size)).astype(np.int32),
        time=pad(detections.time, scan_size, detections.time[-1]),
        period=np.float64(detections.period),
        digits=digits,
        longest_gap=np.int32(gap),
        gaps=np.arange(gaps, dtype=np.int32),
        gate=np.float64(gate),
        neighbours=jax.tree.map(lambda values, fill: pad(values, size, fill), index, NeighbourIndex(0, 0, NONE)),
        echoes=echoes,
    )
