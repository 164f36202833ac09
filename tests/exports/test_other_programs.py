"""Files as other programs read them, and faults in writing them."""

import os
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from jtpmbm import InputError, TrackingWarning
from jtpmbm._tracking import result as result_module
from tests.tracking.test_situations import MODEL, TWO, track

LONG = 2**62 + 1


def sheet_of(source, folder):
    track(source).save(folder, "xlsx")
    return openpyxl.load_workbook(folder / "annotated.xlsx").active


@pytest.mark.parametrize("first", [-3, 0, 1])
def test_each_program_gets_frames_as_it_counts_them(first, tmp_path):
    result = track(TWO.assign(frame=TWO["frame"] + first))
    result.save(tmp_path, "mot,isbi,napari")
    assert np.loadtxt(tmp_path / "tracks_mot.txt", delimiter=",")[:, 0].min() == 1
    assert np.loadtxt(tmp_path / "tracks_napari.csv", delimiter=",", skiprows=1)[:, 1].min() == 0
    assert result.to_napari()[:, 1].max() == 11
    assert 't="0"' in (text := (tmp_path / "tracks_isbi.xml").read_text())
    assert 't="12"' not in text


def test_frames_that_begin_later_need_their_base():
    late = TWO.assign(frame=TWO["frame"] + 5)
    with pytest.warns(TrackingWarning, match="from 0 or 1 is unknown"):
        assert track(late).to_napari()[:, 1].max() == 16
    assert track(late, MODEL | {"scans": {"first_frame": 1}}).to_napari()[:, 1].max() == 15
    assert track(late.rename(columns={"frame": "Slice"})).to_napari()[:, 1].max() == 15


def test_times_come_back_in_their_zone(tmp_path):
    times = pd.Timestamp("2024-03-31 01:59:55", tz="Europe/Berlin") + pd.to_timedelta(TWO["frame"], "s")
    result = track(TWO.drop(columns="frame").assign(time=times))
    assert result.tracks["time"].dtype == times.dtype
    assert set(result.tracks["time"]) == set(times)
    result.save(tmp_path)
    assert "2024-03-31 03:00:00+02:00" in (tmp_path / "tracks.csv").read_text()
    pytest.importorskip("stonesoup")
    assert {state.timestamp for track in result.to_stonesoup() for state in track} == set(times)


@pytest.mark.parametrize("through_pandas", [False, True])
def test_a_parquet_file_keeps_every_column_as_it_was(through_pandas, tmp_path):
    stored = pa.Table.from_pandas(TWO.assign(fate=1).set_axis(pd.Index(TWO.index[::-1].to_list(), name="spot")))
    stored = stored if through_pandas else stored.replace_schema_metadata()
    stored = stored.append_column("tags", pa.array([[("a", 1)], None] * 12, pa.map_(pa.string(), pa.int8())))
    pq.write_table(stored.append_column("code", pa.array([LONG, None] * 12)), tmp_path / "in.parquet")
    track(tmp_path / "in.parquet").save(tmp_path, "xlsx")
    before, after = (pq.read_table(tmp_path / f"{name}.parquet") for name in ("in", "annotated"))
    assert after.columns[:-3] == before.columns
    assert (
        pd.read_parquet(tmp_path / "annotated.parquet")[["input_fate", "track_id"]].values.tolist()
        == [[1, 1], [1, 2]] * 12
    )
    assert str(LONG) in [cell.value for cell in openpyxl.load_workbook(tmp_path / "annotated.xlsx").active[2]]


@pytest.mark.parametrize(
    ("page", "notes"),
    [
        ("cp1252", ["Größe 5 €", "café “noir”"]),
        ("cp1251", ["большая клетка", "деление ядра"]),
        ("cp932", ["大きな細胞です", "核の分裂"]),
    ],
)
def test_a_workbook_has_the_characters_of_a_legacy_code_page(page, notes, tmp_path):
    TWO.assign(note=notes * 12).to_csv(tmp_path / "in.csv", index=False, encoding=page)
    with pytest.warns(TrackingWarning, match=page):
        assert [cell.value for cell in sheet_of(tmp_path / "in.csv", tmp_path)["D"][1:3]] == notes


def test_a_workbook_changes_nothing_in_silence(tmp_path):
    table = TWO.assign(code=LONG, note=["a\uffffb", "c" * 40_000] + [""] * 22, size=np.inf)
    with pytest.warns(TrackingWarning, match="cuts 1 texts.*row 3, column note"):
        sheet = sheet_of(table, tmp_path)
    assert [cell.value for cell in sheet[2][3:6]] == [str(LONG), "a_xFFFF_b", "inf"]


@pytest.mark.parametrize(
    ("maker", "name"),
    [("annotated_bytes", "annotated.csv"), ("png_bytes", "tracks.png"), ("report_html", "report.html")],
)
def test_a_fault_in_one_further_file_costs_no_other(maker, name, tmp_path, monkeypatch):
    (result := track(TWO)).save(tmp_path)
    before = set(os.listdir(tmp_path))
    monkeypatch.setattr(result_module, maker, lambda *_: 1 / 0)
    with pytest.warns(TrackingWarning, match=f"{name} was not written"):
        result.save(tmp_path)
    assert set(os.listdir(tmp_path)) == before - {name}


@pytest.mark.parametrize("links", [True, False])
@pytest.mark.parametrize("held", ["tracks.csv", "annotated.csv", "summary.json"])
def test_a_file_that_is_open_elsewhere_leaves_both_runs_whole(held, links, tmp_path, monkeypatch):
    def contents(folder):
        return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}

    def refusing(source, target):
        if Path(target) == tmp_path / held or (not links and Path(target).suffix == ".earlier"):
            raise PermissionError(13, "Access is denied")
        return (link if Path(target).suffix == ".earlier" else replace)(source, target)

    track(TWO).save(tmp_path, "napari")
    before, replace, link, newer = contents(tmp_path), os.replace, os.link, track(TWO[:12])
    monkeypatch.setattr(os, "replace", refusing)
    monkeypatch.setattr(os, "link", refusing)
    with pytest.raises(InputError, match=f"{held}, which may be open.*newer-1"):
        newer.save(tmp_path, "mot")
    assert contents(tmp_path) == before
    assert len(pd.read_csv(tmp_path / "newer-1" / "tracks.csv")) == len(newer.tracks)
