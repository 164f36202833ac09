"""The tight start is spared only where it has nothing to find."""

import numpy as np
import pandas as pd
import pytest

import jtpmbm
from jtpmbm._files.recording import read_recording
from jtpmbm._fitting.rounds import Fitter
from jtpmbm._fitting.scale import _ANCHORS, bounding_region, find_scale, plain_steps
from tests.fitting import kinds


def in_heavy_clutter(rng):
    return kinds.with_clutter(rng, kinds.fast_minority(rng), 30)


def many_stuck_and_free(rng):
    return kinds.table_of(rng, kinds.walks(rng, 30, np.r_[np.zeros(40), np.full(10, 4.0)], 900), 0.1)


def with_wakes(rng):
    """Clutter that follows the objects lies close enough for a wide mode to link nearly all of it."""
    table = kinds.table_of(rng, kinds.walks(rng, 60, np.full(12, 0.5), 2000), 0.2)
    wakes = pd.concat([table, table]).sample(frac=0.6, random_state=rng).assign(object=-1)
    wakes[["x", "y"]] += rng.normal(0, 15, (len(wakes), 2))
    return pd.concat([table, wakes], ignore_index=True)


@pytest.mark.parametrize("kind", [kinds.fast_flow, kinds.stuck_and_free, in_heavy_clutter])
def test_plain_steps_are_true_links(kind):
    table = kind(np.random.default_rng(1))
    detections = read_recording(table.drop(columns="object")).detections
    region = bounding_region(detections.position)
    start, end = np.array(list(plain_steps(detections, region, find_scale([detections], region)))).T
    first, second = table["object"].to_numpy()[[start, end]]
    sampled = (table["object"] >= 0).sum() / np.ceil(len(table) / _ANCHORS)
    assert len(start) > 0.5 * sampled
    assert ((first == second) & (first >= 0)).mean() > 0.8


@pytest.mark.parametrize(
    ("kind", "spared"),
    [
        (many_stuck_and_free, True),
        (kinds.long_occlusion, True),
        (kinds.stuck_and_free, False),
        (kinds.fast_flow, False),
        (in_heavy_clutter, False),
        (with_wakes, False),
    ],
)
@pytest.mark.slow
def test_the_tight_start_runs_where_it_may_win(kind, spared, monkeypatch):
    verdicts, judge = [], Fitter.needs_no_rival
    monkeypatch.setattr(Fitter, "needs_no_rival", lambda *given: verdicts.append(judge(*given)) or verdicts[-1])
    jtpmbm.fit(kind(np.random.default_rng(1)).drop(columns="object"), progress=lambda *_: not verdicts)
    assert verdicts == [spared]
