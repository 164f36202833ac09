import numpy as np
import pytest

import jtpmbm
from tests.tiny import CASES, MODEL


def test_the_papers_scenario():
    scene = jtpmbm.simulate("crossing", seed=3)
    lives = scene.truth.groupby("track_id")["frame"].agg(["min", "max"])
    assert lives.to_numpy().tolist() == [[1, 61]] * 2 + [[11, 71]] * 2 + [[21, 81]] * 2
    assert (scene.truth.query("frame == 41")[["vx", "vy"]] == 2).all(axis=None)
    assert scene.detections.equals(jtpmbm.simulate("crossing", seed=3).detections)


def test_a_simulation_follows_its_model():
    """Each figure is within four standard errors."""
    scans = 6000
    scene = jtpmbm.simulate(MODEL | {"scans": {"first_frame": 1, "last_frame": scans}})
    truth, seen = scene.truth, scene.truth.dropna()
    objects, error = truth["track_id"].nunique(), scene.detections["x"].to_numpy()[seen["row"].astype(int)] - seen["x"]
    assert objects == pytest.approx(0.4 * scans, abs=4 * (0.4 * scans) ** 0.5)
    assert len(truth) / objects == pytest.approx(10, abs=4 * 9.5 / objects**0.5)
    assert len(seen) / len(truth) == pytest.approx(0.7, abs=4 * 0.46 / len(truth) ** 0.5)
    assert len(scene.detections) - len(seen) == pytest.approx(scans, abs=4 * scans**0.5)
    assert error.std() == pytest.approx(0.8, rel=4 / (2 * len(seen)) ** 0.5)
    assert truth.groupby("track_id")["vy"].diff().std() == pytest.approx(0.5, rel=4 / len(truth) ** 0.5)


@pytest.mark.parametrize("name", CASES)
def test_every_form_of_model_can_be_simulated_at_given_times(name):
    times = 2 * np.array([0.0, 1, 2, 5, 6, 9, 10, 11])
    scene = jtpmbm.simulate(CASES[name][1] | {"scans": {"period": 2.0}}, times=times, seed=2)
    assert sorted(set(scene.detections["time"])) == times.tolist()
    assert np.isfinite(scene.truth.drop(columns="row")).all(axis=None)
