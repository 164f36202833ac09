import json
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import jtpmbm

COLUMNS = ["track_id", "frame", "x", "y"]


def plain_programme(truth, tracks, scans, cutoff, order, switch):
    """The metric's definition, with a variable for every pair and scan and none of the reductions."""
    ours, theirs = (
        [track.set_index("frame")[["x", "y"]] for _, track in side.groupby("track_id")] for side in (truth, tracks)
    )
    shape = scans, len(ours), len(theirs)
    gain, size = np.zeros(shape), np.prod(shape)
    for k, i, j in product(*map(range, shape)):
        if k in ours[i].index and k in theirs[j].index:
            gain[k, i, j] = max(cutoff**order - (abs(ours[i].loc[k] - theirs[j].loc[k]) ** order).sum(), 0)
    share = np.eye(size).reshape(*shape, size)
    change = np.diff(share, axis=0).reshape(-1, size)
    sums = np.r_[share.sum(1).reshape(-1, size), share.sum(2).reshape(-1, size)]
    slack = -np.eye(len(change))
    table = np.block([[sums, np.zeros((len(sums), len(change)))], [change, slack], [-change, slack]])
    cost = np.r_[-gain.ravel(), np.full(len(change), switch**order / 2)]
    best = linprog(cost, table, np.r_[np.ones(len(sums)), np.zeros(2 * len(change))]).fun
    return (best + cutoff**order / 2 * (len(truth) + len(tracks))) ** (1 / order)


@pytest.mark.parametrize("seed", range(25))
def test_score_equals_the_plain_linear_programme(seed):
    rng = np.random.default_rng(seed)

    def side():
        lines = [(i, k, *rng.uniform(0, 9, 2)) for i in range(3) for k in range(7) if rng.random() < 0.75]
        return pd.DataFrame(lines, columns=COLUMNS)

    truth, tracks, metric = (
        side(),
        side(),
        {"cutoff": rng.uniform(2, 8), "order": 1 + seed % 2, "switch": rng.uniform(0, 4)},
    )
    found = jtpmbm.score(truth, tracks, **metric)
    assert found.total == pytest.approx(plain_programme(truth, tracks, 7, **metric))
    assert found.per_scan["total"].sum() == pytest.approx(found.total ** metric["order"])
    assert jtpmbm.score(tracks, truth, **metric).total == pytest.approx(found.total)
    assert jtpmbm.score(truth, truth, **metric).total == pytest.approx(0, abs=1e-6)


def test_score_matches_the_reference(shared):
    for line in (shared / "tgospa.jsonl").read_text().splitlines():
        case = json.loads(line)
        sides = (pd.DataFrame(case[name], columns=COLUMNS) for name in ("truth", "estimate"))
        found = jtpmbm.score(*sides, **{name: case[name] for name in ("cutoff", "order", "switch")}).to_dict()
        assert found == pytest.approx({name: case[name] for name in found}, abs=1e-5)


def test_a_track_with_two_positions_at_once_is_refused():
    truth = pd.DataFrame([(1, 1, 0, 0), (1, 1, 2, 0)], columns=COLUMNS)
    with pytest.raises(jtpmbm.InputError, match=r"row 1, column track_id.* second position"):
        jtpmbm.score(truth, truth)
