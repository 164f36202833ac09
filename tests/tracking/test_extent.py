"""Objects with several detections in a scan, from the simulator through the fit to the files."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jtpmbm
from jtpmbm import InputError, TrackingWarning, kernels
from jtpmbm._io.exports.annotated import track_links
from jtpmbm._model.schema import to_dict
from jtpmbm._posterior.association import decode, encode
from jtpmbm._posterior.weighing import weigh_blocks
from tests.fitting import kinds

WORLD = {
    "scans": {"last_frame": 25},
    "motion": {"noise_std": 0.1, "survival_probability": 1.0},
    "sensor": {"noise_std": 0.5, "detection_probability": 0.95},
    "clutter": {"rate": 1.0, "region": [[0, 600], [0, 600]]},
    "initial": [{"kind": "uniform", "weight": 6, "velocity_std": 2.0}],
}
HULLS = WORLD | {"extent": {"rate": 3.0, "std": 2.0, "elongation": 2.5}}
KINDS = {
    "hulls": HULLS,
    "doubles": WORLD | {"extent": {"rate": 0.4, "std": 0.1}},
    "pieces": WORLD | {"extent": {"rate": 0.3, "std": 6.0, "regularity": 50.0, "centre_share": 0.0}},
}


def agreement(result, origin):
    """The share of the objects' rows that are in their object's commonest track."""
    rows = pd.DataFrame({"origin": origin, "track": result.annotated()["track_id"].fillna(-1)})[origin >= 0]
    return rows.groupby("origin")["track"].agg(lambda labels: labels[labels >= 0].value_counts().max()).sum() / len(
        rows
    )


@pytest.mark.parametrize("kind", ["doubles", "pieces", pytest.param("hulls", marks=pytest.mark.slow)])
def test_the_fit_finds_an_extent_and_each_object_gets_one_track(kind):
    drawn = jtpmbm.simulate(KINDS[kind], seed=1)
    result = jtpmbm.track(drawn.detections, method="beliefs")
    assert result.summary["tracks"] == drawn.truth["track_id"].nunique()
    assert agreement(result, drawn.origin) > 0.97
    assert result.model.extent.rate == pytest.approx(drawn.truth.query("count > 0")["count"].mean() - 1, rel=0.1)
    assert np.mean(result.model.extent.std) == pytest.approx(drawn.model.extent.std, rel=0.25)


@pytest.mark.parametrize("share", [0.1, 0.5, 1.0])
def test_a_rotating_radar_that_splits_its_plots_has_own_times_and_an_extent(share):
    table = kinds.split_plots(np.random.default_rng(1), share)
    result = jtpmbm.track(table.drop(columns="object"), method="beliefs")
    assert result.model.scans.period == pytest.approx(4, rel=0.05) and result.model.scans.own_times
    assert result.summary["tracks"] == 12 and agreement(result, table["object"]) > 0.99


def test_an_extent_is_simulated_and_tracked_with_own_times():
    drawn = jtpmbm.simulate(KINDS["doubles"] | {"scans": {"last_frame": 25, "own_times": True}}, seed=1)
    result = jtpmbm.track(drawn.detections, drawn.model, method="beliefs")
    assert drawn.truth["count"].max() > 1
    assert result.summary["tracks"] == drawn.truth["track_id"].nunique() and agreement(result, drawn.origin) > 0.97


@pytest.mark.parametrize(
    "options",
    [
        {"method": "beliefs"},
        *(pytest.param({"estimator": name}, marks=pytest.mark.slow) for name in ("consensus", "best")),
    ],
)
def test_the_links_of_the_tracks_are_stated_and_the_report_believes_them(options, tmp_path):
    drawn = jtpmbm.simulate(HULLS, seed=2)
    jtpmbm.track(drawn.detections, drawn.model, **options).save(tmp_path)
    tracks, links = (pd.read_csv(tmp_path / name) for name in ("tracks.csv", "links.csv"))
    assert not links.duplicated(["from_row", "to_row"]).any()
    assert track_links(tracks, links)["probability"].min() > 0.9
    assert "fewer than one of the tracks' " in (tmp_path / "report.html").read_text("utf-8")


def test_objects_side_by_side_stay_two():
    truth, rng = jtpmbm.simulate(WORLD, seed=1).truth, np.random.default_rng(0)
    pairs = pd.concat([truth, truth.assign(x=truth["x"] + 4)])[["frame", "x", "y"]]
    pairs[["x", "y"]] += rng.normal(0, 0.5, (len(pairs), 2))
    result = jtpmbm.track(pairs, method="beliefs")
    assert result.model.extent is None and result.summary["tracks"] == 2 * truth["track_id"].nunique()


@pytest.mark.slow
def test_only_the_sensor_that_sees_an_extent_gets_one():
    points = {"name": "radar", "extent_rate": 0.0, "extent_single_share": 0.0}
    drawn = jtpmbm.simulate(HULLS | {"source": [{"name": "lidar"}, points]}, seed=1)
    result = jtpmbm.track(drawn.detections, method="beliefs")
    lidar, radar = result.model.source
    assert lidar.extent_rate == pytest.approx(3, rel=0.15) and radar.extent_rate < 0.02
    assert result.summary["tracks"] == drawn.truth["track_id"].nunique()


def test_the_files_give_each_detection_its_track_and_each_line_its_count(tmp_path):
    drawn = jtpmbm.simulate(HULLS, seed=2)
    result = jtpmbm.track(drawn.detections, drawn.model, method="beliefs")
    result.save(tmp_path)
    drawn.save(tmp_path / "scene")
    tracks, rows = (pd.read_csv(tmp_path / name) for name in ("tracks.csv", "annotated.csv"))
    assert not tracks.duplicated(["track_id", "frame"]).any()
    counts = rows.groupby(["track_id", "frame"]).size()
    assert tracks.query("count > 0").set_index(["track_id", "frame"])["count"].to_dict() == counts.to_dict()
    assert rows["fate"].eq("track").equals(rows["track_id"].notna()) and rows["confidence"].median() > 0.99
    assert np.hypot(tracks["extent_x"], tracks["extent_y"]).mean() == pytest.approx(2 * (2 * 8 / 6) ** 0.5, rel=0.2)
    assert pd.read_csv(tmp_path / "scene" / "origin.csv")["track_id"].tolist() == drawn.origin.tolist()
    assert to_dict(jtpmbm.read_model(tmp_path / "model.toml")) == to_dict(drawn.model)
    assert jtpmbm.score(drawn.truth, tracks, cutoff=5).total < 0.7 * len(drawn.truth)


@pytest.mark.slow
def test_a_stopped_run_resumes_to_the_same_clusters_and_its_posterior_has_them(tmp_path):
    drawn = jtpmbm.simulate(HULLS, seed=2)
    options = {"iterations": 60, "chains": 2}
    whole = jtpmbm.track(drawn.detections, drawn.model, **options)
    with pytest.warns(TrackingWarning, match="cut short"):
        options["checkpoint"] = tmp_path / "chains.npz"
        jtpmbm.track(
            drawn.detections, drawn.model, **options, progress=lambda stage, done: stage != "sampling" or done < 0.1
        )
    pd.testing.assert_frame_equal(jtpmbm.track(drawn.detections, drawn.model, **options).tracks, whole.tracks)
    assert agreement(whole, drawn.origin) > 0.97 and whole.posterior.tracks() == whole.best
    first, second = np.flatnonzero(drawn.origin == 1)[:2]
    assert whole.posterior.same_object(first, second) > 0.9
    assert whole.posterior.estimate()["count"].sum() == pytest.approx(whole.tracks["count"].sum(), abs=3)
    draws = whole.posterior.sample(draws=3)
    assert jtpmbm.score(drawn.truth, draws.query("draw == 2"), cutoff=5).total < len(drawn.truth)
    again = jtpmbm.track(drawn.detections, drawn.model, iterations=60, chains=2, start=whole)
    assert again.traces["log_weight"][0] == pytest.approx(whole.summary["log_weight"], abs=1e-3)


def test_further_detections_take_after_their_leads():
    size = {"column": "area", "log": True, "mean": 3.0, "std": 1.0, "clutter_mean": 3.0, "clutter_std": 1.0}
    drawn = jtpmbm.simulate(HULLS | {"feature": [size | {"noise_std": 0.001, "drift_std": 0.0}]})
    area, held = np.log(drawn.detections["area"].to_numpy()), drawn.truth.dropna(subset="row")
    rows = (
        drawn.detections.assign(track_id=drawn.origin)
        .reset_index()
        .merge(held[["track_id", "frame", "row"]])
        .loc[lambda rows: rows["index"] != rows["row"]]
    )
    assert (abs(area[rows["index"]] - area[rows["row"].to_numpy(int)]) < 0.03).mean() == pytest.approx(0.5, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [kernels.sweep, kernels.mh])
def test_the_kernels_give_each_object_one_track(kernel, x64):
    drawn = jtpmbm.simulate(KINDS["doubles"] | {"scans": {"last_frame": 20}})
    scene = kernels.make_scene(drawn.detections, drawn.model)
    association = kernels.greedy_start(drawn.detections, drawn.model)
    for key in jax.random.split(jax.random.key(0), 20):
        association, info = kernel(key, scene, association)
    assert (association.lead >= 0).any()
    code = np.asarray(encode(association))
    assert info.log_weight == pytest.approx(weigh_blocks(scene, scene, decode(scene, code)).log_weight)
    tracks = kernels.smoothed_tracks(drawn.detections, drawn.model, association)
    assert abs(tracks["track_id"].nunique() - drawn.truth["track_id"].nunique()) <= 1


@pytest.mark.slow
def test_tuning_follows_an_extent():
    drawn = jtpmbm.simulate(KINDS["doubles"] | {"scans": {"last_frame": 8}})
    with warnings.catch_warnings(record=True) as said:
        tuning = jtpmbm.tune(drawn, rounds=1, chains=2, iterations=300)
    assert sum(tuning.move_probabilities) == pytest.approx(1)
    assert not [warning for warning in said if "extent" in str(warning.message)]


def test_what_cannot_use_an_extent_says_so():
    drawn = jtpmbm.simulate(KINDS["doubles"] | {"scans": {"last_frame": 5}})
    scene = kernels.make_scene(drawn.detections, drawn.model)
    for refusing in (kernels.init, kernels.to_theta):
        with pytest.raises(jtpmbm.InputError, match=r"cannot use \[extent\]"):
            refusing(scene, kernels.all_clutter(scene))
    with pytest.raises(jtpmbm.InputError, match=r"cannot use \[extent\]"):
        kernels.with_model(scene, drawn.model)
    with pytest.warns(TrackingWarning, match="no known error"):
        evidence = jtpmbm.log_evidence(drawn.detections, drawn.model)
    assert np.isfinite(evidence.value) and evidence.error == np.inf


@pytest.mark.parametrize("rows", [0, 1])
def test_a_table_of_next_to_nothing_has_no_clusters(rows):
    table = pd.DataFrame({"frame": [1, 2], "x": [1.0, None], "y": [1.0, None]}).iloc[1 - rows :]
    with pytest.warns(TrackingWarning, match="no tracks"):
        assert jtpmbm.track(table, HULLS, method="beliefs").tracks.empty


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"extent": {"rate": 1.0, "std": [1.0, 2.0, 3.0]}}, "extent.std must have 2 entries"),
        ({"extent": {"rate": -1.0, "std": 1.0}}, "extent.rate"),
        ({"source": [{"name": "a", "extent_rate": 1.0}]}, r"source\[0\].extent_rate refers to it"),
        (HULLS | {"flow": {"share": 1.0, "velocity_std": 1.0}}, r"\[flow\] cannot be used with \[extent\]"),
    ],
)
def test_a_faulty_extent_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        jtpmbm.read_model(WORLD | change)


def test_a_track_of_likely_clutter_is_less_probable_than_a_long_one():
    table = pd.DataFrame({"frame": [*range(1, 21), 10], "x": [*np.arange(20.0), 300.0], "y": 50.0})
    model = WORLD | {"birth": [{"kind": "uniform", "weight": 5.0, "velocity_std": 2.0}]}
    model |= {"motion": {"noise_std": 0.1, "survival_probability": 0.6}}
    tracks = jtpmbm.track(table, model, method="beliefs").tracks.groupby("track_id")["track_probability"]
    assert (tracks.nunique() == 1).all()
    once = 5 * 0.95 * 0.4 / (1 - 0.6 * 0.05) ** 2  # births, of which some were missed first, that are seen just once
    assert tracks.first().tolist() == pytest.approx([1, once / (once + 1)], abs=0.01)


def test_a_right_answer_leaves_a_fit_its_extent():
    drawn = jtpmbm.simulate(KINDS["pieces"], seed=1)
    rows = drawn.truth.dropna(subset="row")["row"].astype(int)
    result = jtpmbm.track(drawn.detections, method="beliefs", corrections=[(rows.iloc[3], rows.iloc[4], 1)])
    assert result.model.extent is not None
    assert result.summary["tracks"] == drawn.truth["track_id"].nunique()


@pytest.mark.parametrize("method", ["beliefs", "sweep"])
def test_corrections_speak_of_the_clusters_of_their_rows(method):
    drawn = jtpmbm.simulate(HULLS, seed=1)
    first, table = jtpmbm.track(drawn.detections, HULLS, method="beliefs"), drawn.detections.assign(of=drawn.origin)
    one, other = np.unique(drawn.origin[drawn.origin >= 0])[:2]
    # Each is the last row of its cluster. One object is to go on as the other, and a third row is to lose its next.
    before, after, skipped = (
        table.query(f"of == {of} and frame == {frame}").index[-1] for of, frame in ((one, 10), (other, 11), (other, 10))
    )
    corrections = [(before, after, 1), (skipped, after, 0)]
    result = jtpmbm.track(drawn.detections, HULLS, method=method, corrections=corrections, start=first)
    track = result.annotated()["track_id"].fillna(-1)
    assert track[before] == track[after] != track[skipped]
    assert not [warning for warning in result.summary["warnings"] if "accepted" in warning]
    others = np.where(np.isin(drawn.origin, (one, other)), -1, drawn.origin)
    assert agreement(result, others) > 0.97
