"""The simulator and the scores under jit, against the host's; and the whole loop."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jtpmbm
from jtpmbm import kernels
from jtpmbm._base.arrays.loops import lockstep
from tests.traced.forms import CAPACITY, SCANS, model_of, table_of

DRAWS = 300


def statistics(detections, truth):
    """Of one scene. Between them they depend on every part of the model."""
    seen, by_track = truth[truth["row"] >= 0], truth.groupby("track_id")
    errors, steps = seen["x"].to_numpy() - detections[seen["row"].to_numpy(int)], by_track["x"].diff()
    missed = (truth["row"] < 0).groupby(truth["track_id"])
    return {
        "detections": len(detections),
        "spread": np.abs(detections - 2).sum(),
        "objects": by_track.ngroups,
        "at first": (truth["frame"] == 0).sum(),
        "points": len(truth),
        "seen": len(seen),
        "missed twice": (missed.shift(fill_value=False) & (truth["row"] < 0)).sum(),
        "births": by_track["x"].first().abs().sum(),
        "errors": (errors**2).sum(),
        "lasting errors": (errors[1:] * errors[:-1]).sum(),
        "steps": steps.sum(),
        "bends": steps.groupby(truth["track_id"]).diff().abs().sum(),
    }


@pytest.mark.parametrize("form", ["options", "linear"])
@pytest.mark.slow
def test_the_simulator_has_the_distribution_of_the_hosts(form, x64):
    model, keys = model_of(form), jax.random.split(jax.random.key(0), DRAWS)
    drawn = jax.device_get(jax.vmap(lambda key: kernels.simulate(key, model, CAPACITY))(keys))
    assert not drawn.overflow.any()
    x, truths = (
        drawn.scene.position[..., 0],
        (kernels.Trajectories(*fields) for fields in zip(*drawn.truth, strict=True)),
    )
    ours = [statistics(x[i, : drawn.scene.detections[i]], table_of(truth)) for i, truth in enumerate(truths)]
    scenes = (jtpmbm.simulate(model, seed=seed) for seed in range(DRAWS))
    theirs = [
        statistics(host_scene.detections["x"].to_numpy(), host_scene.truth.fillna({"row": -1})) for host_scene in scenes
    ]
    ours, theirs = pd.DataFrame(ours, dtype=float), pd.DataFrame(theirs, dtype=float)
    assert ((ours.mean() - theirs.mean()).abs() < 4 * ((ours.var() + theirs.var()) / DRAWS) ** 0.5).all()


def wanderers(rng, slots):
    """Tracks that come close, cross, end, and hand their slots on."""
    track = np.cumsum(rng.random((SCANS, slots)) < 0.15, 0) * slots + np.arange(slots)
    track = np.where(rng.random(track.max() + 1)[track] < 0.8, track, -1).astype(np.int32)
    position = rng.normal(0, 1.5, (SCANS, slots, 2)).cumsum(0) * (track >= 0)[..., None]
    return kernels.Trajectories(track, position, position, track, np.False_)


@settings(max_examples=40)
@given(seed=st.integers(0, 10**6), order=st.sampled_from([1, 2]), switch=st.sampled_from([0.0, 0.5, 2.0, 8.0]))
def test_gospa_encloses_the_linear_programme_tightly(seed, order, switch, x64):
    rng = np.random.default_rng(seed)
    sides = wanderers(rng, 4), wanderers(rng, 5)
    found = kernels.gospa(*sides, cutoff=6.0, order=order, switch=switch, pairs=128)
    exact = jtpmbm.score(*map(table_of, sides), cutoff=6, order=order, switch=switch)
    assert found.lower - 1e-6 <= exact.total <= found.total + 1e-6
    assert found.total <= 1.0001 * found.lower
    assert sum(found[1:5]) == pytest.approx(found.total**order)


def test_gospa_flags_too_many_pairs():
    rng = np.random.default_rng(0)
    found = kernels.gospa(wanderers(rng, 4), wanderers(rng, 5), pairs=3)
    assert found.overflow and np.isnan(found.total)


@pytest.mark.slow
def test_the_papers_scenario_is_drawn_as_on_the_host():
    capacity = kernels.Capacity(scans=81, detections=1024, objects=6, births=40)

    def draw(key, chance):
        values = {"clutter.rate": 2.0, "sensor.detection_probability": chance}
        return kernels.simulate(key, "crossing", capacity, values=values), kernels.scenario_model(
            key, "crossing", capacity
        )

    drawn, model = kernels.batched(draw, (0, None))(jax.random.split(jax.random.key(0), 60), 0.4)
    truth = jax.device_get(drawn.truth)
    hosts = pd.concat(jtpmbm.simulate("crossing", seed=seed).truth for seed in range(60))
    assert not drawn.overflow.any()
    assert (truth.row >= 0).sum() / (truth.track >= 0).sum() == pytest.approx(0.4, abs=0.02)
    for scan in (0, 40, 80):
        ours = truth.position[:, scan][truth.track[:, scan] >= 0]
        theirs = hosts.loc[hosts["frame"] == scan + 1, ["x", "y"]].to_numpy()
        assert ours.shape == theirs.shape
        assert ours.std() == pytest.approx(theirs.std(), rel=0.2)
    assert abs(model.birth[0].position - truth.position[:, 0, 0]).max() <= 0.5
    with pytest.raises(jtpmbm.InputError, match="81 scans"):
        kernels.simulate(jax.random.key(0), "crossing", CAPACITY)


@pytest.mark.slow
def test_a_truth_from_a_table_is_detected():
    drawn = jtpmbm.simulate(replace(MODEL, scans=jtpmbm.Scans(0, SCANS - 1)), seed=2)
    truth = kernels.trajectories(drawn.truth, CAPACITY, first_frame=0)
    assert jtpmbm.score(drawn.truth, table_of(truth)).total == pytest.approx(0, abs=0.01)
    scene, seen, overflow = kernels.simulate(jax.random.key(0), MODEL, CAPACITY, truth=truth)
    error = (scene.position[seen.row] - truth.position)[seen.row >= 0]
    assert not overflow
    assert len(error) > 0.7 * len(drawn.truth)
    assert error.std() == pytest.approx(1, abs=0.25)
    with pytest.raises(jtpmbm.InputError, match="for objects"):
        kernels.trajectories(drawn.truth, replace(CAPACITY, objects=1), first_frame=0)


@pytest.mark.parametrize(
    ("estimated", "switches"), [([[0, 1]] * 4, 0), ([[0, 1], [0, 1], [1, 0], [1, 0]], 4), ([[0, 1], [2, 1]] * 2, 6)]
)
def test_switches_cost_what_they_do_in_the_linear_programme(estimated, switches):
    def side(track, position):
        return kernels.Trajectories(np.array(track, np.int32), position, position, np.array(track), np.False_)

    position, track = np.tile([[[0.0], [50.0]]], (4, 1, 1)), np.array(estimated)
    if track.max() > 1:  # a new track at every scan
        sides = side([[0, 1]] * 4, position), side(np.c_[np.arange(4) + 2, [1] * 4], position)
    else:
        sides = side([[0, 1]] * 4, position), side([[0, 1]] * 4, np.take_along_axis(position, track[..., None], 1))
    assert kernels.gospa(*sides, switch=2).total == pytest.approx(switches)
    assert jtpmbm.score(*map(table_of, sides)).total == pytest.approx(switches)


MODEL = jtpmbm.read_model(
    {
        "motion": {"noise_std": 0.3, "survival_probability": 0.98},
        "sensor": {"noise_std": 1.0, "detection_probability": 0.9},
        "clutter": {"rate": 1.0, "region": [[-100, 100]] * 2},
        "birth": {"kind": "uniform", "weight": 0.05, "velocity_std": 1.0},
        "initial": {"kind": "uniform", "weight": 4.0, "velocity_std": 1.0},
    }
)


def run(key, rate, kernel=kernels.sweep):
    drawn = kernels.simulate(key, replace(MODEL, clutter=replace(MODEL.clutter, rate=rate)), CAPACITY)

    def step(i, links):
        return kernel(jax.random.fold_in(key, i), drawn.scene, links)[0]

    links = jax.lax.fori_loop(0, 100, step, kernels.all_clutter(drawn.scene))
    score = kernels.gospa(drawn.truth, kernels.smooth(drawn.scene, links, CAPACITY))
    return score.total, (drawn.truth.track >= 0).sum(), drawn.overflow


@pytest.mark.slow
def test_one_program_runs_a_study_and_flags_the_scenes_that_overflow():
    study, keys = jax.jit(jax.vmap(run)), jax.random.split(jax.random.key(0), 24)
    (totals, points, overflow), (too_much, _, flooded) = (study(keys, np.full(24, rate)) for rate in (2.0, 30.0))
    assert study._cache_size() == 1
    assert not overflow.any()
    assert totals.sum() < 1.6 * points.sum()  # a point that is missed costs 5, and a detection is 1.6 off
    assert flooded.all()
    assert np.isnan(too_much).all()


@pytest.mark.slow
def test_the_study_lowers_for_a_gpu_without_calling_the_host():
    study, keys = jax.vmap(lambda *given: run(*given, kernels.parallel_sweep)), jax.random.split(jax.random.key(0), 4)
    with lockstep(True):
        text = jax.jit(study).trace(keys, np.ones(4)).lower(lowering_platforms=("cuda",)).as_text()
    assert "while" in text
    assert "callback" not in text


@pytest.mark.slow
def test_a_scene_is_swept_alike_alone_and_in_a_batch():
    def swept(scene):
        def step(i, links):
            return kernels.sweep(jax.random.key(i), scene, links)[0]

        return jax.lax.fori_loop(0, 20, step, kernels.all_clutter(scene)).next

    scenes = jax.vmap(lambda key: kernels.simulate(key, MODEL, CAPACITY).scene)(jax.random.split(jax.random.key(1), 3))
    alone = jax.lax.map(swept, scenes)
    assert (alone >= 0).any(1).all()
    np.testing.assert_array_equal(jax.vmap(swept)(scenes), alone)
