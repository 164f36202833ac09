"""Telling whether a table holds several recordings, such as wells or videos, without saying so."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from jtpmbm._io.reading.table import Table

_NAMES = "well video movie run trial sequence series experiment recording file filename site fov scene replicate group"
_MOST_GROUPS = 2000
_FEWEST_ROWS = 10


def unnamed_group(table: Table, since: np.ndarray, taken: Collection[int]) -> str | None:
    """A column of few values, each with rows at the same times, that has such a name or comes in whole blocks."""
    if len(since) < 2 * _FEWEST_ROWS:
        return None
    parts = {column for columns in table.found.values() for column in columns}
    for i in (i for i in range(len(table.names)) if i not in taken and i not in parts):
        if len(pd.unique(table.cells[i][: 10 * _MOST_GROUPS])) > _MOST_GROUPS:
            continue
        code, values = pd.factorize(table.cells[i])
        if not 2 <= len(values) <= min(_MOST_GROUPS, len(code) / _FEWEST_ROWS) or (code < 0).any():
            continue
        span = pd.Series(since).groupby(code).agg(["min", "max"])
        together = (span["max"] - span["min"]).sum() > 1.5 * np.ptp(since)
        bare = table.bare[i].removeprefix("metadata").removesuffix("id").removesuffix("name")
        blocks = np.count_nonzero(np.diff(code)) == len(values) - 1
        # One detection at a time in each block is a column of identities.
        crowded = pd.DataFrame({"code": code, "since": since}).duplicated().mean() > 0.2
        if together and (bare in _NAMES.split() or (blocks and crowded)):
            return table.names[i].strip()
    return None
