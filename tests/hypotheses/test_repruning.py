"""A scene under other values must be the scene that those values would have made."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

import jtpmbm
from jtpmbm import InputError, kernels
from jtpmbm._inference.beliefs.growing import believe
from jtpmbm._posterior.weights import log_empty
from tests import readings

pytestmark = pytest.mark.usefixtures("x64")

MODEL = {
    "scans": {"last_frame": 40},
    "motion": {"noise_std": 0.2, "survival_probability": 0.97},
    "sensor": {"noise_std": 0.5, "detection_probability": 0.5},
    "clutter": {"rate": 2.0, "region": [[0, 200], [0, 200]]},
    "birth": [{"kind": "uniform", "weight": 0.4, "velocity_std": 1.0}],
}


def seeing(model, probability):
    return replace(model, sensor=replace(model.sensor, detection_probability=probability))


def in_truth(scene, drawn):
    rows = drawn.truth.dropna(subset="row").groupby("track_id")["row"]
    return kernels.from_tracks(scene, [track.tolist() for _, track in rows])


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["on the host", "under jit"])
def test_a_lower_detection_probability_gets_its_long_gaps_and_early_births(wrap):
    drawn = jtpmbm.simulate(MODEL, seed=1)
    sharp, own = (kernels.make_scene(drawn.detections, seeing(drawn.model, seen)) for seen in (0.99, 0.5))
    truth, log_joint = in_truth(own, drawn), wrap(kernels.log_joint)
    assert np.isneginf(kernels.log_weight(sharp, truth))  # which has pruned a true link
    assert log_joint(drawn.model, sharp, truth) == pytest.approx(float(log_joint(drawn.model, own, truth)), abs=0.05)
    again = wrap(kernels.with_model)(sharp, drawn.model)
    assert kernels.log_weight(again, truth) == pytest.approx(float(kernels.log_weight(own, truth)), abs=0.05)
    assert len(again.births.ghost) == len(sharp.births.ghost) or wrap is not jax.jit


@pytest.mark.slow
def test_the_beliefs_follow_a_scene_whose_births_were_chosen_afresh():
    drawn = jtpmbm.simulate(MODEL, seed=1)
    sharp, own = (kernels.make_scene(drawn.detections, seeing(drawn.model, seen)) for seen in (0.99, 0.5))
    graph = kernels.link_graph(own, drawn.model)
    found, wanted = (float(kernels.bethe_log_evidence(drawn.model, scene, graph)) for scene in (sharp, own))
    assert found == pytest.approx(wanted, abs=0.05)
    own = jax.device_get(own)
    on_host = believe(own, drawn.model).web.beliefs.log_normaliser + log_empty(own, drawn.model)
    assert wanted == pytest.approx(float(on_host), abs=1)


@pytest.mark.parametrize("name", readings.READINGS)
@pytest.mark.slow
def test_every_form_keeps_its_weights_under_its_own_model(name):
    scene, model = readings.case(name)[0], jtpmbm.read_model(readings.READINGS[name][2])
    for again in (kernels.with_model(scene, model), jax.jit(kernels.with_model)(scene, model)):
        np.testing.assert_allclose(again.log_lone[: scene.detections], scene.log_lone[: scene.detections], atol=1e-8)
        np.testing.assert_array_equal(
            again.layout.reach[: scene.layout.scans], scene.layout.reach[: scene.layout.scans]
        )


def test_a_model_that_the_scene_has_no_room_for_is_not_passed_in_silence():
    drawn = jtpmbm.simulate(MODEL, seed=1)
    scene, faint = kernels.make_scene(drawn.detections, seeing(drawn.model, 0.99)), seeing(drawn.model, 0.05)
    assert np.isfinite(kernels.with_model(scene, faint).log_lone).all()  # on the host, the pool grows
    assert np.isnan(jax.jit(kernels.log_joint)(faint, scene, kernels.all_clutter(scene)))


def test_nor_are_echoes_that_reach_further_than_the_scenes():
    model = jtpmbm.read_model(MODEL | {"clutter": MODEL["clutter"] | {"echo_rate": 0.1, "echo_std": 1.0}})
    scene = kernels.make_scene(pd.DataFrame({"frame": [0, 1], "x": [0.0, 20.0], "y": 0.0}), model)
    kernels.with_model(scene, replace(model, clutter=replace(model.clutter, echo_std=np.float64(1.5))))
    with pytest.raises(InputError, match="no room"):
        kernels.with_model(scene, replace(model, clutter=replace(model.clutter, echo_std=np.float64(10.0))))
