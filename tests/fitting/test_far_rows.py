"""Empty space beside a far row, or between two scenes, must not make clutter look like objects."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import jtpmbm
from jtpmbm import TrackingWarning
from jtpmbm._fitting.region import in_use
from jtpmbm._io.reading.recording import read_recording
from tests.fitting import kinds


@cache
def scene(seed):
    rng = np.random.default_rng(seed)
    paths = rng.uniform(0, 400, (6, 2)) + np.arange(40)[:, None, None] * rng.normal(0, 2, (6, 2))
    return kinds.with_clutter(rng, kinds.table_of(rng, paths, 1.0, rng.random((40, 6)) < 0.9), 15)


@cache
def clean(seed):
    return tracked(scene(seed))


def tracked(table, **options):
    return jtpmbm.track(table.drop(columns="object"), method="beliefs", **options)


def with_rows(table, frame, x, y):
    return pd.concat([table, pd.DataFrame({"frame": frame, "x": x, "y": y, "object": -1})], ignore_index=True)


WILD = np.random.default_rng(0).normal(0, 1e5, (2, 15))


@pytest.mark.parametrize(
    "rows",
    [
        ([20], 9999, 9999),
        ([20], 8731.0, 120.0),
        ([3, 4], -5e7, 5e7),
        (np.arange(15), *WILD),
        (np.arange(40), -999, -999),
    ],
    ids=["a code", "one axis", "two rows", "wild rows", "a code in each frame"],
)
def test_far_rows_change_no_result(rows):
    result = tracked(with_rows(scene(0), *rows))
    both = result.links.merge(clean(0).links, "outer", ["from_row", "to_row"]).fillna(0)
    assert abs(both["probability_x"] - both["probability_y"]).max() < 0.05
    assert result.tracks["row"].dropna().tolist() == clean(0).tracks["row"].dropna().tolist()


@pytest.mark.parametrize(
    ("shift", "group"), [((900, 900), None), ((4000, 0), None), ((1e6, 1e6), None), ((1e4, 1e4), "well")]
)
def test_two_scenes_far_apart_are_each_tracked_as_if_alone(shift, group):
    other = scene(1).eval(f"x = x + {shift[0]}").eval(f"y = y + {shift[1]}")
    other["object"] += 6 * (other["object"] >= 0)
    table = pd.concat([scene(0).assign(well="a"), other.assign(well="b")], ignore_index=True)
    result = tracked(table if group else table.drop(columns="well"), group=group)
    f1, tracks = kinds.judged(table, result)
    assert f1 > np.mean([kinds.judged(scene(seed), clean(seed))[0] for seed in (0, 1)]) - 0.01
    assert tracks == 1 and not result.summary["warnings"]


def test_an_object_at_the_fringe_is_in_the_region_and_rows_that_scatter_there_are_not():
    frames, rng = np.arange(35), np.random.default_rng(0)
    leaving = with_rows(scene(0), frames, 500 + 25.0 * frames + rng.normal(size=35), 200 + rng.normal(size=35))
    scattered = with_rows(scene(0), frames, rng.uniform(500, 1350, 35), rng.uniform(0, 400, 35))
    ends = [in_use([read_recording(table).detections]).region[0, 1] for table in (leaving, scattered)]
    assert ends[0] > 1340 and ends[1] < 1150


def test_an_object_that_stands_still_is_no_scene_of_its_own():
    rng = np.random.default_rng(0)
    table = with_rows(
        kinds.table_of(rng, np.full((200, 1, 2), 50.0), 0.2), np.arange(0, 200, 40), *rng.uniform(0, 100, (2, 5))
    )
    assert np.diff(in_use([read_recording(table).detections]).region).min() > 20
    assert kinds.judged(table, tracked(table)) == (1, 1)


@pytest.mark.parametrize(
    ("x", "y", "rows", "is_code"),
    [
        (9999, 20.5, 1, True),
        (-999.9, -999.9, 1, True),
        (-1, -1, 5, True),
        (0, 0, 5, True),
        (99, 99, 5, False),
        (0, 0, 1, False),
    ],
)
def test_a_code_for_unknown_is_no_detection(x, y, rows, is_code):
    places = np.random.default_rng(0).uniform(1, 300, (2, 50))
    table = with_rows(with_rows(scene(0)[:0], np.arange(50), *places), np.arange(rows), x, y)
    assert len(read_recording(table).detections.row) == 50 + rows * (not is_code)
    if is_code:
        with pytest.warns(TrackingWarning, match=f"left out {rows} rows at places like"):
            read_recording(table)
