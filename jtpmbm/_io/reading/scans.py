"""From the rows' frames or times to scans."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from jtpmbm._base.arrays.grouping import groups
from jtpmbm._base.checks import limits
from jtpmbm._base.checks.errors import InputError, warn
from jtpmbm._io.reading.clocks import first_of_each_look, rhythm
from jtpmbm._io.reading.former import former_stride
from jtpmbm._io.reading.points import Located
from jtpmbm._io.reading.scanned_frames import scanned_frames, steps_of, stride_of
from jtpmbm._io.reading.table import Table
from jtpmbm._model.detections import Detections
from jtpmbm._model.model import Scans

_CHANCE_GROUPING = 0.7
_TIGHT = 0.1  # of a period. Stamps that stray further from their scan may be those of a sweep over a sector.
_HOPELESS = 128  # scans from one detection of an object to its next, which no sensor that scans would take
_JUDGED_ROWS, _JUDGED_PERIODS = 2000, 8  # at least

Judge: TypeAlias = Callable[[Detections, Detections], bool]
"""(rows in scans, the same rows with their own times) -> whether the second reading is the better."""


class Scanned(NamedTuple):
    """Some rows in their scans. See `Detections`."""

    scan: np.ndarray  # (row,)
    time: np.ndarray  # (scan,)
    label: np.ndarray  # (scan,)
    period: float
    sensor: np.ndarray | None = None  # (scan,)
    group: np.ndarray | None = None  # (scan,)
    stamp: np.ndarray | None = None  # (row,)
    width: float = 0.0


def _check_frames(table: Table, located: Located, scans: Scans, stride: float, span: int) -> None:
    """`span` is the number of frames from the first to the last, those of the model included."""
    column = located.columns["frame"]
    frame = located.label
    for bound, good, side in (
        (scans.first_frame, np.greater_equal, "first"),
        (scans.last_frame, np.less_equal, "last"),
    ):
        if bound is not None:
            table.require(good(frame, bound), column, f"is outside the model's scans.{side}_frame = {bound}")
    seen = np.unique(frame)
    if (count := int(span / stride) + 1) > limits.SCANS:
        complaint = f"makes the recording {count:,} frames long, past the limit of {limits.SCANS:,}"
        if len(seen) and (seen[-1] - seen[0]) / stride >= limits.SCANS:
            farthest = int(np.abs(frame - np.median(frame)).argmax())
            raise table.error(farthest, column, f"{complaint}; correct it, or name the column time if it holds times")
        raise InputError(f"the model's scans.first_frame or scans.last_frame {complaint}")
    if len(seen) > 1 and (gap := np.diff(seen).max()) > stride * max(1000, 10 * len(seen)):
        warn(f"{table.source}: no rows between frames {seen[np.diff(seen).argmax()]} and {gap} later; is that a typo?")


def _widened(scanned: np.ndarray, stride: float, first: int, last: int) -> np.ndarray:
    """Return the scanned frames with further ones at this stride, as far as they lie between `first` and `last`."""
    scanned = scanned if len(scanned) else np.array([first])
    before, after = (
        np.round(stride * (np.arange(room // stride) + 1)).astype(np.int64)
        for room in (scanned[0] - first, last - scanned[-1])
    )
    return np.r_[scanned[0] - before[::-1], scanned, scanned[-1] + after]


def _by_frame(table: Table, located: Located, members: list[np.ndarray], scans: Scans, former: bool) -> list[Scanned]:
    """Return the scans of each group. One that is too short to show its own stride has that of all."""
    frames = [located.label[rows] for rows in members]
    steps = list(map(steps_of, frames))
    shared = stride_of(steps)
    strides = [own if (own := stride_of([its])) > 1 else shared for its in steps]
    strides = [former_stride(located.label)] * len(frames) if former else strides
    bounds = [bound for bound in (scans.first_frame, scans.last_frame) if bound is not None]
    ends = [*bounds, *(end(located.label) for end in (np.min, np.max) if len(table))] or [0]
    first = int(min(ends))
    last = int(max(ends))
    _check_frames(table, located, scans, min(strides), last - first)
    parts = []
    count = 0
    lacking = 0
    for frame, stride in zip(frames, strides, strict=True):
        scanned, skipped = scanned_frames(frame, stride, skipping=not former)
        scanned = _widened(scanned, stride, first, last) if bounds or not len(frame) else scanned
        count = count + len(scanned)
        lacking = lacking + skipped
        limits.check_limit(count, limits.SCANS, "scans", "split the table")
        period = stride * (scans.period or 1.0)
        time = (scanned - scanned[0]) / stride * period
        parts.append(Scanned(scan=np.searchsorted(scanned, frame), time=time, label=scanned, period=period))
    if max(strides) > 1:
        share = f"one frame in {np.median([stride for stride in strides if stride > 1]):.3g}"
        warn(f"{table.source}: only {share} has rows, so the frames between are taken as not scanned")
    elif lacking:
        warn(f"{table.source}: {lacking} frames have no rows amid frames with many, and are taken as not scanned")
    return parts


def _scan_starts(times: np.ndarray, rows: int, period: float | None) -> np.ndarray:
    """Which of the distinct times begin a scan: all, unless each row's own stamp jitters about its scan's time."""
    steps = np.diff(times)
    ordered = np.sort(steps)[::-1]
    if len(steps) < 4:
        return np.arange(len(times))
    # The steps between scans must be at least three times those within one, and many enough to show a rhythm.
    for between in np.flatnonzero(ordered[:-1] > 3 * ordered[1:]) + 1:
        starts = np.flatnonzero(np.r_[True, steps >= ordered[between - 1]])
        width = (times[np.r_[starts[1:], len(times)] - 1] - times[starts]).max()
        within = ordered[between:]
        apart = np.median(ordered[:between])
        rounding = width < 1e-6 * ordered[between - 1] and 2 * between > len(within)
        jitter = len(times) > 0.7 * rows and between >= 3 and within.std() > 0.4 * within.mean() and width < apart
        if (rounding or jitter) and (period is None or width < 0.5 * period):
            return starts
    return np.arange(len(times))


def _by_time(located: Located, rows: np.ndarray, period: float | None) -> Scanned:
    times, example, time_index = np.unique(located.since[rows], return_index=True, return_inverse=True)
    starts = _scan_starts(times, len(rows), period)
    middle = (starts + np.r_[starts[1:], len(times)] - 1) // 2
    period = period or (float(np.median(np.diff(times[middle]))) if len(middle) > 1 else 1.0)
    return Scanned(
        scan=np.searchsorted(starts, time_index, "right") - 1,
        time=times[middle],
        label=located.label[rows[example[middle]]],
        period=period,
    )


def _by_time_aloud(table: Table, located: Located, rows: np.ndarray, period: float | None) -> Scanned:
    scanned = _by_time(located, rows, period)
    times = len(np.unique(located.since[rows]))
    if len(scanned.time) < times:
        warn(
            f"{table.source}: its {times} distinct times come in {len(scanned.time)} tight groups, and each group is "
            "taken as one scan; a short scans.period in the model keeps them apart"
        )
    return scanned


def _by_sensor(parts: list[Scanned], members: list[np.ndarray], sensor: np.ndarray) -> Scanned:
    """The scans of all sensors, in order of time. The period is the slowest one's."""
    time, label = (np.concatenate([getattr(part, name) for part in parts]) for name in ("time", "label"))
    whose = np.concatenate(
        [np.full(len(part.time), sensor[rows[0]]) for part, rows in zip(parts, members, strict=True)]
    )
    order = np.argsort(time, kind="stable")
    scan = np.empty(len(sensor), int)
    before = 0
    for part, part_rows in zip(parts, members, strict=True):
        scan[part_rows] = part.scan + before
        before = before + len(part.time)
    period = max((part.period for part in parts if len(part.time) > 1), default=parts[0].period)
    return Scanned(
        scan=np.argsort(order)[scan], time=time[order], label=label[order], period=period, sensor=whose[order]
    )


def _in_bins(located: Located, rows: np.ndarray, period: float, width: float) -> Scanned:
    stamp = located.since[rows]
    order = rows[np.argsort(located.since[rows], kind="stable")]
    limits.check_limit(
        np.ptp(stamp) / width, limits.SCANS, "shortest intervals in the recording", "raise scans.shortest_interval"
    )
    scan = ((stamp - stamp.min()) // width).astype(int)
    time = stamp.min() + width * np.arange(scan.max() + 1)
    label = located.label[order[np.minimum(np.searchsorted(located.since[order], time), len(order) - 1)]]
    return Scanned(scan=scan, time=time, label=label, period=period, stamp=stamp, width=width)


def _as_detections(scanned: Scanned, position: np.ndarray) -> Detections:
    start = scanned.time[0]
    return Detections(
        position=position,
        scan=scanned.scan,
        row=np.arange(len(position)),
        time=scanned.time - start,
        period=scanned.period,
        clock="time",
        label=scanned.label,
        stamp=None if scanned.stamp is None else scanned.stamp - start,
        width=scanned.width,
    )


def _own_times(
    located: Located, position: np.ndarray, rows: np.ndarray, scans: Scans, judge: Judge
) -> tuple[float, float] | None:
    """The period and the shortest interval, if these rows each have their own time."""
    said = scans.own_times or scans.shortest_interval is not None
    if scans.own_times is False:
        return None
    if scans.period and scans.shortest_interval:
        return scans.period, scans.shortest_interval
    time = located.since[rows]
    in_scans = _by_time(located, rows, scans.period)
    # A few stamps lie tight together by chance. In scans, most do.
    grouped = len(in_scans.time) < _CHANCE_GROUPING * len(np.unique(time))
    if not said and grouped and np.abs(time - in_scans.time[in_scans.scan]).max() < _TIGHT * in_scans.period:
        time = in_scans.time[in_scans.scan]
    filled = ~np.isnan(position[rows, 0])
    rows = rows[filled]
    time = time[filled]
    single = first_of_each_look(time, position[rows])
    rows, beat = rows[single], rhythm(time[single], position[rows[single]])
    intervals = scans.period or beat.period, scans.shortest_interval or beat.shortest_interval
    if said or beat.times_between == 1:
        return intervals if said else None
    if beat.times_between >= _HOPELESS and not grouped:
        return intervals
    in_a_period = beat.times_between * len(rows) // len(np.unique(time))
    spare = max(len(rows) - max(_JUDGED_ROWS, _JUDGED_PERIODS * in_a_period), 0) // 2
    judged = rows[np.argsort(located.since[rows], kind="stable")][spare : len(rows) - spare]
    readings = _by_time(located, judged, scans.period), _in_bins(located, judged, *intervals)
    return intervals if judge(*(_as_detections(reading, position[judged]) for reading in readings)) else None


def _for_each_sensor(scanned: Scanned, sensor: np.ndarray) -> Scanned:
    """Every sensor that has a row here is taken to have scanned every frame."""
    members = list(groups(sensor))
    return _by_sensor([scanned._replace(scan=scanned.scan[rows]) for rows in members], members, sensor)


def _one_after_another(parts: list[Scanned], members: list[np.ndarray], grouped: bool) -> Scanned:
    period = float(np.median([part.period for part in parts if len(part.time) > 1] or [parts[0].period]))
    rows = sum(map(len, members))
    count = 0
    scan = np.zeros(rows, int)
    stamp = np.zeros(rows)
    times: list[np.ndarray] = []
    for part, part_rows in zip(parts, members, strict=True):
        shift = (times[-1][-1] + max(period, part.width) if times else 0) - part.time[0]
        scan[part_rows] = part.scan + count
        count = count + len(part.time)
        stamp[part_rows] = 0 if part.stamp is None else part.stamp + shift
        times.append(part.time + shift)
    return Scanned(
        scan=scan,
        time=np.concatenate(times),
        label=np.concatenate([part.label for part in parts]),
        period=period,
        sensor=None if parts[0].sensor is None else np.concatenate([part.sensor for part in parts]),  # type: ignore[type-var]
        group=np.repeat(np.arange(len(parts)), list(map(len, times))) if grouped else None,
        stamp=None if parts[0].stamp is None else stamp,
        width=parts[0].width,
    )


def into_scans(
    table: Table,
    located: Located,
    position: np.ndarray,
    scans: Scans,
    judge: Judge,
    group: np.ndarray | None,
    sensor: np.ndarray | None,
    former: bool,
) -> Scanned:
    """`group` and `sensor` have a number for each row. Groups are laid end to end in time."""
    members = [np.arange(len(table))] if group is None else list(groups(group))
    if located.clock == "frame":
        if scans.own_times or scans.shortest_interval:
            raise InputError(f"the model gives each detection its own time, but {table.source} has frames")
        parts = _by_frame(table, located, members, scans, former)
        if sensor is not None:
            parts = [_for_each_sensor(part, sensor[rows]) for part, rows in zip(parts, members, strict=True)]
    elif scans.first_frame is not None or scans.last_frame is not None:
        raise InputError(f"the model sets scans.first_frame or scans.last_frame, but {table.source} has times")
    elif not len(table):
        stamp, width = (np.zeros(0), scans.shortest_interval) if scans.shortest_interval else (None, 0.0)
        return Scanned(
            scan=np.zeros(0, int),
            time=np.zeros(1),
            label=np.zeros(1),
            period=scans.period or 1.0,
            stamp=stamp,
            width=width,
        )
    else:
        most = max(members, key=len)
        if stamped := _own_times(
            located, position, most if sensor is None else most[max(groups(sensor[most]), key=len)], scans, judge
        ):
            parts = [_in_bins(located, rows, *stamped) for rows in members]
        elif sensor is None:
            parts = [_by_time_aloud(table, located, rows, scans.period) for rows in members]
        else:
            sensors_rows = [(rows, list(groups(sensor[rows]))) for rows in members]
            parts = [
                _by_sensor([_by_time_aloud(table, located, rows[at], scans.period) for at in its], its, sensor[rows])
                for rows, its in sensors_rows
            ]
    limits.check_limit(
        sum(len(part.time) for part in parts), limits.SCANS, f"scans in {table.source}", "split the recording"
    )
    return _one_after_another(parts, members, group is not None)
