"""With corrections, the result is the posterior given them."""

from collections import Counter

import jax
import numpy as np
import pandas as pd
import pytest

import jtpmbm
from jtpmbm import InputError, TrackingWarning, kernels
from jtpmbm._base.storage.programs import _program
from jtpmbm._cli.main import run
from jtpmbm._posterior import verdicts
from jtpmbm._posterior.association import from_tracks, with_modes
from jtpmbm._posterior.forms import correctable
from jtpmbm._posterior.weighing import weigh_blocks
from jtpmbm._tracking.methods.earlier import earlier_in
from tests.brute import Brute, links_of
from tests.cells import COLONY, PLAIN, TINY, BruteLineage
from tests.nonlinear import LINEAR
from tests.samplers.test_local_moves import rotate
from tests.tiny import CASES, MODAL, MODEL, PAIR, link_error

GIVEN = [(2, 4, 1), (0, 2, 0), (4, 5, 0)]
LINE = pd.DataFrame({"frame": range(1, 13), "x": np.arange(12.0), "y": 0.0})
SURE = {
    "motion": {"noise_std": 0.05, "survival_probability": 0.99},
    "sensor": {"noise_std": 0.1, "detection_probability": 0.95},
    "clutter": {"rate": 0.1, "region": [[-10, 300], [-10, 300]]},
    "birth": [{"kind": "uniform", "weight": 0.05, "velocity_std": 1.0}],
}


def given(states, chances, corrections):
    """The probability of each link among the states, each a set of links, that keep to the corrections."""
    kept = np.array([all(((a, b) in links) == linked for a, b, linked in corrections) for links in states])
    found = Counter()
    for links, chance in zip(states, chances * kept / (chances @ kept), strict=True):
        found.update(dict.fromkeys(links, chance))
    return found


def exact(table, model, corrections=GIVEN):
    brute = Brute(table, model)
    return given(list(map(links_of, brute.hypotheses)), brute.probabilities, corrections)


def chance(result, start, end):
    return result.links.query("from_row == @start and to_row == @end")["probability"].sum()


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("sweep", {"iterations": 30_000}),
        slow("sweep", {"iterations": 30_000, "precision": "float32", "start": "clutter"}),
        slow("parallel-sweep", {"iterations": 12_000}),
        slow("gibbs", {"iterations": 30_000}),
        slow("mh", {}),
        slow("mh", {"move_probabilities": "high"}),
        slow("sweep-and-moves", {"iterations": 30_000, "moves": {"rotate": rotate}}),
    ],
)
def test_every_sampler_matches_enumeration(method, options):
    result = jtpmbm.track(PAIR, MODEL, method=method, pruning="off", corrections=GIVEN, **options)
    assert link_error(result.links, exact(PAIR, MODEL)) < 0.01
    assert [chance(result, *link[:2]) for link in GIVEN] == [1, 0, 0]
    brute = Brute(PAIR, MODEL)
    assert brute.log_weights.min() <= result.summary["log_weight"] <= brute.log_weights.max() + 1e-3
    assert result.traces["log_weight"].max() <= brute.log_weights.max() + 1e-2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "method"), [(MODAL["turns"], "sweep"), (MODAL["turns"], "mh"), ((PAIR, LINEAR), "mh")]
)
def test_so_they_do_with_modes_and_on_the_general_path(arguments, method):
    iterations = 30_000 if method == "sweep" else 500_000
    result = jtpmbm.track(*arguments, method=method, pruning="off", corrections=GIVEN, iterations=iterations)
    assert link_error(result.links, exact(*arguments)) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("corrections", [[(0, 1, 1), (2, 4, 0)], [(1, 3, 1), (1, 4, 1), (0, 2, 0)]])
def test_so_they_do_with_division_where_a_link_may_lead_to_a_daughter(corrections):
    brute = BruteLineage(TINY, PLAIN)
    states = [
        {link[:2] for link in links} | {(division[0], row) for division in divisions for row in division[1:]}
        for links, divisions in brute.states
    ]
    result = jtpmbm.track(TINY, PLAIN, pruning="off", corrections=corrections, iterations=30_000)
    assert link_error(result.links, given(states, brute.probabilities, corrections)) < 0.01


def test_the_beliefs_keep_to_them_and_stay_near_enumeration():
    result = jtpmbm.track(PAIR, MODEL, method="beliefs", pruning="off", corrections=GIVEN)
    assert [chance(result, *link[:2]) for link in GIVEN] == pytest.approx([1, 0, 0])
    assert link_error(result.links, exact(PAIR, MODEL)) < 0.06


@pytest.mark.parametrize("method", ["beliefs", "sweep", slow("mh"), slow("gibbs"), slow("parallel-sweep")])
def test_a_link_holds_over_a_gap_and_a_jump_that_pruning_would_drop(method):
    table = pd.concat([LINE, LINE.assign(frame=LINE["frame"] + 31, y=200.0)], ignore_index=True)
    options = {} if method == "beliefs" else {"iterations": 20_000 if method == "mh" else 200}
    result = jtpmbm.track(table, SURE, method=method, corrections=[(12, 11, 1), (3, 4, 0)], **options)
    assert (chance(result, 11, 12), chance(result, 3, 4)) == pytest.approx((1, 0))
    assert result.annotated()["track_id"][[11, 12]].nunique() == 1
    assert result.annotated()["track_id"][[11, 12]].notna().all()


def test_an_accepted_link_is_an_objects_and_not_a_ghosts():
    table, model = CASES["options"]
    assert chance(jtpmbm.track(table, model, method="beliefs", corrections=GIVEN), 2, 4) == pytest.approx(1)


def test_a_link_holds_where_each_detection_has_its_own_time():
    time = np.r_[np.arange(12), 400 + np.arange(12)] + np.random.default_rng(0).uniform(0, 0.2, 24)
    table, model = pd.DataFrame({"time": time, "x": time / 2, "y": 0.0}), SURE | {"scans": {"own_times": True}}
    model["reports"] = {"share": [0.2, 0.6, 0.2]}
    model["scans"] |= {"period": 1.0, "shortest_interval": 0.4}
    assert chance(jtpmbm.track(table, model, method="beliefs", corrections=[(11, 12, 1)]), 11, 12) == pytest.approx(1)


def test_an_accepted_division_of_distant_detections_holds():
    drawn = jtpmbm.simulate(COLONY, seed=1)
    frame = drawn.detections["frame"]
    mother, (daughter, *_, sister) = frame.index[frame == frame.median() // 1][0], frame.index[frame == frame.max()]
    corrections = [(mother, daughter, 1), (mother, sister, 1)]
    result = jtpmbm.track(drawn.detections, COLONY, method="beliefs", corrections=corrections)
    found = result.divisions.dropna().query("mother_row == @mother")
    assert found[["daughter_row", "sister_row", "probability"]].values.tolist() == [
        [daughter, sister, pytest.approx(1)]
    ]


def test_a_link_that_is_not_kept_is_named(monkeypatch):
    monkeypatch.setattr(verdicts, "_LEAST_BONUS", -1e9)
    with pytest.warns(TrackingWarning, match="rules out 1 accepted links.*rows 3 to 4"):
        jtpmbm.track(LINE, SURE, method="beliefs", corrections=[(3, 4, 1)])


def test_the_kernels_start_from_the_accepted_links_and_keep_them():
    scene = kernels.make_scene(PAIR, MODEL, corrections=GIVEN)
    start = kernels.all_clutter(scene)
    assert kernels.to_tracks(scene, start) == [[2, 4]]
    ends = jax.vmap(lambda key: kernels.sweep(key, scene, start)[0])(jax.random.split(jax.random.key(0), 50))
    found = [links_of(kernels.to_tracks(scene, jax.tree.map(lambda leaf, i=i: leaf[i], ends))) for i in range(50)]
    assert all((2, 4) in links and not {(0, 2), (4, 5)} & links for links in found)
    assert len(set(found)) > 3


def test_the_fit_learns_from_them():
    """Two walkers jump about. Told that each keeps its side, the fit finds smaller steps than told that they swap."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"frame": np.arange(80) // 2, "x": np.tile([0, 6], 40) + rng.normal(0, 0.3, 80)})
    start = {"motion": {"kind": "random_walk"}, "mode": []}
    told = ([(row, (row ^ swap) + 2, 1) for row in range(78)] for swap in (0, 1))
    kept, swapped = (jtpmbm.fit(table, model=start, corrections=verdicts) for verdicts in told)
    spread = [np.hypot(model.motion.noise_std, model.sensor.noise_std) for model in (kept, swapped)]
    assert spread[0] < 0.6 < 2 < spread[1]


def test_a_corrected_run_goes_on_from_the_last_folder_with_its_divisions(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    drawn = jtpmbm.simulate(COLONY, seed=1)
    first = jtpmbm.track(drawn.detections, COLONY, method="beliefs")
    first.save("out")
    (start, end, _), *_ = first.links.query("probability > 0.99").itertuples(index=False)
    again = jtpmbm.track(drawn.detections, COLONY, method="beliefs", corrections=[(start, end, 0)])
    earlier = earlier_in("out")
    assert (earlier.code_in(again._problem.scene) < -1).sum() == first.summary["divisions"] > 0
    assert earlier.doubt == pytest.approx(first._as_earlier().doubt)
    with pytest.raises(InputError, match="not those of these detections"):
        earlier.code_in(kernels.make_scene(PAIR, MODEL))


@pytest.mark.parametrize("arguments", [(PAIR, MODEL), slow(MODAL["modes"])], ids=["plain", "modes and ghosts"])
def test_a_corrected_run_compiles_nothing_that_the_first_run_did_not(arguments):
    first = jtpmbm.track(*arguments, iterations=50)
    programs = _program.cache_info().misses
    again = jtpmbm.track(*arguments, iterations=50, corrections=[(0, 2, 0), (2, 4, 1)], start=first)
    assert (chance(again, 0, 2), chance(again, 2, 4)) == (0, pytest.approx(1))
    assert _program.cache_info().misses == programs > 0


@pytest.mark.parametrize("arguments", [CASES["plain"], MODAL["modes"]], ids=["plain", "modes and ghosts"])
def test_room_for_corrections_changes_no_weight(arguments):
    scene = kernels.make_scene(*arguments)
    for tracks in ([], [[0, 2, 4]], [[1, 2], [3, 5]], [[0, 3], [1, 4]]):
        association = with_modes(scene, from_tracks(scene, tracks))
        plain, roomy = (weigh_blocks(form, form, association) for form in (scene, correctable(scene)))
        assert np.array_equal(plain.log_block, roomy.log_block)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,2,1\n1,3,0\n2,0,0", "lines 2 and 4: rows 0 and 2 cannot be both"),
        ("0,2,1\n0,2,1\n1,2,1", "lines 2 and 4: row 2 cannot follow more than one"),
        ("0,2,1\n0,3,1", "lines 2 and 3: row 0 cannot have more than one next detection"),
        ("0,2,0\n0,1,1", "line 3: rows 0 and 1 cannot be linked, since they are of one scan"),
        ("3,3,1", "line 2: rows 3 and 3 cannot be linked"),
        ("0,7,0", "line 2, column to_row: '7' is not a detection's row"),
        ("0.5,2,0", "line 2, column from_row: '0.5' is not a detection's row"),
        (",,1", "line 2, column from_row: an empty cell"),
        ("0,,0", "line 2, column linked: '0' cannot be said of a single row"),
        ("0,2,clutter", "line 2, column linked: 'clutter' is neither 1 nor 0"),
        ("0,,1\n0,,clutter", "lines 2 and 3: row 0 has two different answers"),
        ("0,,1\n0,2,1", "lines 2 and 3: they disagree on what follows row 0"),
        ("0,2,1\n,2,1", "lines 2 and 3: they disagree on what comes before row 2"),
        ("0,2,1\n2,,clutter", "lines 2 and 3: they disagree on what comes before row 2"),
        ("0,,divides", "line 2: row 0 cannot divide, unless objects may divide"),
        ("0,2,2", "line 2, column linked: '2' is neither 1 nor 0"),
        ("0,2,", "line 2, column linked: an empty cell"),
    ],
)
def test_contradictions_and_faults_are_refused_with_their_lines(text, message, tmp_path, capsys):
    PAIR.to_csv(tmp_path / "detections.csv", index=False)
    (tmp_path / "told.csv").write_text(f"from_row,to_row,linked\n{text}\n")
    words = [tmp_path / "detections.csv", "--corrections", tmp_path / "told.csv", "-o", tmp_path / "out"]
    for command in ("track", "fit"):
        assert run([command, *map(str, words)]) == 2
        assert f"told.csv, {message}" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"corrections": {"a": [0], "b": [2], "c": [1]}}, "needs the columns from_row, to_row and linked"),
        ({"corrections": [(0, 2)]}, "each of the corrections must be"),
        ({"corrections": [(0, 2, 1), (0, 3, 1), (0, 4, 1)], "divide": True}, "entries 0, 1 and 2: .* two daughters"),
        ({"corrections": [(0, 2, 1), (0, 3, 1), (0, None, "undivided")], "divide": True}, "what follows row 0"),
        ({"corrections": {"from_row": [0], "to_row": [2], "linked": [1], "answered": ["May"]}}, "'May' is not a time"),
        ({"corrections": [(0, 3, 1)], "group": "well"}, "different groups"),
        ({"corrections": GIVEN, "method": "tpmbm-murty"}, "cannot use corrections"),
    ],
)
def test_what_cannot_be_honoured_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        jtpmbm.track(PAIR.assign(well=[0, 1, 0, 1, 0, 0, 1]), **{"model": MODEL} | options)


def test_a_table_without_entries_changes_nothing(tmp_path):
    (tmp_path / "none.csv").write_text("from_row,to_row,linked\n")
    found = (
        jtpmbm.track(PAIR, MODEL, method="beliefs", corrections=verdicts)
        for verdicts in (None, [], tmp_path / "none.csv")
    )
    assert len({result.links.to_csv() for result in found}) == 1
