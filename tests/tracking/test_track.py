import json

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jtpmbm
from jtpmbm import InputError, TrackingWarning, kernels
from jtpmbm._inference.chains import runner
from jtpmbm._inference.chains.plan import Plan
from jtpmbm._inference.chains.record import Record
from jtpmbm._io.exports.annotated import track_links
from tests.tiny import MODEL, PAIR, case, link_error


@pytest.mark.parametrize("method", ["sweep", "gibbs", "mh"])
def test_default_runs_reach_the_enumerated_links(method):
    """The tolerance is four standard errors at 10,000 effective samples."""
    assert link_error(jtpmbm.track(PAIR, MODEL, method=method).links, case("plain")[1].links) < 0.02


@pytest.mark.parametrize("name", ["gaps", "pair", "three"])
@pytest.mark.parametrize(
    "options", [{}, {"method": "mh"}, {"method": "mh", "move_probabilities": [0.6, 0.1, 0.25, 0.05]}]
)
@pytest.mark.slow
def test_default_runs_reach_the_reference_links(name, options, shared):
    folder = shared / "exact" / name
    exact = {(a, b): probability for a, b, probability in json.loads((folder / "expected.json").read_text())["links"]}
    assert link_error(jtpmbm.track(folder / "detections.csv", folder / "model.toml", **options).links, exact) < 0.02


def test_the_crossing_scene(crossing):
    scene, result = crossing
    tracks = result.tracks
    assert tracks["track_id"].nunique() == 6
    assert (tracks.groupby("track_id")["frame"].diff().dropna() == 1).all()
    assert not tracks["row"].dropna().duplicated().any()
    assert result.links.groupby("from_row")["probability"].sum().max() <= 1 + 1e-9
    held = tracks.dropna()
    assert (scene.detections["frame"].to_numpy()[held["row"].astype(int)] == held["frame"]).all()
    made = track_links(tracks, result.links)
    assert made["probability"].min() >= 0.02
    assert (
        len(result.links.query("probability > 0.6").merge(made, how="left").dropna())
        == (result.links["probability"] > 0.6).sum()
    )
    best = jtpmbm.score(scene.truth, result.posterior.estimate())
    assert jtpmbm.score(scene.truth, tracks).total < min(best.total, 470)


def test_a_scene_of_similar_size_needs_no_compilation(crossing):
    compiled, other = [], jtpmbm.simulate("crossing", seed=2)
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
    try:
        assert jtpmbm.track(other.detections, other.model, iterations=20).summary["iterations"] == 20
    finally:
        jax.monitoring.clear_event_listeners()
    assert not [event for event in compiled if "compile" in event and "trace" not in event]


def test_the_library_leaves_jaxs_settings_alone(crossing):
    assert not jax.config.jax_enable_x64


def test_every_kind_of_start_is_taken(tmp_path):
    first = jtpmbm.track(PAIR, MODEL, iterations=300, estimator="best")
    first.save(tmp_path)
    scene, weight = kernels.make_scene(PAIR, MODEL), first.summary["log_weight"]

    def begun(start):
        return jtpmbm.track(PAIR, MODEL, start=start, iterations=1, chains=1).traces["log_weight"][0]

    for start in (first, first.best, first.tracks, tmp_path, kernels.from_tracks(scene, first.best), "murty"):
        assert begun(start) == pytest.approx(weight)
    assert begun("clutter") <= begun("greedy") <= weight + 1e-9
    with pytest.raises(InputError, match="rows 0 and 1 are of one scan"):
        begun([[0, 1]])


def test_a_chain_does_not_depend_on_how_many_others_run():
    one, three = (jtpmbm.track(PAIR, MODEL, iterations=50, chains=chains).traces for chains in (1, 3))
    assert one.equals(three[three["chain"] == 0])
    assert (three.groupby("chain")["log_weight"].sum().diff().dropna() != 0).all()


@pytest.mark.slow
def test_what_is_kept_of_a_chain_does_not_grow_with_its_length():
    def size(iterations):
        plan, record = Plan(iterations, samples=5), Record.starting_at(kernels.all_clutter(scene).next)
        runner.run_chains(kernel, plan, [runner.Job(scene, [runner.Chain(runner.chain_seed(0, 0), None, record)])])
        return len(record.stored), len(record.trace), record.links.nnz

    from jtpmbm._inference.samplers.sweep.passes import sweep_kernel as kernel

    scene = kernels.make_scene(PAIR, MODEL)
    assert size(8192) == size(4 * 8192)


@given(st.integers(1, 3000), st.sampled_from([0.5, 1.0]))
def test_growing_rounds_end_early_in_the_annealing(iterations, heat):
    plan = Plan(iterations, anneal_from=heat).grown()
    orders = plan.schedule(np.arange(iterations))
    assert (orders.inverse_temperature[orders.growing] < 0.8).all()
    assert 4 * orders.growing.sum() < plan.kept.start


def test_an_empty_result_says_why():
    far = PAIR.assign(x=PAIR["x"] + 500)
    with pytest.warns(TrackingWarning, match="no tracks were found: no detection lies where"):
        assert jtpmbm.track(
            far, MODEL | {"clutter": {"rate": 1, "region": [[490, 510], [-8, 8]]}}, iterations=50
        ).tracks.empty


@pytest.mark.parametrize(
    "options",
    [{"method": "jpda"}, {"chains": 0}, {"iterations": 1.5}, {"seed": -1}, {"pruning": "hard"}, {"time_limit": -1}],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        jtpmbm.track(PAIR, MODEL, **options)


def test_one_very_full_scan_pads_nothing_else():
    rng = np.random.default_rng(0)

    def size(frames):
        table = pd.DataFrame({"frame": frames, "x": rng.uniform(-8, 8, 6000), "y": rng.uniform(-8, 8, 6000)})
        scene = kernels.make_scene(table, MODEL | {"scans": {}})
        return sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(scene))

    assert size(np.r_[np.arange(1000), np.full(5000, 500)]) <= size(np.arange(6000) // 6)
