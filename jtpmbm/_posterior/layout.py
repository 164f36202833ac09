"""The padded arrays that say where everything is. No model parameter has a gradient through them.

Detections are numbered by scan. Capacities are powers of two with at least one entry to spare, so the index -1,
which stands for "no detection", always reads and writes padding.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jtpmbm._base.arrays.grouping import ranges
from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import (
    Array,
    Floats,
    Index,
    Indices,
    Resized,
    Scalar,
    Scalars,
)
from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.checks.limits import LINK_RATIOS, TRANSITION_ENTRIES, check_limit
from jtpmbm._model.combinations import check_combination, traits_of
from jtpmbm._model.detections import Detections
from jtpmbm._model.dynamics import scan_intervals
from jtpmbm._model.matrices import birth_mixture, is_kinematic
from jtpmbm._model.measuring import (
    Visibility,
    checked_log_ratios,
    each_source,
    error_variance,
    read_columns,
    source_index,
    visibilities,
)
from jtpmbm._model.model import Model
from jtpmbm._model.reports import check_own_times, interval_shares, octaves
from jtpmbm._model.source import covers
from jtpmbm._posterior.capacity import Capacity, capacity, check_room
from jtpmbm._posterior.dendrogram import Dendrogram
from jtpmbm._posterior.echoes import EchoPairs, echo_pairs
from jtpmbm._posterior.neighbours import NeighbourIndex, build_index, without_index
from jtpmbm._posterior.pruning import Pruning, gate_size, longest_gap, longest_interval, oldest_birth
from jtpmbm._posterior.verdicts import NodeVerdicts, Verdicts, verdicts_of

NONE = -1
_AEON = 1e6  # periods
_SPARE_GAPS = 1 << 16  # which cost little, and give the scenes of most models one shape


class LinkPairs(NamedTuple):
    """Every pair of detections that pruning lets be consecutive. That from a to b is at `offset[a] + b`."""

    start: Int[Array, " pair"]
    end: Int[Array, " pair"]
    offset: Int[Array, " detection"]
    log_ratio: Float[Array, " pair"] | None  # the user's


class OwnTimes(NamedTuple):
    """Where each detection has its own time. Scans are then bins as long as the shortest interval of a link."""

    stamp: Float[Array, " detection"]
    edges: Float[Array, " edge"]  # of the octaves of those intervals


class Coverage(NamedTuple):
    """Where each scan is of one of several sensors. A zone is a set of them."""

    source: Int[Array, " scan"]
    followed: Bool[Array, " scan"]  # by another of its sensor and group
    zone: Int[Array, " detection"]  # of those that cover it
    zones: Bool[Array, "zone source"]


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
    opening: Int[Array, " scan"]  # the first scan of its group
    closing: Int[Array, " scan"]  # and the last
    reach: Int[Array, " scan"]  # the last that a link from it may lead to
    period: Scalar
    own_times: OwnTimes | None
    coverage: Coverage | None
    intervals: Any  # between the scans, in the motion's own form
    longest_gap: Index
    gaps: Int[Array, " gap"]  # 0, 1, 2, ..., beyond the longest gap, and the oldest birth if there are intervals
    gate: Scalar  # a squared Mahalanobis distance
    neighbours: NeighbourIndex
    echoes: EchoPairs | None
    pairs: LinkPairs | None  # only where the sensor or the user weighs links
    flow: Float[Array, "detection axis"] | None = None  # its neighbours' mean velocity; only where the model has a flow
    dendrogram: Dendrogram | None = None  # only where the entries are its nodes
    verdicts: Verdicts | None = None  # only where there are corrections
    node_verdicts: NodeVerdicts | None = None  # in their place, beside a dendrogram

    @property
    def judged(self) -> Verdicts | NodeVerdicts | None:
        """The corrections as a factor on the links between this layout's entries."""
        return self.node_verdicts if self.verdicts is None else self.verdicts

    @property
    def _dendrogram(self) -> Dendrogram:
        assert self.dendrogram is not None
        return self.dendrogram

    @property
    def single(self) -> Bool[Array, " detection"]:
        """Whether an entry is one detection of the table, and neither padding nor a larger node of a dendrogram."""
        real = self.row != NONE
        return real if self.dendrogram is None else real & (self.dendrogram.children[:, 0] == NONE)

    @property
    def source(self) -> Int[Array, " scan"] | None:
        return None if self.coverage is None else self.coverage.source

    @property
    def log_within_scan(self) -> Scalar:
        """The log density of a detection's time, given its scan. Only a bin of own times has a length."""
        return 0.0 if self.own_times is None else -namespace(self).log(self.own_times.edges[0])

    def time_of(self, detection: Indices) -> Floats:
        return self.time[self.scan[detection]] if self.own_times is None else self.own_times.stamp[detection]

    def readings(
        self, detection: Indices | None = None
    ) -> tuple[Float[Array, "n axis"], dict[str, Float[Array, " n"]]]:
        """The position and the columns that a sensor is given, by default of all. Padding repeats a real detection."""
        xp = namespace(self)
        at = xp.arange(len(self.row)) if detection is None else detection
        at = xp.where(xp.asarray(self.row)[at] == NONE, 0, at)
        return xp.asarray(self.position)[at] + self.origin, {
            name: xp.asarray(column)[at] for name, column in self.columns.items()
        }


def coarse_capacity(count: int) -> int:
    """Small scenes go up in steps of four, since their padding costs little."""
    size = capacity(count)
    return 2 * size if size < 1 << 14 and size.bit_length() % 2 == 0 else size


def pad(values: Array, size: int, fill: Scalars) -> np.ndarray:
    padded = np.full((size, *values.shape[1:]), fill, np.int32 if values.dtype.kind == "i" else values.dtype)
    padded[: len(values)] = values
    return padded


def places_of(row: Array) -> np.ndarray:
    """Return, for each row of the table, its detection; NONE for other rows, and for the row NONE."""
    place = np.full(row.max() + 2, NONE, np.int32)
    place[row[row != NONE]] = np.flatnonzero(row != NONE)
    return place


def typical_variance(layout: Layout, model: Model) -> np.ndarray:
    """Return, for each axis, the variance of the whole error of one of these detections."""
    return error_variance(model, *layout.readings(np.arange(int(layout.detections))))


def _link_pairs(detections: Detections, layout: Layout) -> LinkPairs:
    scan = layout.scan[: layout.detections]
    size = len(layout.row)
    given = None
    low = layout.first[scan + 1]
    high = layout.first[layout.reach[scan] + 1]
    advice = "raise pruning.end_probability, or split the recording"
    check_limit(int((high - low).sum(dtype=np.int64)), LINK_RATIOS, "possible links to weigh", advice)
    start, end = ranges(low, high)
    room = capacity(len(start), 8 * size)
    if detections.link_log_ratio is not None:
        found = (
            detections.link_log_ratio(*(np.asarray(layout.row[ends]) for ends in (start, end))) if len(start) else 0.0
        )
        given = pad(checked_log_ratios(np, found, "the result of link_log_ratio", len(start)), room, 0.0)
    offset = pad(np.cumsum(high - low) - high, size, 0)
    return LinkPairs(start=pad(start, room, size - 1), end=pad(end, room, size - 1), offset=offset, log_ratio=given)


def _own_times(detections: Detections, model: Model, order: np.ndarray, size: int) -> OwnTimes | None:
    if detections.stamp is None:
        if model.reports is not None:
            raise InputError("the model has [reports], which needs a table with a time for each detection")
        return None
    check_own_times(model.motion, model.sensor)
    count = octaves(detections.period, detections.width) if model.reports is None else len(model.reports.share)
    return OwnTimes(stamp=pad(detections.stamp[order], size, 0.0), edges=detections.width * 2.0 ** np.arange(count + 1))


def _turns(detections: Detections) -> np.ndarray:
    """Return a number for each scan, which rises by one just where a scan is the next of the same sensor and group."""
    whose = 0 if detections.sensor is None else detections.sensor.index
    kind = detections.bounds()[0] + len(detections.time) * np.int64(whose)
    order = np.argsort(kind, kind="stable")
    turns = np.empty(len(kind), int)
    turns[order] = np.cumsum(1 + (np.diff(kind[order], prepend=kind.min()) > 0)) - 1
    return turns


def _coverage(detections: Detections, model: Model, order: np.ndarray, size: int, scan_size: int) -> Coverage | None:
    if not model.source or detections.stamp is not None:
        return None
    if detections.sensor is None:
        raise InputError("the model has [[source]] tables, which need a column sensor")
    source = source_index(model, detections.sensor.names)[detections.sensor.index]
    covered = np.stack([covers(sensor, detections.position[order]) for sensor in model.source], axis=1)
    covered[np.arange(len(order)), source[detections.scan[order]]] = True
    zones, zone = np.unique(np.r_[np.ones((1, len(model.source)), bool), covered], axis=0, return_inverse=True)
    return Coverage(
        source=pad(source, scan_size, 0),
        followed=pad(np.isin(_turns(detections) + 1, _turns(detections)), scan_size, False),
        zone=pad(zone.ravel()[1:], size, 0),
        zones=pad(zones, capacity(len(zones) - 1, 4), True),
    )


def chances_by_zone(model: Model, time: Array, coverage: Coverage | None) -> list[list[Visibility]]:
    """The visibilities at these scans, where the sensors that do not cover a zone cannot miss."""
    if coverage is None:
        return [visibilities(model, time)]
    source = coverage.source[: len(time)]
    states = visibilities(model, time, source)
    return [[Visibility(share, seen * zone[source]) for share, seen in states] for zone in coverage.zones]


def _gap(
    model: Model, pruning: Pruning, time: Array, period: Scalar, own_times: OwnTimes | None, coverage: Coverage | None
) -> Index:
    """Return the most scans that a link may span."""
    if own_times is None:
        return longest_gap(model, pruning, chances_by_zone(model, time, coverage), time, period if coverage else None)
    shares = interval_shares(model.reports, model.sensor, own_times.edges, period)
    bins = longest_interval(model, pruning, shares, own_times.edges, period) / own_times.edges[0] + 1
    return namespace(bins).minimum(bins, len(time)).astype(np.int32)


def gap_allowed(layout: Layout, model: Model, pruning: Pruning) -> Index:
    """Return the most scans that a link may span under another model. All may be traced."""
    padding = namespace(layout).maximum(np.arange(len(layout.time)) - layout.scans + 1, 0)
    time = layout.time + _AEON * layout.period * padding * (layout.coverage is not None)  # which no object outlives
    return _gap(model, pruning, time, layout.period, layout.own_times, layout.coverage)


def _with_nodes(layout: Resized[Layout], dendrogram: Dendrogram) -> Layout:
    """Return the layout of a dendrogram's nodes.

    Each node lies at its centre, and has all else from its lead. Only single detections cause echoes.
    """
    lead = dendrogram.lead
    leaf = np.r_[dendrogram.leaves, NONE]
    echoes = layout.echoes
    if echoes is not None:
        order = np.argsort(echoes.echo, kind="stable")
        node, pair = ranges(*(np.searchsorted(echoes.echo[order], lead[:-1], side) for side in ("left", "right")))
        echoes = EchoPairs(*(np.r_[ends, len(lead) - 1] for ends in (node, leaf[echoes.source[order[pair]]])))
    return layout._replace(
        detections=np.asarray(len(lead) - 1, np.int32),
        row=layout.row[lead],
        scan=layout.scan[lead],
        position=dendrogram.centre - layout.origin * (lead != NONE)[:, None],
        columns={name: values[lead] for name, values in layout.columns.items()},
        first=np.searchsorted(layout.scan[lead[:-1]], np.arange(len(layout.first))).astype(np.int32),
        own_times=layout.own_times and layout.own_times._replace(stamp=layout.own_times.stamp[lead]),
        coverage=layout.coverage and layout.coverage._replace(zone=layout.coverage.zone[lead]),
        neighbours=NeighbourIndex(*(values[lead] for values in layout.neighbours)),
        echoes=echoes,
        dendrogram=dendrogram,
        verdicts=None,
        node_verdicts=layout.verdicts and layout.verdicts.of_nodes(dendrogram),
    )


def lay_out(
    detections: Detections,
    model: Model,
    pruning: Pruning,
    compact: bool = False,
    pinned: Capacity | None = None,
    dendrogram: Dendrogram | None = None,
) -> Layout:
    """A `compact` layout serves NumPy alone. It has the least padding, no k-d tree, and one order for all models.

    With a `dendrogram` of the detections in that order, its entries are the nodes.
    """
    count = len(detections.scan)
    scans = len(detections.time)
    if detections.position.shape[1] != model.dimensions:
        raise InputError(
            f"the detections have {detections.position.shape[1]} coordinates, "
            f"but the model's clutter.region has {model.dimensions}"
        )
    check_combination(traits_of(model, detections))
    origin = np.median(detections.position, axis=0) if is_kinematic(model) and count else np.zeros(model.dimensions)
    position = detections.position - origin
    columns = read_columns(model, detections)
    if compact:
        order, index = without_index(position, detections.scan)
        size = count + 1
        scan_size = capacity(scans, 4)
    else:
        error = np.sqrt(error_variance(model, detections.position, columns))
        order, index = build_index(position, detections.scan, error)
        size = coarse_capacity(count)
        scan_size = coarse_capacity(max(scans, 128))
    if pinned:
        check_room("detections", count, pinned.detections)
        check_room("scans", scans, pinned.scans)
        size = pinned.detections + 1
        scan_size = pinned._scan_size
    scan = detections.scan[order]
    first = np.searchsorted(scan, np.arange(scan_size)).astype(np.int32)
    elapsed = np.diff(detections.time) if scans > 1 else np.array([detections.period])
    own_times = _own_times(detections, model, order, size)
    coverage = _coverage(detections, model, order, size, scan_size)
    chances = chances_by_zone(model, detections.time, coverage)
    opening, closing = detections.bounds()
    gap = int(_gap(model, pruning, detections.time, detections.period, own_times, coverage))
    reach = np.minimum(np.arange(scans) + gap, closing)
    verdicts = None
    if detections.corrections is not None:
        error = np.sqrt(error_variance(model, detections.position, columns))
        scaled = pad(position[order] / error, size, 0.0)
        certain = any(np.max(view.sensor.detection_probability) == 1 for view in each_source(model))
        verdicts = verdicts_of(
            detections.corrections, pad(detections.row[order], size, NONE), pad(scan, size, 0), scaled, certain
        )
        # Pruning gives way to an accepted link, but only in the scan of its start.
        start, end = (scan[ends] for ends in verdicts.accepted)
        np.maximum.at(reach, start, np.minimum(end, closing[start]))
        gap = max(gap, int((end - start).max(initial=0)))
    intervals = scan_intervals(model, pad(elapsed, scan_size, elapsed[-1]), detections.period)
    longest = gap
    gaps = min(scan_size, capacity(gap + 1, _SPARE_GAPS))
    if intervals is not None:  # the transitions are tabulated for every gap, and for every age at a first detection
        longest = max(gap, int(oldest_birth(model, pruning, birth_mixture(model).weight.max(), chances, scans)))
        gaps = capacity(max(gap + 1, longest), 32)
    if pinned:
        check_room("gap", min(longest, scans - 1), pinned._gaps - 1)
        gaps = pinned._gaps
    if intervals is not None:
        entries = len(jax.tree.leaves(intervals)[0]) * gaps * model.state_size**2 * (len(model.mode) or 1)
        check_limit(entries, TRANSITION_ENTRIES, "transition entries", "use evenly spaced scans, or more pruning")
    echoes = None
    gate = gate_size(model, pruning)
    if model.clutter.echo_rate is not None:
        pairs = echo_pairs(position[order], _turns(detections)[scan], model.clutter.echo_std, gate)
        room = len(pairs.echo) + 1 if compact else capacity(len(pairs.echo), 8 * size)
        echoes = EchoPairs(*(pad(indices, room, size - 1) for indices in pairs))
    # Without any detection, the padding that a sensor is given should still be harmless.
    filler = 0.0 if count else 1.0
    layout = Layout(
        detections=np.asarray(count, np.int32),
        scans=np.asarray(scans, np.int32),
        row=pad(detections.row[order], size, NONE),
        scan=pad(scan, size, 0),
        position=pad(position[order], size, filler),
        columns={
            name: pad(values[order] * 1.0, size, filler if name in model.sensor.columns else 0.0)
            for name, values in columns.items()
        },
        origin=origin,
        first=first,
        time=pad(detections.time, scan_size, detections.time[-1]),
        opening=pad(opening, scan_size, 0),
        closing=pad(closing, scan_size, 0),
        reach=pad(reach, scan_size, 0),
        period=np.float64(detections.period),
        own_times=own_times,
        coverage=coverage,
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
        pairs=None,
        flow=np.zeros((size, model.dimensions)) if model.flow else None,
        verdicts=verdicts,
    )
    layout = layout if dendrogram is None else _with_nodes(layout, dendrogram)
    weighed = model.sensor._weighs_links or detections.link_log_ratio is not None
    return layout._replace(pairs=_link_pairs(detections, layout)) if weighed else layout
