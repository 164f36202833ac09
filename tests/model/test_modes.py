"""Motion modes in the model file, the simulator, the results and the fit."""

import numpy as np
import pytest

import jtpmbm
from jtpmbm import InputError, TrackingWarning, kernels
from jtpmbm._inference.estimates.trajectories import Smoother, as_estimate
from jtpmbm._model.schema import to_dict
from jtpmbm._posterior.association import encode
from tests.brute import p_value
from tests.tiny import CASES, LEVEL, MODAL, MODEL, PAIR, case, link_error, with_modes
from tests.tracking.test_stopping import stop_at

RESTING = {"share": 0.7, "switching": [0.9, 0.1], "kind": "random_walk", "noise_std": 0.2, "velocity_std": 4.0}
RUNNING = {"share": 0.3, "switching": [0.2, 0.8], "noise_std": 0.3, "velocity_std": 4.0}
SWITCHING = {
    "scans": {"first_frame": 1, "last_frame": 70},
    "motion": {"noise_std": 0.3, "survival_probability": 0.98},
    "mode": [RESTING, RUNNING],
    "sensor": {"noise_std": 0.2, "detection_probability": 0.95},
    "clutter": {"rate": 1.0, "region": [[-300, 300], [-300, 300]]},
    "birth": [{"kind": "uniform", "weight": 0.2, "velocity_std": 4.0}],
    "initial": [{"kind": "uniform", "weight": 10.0, "velocity_std": 4.0}],
}


@pytest.mark.parametrize("name", MODAL)
def test_a_file_reads_back_exactly(name, tmp_path):
    model = jtpmbm.read_model(MODAL[name][1])
    jtpmbm.write_model(model, tmp_path / "model.toml")
    assert to_dict(jtpmbm.read_model(tmp_path / "model.toml")) == to_dict(model)
    assert isinstance(model.mode[0], jtpmbm.Mode)


@pytest.mark.parametrize(
    ("base", "mode", "complaint"),
    [
        ("plain", {"share": 0.4}, "mode.share must add up to 1, not 0.9"),
        ("plain", {"switching": [1.0]}, r"mode\[1\].switching must have 2 entries"),
        ("plain", {"switching": [0.5, 0.4]}, r"mode\[1\].switching must add up to 1"),
        ("plain", {"kind": "random_walk"}, r"mode\[1\].noise_std is missing"),
        ("plain", {"kind": "random_walk", "noise_std": 1.0, "turn_rate": 0.1}, "turn_rate cannot be used"),
        ("plain", {"noise_std": [1.0, 2.0], "turn_rate": 0.1}, "one noise_std for both"),
        ("plain", {"noise_std": [1.0, 2.0, 3.0]}, "noise_std must have 2 entries"),
        ("plain", {"noise": 1.0}, "did you mean noise_std"),
        ("walk", {"kind": "constant_velocity"}, "cannot be constant_velocity where motion.kind is random_walk"),
        ("walk", {"velocity_std": 1.0}, "velocity_std cannot be used"),
        ("linear", {"noise_std": 1.0}, "noise_std cannot be used"),
        ("linear", {"transition": [[1.0]]}, "transition must have 3 by 3"),
    ],
)
def test_a_bad_mode_is_named(base, mode, complaint):
    with pytest.raises(InputError, match=complaint):
        jtpmbm.read_model(CASES[base][1] | {"mode": [{"share": 0.5}, {"share": 0.5} | mode]})


def test_simulated_objects_switch_at_detections_and_move_as_their_mode_says():
    turning = RUNNING | {"turn_rate": 0.3, "noise_std": 0.0}
    values = SWITCHING | {"scans": {"last_frame": 1500}, "mode": [RESTING, turning]}
    truth = jtpmbm.simulate(values | {"sensor": {"noise_std": 0.2, "detection_probability": 0.6}}).truth
    now, later = truth, truth.groupby("track_id").shift(-1)
    now, later = now[later["mode"].notna()], later[later["mode"].notna()]
    missed = later["row"].isna()
    assert (now["mode"] == later["mode"])[missed].all()
    for mode, mode_values in enumerate((RESTING, turning)):
        seen = np.bincount(later["mode"][~missed & (now["mode"] == mode)].astype(int))
        assert p_value(seen, seen.sum() * np.array(mode_values["switching"])) > LEVEL
    steps, resting = later["x"] - now["x"], now["mode"] == 0
    assert steps[resting].std() == pytest.approx(0.2, rel=4 / np.sqrt(2 * resting.sum()))
    turned = (later["vx"] + 1j * later["vy"]) / (now["vx"] + 1j * now["vy"])
    np.testing.assert_allclose(turned[~resting], np.exp(0.3j))


@pytest.mark.slow
def test_tracks_have_their_modes_and_honest_spreads():
    scene = jtpmbm.simulate(SWITCHING)
    result = jtpmbm.track(scene.detections, scene.model, iterations=150)
    both = result.tracks.dropna().merge(scene.truth, on="row")
    assert len(both) > 0.95 * scene.truth["row"].count()
    assert (both["mode_x"] == both["mode_y"]).mean() > 0.93
    assert ((both["x_x"] - both["x_y"]) / both["x_std"]).std() == pytest.approx(1, abs=0.15)
    assert set(result.posterior.sample()["mode"]) == {0, 1}
    resumed = jtpmbm.track(scene.detections, scene.model, iterations=1, start=result)
    assert resumed.summary["tracks"] == pytest.approx(result.summary["tracks"], abs=1)


def test_a_track_is_smoothed_in_its_modes_like_the_dense_joint_gaussian():
    """It is born in the last mode, and then diffuses, runs, and jumps through a miss."""
    values, (scene, brute) = MODAL["modes"][1], case("modes")
    block, modes, smoother = (0, 2, 4, 5), (2, 1, 0, 2), Smoother(scene, jtpmbm.read_model(values))
    code = encode(with_modes(scene, [set(zip(block, block[1:], modes[1:], strict=False))]))[0]
    lives = smoother.typical_lives(smoother.bernoullis(code, np.where(scene.row == 0, 0, 1)))
    ways = lives.birth._replace(component=np.array([1]), mode=np.array(modes[:1]))
    found = as_estimate(smoother.points(lives._replace(birth=ways)))
    mean, covariance = brute.smoothed(block, values["initial"][0], 0, len(brute.time) - 1, modes)
    np.testing.assert_allclose((found.mean + np.r_[scene.layout.origin, 0, 0]).ravel(), mean, atol=1e-8)
    np.testing.assert_allclose(np.diagonal(found.covariance, 0, 1, 2).ravel(), np.diag(covariance), atol=1e-8)
    assert found.mode.tolist() == [1, 0, 2, 2, 2]


@pytest.mark.parametrize(
    "method", ["sweep", *(pytest.param(method, marks=pytest.mark.slow) for method in ("gibbs", "mh"))]
)
def test_default_runs_reach_the_enumerated_links(method):
    """The tolerance is four standard errors at 10,000 effective samples."""
    assert link_error(jtpmbm.track(*MODAL["populations"], method=method).links, case("populations")[1].links) < 0.02


def test_a_single_mode_is_the_motion_itself():
    table, values = CASES["walk"]
    assert link_error(jtpmbm.track(table, values | {"mode": [{"share": 1}]}).links, case("walk")[1].links) < 0.02


def test_a_resumed_run_keeps_its_modes(tmp_path):
    options = {"iterations": 3000, "checkpoint": tmp_path / "checkpoint.npz"}
    assert jtpmbm.track(*MODAL["populations"], progress=stop_at(0.1), **options).summary["cut_short"]
    resumed, whole = (
        jtpmbm.track(*MODAL["populations"], **options),
        jtpmbm.track(*MODAL["populations"], iterations=3000),
    )
    assert all(getattr(resumed, name).equals(getattr(whole, name)) for name in ("tracks", "links", "link_errors"))


def test_filters_say_that_they_cannot_use_modes():
    modal = MODEL | {"mode": [RESTING, RUNNING]}
    with pytest.warns(TrackingWarning, match="the method tpmbm-murty cannot use motion modes"):
        result = jtpmbm.track(PAIR, modal, method="tpmbm-murty")
    assert result.tracks.equals(jtpmbm.track(PAIR, MODEL, method="tpmbm-murty").tracks)
    with pytest.warns(TrackingWarning, match="a filter cannot use motion modes"):
        kernels.MurtyFilter(jtpmbm.read_model(modal))


@pytest.mark.slow
@pytest.mark.parametrize("given", [None, {"mode": [{"kind": "random_walk"}, {}]}])
def test_the_fit_finds_the_switching(given):
    """The bounds are about four standard errors."""
    modes = jtpmbm.fit(jtpmbm.simulate(SWITCHING).detections, model=given, rounds=12).mode
    (resting, stays), (running, goes_on) = sorted(
        ((mode, mode.switching[i]) for i, mode in enumerate(modes)), key=lambda pair: pair[0].kind != "random_walk"
    )
    assert (resting.kind, stays, goes_on) == ("random_walk", pytest.approx(0.9, abs=0.06), pytest.approx(0.8, abs=0.11))
    assert resting.noise_std == pytest.approx(0.2, abs=0.08)
    assert running.noise_std == pytest.approx(0.3, abs=0.15)
