"""A table of poses in its own layout, with each track kept under one individual's name."""

import re
from contextlib import suppress
from dataclasses import replace
from itertools import count, islice

import numpy as np
import pandas as pd
from scipy.sparse import coo_array

from jtpmbm._base.arrays.assignment import match
from jtpmbm._base.arrays.grouping import groups, renumber
from jtpmbm._base.checks.errors import InputError, warn
from jtpmbm._io.exports.annotated import row_tracks
from jtpmbm._io.reading.frames import frame_cells, own_frame, with_index
from jtpmbm._io.reading.identities import cell_names
from jtpmbm._io.reading.numbers import read_numbers
from jtpmbm._io.reading.recording import Recording
from jtpmbm._io.reading.table import Table, Wide

_ANY_NAME = 0.5  # the votes for a name that none of a track's detections have, where no new one can be made


def can_be_mended(table: Table) -> bool:
    """Whether the table had named points, and says which individual they are of."""
    return table.wide is not None and (len(table.wide.columns) > 1 or "track_id" in table.wide.table.found)


def _names_of_tracks(recording: Recording, track: np.ndarray, name: np.ndarray, least: float) -> np.ndarray:
    """Return the name of each row's track, or -1. A new track takes the free name that most of its detections have."""
    scan = np.zeros(len(track), int)
    scan[recording.detections.row] = recording.detections.scan
    held = np.flatnonzero(track >= 0)
    track_index = renumber(track[held])
    voting = name[held] >= 0
    span = pd.Series(scan[held]).groupby(track_index).agg(["min", "max"]).to_numpy(int)
    shape = len(span), name.max(initial=-1) + 1
    votes = coo_array((np.ones(voting.sum()), (track_index[voting], name[held][voting])), shape).tocsr()
    chosen = np.full(len(span), -1)
    taken_until = np.full(shape[1], -1)
    for new in groups(span[:, 0]) if len(span) else ():
        gain = (votes[new].toarray() + least) * (taken_until < span[new[0], 0])
        which, free = np.nonzero(gain)
        best = match(which, free, gain[which, free])
        chosen[new[which[best]]], taken_until[free[best]] = free[best], span[new[which[best]], 1]
    if again := np.count_nonzero(chosen >= 0) - len(np.unique(chosen[chosen >= 0])):
        warn(f"in the mended table, {again} tracks take over the name of one that has ended, and may be other animals")
    found = np.full(len(track), -1)
    found[held] = chosen[track_index]
    return found


def _with_moved_columns(recording: Recording, wide: Wide, track: np.ndarray) -> pd.DataFrame:
    """Return the wide table with each track under its name.

    Each row keeps all its points. Those whose track has no columns, or that have no track, stay where they can.
    """
    frame = with_index(own_frame(wide.table))
    size = len(wide.columns)
    before = np.tile(np.arange(size), len(frame))
    after = _names_of_tracks(recording, track, before, _ANY_NAME).reshape(-1, size)
    source = np.full(after.shape, -1)  # the individual whose cells each one gets
    row, individual = np.nonzero(after >= 0)
    source[row, after[row, individual]] = individual
    stays = (source < 0) & (after < 0)
    source[stays] = np.nonzero(stays)[1]
    source[source < 0] = np.nonzero((after < 0) & ~stays)[1]
    for columns in wide.columns.T:
        cells = np.take_along_axis(frame.iloc[:, columns].to_numpy(), source, axis=1)
        for column, column_cells in zip(columns, cells.T, strict=True):
            frame.isetitem(column, column_cells)
    return frame


def _with_new_names(recording: Recording, wide: Wide, track: np.ndarray) -> pd.DataFrame:
    frame = with_index(own_frame(wide.table))
    column = wide.table.column("track_id")
    cells = cell_names(wide.table, column)
    before, names = pd.factorize(pd.Series(cells, dtype=object).mask(cells == "").to_numpy())
    after = _names_of_tracks(recording, track, before, 0.0)
    unnamed = (after < 0) & (track >= 0)
    after[unnamed] = len(names) + renumber(track[unnamed])
    unused = (name for i in count() if (name := f"track_{i}") not in names)
    frame.isetitem(column, np.array([*names, *islice(unused, len(set(track[unnamed]))), ""], object)[after])
    return frame


def mended_table(recording: Recording, tracks: pd.DataFrame) -> pd.DataFrame:
    wide = recording.table.wide
    track = row_tracks(recording, tracks)
    assert wide is not None
    frame = (_with_moved_columns if len(wide.columns) > 1 else _with_new_names)(recording, wide, track)
    return frame.set_axis(pd.MultiIndex.from_arrays(wide.table.heading), axis=1) if wide.table.heading else frame


def typed(mended: pd.DataFrame, table: Table) -> pd.DataFrame:
    """Return a mended table as pandas would read it: with numbers, DeepLabCut's levels, and its frames as index."""
    if table.frame is None:
        mended, cells = mended.copy(), replace(table, cells=frame_cells(mended))
        for i in range(mended.shape[1]):
            with suppress(InputError):
                (values,) = read_numbers(cells, [i], gaps=True)
                whole = all(re.fullmatch(r"\s*[-+]?\d{1,15}\s*", cell) for cell in cells.cells[i])
                mended.isetitem(i, values.astype(np.int64) if whole else values)
    if not table.heading:
        return mended
    index = pd.Index(mended.iloc[:, 0].to_numpy())
    return mended.iloc[:, 1:].set_axis(index).rename_axis(columns=list(mended.columns[0]))
