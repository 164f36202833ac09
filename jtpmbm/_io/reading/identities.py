"""The columns that say which track, group or sensor a row is of."""

import unicodedata
from itertools import islice

import numpy as np
import pandas as pd

from jtpmbm._base.checks.errors import InputError, warn
from jtpmbm._io.reading.table import Table
from jtpmbm._model.detections import Named

_NO_TRACK = ("", "none", "nan", "null", "na", "n/a", "<na>")


def cell_names(table: Table, column: int) -> np.ndarray:
    """Return each cell as a name, which is empty where the cell is. 3 and 3.0 are one name."""
    code, names = pd.factorize(table.cells[column])
    text = pd.Series([str(name).strip() for name in names], dtype=object)
    return np.append(text.str.replace(r"^(-?\d+)[.,]0*$", r"\1", regex=True).to_numpy(object), "")[code]


def _folded(name: str) -> str:
    """Case tells short labels apart, like the wells a1 and A1, but not words."""
    name = unicodedata.normalize("NFKC", name).rstrip(". ") or name
    return name.casefold() if sum(map(str.isalpha, name)) > 1 else name


def spelt_alike(table: Table, column: int) -> np.ndarray:
    """Return `cell_names`, where names that differ only in their spelling all take the commonest one."""
    names = cell_names(table, column)
    usual: dict[str, str] = {}
    counts = pd.Series(names).value_counts().sort_index().sort_values(ascending=False, kind="stable")
    if changes := {
        name: spelling for name in counts.index if (spelling := usual.setdefault(_folded(name), name)) != name
    }:
        shown = ", ".join(f"{name!r} as {spelling!r}" for name, spelling in islice(changes.items(), 3))
        warn(f"{table.source}, column {table.names[column].strip()}: read {shown}; rename them if they do differ")
        return np.array([changes.get(name, name) for name in names], object)
    return names


def track_numbers(table: Table) -> np.ndarray:
    """Return each row's track, counted from 0, or -1 where the cell is empty or says that there is none."""
    if "track_id" not in table.found:
        raise InputError(f"{table.source}: no column for track_id; name it as in --columns track_id=label")
    names = cell_names(table, table.column("track_id"))
    code, distinct = pd.factorize(names)
    real = np.array([name.lower() not in _NO_TRACK for name in distinct], bool)
    return np.where(real, np.cumsum(real) - 1, -1)[code]


def named_rows(table: Table, column: int, what: str) -> Named:
    """The names are sorted, as numbers if they all are, so the order of the rows has no say."""
    cells = spelt_alike(table, column)
    table.require(cells != "", column, f"names no {what}")
    index, names = pd.factorize(cells, sort=True)
    order = np.argsort(pd.to_numeric(pd.Series(names), errors="coerce").to_numpy(float), kind="stable")
    return Named(names=tuple(names[order]), index=np.argsort(order)[index])


def mother_numbers(table: Table) -> np.ndarray | None:
    """Return, for each of the `track_numbers`, that of its mother or -1; None if the table has no column for mothers.

    0 and -1 stand for no mother, unless a track has that number.
    """
    if "parent_id" not in table.found:
        return None
    track = track_numbers(table)
    column = table.found["parent_id"][0]
    numbers = dict(zip(cell_names(table, table.column("track_id"))[track >= 0], track[track >= 0], strict=True))
    names = pd.Series(cell_names(table, column))
    mother = names.map(numbers).fillna(-1).to_numpy(int)
    if (unknown := (track >= 0) & (mother < 0) & ~names.str.lower().isin([*_NO_TRACK, "0", "-1"])).any():
        warn(f"{table.error(int(np.argmax(unknown)), column, 'is no track')}; such tracks count as having no mother")
    of_track = np.full(track.max(initial=-1) + 1, -1)
    named = (track >= 0) & (mother >= 0) & (mother != track)
    of_track[track[named]] = mother[named]
    return of_track
