"""Scenes that are set up and smoothed under jit, against those of the host."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jtpmbm
from jtpmbm import InputError, kernels
from jtpmbm._posterior.weighing import weigh_blocks
from tests.samplers.battery import SWEEP, holds
from tests.tiny import CASES, MODEL, PAIR, case
from tests.traced.forms import CAPACITY, FORMS, SCANS, model_of, padded, table_of

EACH_FORM = [pytest.param(form, marks=[pytest.mark.slow] * (form != "options")) for form in FORMS]


def in_rows(scene, row):
    """The scene in NumPy, with the rows of the table."""
    scene = jax.device_get(scene)
    return scene._on_layout(scene.layout._replace(row=row[scene.row].astype(np.int32)))


def true_association(scene, truth):
    """Without the links that pruning rules out, and with modes at random."""
    tracks = truth.dropna(subset="row").groupby("track_id")["row"].agg(lambda rows: list(map(int, rows)))
    association = kernels.from_tracks(scene, tracks)
    if association.mode is None:
        return association
    return association._replace(mode=np.where(association.next < 0, -1, scene.row % 2).astype(np.int32))


@pytest.mark.parametrize("form", EACH_FORM)
@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.slow
def test_weights_neighbours_and_smoothed_tracks_are_those_of_the_host(form, seed, x64):
    model = model_of(form)
    drawn = jtpmbm.simulate(model, seed=seed)
    positions, mask, row = padded(drawn.detections)
    traced, overflow = kernels.padded_scene(positions, mask, model, CAPACITY)
    ours, theirs = scenes = in_rows(traced, row), kernels.make_scene(drawn.detections, model, capacity=CAPACITY)
    assert not overflow
    assert jax.tree.map(np.shape, ours) == jax.tree.map(np.shape, theirs)
    assert (ours.row.tolist(), ours.births.first.tolist()) == (theirs.row.tolist(), theirs.births.first.tolist())
    assert (ours.layout.neighbours.nearest == theirs.layout.neighbours.nearest).all()
    assert (ours.layout.neighbours.axis == theirs.layout.neighbours.axis).all()
    association = true_association(theirs, drawn.truth)
    np.testing.assert_allclose(
        *(weigh_blocks(version, version, association).log_block for version in scenes), atol=1e-6
    )

    expected = kernels.smoothed_tracks(drawn.detections, model, association, capacity=CAPACITY)
    for scene in scenes:
        found = table_of(kernels.smooth(scene, association, CAPACITY))
        assert found["frame"].tolist() == expected["frame"].tolist() != []
        assert found["row"].tolist() == expected["row"].fillna(-1).tolist()
        np.testing.assert_allclose(found["x"], expected["x"], atol=1e-5)


@pytest.mark.parametrize("name", ["sparse", "crossing"])
@pytest.mark.slow
def test_float32_is_enough_to_weigh_and_smooth(name):
    drawn, room = jtpmbm.simulate(name), kernels.Capacity(scans=81, detections=4000, objects=16)
    scene = kernels.make_scene(drawn.detections, drawn.model, capacity=room)
    association = true_association(scene, drawn.truth)
    expected = kernels.smoothed_tracks(drawn.detections, drawn.model, association, capacity=room)
    again = jax.jit(kernels.with_model)(scene, drawn.model)
    np.testing.assert_allclose(again.log_lone[: scene.detections], scene.log_lone[: scene.detections], atol=1e-3)
    found = table_of(kernels.smooth(again, association, room))
    np.testing.assert_allclose(found[["x", "y"]], expected[["x", "y"]], atol=0.01)


def test_a_uniform_birth_that_float32_cannot_weigh_is_refused():
    with pytest.raises(InputError, match="needs float64"):
        kernels.simulate(jax.random.key(0), model_of("linear"), CAPACITY)


@pytest.mark.slow
def test_a_sweep_keeps_the_posterior_of_a_padded_scene(x64):
    positions, mask, row = padded(PAIR.assign(frame=PAIR["frame"] - 1), slots=2)
    room = kernels.Capacity(scans=6, detections=9, objects=1, births=16)
    scene, overflow = kernels.padded_scene(positions[:6], mask[:6], MODEL, room, pruning="off")
    assert not overflow
    assert holds(SWEEP, 1.0, in_rows(scene, row), case("plain")[1])


SMALL = {"detections": 10, "per_scan": 7, "births": 1, "gap": 3}


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "births")) for name in SMALL])
def test_what_does_not_fit_is_flagged_under_jit_and_refused_on_the_host(name):
    model, room = model_of("plain"), replace(CAPACITY, **{name: SMALL[name]})
    table = jtpmbm.simulate(replace(model, clutter=replace(model.clutter, rate=7.0))).detections
    scene, overflow = kernels.padded_scene(*padded(table)[:2], model, room)
    assert overflow
    assert np.isfinite(scene.log_lone).all()
    with pytest.raises(InputError, match=f"does not fit its capacity: it needs .* for {name}"):
        kernels.make_scene(table, model, capacity=room)


def test_tracks_that_find_no_slot_are_flagged_and_get_no_score():
    table, room = PAIR.assign(frame=PAIR["frame"] - 1), replace(CAPACITY, objects=1)
    scene = kernels.make_scene(table, model_of("plain"))
    tracks = kernels.smooth(scene, kernels.from_tracks(scene, [[0, 2, 4], [1, 3, 5]]), room)
    score = kernels.gospa(tracks, tracks)
    assert tracks.overflow
    assert score.overflow
    assert np.isnan(score.total)


def test_scenes_with_and_without_a_uniform_birth_can_be_stacked():
    uniform = MODEL | {"birth": [{"kind": "uniform", "weight": 0.2, "velocity_std": 1.0}]}
    stacked = kernels.stack_scenes([kernels.make_scene(PAIR, model) for model in (MODEL, uniform)])
    assert stacked.priors.flat.tolist() == [[False, False], [True, True]]


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"mask": np.ones((SCANS, 3))}, "true or false"),
        ({"positions": np.zeros((SCANS - 1, 3, 2))}, "12 scans, slots, 2 axes"),
        ({"mask": np.ones((2, 3), bool)}, "12 scans"),
        ({"positions": np.full((SCANS, 3, 2), np.nan)}, "must be finite"),
        ({"capacity": (12, 200, 20)}, "must be a kernels.Capacity"),
        ({"model": CASES["options"][1]}, "echoes; use make_scene with a capacity"),
    ],
)
def test_bad_arguments_are_named(change, complaint):
    given = {"positions": np.zeros((SCANS, 3, 2)), "mask": np.ones((SCANS, 3), bool), "model": MODEL}
    with pytest.raises(InputError, match=complaint):
        kernels.padded_scene(**given | {"capacity": CAPACITY} | change)


def test_a_capacity_changes_no_result_of_a_run_and_a_study_takes_one():
    room = {"scans": 6, "detections": 63, "objects": 2, "births": 16}
    free, pinned = (jtpmbm.track(PAIR, MODEL, method="beliefs", capacity=capacity) for capacity in (None, room))
    assert pinned.tracks.equals(free.tracks)
    assert pinned.summary["settings"]["capacity"]["detections"] == 63
    with pytest.warns(jtpmbm.TrackingWarning, match="failed"):
        study = jtpmbm.sweep({"scenarios": "sparse", "methods": [{"capacity": room}]})
    assert "does not fit its capacity" in study.runs["error"][0]
    with pytest.raises(InputError, match="capacity needs scans, detections, objects"):
        jtpmbm.track(PAIR, MODEL, capacity={"scans": 6})
