"""The doubtful places of a result, in the order in which a person should look at them."""

import numpy as np
import pandas as pd

from jtpmbm._io.exports.annotated import track_links

_LEAST_DOUBT = 0.01


def _with_stakes(links: pd.DataFrame, held: pd.DataFrame) -> pd.DataFrame:
    """Add how many detections would pass to another track if the link were made or unmade.

    That is the shorter of the two pieces that it joins. A detection outside the tracks is a piece by itself.
    """
    rows = held["row"].to_numpy(np.int64)
    by_track = held.groupby("track_id")
    before, after = (pd.Series(by_track.cumcount(ascending=way).to_numpy() + 1, rows) for way in (True, False))
    return links.assign(
        stake=np.minimum(*(links[end].map(size).fillna(1) for end, size in (("from_row", before), ("to_row", after))))
    )


def questions(tracks: pd.DataFrame, links: pd.DataFrame) -> pd.DataFrame:
    """Return a link for each doubtful place: `from_row`, `to_row`, `probability`, and if the tracks have `made` it.

    A place matters by the chance that the tracks are wrong there, times the logarithm of what is at stake. Once a link
    is listed, its rivals are not, since its answer bears on theirs.
    """
    made = track_links(tracks, links).drop(columns="track_id")
    every = pd.concat([made.assign(made=True), links.assign(made=False)]).drop_duplicates(["from_row", "to_row"])
    every["doubt"] = np.where(every["made"], 1 - every["probability"], every["probability"])
    every = _with_stakes(every[every["doubt"] >= _LEAST_DOUBT].reset_index(drop=True), tracks.dropna(subset="row"))
    every = every.iloc[np.argsort(-every["doubt"] * np.log2(3 + every["stake"]), kind="stable")]
    likeliest = every.sort_values("probability", ascending=False, kind="stable")
    ends = likeliest.groupby("from_row").head(2).groupby("from_row")["to_row"].agg(list).to_dict()
    starts = likeliest.groupby("to_row").head(2).groupby("to_row")["from_row"].agg(list).to_dict()
    listed = []
    settled_starts = set[int]()
    settled_ends = set[int]()
    for index, start, end in zip(every.index, every["from_row"], every["to_row"], strict=True):
        if start not in settled_starts and end not in settled_ends:
            listed.append(index)
            settled_starts.update([start, *starts[end]])
            settled_ends.update([end, *ends[start]])
    return every.loc[listed, ["from_row", "to_row", "probability", "made"]].reset_index(drop=True)
