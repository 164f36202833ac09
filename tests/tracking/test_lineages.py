"""Cells that divide, from the simulator through the fit to the files."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jtpmbm
from jtpmbm import kernels
from jtpmbm._tracking.methods.table import METHODS
from tests.cells import COLONY, PLAIN, RICH, SIZES, TINY

SIZED = COLONY | {"feature": [SIZES]}


@pytest.fixture(scope="module")
def colony():
    scene = jtpmbm.simulate(SIZED, seed=1)
    return scene, jtpmbm.track(scene.detections, features="area", divide=True, method="beliefs")


def lives(truth):
    by_track = truth.groupby("track_id")
    return by_track.agg(first=("frame", "min"), last=("frame", "max"), mother=("parent_id", "first"))


def test_the_simulator_draws_what_the_model_says():
    sharp = {
        "sensor": {"noise_std": 1e-3, "detection_probability": 1.0},
        "initial": [{"kind": "uniform", "weight": 110}],
    }
    scene = jtpmbm.simulate(SIZED | sharp, seed=0)
    truth = scene.truth.assign(area=np.log(scene.detections["area"].to_numpy()[scene.truth["row"].to_numpy(int)]))
    first, last = (truth.groupby("track_id").agg(end) for end in ("first", "last"))
    pairs = (
        first.dropna(subset="parent_id")
        .groupby("parent_id")
        .filter(lambda sisters: len(sisters) == 2)
        .groupby("parent_id")
    )
    one, other = pairs.first(), pairs.last()
    mother, count = last.loc[one.index], len(one)
    assert count > 300
    assert (one["frame"].to_numpy() == mother["frame"].to_numpy() + 1).all()
    apart = np.log(np.hypot(*(one - other)[["x", "y"]].to_numpy(float).T))
    assert abs(apart.mean() - np.log(9)) < 4 * 0.15 / count**0.5
    offset = ((one + other) / 2)[["x", "y"]].to_numpy(float) - mother[["x", "y"]].to_numpy(float)
    assert offset.std() == pytest.approx(0.8 * (8 / 6) ** 0.5, rel=5 / count**0.5)
    change = np.logaddexp(one["area"], other["area"]).to_numpy() - mother["area"].to_numpy()
    assert abs(np.median(change)) < 6 * 0.03 / count**0.5 + 0.004
    age = (mother["frame"] - first.loc[one.index, "frame"])[mother["parent_id"].notna()]
    assert (age < 8).mean() < 0.06 and 12 <= age.median() <= 15


def test_objects_enter_and_leave_at_the_edge():
    edge = {"width": 5.0, "birth_share": 0.9, "exit_probability": 0.5, "axes": ["x"]}
    model = {name: section for name, section in COLONY.items() if name not in ("division", "initial")}
    truth = jtpmbm.simulate(model | {"birth": [{"kind": "uniform", "weight": 20}], "edge": edge}, seed=0).truth
    by_track = truth.assign(depth=np.minimum(truth["x"], 300 - truth["x"])).groupby("track_id")
    near, count = by_track["depth"].first() < 15, by_track.ngroups
    assert abs(near.mean() - (0.9 * (1 - np.exp(-3)) + 0.01)) < 4 * (0.12 / count) ** 0.5
    assert by_track.size()[near].median() < 7 < 12 < by_track.size()[~near].median()


def test_the_fit_finds_the_model_and_the_divisions(colony):
    scene, result = colony
    rule, size = result.model.division, result.model.feature[0]
    assert np.exp(np.log(rule.separation).mean()) == pytest.approx(9, rel=0.1)
    assert rule.maturity == pytest.approx(12, abs=2)
    assert size.division_change == pytest.approx(-0.69, abs=0.03)
    assert result.model.flow is None and result.model.edge is None
    found = jtpmbm.score(scene.truth, result.tracks, cutoff=3).divisions
    assert found["divisions_true"] > 40 and found["division_f1"] > 0.9
    assert found["divisions_found"] == result.summary["divisions"]


def check_tables(result):
    cells, held = lives(result.tracks), result.tracks.dropna(subset="row").groupby("track_id")["row"]
    daughters = cells.dropna()
    assert (daughters.groupby("mother").size() == 2).all()
    assert (daughters["first"].to_numpy() > cells.loc[daughters["mother"], "last"].to_numpy()).all()
    made, links = result.divisions.dropna(), result.links.set_index(["from_row", "to_row"])["probability"]
    assert set(made["track_id"]) == set(daughters["mother"])
    for division in made.itertuples():
        assert held.last()[division.track_id] == division.mother_row
        assert set(held.first()[daughters.index[daughters["mother"] == division.track_id]]) == {
            division.daughter_row,
            division.sister_row,
        }
        assert (
            min(links[division.mother_row, division.daughter_row], links[division.mother_row, division.sister_row])
            >= division.probability - 1e-9
        )


def test_the_tables_agree_with_each_other(colony):
    check_tables(colony[1])
    confidence = colony[1].annotated()["confidence"]
    assert confidence.between(0, 1).all()


def test_the_exports_hold_the_same_lineage(colony, tmp_path):
    geff = pytest.importorskip("geff")
    from geff.validate.data import ValidationConfig, validate_data

    result, cells = colony[1], lives(colony[1].tracks)
    result.save(tmp_path, "geff,ctc,napari")
    mothers = cells["mother"].fillna(0).astype(int)
    graph = dict(json.loads((tmp_path / "tracks_napari_graph.json").read_text()))
    assert graph == result.to_napari_graph() == {cell: [mother] for cell, mother in mothers[mothers > 0].items()}
    geff.validate_structure(tmp_path / "tracks.geff")
    stored = geff.core_io.read_to_memory(tmp_path / "tracks.geff")
    validate_data(stored, ValidationConfig(graph=True, lineage=True, tracklet=True))
    assert (np.bincount(stored["edge_ids"][:, 0].astype(int)) == 2).sum() == result.summary["divisions"]
    np.testing.assert_array_equal(stored["node_props"]["x"]["values"], result.tracks["x"])
    assert jtpmbm.read_model(tmp_path / "model.toml").division.maturity == result.model.division.maturity
    assert len(result.plot().axes) == 2

    jtpmbm.track(TINY, {name: PLAIN[name] for name in PLAIN.keys() - {"division"}}, method="beliefs").save(tmp_path)
    assert not {"tracks.geff", "divisions.csv", "res_track.txt", "tracks_napari_graph.json"} & {
        file.name for file in tmp_path.iterdir()
    }


def test_a_run_without_division_says_that_the_data_look_like_it(colony):
    scene, undivided = colony[0], {name: section for name, section in COLONY.items() if name != "division"}
    births = {"birth": [{"kind": "uniform", "weight": 2.0}], "motion": COLONY["motion"] | {"noise_std": 1.5}}

    def hints(table):
        return sum(
            "--divide" in warning
            for warning in jtpmbm.track(table, undivided | births, method="beliefs").summary["warnings"]
        )

    assert hints(scene.detections) == 1
    assert hints(scene.detections.assign(frame=41 - scene.detections["frame"])) == 0
    assert hints(jtpmbm.simulate(undivided | births, seed=0).detections) == 0


def test_objects_that_do_not_divide_get_no_mothers():
    model = {name: section for name, section in COLONY.items() if name != "division"} | {
        "birth": [{"kind": "uniform", "weight": 1.0}]
    }
    result = jtpmbm.track(jtpmbm.simulate(model, seed=2).detections, divide=True, method="beliefs")
    assert result.model.division is None and result.divisions.empty
    assert result.tracks["track_id"].nunique() > 30 and result.tracks["parent_id"].isna().all()


def test_a_few_plain_divisions_are_enough():
    scene = jtpmbm.simulate(
        COLONY | {"initial": [{"kind": "uniform", "weight": 3}], "scans": {"last_frame": 20}}, seed=3
    )
    result = jtpmbm.track(scene.detections, divide=True, method="beliefs")
    found = jtpmbm.score(scene.truth, result.tracks, cutoff=3).divisions
    assert found["divisions_right"] == found["divisions_true"] == found["divisions_found"] == 4


def test_a_flow_carries_tracks_through_a_shaking_stage_and_counts_in_their_velocity():
    model = {name: section for name, section in COLONY.items() if name != "division"}
    model |= {
        "scans": {"first_frame": 1, "last_frame": 20},
        "motion": {"noise_std": 0.05, "survival_probability": 0.995},
    }
    model |= {
        name: [{"kind": "uniform", "weight": weight, "velocity_std": 0.2}]
        for name, weight in (("birth", 0.1), ("initial", 60))
    }
    scene, steps = jtpmbm.simulate(model, seed=0), np.random.default_rng(0).normal(0, 3, (21, 2))
    table, stage = scene.detections.copy(), np.cumsum(steps, 0) - steps
    table[["x", "y"]] += stage[table["frame"]]
    truth = scene.truth.dropna(subset="row")
    true = set(zip(truth["row"], truth.groupby("track_id")["row"].shift(-1), strict=True))
    carried = jtpmbm.track(table, {"flow": {}}, method="beliefs")
    sure = carried.links.query("probability > 0.5")
    assert len(true & set(zip(sure["from_row"], sure["to_row"], strict=True))) > 0.97 * (
        len(truth) - truth["track_id"].nunique()
    )
    assert carried.model.flow.share == pytest.approx(1, abs=0.15)
    given = model | {"flow": {"share": 1.06, "velocity_std": 3.0}, "motion": model["motion"] | {"wander_std": 0.3}}
    result = jtpmbm.track(table, given, method="beliefs")
    for tracks in (result.tracks, result.posterior.sample()):
        inner = tracks.dropna(subset="row").query("frame < 20")
        assert np.median(abs(inner[["vx", "vy"]].to_numpy() - steps[inner["frame"]])) < 0.5
        assert (
            np.median(abs(inner[["x", "y"]].to_numpy() - table[["x", "y"]].to_numpy()[inner["row"].to_numpy(int)]))
            < 0.3
        )


@pytest.mark.slow
def test_a_flat_axis_and_groups_change_little(colony):
    scene = colony[0]
    wells = pd.concat(
        [scene.detections.assign(well=name, z=scene.detections["y"], y=2.0) for name in "ab"], ignore_index=True
    )
    result = jtpmbm.track(wells, {"edge": {}}, features="area", divide=True, group="well", method="beliefs")
    check_tables(result)
    assert result.model.edge.axes == ("x", "z")
    assert result.summary["divisions"] == pytest.approx(2 * colony[1].summary["divisions"], rel=0.08)
    rows = result.divisions[["mother_row", "daughter_row", "sister_row"]].to_numpy()
    assert (np.ptp(rows // len(scene.detections), axis=1) == 0).all()


@pytest.mark.parametrize("rows", [0, 1, 3])
def test_hardly_any_detections_are_no_fault(rows, tmp_path):
    for model in (None, RICH):
        result = jtpmbm.track(TINY[:rows], model, divide=True, method="beliefs")
        result.save(tmp_path, "ctc,napari")
        assert "parent_id" in result.tracks
        assert {"divisions.csv", "report.html", "tracks.png", "res_track.txt"} <= {
            file.name for file in tmp_path.iterdir()
        }


def test_a_whole_model_keeps_its_values_and_learns_the_division(colony):
    scene = colony[0]
    model = jtpmbm.fit(scene.detections, model=replace(jtpmbm.read_model(COLONY), division=None), divide=True)
    assert model.motion.noise_std == 1.0 and model.flow is None and model.edge is None
    assert model.division.separation == pytest.approx([9, 9], rel=0.15)
    partly = jtpmbm.fit(scene.detections, model={"division": {"separation": 9.0, "maturity": 11.0}})
    assert (partly.division.maturity, *partly.division.separation) == (11, 9)


@pytest.mark.parametrize("method", sorted(METHODS.keys() - {"sweep", "beliefs", "sweep-and-moves"}))
def test_other_methods_say_that_they_cannot(method):
    for options in ({"divide": True}, {"model": PLAIN}):
        with pytest.raises(jtpmbm.InputError, match=rf"the method {method} cannot use \[division\]"):
            jtpmbm.track(TINY, method=method, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kernels.make_scene(TINY, PLAIN), r"kernels cannot use \[division\]"),
        (lambda: kernels.MurtyFilter(jtpmbm.read_model(PLAIN)), r"filter cannot use \[division\]"),
        (lambda: jtpmbm.tune(TINY, model=PLAIN), r"tune cannot use \[division\]"),
        (lambda: jtpmbm.log_evidence(TINY, RICH), r"\[flow\] has no evidence"),
        (lambda: jtpmbm.track(TINY, divide="yes"), "divide must be True or False"),
        (lambda: jtpmbm.read_model(PLAIN | {"division": PLAIN["division"] | {"maturity": 3.0}}), "come together"),
        (
            lambda: jtpmbm.read_model(PLAIN | {"division": PLAIN["division"] | {"separation": [1, 2, 3]}}),
            "separation must",
        ),
        (lambda: jtpmbm.read_model(RICH | {"edge": RICH["edge"] | {"axes": ["z"]}}), "edge.axes must"),
        (lambda: jtpmbm.read_model(PLAIN | {"scans": {"own_times": True}}), r"division\] cannot be used with a time"),
        (lambda: jtpmbm.simulate(COLONY | {"division": PLAIN["division"] | {"probability": 0.99}}), "lower division"),
    ],
)
def test_what_cannot_be_done_is_refused(call, message, monkeypatch):
    monkeypatch.setattr("jtpmbm._scenes.simulation.process.DETECTIONS", 5000)
    with pytest.raises(jtpmbm.InputError, match=message):
        call()


def test_the_score_tells_right_divisions_from_wrong_ones():
    def table(*tracks):
        lines = [(name, frame, x, mother) for name, frames, x, mother in tracks for frame in frames]
        return pd.DataFrame(lines, columns=["track_id", "frame", "x", "parent_id"])

    truth = table(("m", [1, 2], 0, None), ("a", [3, 4], -3, "m"), ("b", [3, 4], 3, "m"), ("n", [1, 2, 3, 4], 9, None))

    def counts(*tracks):
        found = jtpmbm.score(truth, table(*tracks), cutoff=2).to_dict()
        return found["divisions_found"], found["divisions_right"], found["division_f1"]

    assert counts((5, [1, 2], 0, 0), (1, [3], 3, 5), (2, [4], -3, 5)) == (1, 1, 1.0)
    assert counts((5, [1, 2], 0, 0), (1, [3], 3, 5), (2, [3], 9, 5)) == (1, 0, 0.0)
    assert counts((5, [1, 2], 9, 0), (1, [3], 3, 5), (2, [3], -3, 5)) == (1, 0, 0.0)
    assert counts((5, [1, 2], 0, 0), (1, [3], 3, 5), (2, [3], -3, 0)) == (0, 0, 0.0)
    assert "division_f1" not in jtpmbm.score(truth, truth.drop(columns="parent_id")).to_dict()
    with pytest.warns(jtpmbm.TrackingWarning, match="'7' is no track"):
        counts((5, [1, 2], 0, 7))


@pytest.mark.slow
def test_sampled_divisions_are_calibrated_and_a_stopped_run_goes_on_as_before(tmp_path):
    crowded = COLONY | {"clutter": {"rate": 3.0, "region": [[0, 100], [0, 100]]}, "scans": {"last_frame": 30}}
    crowded |= {
        "sensor": {"noise_std": 0.2, "detection_probability": 0.9},
        "motion": COLONY["motion"] | {"noise_std": 2.0},
    }
    said, right = [], []
    for seed in range(4):
        scene = jtpmbm.simulate(crowded, seed=seed)
        result = jtpmbm.track(scene.detections, scene.model, iterations=200)
        check_tables(result)
        held = (
            scene.truth.dropna(subset="row").groupby("track_id").agg({"row": ["first", "last"], "parent_id": "first"})
        )
        pairs = held["row", "first"].groupby(held["parent_id", "first"]).agg(["min", "max"])
        true = {(held["row", "last"].get(mother), *pair) for mother, *pair in pairs.itertuples()}
        listed = result.divisions
        said += list(listed["probability"])
        right += [
            division in true
            for division in zip(listed["mother_row"], listed["daughter_row"], listed["sister_row"], strict=True)
        ]
    said, right = np.array(said), np.array(right)
    for band in (said < 0.5, said >= 0.5):
        assert abs((right - said)[band].sum()) < 4 * np.sqrt((said * (1 - said))[band].sum()) and said[band].sum() > 10

    def run(**options):
        return jtpmbm.track(
            scene.detections, scene.model, iterations=200, checkpoint=tmp_path / "chains.npz", **options
        )

    assert run(progress=lambda stage, done: stage != "sampling" or done < 0.5).summary["cut_short"]
    pd.testing.assert_frame_equal(run().divisions, result.divisions)
    assert "parent_id" in result.posterior.estimate()


def test_a_label_of_the_challenge_is_in_every_frame_that_it_spans(colony, tmp_path):
    scene, result = colony
    result.save(tmp_path, "ctc")
    labels = pd.read_csv(tmp_path / "res_track.txt", sep=" ", names=["label", "first", "last", "parent"], index_col=0)
    rows = pd.read_csv(tmp_path / "res_track_rows.csv")
    assert rows["frame"].tolist() == (scene.detections["frame"][rows["row"]] - 1).tolist()
    spans = {label: list(range(first, last + 1)) for label, first, last in labels[["first", "last"]].itertuples()}
    assert rows.groupby("label")["frame"].agg(list).to_dict() == spans
    children = labels[labels["parent"] > 0]
    assert (children["first"].to_numpy() > labels.loc[children["parent"], "last"]).all()
    # A parent is the same cell before a gap, or its mother.
    cell = result.annotated()["track_id"][rows["row"]].groupby(rows["label"].to_numpy()).first()
    own, parents = cell[children.index].to_numpy(int), cell[children["parent"]].to_numpy(int)
    mothers = lives(result.tracks)["mother"].fillna(0)[own].to_numpy(int)
    assert ((parents == own) | (parents == mothers)).all()
    assert (parents == own).sum() == len(labels) - cell.nunique() > 0
    assert (parents == mothers).sum() == 2 * result.summary["divisions"]
