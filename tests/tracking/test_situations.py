"""Situations that have tripped up users of other trackers."""

import numpy as np
import pandas as pd
import pytest

import jtpmbm
from jtpmbm import TrackingWarning

MODEL = {
    "motion": {"noise_std": 0.1, "survival_probability": 0.98},
    "sensor": {"noise_std": 0.3, "detection_probability": 0.9},
    "clutter": {"rate": 0.1, "region": [[-50, 50], [-50, 50]]},
    "birth": [{"kind": "uniform", "weight": 0.05, "velocity_std": 2.0}],
}
STEP = np.repeat(np.arange(12), 2)
TWO = pd.DataFrame({"frame": STEP, "x": 1.0 * STEP, "y": np.tile([-10.0, 10.0], 12) + 0.2 * np.sin(STEP)})
BOTH = [list(range(0, 24, 2)), list(range(1, 24, 2))]


def track(table, model=MODEL, **options):
    return jtpmbm.track(table, model, iterations=200, **options)


def rows(result):
    return sorted(track_rows.dropna().tolist() for _, track_rows in result.tracks.groupby("track_id")["row"])


@pytest.mark.parametrize("empty", [0, 5, 11])
def test_an_empty_first_middle_or_last_scan(empty):
    table = TWO.copy()
    table.loc[table["frame"] == empty, ["x", "y"]] = np.nan
    result = track(table)
    assert result.summary["scans"] == 12
    assert rows(result) == [[row for row in track_rows if row // 2 != empty] for track_rows in BOTH]


@pytest.mark.parametrize("model", [MODEL, None])
@pytest.mark.parametrize("table", [TWO[:0], TWO.assign(x=np.nan, y=np.nan), [[], []], TWO[:1], TWO[:2]])
def test_nothing_to_link_gives_files_and_a_reason(table, model, tmp_path):
    result = track(table, model)
    result.save(tmp_path, "mot,isbi,napari,xlsx")
    assert result.links.empty
    assert len(result.tracks) <= len(table)
    assert result.summary["warnings"] or len(result.tracks)
    assert list(pd.read_csv(tmp_path / "tracks.csv").columns[:4]) == ["track_id", "frame", "x", "y"]


@pytest.mark.parametrize("first", [-7, 1_000_000_000])
def test_frames_may_start_anywhere(first):
    plain, moved = track(TWO).tracks, track(TWO.assign(frame=STEP + first)).tracks
    assert moved.equals(plain.assign(frame=plain["frame"] + first))


def test_shuffled_rows_give_the_same_tracks(crossing):
    scene, result = crossing
    shuffled = scene.detections.sample(frac=1, random_state=0)
    other = jtpmbm.track(shuffled, scene.model, iterations=400).tracks
    assert other.drop(columns="row").equals(result.tracks.drop(columns="row"))
    assert (shuffled.index[other["row"].dropna().astype(int)] == result.tracks["row"].dropna()).all()


def test_every_tenth_frame_is_noticed_and_is_not_nine_misses():
    with pytest.warns(TrackingWarning, match="one frame in 10"):
        result = track(TWO.assign(frame=10 * STEP + 3), MODEL | {"scans": {"period": 0.1}})
    assert result.summary["log_weight"] == pytest.approx(track(TWO).summary["log_weight"])
    assert sorted(set(result.tracks["frame"])) == list(range(3, 120, 10))


@pytest.mark.parametrize("shape", [(12, 1), (12, 2)])
def test_jittered_times_of_scans_or_of_rows(shape):
    jitter = np.broadcast_to(np.random.default_rng(0).normal(0, 0.01, shape), (12, 2)).ravel()
    assert rows(track(TWO.drop(columns="frame").assign(time=1.7e9 + STEP + jitter))) == BOTH


def test_nan_in_an_unused_column_is_ignored():
    assert rows(track(TWO.assign(mass=np.nan))) == BOTH


def test_latitude_and_longitude_go_to_metres_and_back():
    """Across the date line."""
    degree = 111_195.0
    longitude = (179.9999 + TWO["x"] / degree / 0.5 + 180) % 360 - 180
    table = pd.DataFrame({"frame": STEP, "lat": 60 + TWO["y"] / degree, "lon": longitude})
    result = track(table)
    assert rows(result) == BOTH
    np.testing.assert_allclose(result.tracks["vx"], 1, atol=0.02)
    given = table[["lat", "lon"]].to_numpy()[result.tracks["row"].astype(int)]
    np.testing.assert_allclose(result.tracks[["latitude", "longitude"]], given, rtol=0, atol=0.5 / degree)


def test_a_frame_that_is_both_index_and_column_is_left_as_it_was():
    table = TWO.set_index("frame", drop=False)
    before, result = table.copy(), track(table)
    assert result.annotated()["track_id"].nunique() == 2
    assert rows(result) == BOTH
    pd.testing.assert_frame_equal(table, before)


def test_a_true_tie_comes_out_even():
    table = pd.DataFrame({"frame": [0, 1, 2, 2, 3, 4], "x": [0.0, 1, 2, 2, 3, 4], "y": [0, 0, 0.2, -0.2, 0, 0]})
    links = jtpmbm.track(table, MODEL).links.set_index(["from_row", "to_row"])["probability"]
    assert [links[1, 2], links[1, 3]] == pytest.approx([0.5, 0.5], abs=0.02)


@pytest.mark.slow
def test_objects_that_come_through_one_door_are_followed_for_thousands_of_scans():
    door = {"position": [0.0, 0.0], "position_std": 20.0, "velocity_std": 2.0}
    model = MODEL | {
        "scans": {"first_frame": 1, "last_frame": 3000},
        "motion": {"noise_std": 0.1, "survival_probability": 0.9999},
        "sensor": {"noise_std": 1.0, "detection_probability": 0.7},
        "clutter": {"rate": 0.5, "region": [[-500, 500], [-500, 500]]},
        "birth": [door | {"weight": 1e-4}],
        "initial": [door | {"weight": 3.0}],
    }
    scene = jtpmbm.simulate(model, seed=0)
    true = scene.truth["row"].dropna()
    assert len(true) > 2000
    assert true.isin(jtpmbm.track(scene.detections, model, iterations=100, chains=2).tracks["row"]).mean() > 0.99
