"""Tuning by a measured outcome, and the parts of a researcher's own loop."""

import json
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import jtpmbm
from jtpmbm import InputError, kernels
from jtpmbm._model.schema import checked, to_dict
from jtpmbm._studies.tuning.outcomes import Course
from tests.readings import READINGS
from tests.tiny import CASES, MODAL, MODEL, PAIR, associations, case


def test_the_search_gradient_is_unbiased():
    def outcome(key, parameters):
        return (parameters["a"] > 0) + 2 * parameters["b"].sum() + jax.random.normal(key)

    value, slope = kernels.search_gradient(jax.random.key(0), outcome, {"a": 0.0, "b": jnp.zeros(2)}, chains=40_000)
    # Four standard errors, over 20,000 pairs.
    assert value == pytest.approx(0.5, abs=0.03)
    np.testing.assert_allclose([slope["a"], *slope["b"]], [2 / (2 * np.pi) ** 0.5, 2, 2], atol=0.11)
    with pytest.raises(InputError, match="must be even"):
        kernels.search_gradient(jax.random.key(0), outcome, 0.0, chains=3)


@pytest.mark.slow
def test_tuning_climbs_to_a_known_schedule(monkeypatch, tmp_path):
    wanted, rng = np.array([[0.1, 0.6, 0.1, 0.2], [0.5, 0.1, 0.2, 0.2]]), np.random.default_rng(0)
    monkeypatch.setattr(
        Course, "outcomes", lambda *given: (wanted * np.log(given[-1])).sum((1, 2)) + rng.normal(0, 0.1, len(given[-1]))
    )
    tuned = jtpmbm.tune(PAIR, model=MODEL, knots=2, chains=32, rounds=30)
    np.testing.assert_allclose(tuned.schedule, wanted, atol=0.08)
    assert len(tuned.plot().axes) == 4
    tuned.save(path := tmp_path / "p.json")
    assert json.loads(path.read_text())["move_probabilities"] == pytest.approx(np.mean(tuned.schedule, 0))
    from_file, direct = (
        jtpmbm.track(PAIR, MODEL, method="mh", move_probabilities=mixture, iterations=1000).summary["moves"]
        for mixture in (path, kernels.schedule(tuned.schedule))
    )
    assert from_file == direct


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["log_weight", "effective_samples"])
def test_tuning_improves_what_it_measures(objective):
    tuned = jtpmbm.tune(jtpmbm.simulate("crossing", seed=1), objective=objective, work=10_000, chains=32, rounds=10)
    surveyed, last = tuned.trials["objective"][:64], tuned.trials["objective"][-96:]
    assert last.mean() - surveyed.mean() > 2 * np.hypot(last.sem(), surveyed.sem())


@pytest.mark.slow
def test_a_budget_of_work_is_spent(x64):
    scene = case("plain")[0]
    run = partial(kernels.mh, jax.random.key(0), scene, kernels.all_clutter(scene))
    # With no track there is nothing to switch, and each try costs half a unit.
    assert run((0, 0, 0, 1), work=100)[1].proposals.sum() == 200
    assert 100 < run(work=1000)[1].proposals.sum() < 1000
    with pytest.raises(InputError, match="not both"):
        jtpmbm.track(PAIR, MODEL, method="mh", work=100, iterations=100)


@pytest.mark.parametrize("values", [case[-1] for case in (*CASES.values(), *MODAL.values(), *READINGS.values())])
def test_any_unconstrained_numbers_give_a_valid_model(values, x64):
    view, rng = kernels.Unconstrained(values), np.random.default_rng(0)
    for ours, theirs in zip(
        *map(jax.tree.leaves, (view.model(view.parameters), jtpmbm.read_model(values))), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, 1e-9, 1e-12)
    for _ in range(5):
        moved = checked(jax.device_get(view.model(jax.tree.map(lambda leaf: rng.normal(leaf, 3), view.parameters))))
        assert to_dict(moved)["clutter"]["region"] == values["clutter"]["region"]


@pytest.mark.slow
def test_adam_raises_the_evidence_and_leaves_what_is_fixed(x64):
    (scene, brute), view = case("plain"), kernels.Unconstrained(MODEL, fixed=["sensor.noise_std", "birth"])
    every, optimiser = associations(scene, brute.hypotheses), optax.adam(0.2)

    @jax.jit
    @jax.value_and_grad
    def loss(parameters):
        return -jax.nn.logsumexp(jax.vmap(partial(kernels.log_joint, view.model(parameters), scene))(every))

    parameters, state, losses = view.parameters, optimiser.init(view.parameters), []
    for _ in range(30):
        value, slope = loss(parameters)
        step, state = optimiser.update(slope, state)
        parameters, losses = optax.apply_updates(parameters, step), [*losses, value]
    model = checked(jax.device_get(view.model(parameters)))
    assert losses[0] == pytest.approx(-brute.log_evidence()) and losses[-1] < losses[0] - 0.5
    assert model.sensor.noise_std == MODEL["sensor"]["noise_std"] and model.motion.survival_probability < 1
    assert (view.mask.sensor.noise_std, view.mask.clutter.region, view.mask.clutter.rate) == (False, False, True)


def test_a_loop_of_ones_own_begins_and_ends_as_track_does():
    table, scene = PAIR.assign(x=PAIR["x"] + 1), kernels.make_scene(PAIR.assign(x=PAIR["x"] + 1), MODEL)
    real, result = scene.row >= 0, jtpmbm.track(table, MODEL, method="tpmbm-murty", hypotheses=1)
    np.testing.assert_allclose(
        np.c_[scene.position, scene.time + 1][real], table[["x", "y", "frame"]].iloc[scene.row[real]]
    )
    start = kernels.greedy_start(table, MODEL)
    assert kernels.to_tracks(scene, start) == result.best != []
    pd.testing.assert_frame_equal(kernels.smoothed_tracks(table, MODEL, start), result.tracks)
    with pytest.raises(InputError, match="not one of this scene"):
        kernels.smoothed_tracks(table.iloc[:3], MODEL, start)
