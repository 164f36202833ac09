"""A result's folder can be corrected by itself, again and again, and loses no answer."""

import io
import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jtpmbm
from jtpmbm import InputError, TrackingWarning
from jtpmbm._cli.main import run
from tests.cells import COLONY
from tests.tracking.test_corrections import LINE, SURE

# Three objects, whose rows are 0 to 11, 12 to 23 and 24 to 35.
THREE = pd.concat([LINE.assign(y=50.0 * i) for i in range(3)], ignore_index=True)
HEADER = "from_row,to_row,linked,answered\n"


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def first_result(source=THREE, **options):
    result = jtpmbm.track(source, SURE, method="beliefs", **options)
    result.save("out", options.get("export", ()))
    return result


def told(name, *lines):
    """Each line ends in the minute at which it was answered."""
    Path(name).write_text(HEADER + "".join(f"{line},2025-03-01T12:{minute:02}:00.000Z\n" for line, minute in lines))
    return name


def tracks_of(result):
    return {
        track: rows.astype(int).tolist()
        for track, rows in result.tracks.dropna(subset="row").groupby("track_id")["row"]
    }


def held(folder="out"):
    table = pd.read_csv(Path(folder, "applied_corrections.csv"), dtype=str).fillna("")
    return {",".join(line) for line in table.query("linked != 'withdrawn'").iloc[:, :3].to_numpy()}


def test_the_folder_and_the_file_are_enough_whatever_the_columns_are_called(capsys):
    THREE.rename(columns={"x": "east, m"}).assign(**{"-w": "A"}).to_csv("mine.csv", index=False)
    first_result("mine.csv", columns={"x": "east, m"}, group="-w", estimator="best", seed=3, export="napari")
    Path("mine.csv").unlink()
    Path("out").rename("moved")
    assert run(["correct", "moved", told("told.csv", ("17,18,0", 0), ("17,,1", 0), ("16,17,1", 0))]) == 0
    assert "1 tracks have changed, 1 are new and 0 are gone" in capsys.readouterr().out
    summary = json.loads(Path("moved/summary.json").read_text())
    assert (summary["tracks"], summary["settings"]["estimator"], summary["settings"]["seed"]) == (4, "best", 3)
    assert (summary["columns"]["x"], summary["columns"]["group"]) == ("east, m", "-w")
    assert Path("moved/tracks_napari.csv").exists()
    assert not [*Path("moved").glob("*previous*")]


def as_workbook():
    with pd.ExcelWriter("input.xlsx") as book:
        THREE.to_excel(book, sheet_name="points", index=False, startrow=2)
        pd.DataFrame({"patient": ["a private name"]}).to_excel(book, sheet_name="notes")
    return "input.xlsx"


def as_folder():
    Path("images").mkdir()
    for frame, rows in THREE.groupby("frame"):
        rows[["x", "y"]].to_csv(f"images/shot_{frame}.csv", index=False)
    return "images"


def as_parquet():
    THREE.to_parquet("input.parquet")
    return "input.parquet"


SOURCES = {
    "frame": lambda: THREE.assign(note=[1, "a", None] * 12).set_index("frame"),
    "dates": lambda: THREE.assign(time=pd.to_datetime(THREE["frame"], unit="s", utc=True)).drop(columns="frame"),
    "scans": lambda: [rows[["x", "y"]].to_numpy() for _, rows in THREE.groupby("frame")],
    "wide": lambda: LINE[["frame"]].assign(x1=LINE["x"], y1=0.0, x2=LINE["x"], y2=50.0),
    "workbook": as_workbook,
    "folder": as_folder,
    "parquet": as_parquet,
}


@pytest.mark.parametrize("kind", SOURCES)
def test_every_kind_of_input_is_kept_and_read_as_before(kind):
    first = first_result(SOURCES[kind]())
    names = sorted(path.name for path in Path("out").iterdir())
    for _ in range(2):  # the second time from the copy of the copy
        again = jtpmbm.correct("out", [])
        pd.testing.assert_frame_equal(again.tracks, first.tracks)
        assert again._problem.recording.table.names == first._problem.recording.table.names
        assert np.array_equal(again._problem.recording.table.line, first._problem.recording.table.line)
    assert sorted(path.name for path in Path("out").iterdir()) == names


def test_the_other_sheets_of_a_workbook_are_not_kept():
    first_result(as_workbook())
    book = openpyxl.load_workbook(io.BytesIO(zipfile.ZipFile("out/rerun.zip").read("input/input.xlsx")))
    assert len(book.worksheets) == 1
    assert "private" not in str([*book.active.values])


def test_tracks_keep_their_numbers_and_the_changes_are_told():
    before = tracks_of(first_result())
    number = {rows[0]: track for track, rows in before.items()}
    said = [*((row, None, "clutter") for row in range(12)), (14, 15, 1), (15, None, 1)]
    again = jtpmbm.correct("out", said)
    assert tracks_of(again) == {number[12]: [*range(16, 24)], number[24]: [*range(24, 36)], 4: [*range(12, 16)]}
    assert again.summary["changed_tracks"] == {"changed": 1, "new": 1, "gone": 1}
    changes = again._changes.set_index("track_id")[["change", "gained", "lost", "sources", "heirs"]]
    assert changes.T.to_dict("list") == {
        number[0]: ["gone", 0, 12, [], []],
        number[12]: ["changed", 0, 4, [], [4]],
        4: ["new", 4, 0, [number[12]], []],
    }
    assert again.tracks["track_id"].is_monotonic_increasing
    assert [int(label.get_text()) for label in again.plot().axes[0].texts] == sorted(tracks_of(again))
    np.testing.assert_allclose(np.sqrt(again.covariances[:, 0, 0]), again.tracks["x_std"])
    assert pd.read_csv("out/annotated.csv")["track_id"][[12, 24]].tolist() == [4, number[24]]


@pytest.mark.filterwarnings("error:.*was not written")
def test_mothers_keep_their_numbers_too():
    first = jtpmbm.track(jtpmbm.simulate(COLONY, seed=1).detections, COLONY, method="beliefs")
    first.save("out")
    made = first.divisions.dropna().astype({"track_id": int}).set_index("mother_row")["track_id"]
    again = jtpmbm.correct("out", [(made.index[0], None, "undivided")], export="ctc,napari,isbi,mot,geff")
    now = again.divisions.dropna().astype({"track_id": int}).set_index("mother_row")["track_id"]
    assert made.index[0] not in now
    assert again.tracks["track_id"].max() > again.summary["tracks"]  # every file is written though numbers are left out
    assert (now.reindex(made.index) == made).mean() > 0.8
    assert set(again.tracks["parent_id"].dropna()) == set(now)
    same = tracks_of(first).keys() - set(again._changes["track_id"])
    assert len(same) > 0.8 * first.summary["tracks"]
    assert all(tracks_of(first)[track] == tracks_of(again)[track] for track in same)


OLDER = ("3,4,0", 1), ("15,16,0", 1), ("27,29,1", 1)
NEWER = ("3,4,1", 2), ("15,16,withdrawn", 2), ("27,28,1", 2), ("20,,1", 2)


@pytest.mark.parametrize("way", ["correct", "track"])
def test_an_older_file_undoes_nothing(way):
    THREE.to_csv("three.csv", index=False)
    first_result("three.csv")

    def apply(file):
        if way == "correct":
            return jtpmbm.correct("out", file)
        jtpmbm.track("three.csv", SURE, method="beliefs", corrections=file, start="out").save("out")

    apply(told("older.csv", *OLDER))
    apply(told("newer.csv", *NEWER))
    assert held() == {"3,4,1", "27,28,1", "20,,1"}
    links = Path("out/links.csv").read_text()
    with (
        pytest.warns(TrackingWarning, match="lacks 3 answers"),
        pytest.warns(TrackingWarning, match="3 answers are not"),
    ):
        apply("older.csv")
    assert held() == {"3,4,1", "27,28,1", "20,,1"}
    assert Path("out/links.csv").read_text() == links
    assert not [*Path("out").glob("*previous*")]


def test_an_answer_without_a_time_is_the_latest_and_a_result_hands_its_own_on():
    first = jtpmbm.track(THREE, SURE, method="beliefs", corrections=told("newer.csv", *NEWER))
    jtpmbm.track(THREE, SURE, method="beliefs", corrections=[(3, 4, 0), (20, 21, 1)], start=first).save("out")
    assert held() == {"3,4,0", "27,28,1", "20,21,1"}


def test_a_run_that_lacks_the_folders_answers_keeps_them_beside():
    first_result()
    jtpmbm.correct("out", told("newer.csv", *NEWER))
    applied = Path("out/applied_corrections.csv").read_text()
    with pytest.warns(TrackingWarning, match="corrections that this run lacks"):
        first_result()
    assert not Path("out/applied_corrections.csv").exists()
    jtpmbm.correct("out", "out/applied_corrections.previous.csv")
    jtpmbm.correct("out", "out/applied_corrections.csv", output="other")
    assert [Path(folder, "applied_corrections.csv").read_text() for folder in ("out", "other")] == [applied] * 2


def test_a_users_function_must_be_given_again():
    def ratio(start, end):
        return np.where((start == 3) & (end == 4), -50.0, 0.0)

    first = first_result(link_log_ratio=ratio)
    with pytest.raises(InputError, match="your own link_log_ratio"):
        jtpmbm.correct("out", [])
    assert tracks_of(jtpmbm.correct("out", [], link_log_ratio=ratio)) == tracks_of(first)


def test_a_folder_that_cannot_be_corrected_is_refused_and_left_alone(capsys):
    first_result()
    shutil.copytree("out", "later")
    with zipfile.ZipFile("later/rerun.zip", "w") as archive:
        archive.writestr("run.json", '{"format": 99}')
    Path(shutil.copytree("out", "damaged"), "rerun.zip").write_bytes(b"PK")
    tracks = Path("out/tracks.csv").read_text()
    for folder, line, message in (
        ("nowhere", "3,4,0", "has no rerun.zip"),
        ("later", "3,4,0", "needs a newer jtpmbm"),
        ("damaged", "3,4,0", "is not as jtpmbm wrote it"),
        ("out", "3,99,0", "'99' is not a detection's row"),
    ):
        assert run(["correct", folder, told("told.csv", (line, 0))]) == 2
        assert message in capsys.readouterr().err
    assert Path("out/tracks.csv").read_text() == tracks
