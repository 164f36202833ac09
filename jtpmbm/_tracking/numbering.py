"""A corrected result beside the one that it went on from: its tracks keep their numbers, and it knows what changed."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jtpmbm._base.arrays.assignment import match
from jtpmbm._io.exports.annotated import track_links
from jtpmbm._tracking.result import Result


def _holders(before: pd.DataFrame, after: pd.DataFrame) -> pd.DataFrame:
    """Return, by row, the track that held each detection `before` and the one that holds it `after`; 0 for none."""
    tables = {"before": before, "after": after}
    held = {name: tracks.dropna(subset="row").astype({"row": int}) for name, tracks in tables.items()}
    holders = {name: tracks.set_index("row")["track_id"] for name, tracks in held.items()}
    return pd.concat(holders, axis=1).fillna(0).astype(int)


def _numbers(before: pd.DataFrame, after: pd.DataFrame) -> pd.Series:
    """Return each track's number: that of the earlier one with which it shares the most, or else an unused one."""
    shared = _holders(before, after).query("before > 0 and after > 0").value_counts().reset_index()
    heirs = shared.iloc[match(shared["before"].to_numpy(), shared["after"].to_numpy(), shared["count"].to_numpy(float))]
    numbers = heirs.set_index("after")["before"].reindex(after["track_id"].unique())
    unused = before["track_id"].to_numpy().max(initial=0) + numbers.isna().cumsum()
    return numbers.fillna(unused).astype(int)


def _changes(before: pd.DataFrame, after: pd.DataFrame) -> pd.DataFrame:
    """Return a line for each track whose detections or links differ. Its `row` is at a place where they do."""
    holders = _holders(before, after)
    moved = holders[holders["before"] != holders["after"]]
    old, new = (track_links(tracks, None)[["from_row", "to_row"]] for tracks in (before, after))
    relinked = pd.concat([old, new]).drop_duplicates(keep=False).to_numpy().ravel()
    touched = holders.loc[np.r_[relinked, moved.index]].stack().reset_index(level=1, drop=True)
    row = touched[touched > 0].drop_duplicates().sort_values()
    track = pd.Index(row.to_numpy())
    change = np.select([~track.isin(holders["before"]), ~track.isin(holders["after"])], ["new", "gone"], "changed")
    sources = moved[moved["before"] > 0].groupby("after")["before"].unique()
    heirs = moved[moved["after"] > 0].groupby("before")["after"].unique()
    return pd.DataFrame(
        {
            "track_id": track,
            "change": change,
            "row": row.index,
            "gained": moved["after"].value_counts().reindex(track, fill_value=0).to_numpy(),
            "lost": moved["before"].value_counts().reindex(track, fill_value=0).to_numpy(),
            "sources": [sorted(map(int, sources.get(number, ()))) for number in track],
            "heirs": [sorted(map(int, heirs.get(number, ()))) for number in track],
        }
    )


def following_on(result: Result, before: pd.DataFrame) -> Result:
    """Return the result with the numbers of the tracks `before` it, and with the changes since those."""
    numbers = _numbers(before, result.tracks)

    def renumbered(table: pd.DataFrame) -> pd.DataFrame:
        columns = table.columns.intersection(["track_id", "parent_id"])
        return table.assign(**{name: table[name].map(numbers).astype(table[name].dtype) for name in columns})

    tracks = renumbered(result.tracks)
    order = np.argsort(tracks["track_id"].to_numpy(), kind="stable")
    changes = _changes(before, tracks)
    counts = {name: int((changes["change"] == name).sum()) for name in ("changed", "new", "gone")}
    return replace(
        result,
        tracks=tracks.iloc[order].reset_index(drop=True),
        covariances=result.covariances[order],
        divisions=None if result.divisions is None else renumbered(result.divisions),
        summary=result.summary | {"changed_tracks": counts},
        _scan=result._scan[order],
        _changes=changes,
    )
