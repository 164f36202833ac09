"""Where each track stands in a picture of the lineages."""

import numpy as np
import pandas as pd

from jtpmbm._io.exports.lineages import mothers_of


def tree_layout(tracks: pd.DataFrame, scan: np.ndarray) -> pd.DataFrame:
    """Return the `first` and `last` scan, `mother` or 0, and `place` of each track that divides or is a daughter.

    Cells that do not divide stand side by side, those of larger lineages first. A mother stands between her daughters.
    """
    mothers = mothers_of(tracks)
    tree = pd.Series(scan).groupby(tracks["track_id"].to_numpy()).agg(first="min", last="max")
    tree = tree[tree.index.isin(np.r_[mothers.index, mothers])]
    tree["mother"] = mothers.reindex(tree.index, fill_value=0)
    daughters = {mother: list(daughters_of) for mother, daughters_of in tree.groupby("mother").groups.items()}
    oldest_first = tree.sort_values("first").index
    leaves = dict[int, int]()
    left = dict[int, int]()
    for track in [*oldest_first[::-1], 0]:
        leaves[track] = sum(leaves[daughter] for daughter in daughters.get(track, ())) or 1
    for track in [0, *oldest_first]:
        edge = left.get(track, 0)
        for child in sorted(daughters.get(track, ()), key=lambda sister: -leaves[sister]):
            left[child], edge = edge, edge + leaves[child]
    return tree.assign(place=[left[track] + leaves[track] / 2 for track in tree.index])
