"""The fit learns what reads more than positions. Tolerances are about four standard errors for these sizes."""

import numpy as np
import pandas as pd
import pytest

import jtpmbm
from jtpmbm._cli.main import run
from tests.fitting import kinds

WORLD = {
    "scans": {"first_frame": 1, "last_frame": 60},
    "motion": {"noise_std": 1.0, "survival_probability": 0.999},
    "sensor": {"noise_std": 10.0, "detection_probability": 0.9},
    "clutter": {"rate": 3.0, "region": [[2000, 6000], [2000, 6000]]},
    "initial": [{"kind": "uniform", "weight": 10.0, "velocity_std": 10.0}],
}


@pytest.mark.slow
def test_a_radar_is_learned():
    errors = {"range_std": 10.0, "bearing_std": 0.5, "doppler_std": 1.0, "doppler_clutter_std": 20.0}
    scene = jtpmbm.simulate(WORLD | {"sensor": {"kind": "range_bearing", "detection_probability": 0.9, **errors}})
    result = jtpmbm.track(scene.detections, {"birth": {"kind": "uniform", "velocity_std": 10.0}}, iterations=100)
    assert {name: getattr(result.model.sensor, name) for name in errors} == pytest.approx(errors, rel=0.25)
    assert result.summary["tracks"] == scene.truth["track_id"].nunique()


@pytest.mark.parametrize("view", [None, [[5600, 9900], [30, 60]]])
@pytest.mark.slow
def test_a_coarse_radar_in_clutter_keeps_its_motion_and_learns_how_the_clutter_lies(view):
    """A third of the links are in doubt, from the error of bearing alone."""
    radar = {"kind": "range_bearing", "range_std": 10.0, "bearing_std": 1.0, "detection_probability": 0.8}
    world = WORLD | {
        "motion": {"noise_std": 1.5, "survival_probability": 0.98},
        "sensor": radar | ({"field_of_view": view} if view else {}),
        "clutter": {"rate": 20.0, "region": [[4000, 7000], [4000, 7000]]},
        "birth": [{"kind": "uniform", "weight": 0.4, "velocity_std": 8.0}],
        "initial": [{"kind": "uniform", "weight": 20.0, "velocity_std": 8.0}],
    }
    model = jtpmbm.fit(jtpmbm.simulate(world, seed=7).detections)
    assert model.motion.noise_std == pytest.approx(1.5, rel=0.4)
    assert model.sensor.detection_probability == pytest.approx(0.8, abs=0.06)
    assert model.clutter.rate == pytest.approx(20, rel=0.15)
    assert (model.sensor.field_of_view is None) == (view is None)


@pytest.mark.slow
def test_a_radar_warns_where_its_ellipse_is_a_crescent():
    sensor = {"kind": "range_bearing", "detection_probability": 0.9, "range_std": 0.5, "bearing_std": 3.0}
    scene = jtpmbm.simulate(WORLD | {"sensor": sensor})
    with pytest.warns(jtpmbm.TrackingWarning, match="crescent"):
        jtpmbm.track(scene.detections, scene.model, iterations=10)


def test_each_sensor_is_learned():
    sources = [
        {"name": "far", "noise_std": 20.0, "detection_probability": 0.9, "clutter_rate": 3.0},
        {"name": "near", "noise_std": 5.0, "detection_probability": 0.5, "clutter_rate": 1.0},
    ]
    model = jtpmbm.fit(jtpmbm.simulate(WORLD | {"source": sources}).detections)
    for found, true in zip(model.source, sources, strict=True):
        assert found.noise_std == pytest.approx(true["noise_std"], rel=0.2)
        assert found.detection_probability == pytest.approx(true["detection_probability"], abs=0.09)
        assert found.clutter_rate == pytest.approx(true["clutter_rate"], abs=4 * (true["clutter_rate"] / 60) ** 0.5)


def test_only_a_sensor_that_sees_less_than_the_others_gets_a_region():
    sources = [{"name": "all"}, {"name": "also all"}, {"name": "left", "region": [[2000, 4000], [2000, 6000]]}]
    model = jtpmbm.fit(jtpmbm.simulate(WORLD | {"source": sources}).detections, rounds=1)
    assert [source.region is None for source in model.source] == [True, True, False]
    assert model.source[2].region[0, 1] == pytest.approx(4000, abs=200)


@pytest.mark.slow
def test_features_and_groups_from_the_command(tmp_path):
    """In each well, pairs share a place, and only their areas tell them apart."""
    rng = np.random.default_rng(0)
    paths = np.repeat(kinds.walks(rng, 25, np.ones(5), 500), 2, axis=1)
    wells = [kinds.table_of(rng, paths, 1.0).assign(well=name) for name in ("A1", "B7")]
    table = pd.concat(wells, ignore_index=True)
    table = table.assign(area=rng.normal(50 + 40 * (table["object"] % 2), 2)).sample(frac=1, random_state=0)
    table.drop(columns="object").to_csv(tmp_path / "cells.csv", index=False)
    options = ["--features", "area", "--group", "well", "--iterations", "200", "-o", str(tmp_path / "out")]
    assert run(["track", str(tmp_path / "cells.csv"), *options]) == 0
    found = pd.read_csv(tmp_path / "out" / "annotated.csv").assign(object=table["object"].to_numpy())
    assert (found.groupby("track_id")[["object", "well"]].nunique() == 1).all().all()
    tracks = pd.read_csv(tmp_path / "out" / "tracks.csv").groupby("track_id")
    assert len(tracks) == 20 and (tracks["well"].nunique() == 1).all() and (tracks["area"].std() < 2).all()


@pytest.mark.slow
def test_tracks_carry_their_boxes(tmp_path):
    table = kinds.waving_boxes(np.random.default_rng(0))
    result = jtpmbm.track(table.drop(columns="object"), iterations=150)
    result.save(tmp_path, export="mot")
    ends = result.tracks.groupby("track_id")["row"].nth([0, -1])
    written, held = np.loadtxt(tmp_path / "tracks_mot.txt", delimiter=","), result.tracks.dropna(subset="row")
    assert ends.notna().all()
    assert np.median(abs(held["height"].to_numpy() - table["h"].to_numpy()[held["row"].astype(int)])) < 2
    assert (held["width"] - 80).std() < 1  # the detections' have 2
    np.testing.assert_allclose(np.sort(written[:, 5]), np.sort(result.tracks["height"]), atol=0.01)
