"""The method beliefs, and the chains that start from it."""

import json
import logging
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jtpmbm
from jtpmbm._fitting.sampled import FitChains
from jtpmbm._inference.beliefs.graph import complete_graph
from jtpmbm._inference.beliefs.growing import Web, believe
from jtpmbm._inference.beliefs.propagation import beliefs_on
from jtpmbm._inference.chains.runner import chain_seed
from jtpmbm._inference.estimates.believed import believed_links, believed_starts
from jtpmbm._inference.estimates.trajectories import Smoother
from jtpmbm._model.schema import to_dict
from jtpmbm._posterior.association import decode, is_valid
from tests.fitting import kinds
from tests.tiny import host_scene

WORLD = {
    "scans": {"first_frame": 1, "last_frame": 25},
    "motion": {"noise_std": 0.3, "survival_probability": 0.95},
    "sensor": {"noise_std": 1.0, "detection_probability": 0.8},
    "clutter": {"rate": 3.0, "region": [[-60, 60], [-60, 60]]},
    "birth": [{"kind": "uniform", "weight": 0.4, "velocity_std": 1.5}],
}
# It prints how many programs JAX compiled while the command ran.
COUNTING = """
import sys, jax
from jtpmbm._cli.main import run
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
assert run(sys.argv[1:]) == 0
print(sum("compile" in event for event in events))
"""


def web_of(drawn):
    return believe(host_scene(drawn.detections, drawn.model), drawn.model).web


@pytest.mark.parametrize("seed", range(4))
def test_the_growing_graph_finds_the_links_of_the_complete_one(seed):
    web = web_of(jtpmbm.simulate(WORLD, seed=seed))
    graph = complete_graph(web.scene)
    expected = believed_links(Web(web.scene, graph, beliefs_on(web.scene, graph, 9)))
    assert len(web.graph.link) < len(graph.link) / 5
    assert abs(believed_links(web) - expected).sum() < 0.05 * expected.sum()


@pytest.mark.parametrize("seed", range(4))
def test_no_detection_has_more_than_one_link_on_either_side(seed):
    links = believed_links(web_of(jtpmbm.simulate(WORLD, seed=seed)))
    assert links.min() >= 0
    assert max(links.sum(0).max(), links.sum(1).max()) < 1 + 1e-9


def test_the_starts_are_possible_and_differ_only_where_there_is_doubt():
    drawn = jtpmbm.simulate("crossing", seed=1)
    web = web_of(drawn)
    starts = np.array(believed_starts(web, web.scene, drawn.model, [chain_seed(0, i) for i in range(4)]))
    assert all(is_valid(web.scene, np.asarray(decode(web.scene, code).next)) for code in starts)
    differ, sure = np.ptp(starts, axis=0) > 0, believed_links(web).max(1).toarray().ravel() > 0.999
    assert web.doubt > 1
    assert differ.sum() > 20
    assert differ[sure].mean() < 0.05


@pytest.mark.slow
def test_a_plain_scene_gets_far_fewer_sweeps_than_from_clutter():
    drawn = jtpmbm.simulate(WORLD | {"clutter": WORLD["clutter"] | {"rate": 0.2}}, seed=1)
    usual, from_clutter = (jtpmbm.track(drawn.detections, drawn.model, start=start) for start in (None, "clutter"))
    assert usual.summary["iterations"] <= from_clutter.summary["iterations"] / 2
    both = usual.links.merge(from_clutter.links, on=["from_row", "to_row"], how="outer").fillna(0)
    assert (both["probability_x"] - both["probability_y"]).abs().max() < 0.05


@pytest.mark.slow
def test_the_fits_chains_go_on_unless_another_start_or_more_chains_are_asked_for():
    detections = jtpmbm.simulate("crossing", seed=1).detections

    def first_weights(**options):
        traces = jtpmbm.track(detections, iterations=20, **options).traces
        return set(traces.query("iteration == 0")["log_weight"])

    continued = first_weights()
    assert len(continued) == 4
    assert first_weights(seed=1, chains=2) < continued
    assert first_weights(start="beliefs").isdisjoint(continued)
    assert first_weights(chains=5).isdisjoint(continued)


def test_the_fits_chains_keep_their_rows_and_modes_in_another_order():
    table = jtpmbm.simulate(WORLD, seed=0).detections
    modal = jtpmbm.read_model(WORLD | {"mode": [{"share": 0.5, "noise_std": 1.0}, {"share": 0.5}]})
    stretched = jtpmbm.read_model(to_dict(modal) | {"sensor": WORLD["sensor"] | {"noise_std": [9.0, 0.1]}})
    crowded = pd.concat([table, table.assign(x=table["x"] + 200), table.assign(y=table["y"] + 200)], ignore_index=True)
    first, second = (host_scene(crowded, model) for model in (modal, stretched))
    (code,) = believed_starts(believe(first, modal).web, first, modal, [chain_seed(0, 0)])
    (moved,) = FitChains(first.row, [code]).in_scene(second)

    def links(scene, code):
        association = decode(scene, code)
        following = association.next
        start = np.flatnonzero(following >= 0)
        return set(zip(scene.row[start], scene.row[following[start]], association.mode[start], strict=True))

    assert (first.row != second.row).any()
    assert any(mode for *_, mode in links(first, code))
    assert links(second, moved) == links(first, code)


def test_it_says_that_it_is_approximate_and_takes_no_notice_of_the_seed(caplog):
    drawn = jtpmbm.simulate(WORLD, seed=0)
    with caplog.at_level(logging.INFO, "jtpmbm"):
        first, second = (jtpmbm.track(drawn.detections, method="beliefs", seed=seed) for seed in (0, 1))
    assert "approximate" in caplog.text
    assert first.summary["approximate"]
    pd.testing.assert_frame_equal(first.links, second.links)
    pd.testing.assert_frame_equal(first.tracks, second.tracks)


@pytest.mark.slow
def test_the_command_writes_the_usual_files_and_compiles_nothing(tmp_path):
    """The scene is so crowded that the fit of the method sweep would run chains."""
    jtpmbm.simulate("crossing", seed=1).detections.to_csv(tmp_path / "in.csv", index=False)
    line = [sys.executable, "-c", COUNTING, "track", "in.csv", "--method", "beliefs", "-o", "out"]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.split()[-1] == "0"
    for name in ("tracks.csv", "links.csv", "annotated.csv", "model.toml", "report.html"):
        assert (tmp_path / "out" / name).stat().st_size
    assert json.loads((tmp_path / "out" / "summary.json").read_text("utf-8"))["approximate"]


@pytest.mark.filterwarnings("ignore::jtpmbm.TrackingWarning")
def test_a_run_that_is_stopped_says_so():
    drawn = jtpmbm.simulate(WORLD, seed=0)
    result = jtpmbm.track(drawn.detections, drawn.model, method="beliefs", progress=lambda _, done: done < 0.3)
    assert result.summary["cut_short"]
    assert result.summary["tracks"] > 0


@pytest.mark.parametrize("seed", range(3))
def test_a_neighbour_that_reports_in_between_does_not_capture_the_track(seed):
    """Two moored boats lie 18 apart and report in turn. A wide mode could explain one object that hops between them."""
    rng, time = np.random.default_rng(seed), 10.0 * np.arange(30)[:, None] + [0, 4]
    table = kinds.table_of(rng, np.tile([[0.0, 0], [18, 0]], (30, 1, 1)), 0.2)
    table = table.drop(columns="frame").assign(time=time.ravel() + rng.normal(0, 0.1, 60))
    model = {
        "scans": {"period": 10.0, "own_times": True, "shortest_interval": 1.0},
        "reports": {"share": [0.1, 0.3, 0.3, 0.3]},
        "motion": {"kind": "random_walk", "noise_std": 0.05, "survival_probability": 0.99},
        "mode": [{"share": 0.5, "switching": [0.9, 0.1]}, {"share": 0.5, "switching": [0.1, 0.9], "noise_std": 6.0}],
        "sensor": {"noise_std": 0.2, "detection_probability": 0.8},
        "clutter": {"rate": 0.01, "region": [[-5000, 5000]] * 2},
        "birth": [{"kind": "uniform", "weight": 0.1}],
    }
    assert kinds.judged(table, jtpmbm.track(table.drop(columns="object"), model, method="beliefs")) == (1, 1)


def test_tracks_are_smoothed_in_numpy_as_they_are_when_compiled():
    drawn = jtpmbm.simulate(WORLD, seed=0)
    web = web_of(drawn)
    (code,) = believed_starts(web, web.scene, drawn.model, [chain_seed(0, 0)])
    plain, compiled = (Smoother(web.scene, drawn.model, compiled=flag) for flag in (False, True))
    assert plain.weigh(code).log_weight == pytest.approx(compiled.weigh(code).log_weight, abs=1e-8)
    first, second = (
        smoother.points(smoother.typical_lives(smoother.bernoullis(code, 0.5))) for smoother in (plain, compiled)
    )
    assert len(first.scan) > 50
    np.testing.assert_allclose(first.state, second.state, atol=1e-8)
