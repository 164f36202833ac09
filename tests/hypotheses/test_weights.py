import json
from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.special import logsumexp

import jtpmbm
from jtpmbm import kernels
from jtpmbm._model.schema import to_dict
from jtpmbm._posterior.births import first_detected, log_first_detected
from tests.brute import Brute
from tests.tiny import CASES, MODAL, MODEL, PAIR, associations, case

pytestmark = pytest.mark.usefixtures("x64")


def log_weights(scene, hypotheses):
    return np.array([kernels.log_weight(scene, kernels.from_tracks(scene, blocks)) for blocks in hypotheses])


@pytest.mark.parametrize("name", CASES)
def test_every_hypothesis_has_the_textbook_weight(name):
    scene, brute = case(name)
    np.testing.assert_allclose(log_weights(scene, brute.hypotheses), brute.log_weights, rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", ["gaps", "pair", "three"])
def test_block_weights_match_the_reference(name, shared):
    folder = shared / "exact" / name
    scene = kernels.make_scene(folder / "detections.csv", folder / "model.toml", pruning="off")
    for rows, expected in json.loads((folder / "expected.json").read_text())["log_weights"]:
        weights = np.asarray(kernels.block_log_weights(scene, kernels.from_tracks(scene, [rows])))
        assert weights[np.isin(scene.row, rows)].sum() == pytest.approx(expected, abs=1e-6)


def test_default_pruning_hardly_changes_the_posterior():
    brute = case("plain")[1]
    found = log_weights(kernels.make_scene(PAIR, MODEL), brute.hypotheses)
    assert np.abs(np.exp(found - logsumexp(found)) - brute.probabilities).sum() < 1e-3


def test_weights_do_not_depend_on_the_origin():
    shift, values = 3e9, json.loads(json.dumps(MODEL))
    values["clutter"]["region"] = (np.array(values["clutter"]["region"]) + shift).tolist()
    for birth in values["birth"]:
        birth["position"] = [coordinate + shift for coordinate in birth["position"]]
    scene = kernels.make_scene(PAIR.assign(x=PAIR.x + shift, y=PAIR.y + shift), values, pruning="off")
    brute = case("plain")[1]
    np.testing.assert_allclose(log_weights(scene, brute.hypotheses[::9]), brute.log_weights[::9], atol=1e-4)


def test_a_linear_model_takes_fractions_of_a_period():
    table, values = CASES["options"]
    step, noise = Brute(PAIR, MODEL | {"scans": MODEL["scans"] | {"period": 0.8}}).step(0)
    motion = {"kind": "linear", "transition": step.tolist(), "noise_covariance": noise.tolist()}
    births = [{"weight": 0.3, "mean": [0, 0, 1, 0], "covariance": np.diag([4, 4, 0.49, 0.49]).tolist()}]
    values = values | {"sensor": {key: value for key, value in values["sensor"].items() if "bias" not in key}}
    values = values | {"motion": MODEL["motion"], "birth": births, "initial": [], "ghost": births}
    scene = kernels.make_scene(table, values | {"motion": motion | {"survival_probability": 0.9}}, pruning="off")
    brute = Brute(table, values)
    np.testing.assert_allclose(log_weights(scene, brute.hypotheses[::9]), brute.log_weights[::9], atol=1e-5)


@pytest.mark.parametrize("name", ["options", "linear"])
@pytest.mark.slow
def test_gradients_match_differences_of_the_enumerated_evidence(name):
    """With every hypothesis as a weighted sample, Fisher's identity is exact."""
    (table, values), (scene, brute) = CASES[name], case(name)
    model, samples = jtpmbm.read_model(values), associations(scene, brute.hypotheses)
    slopes = jax.tree.leaves(kernels.log_likelihood_gradient(model, scene, samples, brute.probabilities))
    leaves, structure = jax.tree.flatten(model)
    rng, step = np.random.default_rng(0), 1e-5
    for i, (leaf, slope) in enumerate(zip(leaves, slopes, strict=True)):
        direction = rng.normal(size=np.shape(leaf))
        if direction.ndim == 2 and direction.shape == direction.T.shape:
            direction = direction + direction.T
        ends = (structure.unflatten([*leaves[:i], leaf + side * direction, *leaves[i + 1 :]]) for side in (step, -step))
        above, below = (Brute(table, to_dict(shifted_model)).log_evidence() for shifted_model in ends)
        assert (slope * direction).sum() == pytest.approx((above - below) / (2 * step), rel=1e-4, abs=1e-5)


@pytest.mark.slow
def test_log_joint_sums_to_the_evidence_and_has_finite_gradients_at_certainty():
    scene, brute = case("walk")
    model = jtpmbm.read_model(CASES["walk"][1])
    both = jax.jit(jax.value_and_grad(kernels.log_joint))
    values = [both(model, scene, kernels.from_tracks(scene, blocks))[0] for blocks in brute.hypotheses]
    assert logsumexp(values) == pytest.approx(brute.log_evidence(), abs=1e-6)
    certain = replace(model, sensor=replace(model.sensor, detection_probability=1.0))
    slopes = both(certain, scene, kernels.from_tracks(scene, [[0, 2, 4]]))[1]
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


def test_scenes_of_different_sizes_stack_without_changing_their_weights():
    large = jtpmbm.simulate(MODEL | {"scans": {"first_frame": 1, "last_frame": 300}})
    scenes = case("plain")[0], kernels.make_scene(large.detections, large.model)
    assert len(scenes[0].row) < len(scenes[1].row)
    stacked, brute = kernels.stack_scenes(scenes), case("plain")[1]
    padded = jax.tree.map(lambda leaf: leaf[0], stacked)
    np.testing.assert_allclose(log_weights(padded, brute.hypotheses[::9]), brute.log_weights[::9], atol=1e-6)
    with pytest.raises(jtpmbm.InputError, match="one form"):
        kernels.stack_scenes([scenes[0], case("walk")[0]])


def test_uniform_births_are_weighed_rightly_in_float32_or_refused():
    def weighed(name):
        with jax.enable_x64(False):
            return jax.jit(kernels.with_model)(case(name)[0], jtpmbm.read_model(CASES[name][1]))

    np.testing.assert_allclose(weighed("walk").log_birth[:7], case("walk")[0].log_birth[:7], atol=1e-4)
    with pytest.raises(jtpmbm.InputError, match="float64"):
        weighed("linear")


@pytest.mark.parametrize("name", [*CASES, *MODAL])
def test_births_are_pruned_by_their_true_weights(name):
    scene, model = case(name)[0], jtpmbm.read_model((CASES | MODAL)[name][1])
    real = scene.births.hypotheses.at(np.arange(scene.births.first[scene.detections]))
    quick, full = log_first_detected(scene.steps, model, real), first_detected(scene.steps, model, real)[1]
    np.testing.assert_allclose(quick, full, rtol=0, atol=1e-6)
