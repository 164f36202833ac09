"""Reading a truth and an estimate onto one set of scans."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jtpmbm._base.checks.errors import InputError, log, warn
from jtpmbm._io.reading.columns import Columns, position_form
from jtpmbm._io.reading.frames import with_zone
from jtpmbm._io.reading.geodesy import for_distances
from jtpmbm._io.reading.identities import mother_numbers, track_numbers
from jtpmbm._io.reading.mot import flagged, has_distractors, on_distractors
from jtpmbm._io.reading.numbers import read_numbers
from jtpmbm._io.reading.points import Located, is_flat, locate
from jtpmbm._io.reading.polar import from_polar
from jtpmbm._io.reading.seconds import stated_seconds
from jtpmbm._io.reading.sources import TableLike, read_table
from jtpmbm._io.reading.table import Table
from jtpmbm._scenes.scores.tgospa import TrackPoints


class Comparison(NamedTuple):
    truth: TrackPoints
    estimate: TrackPoints
    clock: str
    label: np.ndarray  # (scan,)
    mothers: tuple[np.ndarray, np.ndarray] | None  # for the tracks of each, if both tables name them


def _size(table: Table, located: Located) -> np.ndarray | None:
    """Return each row's width and height, if it has a box. Points are exported as boxes of size 1."""
    size = located.size
    if size is None and {"width", "height"} <= table.found.keys():
        size = np.stack(read_numbers(table, [table.column("width"), table.column("height")]), axis=1)
    return None if size is None or (size == 1).all() else size


def _on_scans(table: Table, located: Located, scan: np.ndarray, ignored: Mapping[str, np.ndarray]) -> TrackPoints:
    """Rows are `ignored` for several reasons."""
    track = track_numbers(table)
    used = ~np.isnan(located.position[:, 0])
    column = table.column("track_id")
    if (track[used] < 0).all():
        table.require(~used, column, "is not a track, and no other row has one")
    for reason, rows in {"are in no track": track < 0, **ignored}.items():
        if count := (used & rows).sum():
            log.info("%s: left out %d rows that %s", table.source, count, reason)
        used &= ~rows
    repeated = pd.Series(np.where(used, track * (scan.max(initial=0) + 1) + scan, -1)).duplicated().to_numpy()
    if "sensor" in table.found:  # whose scans may share a time, at which a track has one position
        whose = pd.DataFrame({"track": track, "scan": scan, "sensor": table.cells[table.column("sensor")]})
        used &= ~repeated | whose.duplicated().to_numpy()
    table.require(~(used & repeated), column, f"has a second position at one {located.clock}")
    return TrackPoints(track[used], scan[used], located.position[used])


def _snapped(times: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Times that were rounded differently, or jitter, moved onto the known ones."""
    distinct, scan_index = np.unique(times, return_inverse=True)
    steps = np.r_[np.diff(known), np.diff(distinct)]
    if not len(known) or not len(times):
        return times
    nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, distinct)]
    return np.where(np.abs(nearest - distinct) < max(0.2 * steps.min() if len(steps) else 0, 1e-6), nearest, distinct)[
        scan_index
    ]


def _cartesian(table: Table, side: Located) -> np.ndarray:
    return (
        from_polar(table, side.position, side.since, np.full(len(table), ""), {})[0]
        if side.form == "polar"
        else side.position
    )


def _shared_unit(truth: Table, tracks: Table) -> float | None:
    """tracks.csv has its input's times without their unit. So the same numbers have the unit that the truth states."""
    if {truth.clock, tracks.clock} - {"time", "t"} or not (seconds := stated_seconds(truth, truth.column(truth.clock))):
        return None
    with suppress(InputError):
        ours, theirs = (read_numbers(table, [table.column(table.clock)])[0] for table in (truth, tracks))
        return seconds if 2 * np.isin(theirs, ours).sum() > len(theirs) else None
    return None


def read_comparison(truth: TableLike, estimate: TableLike, columns: Columns = None) -> Comparison:
    """`columns` describes the truth."""
    tables = read_table(truth, columns, "the truth"), read_table(estimate, None, "the tracks")
    geographic = any(position_form(table.found) == "geographic" for table in tables)
    seconds = _shared_unit(*tables)
    ours, theirs = sides = [locate(table, geographic, seconds) for table in tables]
    if ours.clock != theirs.clock and all(map(len, tables)):
        raise InputError(f"{tables[0].source} has {ours.clock}s, but {tables[1].source} has {theirs.clock}s")
    if ours.geographic != theirs.geographic:
        raise InputError(f"only one of {tables[0].source} and {tables[1].source} has latitude and longitude")
    positions = [_cartesian(table, side) for table, side in zip(tables, sides, strict=True)]
    if geographic:
        positions = for_distances(ours.position[~np.isnan(ours.position[:, 0])], positions)
    widths = [position.shape[1] for position in positions]
    if widths[0] != widths[1] and all(map(len, tables)):
        wider = positions[np.argmax(widths)]
        if min(widths) < 2 or not is_flat(wider[~np.isnan(wider[:, 0])]):
            raise InputError(f"{tables[0].source} has {widths[0]} coordinates, but {tables[1].source} has {widths[1]}")
    times = theirs.since + (theirs.start - ours.start)
    times = _snapped(times, np.unique(ours.since)) if ours.clock == "time" else times
    if len(times) and len(ours.since) and not np.isin(times, ours.since).any():
        warn(f"{tables[0].source} and {tables[1].source} have no {ours.clock} in common")
    _, example, scan = np.unique(np.r_[ours.since, times], return_index=True, return_inverse=True)
    scans = np.split(scan, [len(ours.since)])
    ignored = [{"are marked to be ignored": flagged(table, table is tables[0])} for table in tables]
    if has_distractors(tables[0]) and min(widths) == 2:
        size = _size(tables[1], theirs)
        ignored[1]["lie on distractors"] = on_distractors(tables[0], scans[0], scans[1], positions[1][:, :2], size)
    truth_points, estimate_points = (
        _on_scans(table, side._replace(position=position[:, : min(widths)]), scan_index, left_out)
        for table, side, position, scan_index, left_out in zip(tables, sides, positions, scans, ignored, strict=True)
    )
    label = pd.Index(ours.label).append(pd.Index(theirs.label)).to_numpy()[example]
    label = with_zone(label, tables[0], tables[0].names[ours.columns[ours.clock]].strip())
    lineages: Any = tuple(map(mother_numbers, tables)) if all("parent_id" in table.found for table in tables) else None
    return Comparison(truth_points, estimate_points, ours.clock, label, lineages)
