import logging

import jax
import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jtpmbm
from jtpmbm import InputError
from jtpmbm._base.arrays.devices import single_blas_thread
from jtpmbm._fitting.stretches import stretches
from jtpmbm._io.reading.recording import read_recording
from jtpmbm._model.schema import to_dict

TRUE = {
    "scans": {"first_frame": 1, "last_frame": 250},
    "motion": {"noise_std": 0.3, "survival_probability": 0.97},
    "sensor": {"noise_std": 1.0, "detection_probability": 0.8},
    "clutter": {"rate": 8.0, "region": [[-200, 200], [-200, 200]]},
    "birth": [{"kind": "uniform", "weight": 0.25, "velocity_std": 1.5}],
}


def recovered(model):
    """The bounds are four or more standard errors on such a scene."""
    assert model.sensor.detection_probability == pytest.approx(0.8, abs=0.05)
    assert model.clutter.rate == pytest.approx(8, rel=0.1)
    assert model.sensor.noise_std == pytest.approx(1, rel=0.1)
    assert model.motion.noise_std == pytest.approx(0.3, rel=0.25)
    return True


@pytest.fixture(scope="module")
def scene():
    return jtpmbm.simulate(TRUE, seed=5)


def test_without_a_model_track_learns_the_textbook_one_and_says_so(scene, caplog):
    with caplog.at_level(logging.INFO, "jtpmbm"):
        model = jtpmbm.track(scene.detections, iterations=20).model
    assert recovered(model)
    assert (model.sensor.bias_std, model.clutter.echo_rate, model.motion.wander_std) == (None,) * 3
    assert model.sensor.occlusion_probability is None
    assert not model.ghost
    assert "constant velocity" in caplog.text


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_the_values_are_recovered_on_other_draws_and_the_same_each_time(seed):
    detections = jtpmbm.simulate(TRUE, seed=seed).detections
    model = jtpmbm.fit(detections)
    assert recovered(model)
    assert not model.mode
    assert seed or to_dict(jtpmbm.fit(detections)) == to_dict(model)


@pytest.mark.parametrize("factor", [5, 0.2])
def test_a_start_that_is_five_times_wrong(factor, scene):
    wrong = TRUE | {
        "motion": {"noise_std": 0.3 * factor, "survival_probability": 0.85},
        "sensor": {"noise_std": factor, "detection_probability": 0.16},
        "clutter": TRUE["clutter"] | {"rate": 8 / factor},
    }
    assert recovered(jtpmbm.fit(scene.detections, model=wrong))


@pytest.mark.slow
def test_given_values_stay_and_recordings_share_a_fit(scene):
    halves = [half for _, half in scene.detections.groupby(scene.detections["frame"] > 125)]
    model = jtpmbm.fit(*halves, model={"sensor": {"noise_std": 1.02}, "motion": {"survival_probability": 0.96}})
    assert (model.sensor.noise_std, model.motion.survival_probability) == (1.02, 0.96)
    assert recovered(model)
    with pytest.raises(InputError, match="cannot share a model"):
        jtpmbm.fit(halves[0], halves[1].drop(columns="y"))


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.slow
def test_a_random_walk_is_recognised(seed):
    walk = {"kind": "random_walk", "noise_std": 2.0, "survival_probability": 0.97}
    drawn = jtpmbm.simulate(TRUE | {"motion": walk, "birth": [{"kind": "uniform", "weight": 0.25}]}, seed=seed)
    motion = jtpmbm.fit(drawn.detections).motion
    assert isinstance(motion, jtpmbm.RandomWalk)
    assert motion.noise_std == pytest.approx(2, rel=0.25)


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.slow
def test_occlusion_echoes_and_ghosts_are_found_where_they_exist(seed):
    messy = TRUE | {
        "motion": {"noise_std": 0.1, "survival_probability": 0.99},
        "sensor": {"noise_std": 1.0, "detection_probability": 0.97}
        | {"occlusion_probability": 0.05, "reappearance_probability": 0.2},
        "clutter": TRUE["clutter"]
        | {"rate": 2.0, "echo_rate": 0.2, "echo_std": 20.0, "ghost_survival_probability": 0.7},
        "birth": [TRUE["birth"][0] | {"weight": 0.1}],
        "ghost": [TRUE["birth"][0] | {"weight": 0.5}],
    }
    model = jtpmbm.fit(jtpmbm.simulate(messy, seed=seed).detections)
    assert model.sensor.occlusion_probability == pytest.approx(0.05, abs=0.025)
    assert model.clutter.echo_rate == pytest.approx(0.2, abs=0.04)
    assert model.clutter.ghost_survival_probability == pytest.approx(0.7, abs=0.1)


def test_many_ghosts_leave_the_detection_probability_alone():
    ghosts = {
        "clutter": TRUE["clutter"] | {"rate": 2.0, "ghost_survival_probability": 0.4},
        "ghost": [TRUE["birth"][0] | {"weight": 6.0}],
    }
    scene = jtpmbm.simulate(TRUE | ghosts, seed=2)
    model = jtpmbm.fit(scene.detections, model=scene.model)
    assert model.sensor.detection_probability == pytest.approx(0.8, abs=0.04)
    assert model.clutter.ghost_survival_probability == pytest.approx(0.4, abs=0.06)


def test_the_last_of_two_overlapping_fits_gives_blas_its_threads_back():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before, first, second = threads(), single_blas_thread(), single_blas_thread()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert threads() <= {1}
        assert threads() == before


@pytest.mark.parametrize("speed", [0.0, 1.0])
def test_noiseless_detections_give_a_sane_model_and_whole_tracks(speed):
    frame = np.repeat(np.arange(15), 2)
    table = pd.DataFrame({"frame": frame, "x": speed * frame, "y": np.tile([0.0, 30.0], 15)})
    result = jtpmbm.track(table, iterations=200)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result.model))
    assert result.tracks.groupby("track_id")["row"].count().tolist() == [15, 15]


def test_a_great_many_empty_scans_do_not_all_enter_the_fit():
    table = pd.DataFrame({"frame": [0, 1, 2, 3, 1_000_000], "x": [0.0, 1.0, 2.0, 3.0, 4.0]})
    parts = stretches(read_recording(table).detections, 12_000)
    assert sum(len(part.time) for part in parts) <= 48_000
    assert {row for part in parts for row in part.row} == set(range(5))


@pytest.mark.slow
def test_doubled_frames_do_not_cut_the_tracks():
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 300, (30, 2)) + rng.normal(size=(3, 30, 2)).cumsum(0)
    assert jtpmbm.track(list(np.repeat(places, 3, axis=0)), iterations=200).summary["tracks"] == 30


@pytest.mark.slow
def test_errors_that_last_are_found_and_left_out_of_the_tracks():
    sensor = {"noise_std": 0.5, "detection_probability": 0.9, "bias_std": 2.0, "bias_duration": 2.0}
    scene = jtpmbm.simulate(TRUE | {"sensor": sensor, "motion": TRUE["motion"] | {"noise_std": 0.1}})
    found = jtpmbm.fit(scene.detections, rounds=8).sensor
    assert (np.mean(found.bias_std), found.bias_duration) == pytest.approx((2.0, 2.0), rel=0.3)
    both = jtpmbm.track(scene.detections, scene.model, iterations=150).tracks.dropna().merge(scene.truth, on="row")
    assert ((both["x_x"] - both["x_y"]) / both["x_std"]).std() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.slow
def test_a_place_that_flickers_is_not_taken_for_a_source_of_objects(seed):
    flicker = {"weight": 0.3, "position": [50.0, 50.0], "position_std": 3.0, "velocity_std": 1.0}
    clutter = TRUE["clutter"] | {"ghost_survival_probability": 0.6}
    scene = jtpmbm.simulate(TRUE | {"clutter": clutter, "ghost": [flicker]}, seed=seed)
    model = jtpmbm.fit(scene.detections, rounds=8)
    assert [type(birth) for birth in model.birth] == [jtpmbm.UniformBirth]
    assert max(model.ghost, key=lambda ghost: ghost.weight).position == pytest.approx([50, 50], abs=3)
