"""An output folder may hold files of the user's, and none of them may be lost."""

import re
import time

import pandas as pd
import pytest

import jtpmbm
from jtpmbm import TrackingWarning
from jtpmbm._base.storage import atomic
from jtpmbm._base.storage.outputs import RECORD, write_outputs
from jtpmbm._io.reading.csv_text import without_formulas
from tests.tiny import MODEL, PAIR

pytestmark = pytest.mark.filterwarnings("error::jtpmbm.TrackingWarning")


@pytest.fixture(scope="module")
def result():
    return jtpmbm.track(PAIR, MODEL, method="beliefs")


def texts(folder):
    return {path.name: path.read_text("latin-1") for path in folder.iterdir() if path.name != RECORD}


@pytest.mark.parametrize("name", ["annotated.xlsx", "ghosts.csv", "tracks_mot.txt", "traces.csv"])
def test_a_file_that_is_not_in_the_way_stays(name, result, tmp_path):
    (tmp_path / name).write_text("mine")
    with pytest.warns(TrackingWarning, match=f"{name} is not of this run"):
        result.save(tmp_path)
    assert texts(tmp_path)[name] == "mine"


@pytest.mark.parametrize("name", ["tracks.csv", "summary.json", "report.html", "annotated.csv", "model.toml"])
def test_each_version_of_a_file_that_is_in_the_way_is_kept(name, result, tmp_path):
    for text, mark in (("mine", "previous"), ("edited", "previous-2")):
        (tmp_path / name).write_text(text)
        with pytest.warns(TrackingWarning, match=f"kept as {name.replace('.', f'.{mark}.')}"):
            result.save(tmp_path)
    result.save(tmp_path)
    assert sorted(text for kept, text in texts(tmp_path).items() if "previous" in kept) == ["edited", "mine"]


def test_our_own_files_are_replaced_and_removed_without_a_word(tmp_path):
    write_outputs(tmp_path, {"a.csv": "first", "b.csv": "first"})
    write_outputs(tmp_path, {"c.csv": "of another command"})
    write_outputs(tmp_path, {"a.csv": "second", "b.csv": None})
    assert texts(tmp_path) == {"a.csv": "second", "c.csv": "of another command"}


@pytest.mark.parametrize("record", ["", "[1, 2]", "null", '{"a.csv": 3}'])
def test_a_damaged_record_loses_nothing(record, tmp_path):
    write_outputs(tmp_path, {"a.csv": "first"})
    (tmp_path / RECORD).write_text(record)
    with pytest.warns(TrackingWarning, match="kept as"):
        write_outputs(tmp_path, {"a.csv": "second"})
    assert texts(tmp_path) == {"a.csv": "second", "a.previous.csv": "first"}


def test_a_simulation_keeps_the_users_detections(tmp_path):
    (tmp_path / "detections.csv").write_text("mine")
    with pytest.warns(TrackingWarning, match="kept as"):
        jtpmbm.simulate(MODEL).save(tmp_path)
    assert texts(tmp_path)["detections.previous.csv"] == "mine"


def test_a_sweep_keeps_the_users_files_and_shows_their_names_as_text(tmp_path):
    (tmp_path / "plots").mkdir()
    for name in ("results.csv", "plots/by_hand.png"):
        (tmp_path / name).write_text("mine")
    method = {"method": "beliefs", "name": "=1+1 <b>x</b>|y"}
    with pytest.warns(TrackingWarning):
        jtpmbm.sweep({"scenarios": ["crossing"], "seeds": 1, "methods": [method]}, tmp_path)
    assert [(tmp_path / name).read_text() for name in ("results.previous.csv", "plots/by_hand.png")] == ["mine"] * 2
    assert r"| =1+1 \<b\>x\</b\>\|y |" in (tmp_path / "table.md").read_text("utf-8")
    for name in ("results.csv", "table.csv", "per_scan.csv"):
        assert set(pd.read_csv(tmp_path / name)["name"]) == {"'=1+1 <b>x</b>|y"}


def test_only_what_a_spreadsheet_would_run_gets_an_apostrophe():
    table = pd.DataFrame({"=a": ["=x", "@x", "+x", "-1+1", "-1.5e3", "plain", None], "number": -1.0})
    found = without_formulas(table)
    assert found["'=a"][:6].tolist() == ["'=x", "'@x", "'+x", "'-1+1", "-1.5e3", "plain"]
    assert found["'=a"].isna()[6]
    assert found["number"].equals(table["number"])


def test_no_table_of_ours_holds_a_name_as_a_formula(tmp_path):
    table = pd.concat([PAIR.assign(well="=1+1"), PAIR.assign(well="@b")]).assign(**{"class": ["=cat", "+dog"] * 7})
    with pytest.warns(TrackingWarning, match="little more than a guess"):
        result = jtpmbm.track(table, MODEL, group="well", features="class", method="beliefs")
    result.save(tmp_path)
    assert set(result.tracks["well"]) == {"=1+1", "@b"}
    assert set(pd.read_csv(tmp_path / "tracks.csv")["well"]) == {"'=1+1", "'@b"}
    for path in tmp_path.glob("*.csv"):
        assert not re.search(r'(?m)(^|,)"?[=@+]', path.read_text()), path.name


@pytest.mark.parametrize("within", [False, True])
def test_no_output_tells_the_folders_above_the_input(within, tmp_path, monkeypatch):
    (home := tmp_path / "private folder" / "data").mkdir(parents=True)
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(home.parent if within else tmp_path / "elsewhere")
    PAIR.assign(z_raw=PAIR["x"]).to_csv(home / "in.csv", index=False)
    with pytest.warns(TrackingWarning):
        jtpmbm.track(home / "in.csv", MODEL, iterations=20).save(home / "first")
        jtpmbm.track(home / "in.csv", home / "first/model.toml", start=home / "first", iterations=20).save(home / "out")
    written = texts(home / "out")
    assert "in.csv" in written["report.html"]
    assert not [name for name, text in written.items() if "private" in text or tmp_path.name in text]


def test_what_a_killed_run_left_is_removed_by_the_next(result, tmp_path, monkeypatch):
    left, kept = [".tracks.csv.0a1b2c3d.partial", ".gone.csv.0a1b2c3d.earlier"], [".notes.partial", "mine.partial"]
    for name in left + kept:
        (tmp_path / name).touch()
    result.save(tmp_path)
    assert texts(tmp_path).keys() >= {*left, *kept}  # these may be of a run that is writing
    monkeypatch.setattr(atomic, "_STARTED", time.time() + 1)
    result.save(tmp_path)
    assert texts(tmp_path).keys() & {*left, *kept} == set(kept)
