"""From a table to detections grouped into scans."""

from dataclasses import dataclass

import numpy as np

from jtpmbm._checks import limits
from jtpmbm._checks.errors import InputError, warn
from jtpmbm._files.columns import Columns
from jtpmbm._files.further import FurtherColumns
from jtpmbm._files.geodesy import Projection
from jtpmbm._files.points import Located, is_flat, locate
from jtpmbm._files.sources import TableLike, read_table
from jtpmbm._files.table import Table
from jtpmbm._model.detections import Detections
from jtpmbm._model.model import Scans

_Grouping = tuple[np.ndarray, np.ndarray, float, np.ndarray]  # each row's scan; the scans' times, period and labels


@dataclass(frozen=True)
class Recording:
    """Detections, with what it takes to give results back in the user's own terms."""

    detections: Detections
    table: Table
    columns: dict[str, str]
    start: float  # the first scan's frame, or its time in seconds
    projection: Projection | None

    def describe(self) -> str:
        """What was read, and how."""
        said = ", ".join(part if part == name else f"{part} = {name!r}" for part, name in self.columns.items())
        size = f"{len(self.detections.row)} detections in {len(self.detections.time)} scans"
        lines = [f"{self.table.source}: {size}, from columns {said}"]
        if self.projection:
            lines.append("x and y are metres east and north of latitude {:g}, longitude {:g}".format(*self.projection))
        return "\n".join(lines)


def _stride(frames: np.ndarray, rows: int) -> int:
    """The n where only every n-th frame was recorded. Rows must be many enough to rule out chance."""
    steps = np.diff(frames)
    stride = int(np.gcd.reduce(steps)) if len(steps) > 1 else 1
    return stride if rows * np.log(stride) > 14 and np.median(steps) == stride else 1


def _by_frame(table: Table, located: Located, scans: Scans) -> _Grouping:
    column, frame = located.columns["frame"], located.label
    for bound, good, side in (
        (scans.first_frame, np.greater_equal, "first"),
        (scans.last_frame, np.less_equal, "last"),
    ):
        if bound is not None:
            table.require(good(frame, bound), column, f"is outside the model's scans.{side}_frame = {bound}")
    seen = np.unique(frame)
    bounds = [bound for bound in (scans.first_frame, scans.last_frame) if bound is not None]
    ends = [*seen[:1].tolist(), *seen[-1:].tolist(), *bounds] or [0]
    stride, anchor = _stride(seen, len(frame)), ends[0]
    first = anchor - (anchor - min(ends)) // stride * stride
    count = (max(ends) - first) // stride + 1
    if count > limits.SCANS:
        complaint = f"makes the recording {count:,} frames long, past the limit of {limits.SCANS:,}"
        if len(seen) and (seen[-1] - seen[0]) // stride >= limits.SCANS:
            farthest = int(np.abs(frame - np.median(frame)).argmax())
            raise table.error(farthest, column, f"{complaint}; correct it, or name the column time if it holds times")
        raise InputError(f"the model's scans.first_frame or scans.last_frame {complaint}")
    if stride > 1:
        warn(f"{table.source}: only one frame in {stride} has rows, so the frames between are taken as not scanned")
    elif len(seen) > 1 and (gap := np.diff(seen).max()) > max(1000, 10 * len(seen)):
        warn(f"{table.source}: no rows between frames {seen[np.diff(seen).argmax()]} and {gap} later; is that a typo?")
    period = stride * (scans.period or 1.0)
    return (frame - first) // stride, np.arange(count) * period, period, first + np.arange(count) * stride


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
        within, apart = ordered[between:], np.median(ordered[:between])
        rounding = width < 1e-6 * ordered[between - 1] and 2 * between > len(within)
        jitter = len(times) > 0.7 * rows and between >= 3 and within.std() > 0.4 * within.mean() and width < 0.3 * apart
        if (rounding or jitter) and (period is None or width < 0.5 * period):
            return starts
    return np.arange(len(times))


def _by_time(table: Table, located: Located, scans: Scans) -> _Grouping:
    if scans.first_frame is not None or scans.last_frame is not None:
        raise InputError(f"the model sets scans.first_frame or scans.last_frame, but {table.source} has times")
    if not len(table):
        return np.zeros(0, int), np.zeros(1), scans.period or 1.0, np.zeros(1)
    times, example, own = np.unique(located.since, return_index=True, return_inverse=True)
    starts = _scan_starts(times, len(table), scans.period)
    limits.check_limit(len(starts), limits.SCANS, f"distinct times in {table.source}", "split the recording")
    if len(starts) < len(times):
        warn(
            f"{table.source}: its {len(times)} distinct times come in {len(starts)} tight groups, and each group is "
            "taken as one scan; a short scans.period in the model keeps them apart"
        )
    middle = (starts + np.r_[starts[1:], len(times)] - 1) // 2
    period = scans.period or (float(np.median(np.diff(times[middle]))) if len(middle) > 1 else 1.0)
    scan = np.searchsorted(starts, own, "right") - 1
    return scan, times[middle] - times[middle[0]], period, located.label[example[middle]]


def read_recording(
    source: TableLike, columns: Columns = None, scans: Scans | None = None, dimensions: int | None = None
) -> Recording:
    """`dimensions` is the model's, if there is one; 3 keeps a constant z."""
    table = read_table(source, columns, "the detections")
    located = locate(table)
    scan, time, period, label = (_by_frame if located.clock == "frame" else _by_time)(table, located, scans or Scans())
    filled = ~np.isnan(located.position[:, 0])
    row = np.flatnonzero(filled)
    position, taken = located.position[row], {part: table.names[i].strip() for part, i in located.columns.items()}
    if is_flat(position) and dimensions != 3 and "z" not in table.given:
        position, _ = position[:, :2], taken.pop("z")
    if not len(row) and dimensions:
        position = np.zeros((0, dimensions))
    projection = Projection.around(position) if located.geographic else None
    if projection:
        position = projection.to_metres(position)
    start = float(label[0]) if located.clock == "frame" else located.start
    detections = Detections(
        position=position,
        scan=scan[row],
        row=row,
        time=time,
        period=period,
        clock=located.clock,
        label=label,
        read_column=FurtherColumns(table, filled),
    )
    return Recording(detections=detections, table=table, columns=taken, start=start, projection=projection)
