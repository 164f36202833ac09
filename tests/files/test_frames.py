"""Frames without rows were scanned, unless chance cannot explain them."""

import numpy as np
import pandas as pd
import pytest

import jtpmbm
from jtpmbm import TrackingWarning
from jtpmbm._io.reading.recording import read_recording
from tests.fitting import kinds

TURN = np.arange(40)
SAMPLED = {
    "every 7.5th": np.round(7.5 * TURN).astype(int),
    "1, 10, 20": np.maximum(10 * TURN, 1),
    "two of three": np.round(1.5 * TURN).astype(int),
    "in blocks": TURN + 20 * (TURN // 10),
    "at random": np.random.default_rng(0).integers(5, 12, 40).cumsum(),
}


def drifting(rng, objects=12):
    paths = rng.uniform(0, 500, (objects, 2)) + TURN[:, None, None] * rng.normal(0, 1, (objects, 2))
    return kinds.table_of(rng, paths, 0.3, rng.random((40, objects)) < 0.97)


def check(table, **options):
    f1, tracks = kinds.judged(table, jtpmbm.track(table.drop(columns="object"), method="beliefs", **options))
    assert f1 > 0.98 and tracks == 1


@pytest.mark.parametrize("name", SAMPLED)
def test_sampled_frames_are_the_scans(name):
    table = kinds.with_clutter(rng := np.random.default_rng(1), drifting(rng), 1)
    table["frame"] = SAMPLED[name][table["frame"]]
    with pytest.warns(TrackingWarning, match="taken as not scanned"):
        detections = read_recording(table).detections
    assert detections.label.tolist() == SAMPLED[name].tolist()
    np.testing.assert_allclose(detections.time, SAMPLED[name] - SAMPLED[name][0])
    check(table)


def test_a_lone_object_shows_its_stride_and_its_misses():
    frames = SAMPLED["every 7.5th"]
    detections = read_recording(pd.DataFrame({"frame": np.delete(frames, [5, 20]), "x": 1.0})).detections
    np.testing.assert_allclose(detections.label, frames, atol=1)
    assert detections.period == pytest.approx(7.5, abs=0.1)


def test_wells_that_are_visited_in_turn_have_their_own_frames():
    rng = np.random.default_rng(0)
    wells = [drifting(rng, 2).assign(well=well) for well in range(5)]
    table = pd.concat(wells, ignore_index=True).eval("frame = 5 * frame + well").eval("object = object + 2 * well")
    assert len(read_recording(table, group="well").detections.time) == 5 * 40
    check(table, group="well")


@pytest.mark.parametrize("objects", [1, 2, 4, 8])
@pytest.mark.parametrize("seen", [0.1, 0.3, 0.5, 0.8])
def test_frames_that_are_empty_by_chance_were_scanned(objects, seen):
    rng = np.random.default_rng(0)
    for _ in range(25):
        present = np.clip(objects + rng.integers(-1, 2, 20).cumsum(), 0, None).repeat(10)
        frame = np.repeat(np.arange(200), rng.binomial(present, seen))
        if len(frame):
            assert len(read_recording(pd.DataFrame({"frame": frame, "x": 1.0})).detections.time) == np.ptp(frame) + 1


@pytest.mark.parametrize("clock", ["frame", "time"])
def test_a_mistyped_frame_or_time_changes_no_rate(clock):
    table = kinds.with_clutter(rng := np.random.default_rng(1), drifting(rng), 3).rename(columns={"frame": clock})
    mistyped = pd.concat([table, table.tail(1).assign(**{clock: 400_000})], ignore_index=True)
    clean, found = (jtpmbm.track(rows.drop(columns="object"), method="beliefs") for rows in (table, mistyped))
    assert found.model.clutter.rate == pytest.approx(clean.model.clutter.rate, rel=0.02)
    assert kinds.judged(mistyped, found) == kinds.judged(table, clean)


def test_the_clutter_after_a_long_pause_is_not_born_as_objects():
    table = kinds.with_clutter(rng := np.random.default_rng(1), drifting(rng), 10)
    table = table.assign(time=table["frame"] + 1e6 * (table["frame"] >= 20)).drop(columns=["frame", "object"])
    assert jtpmbm.track(table, method="beliefs").summary["tracks"] <= 2 * 12 + 1
