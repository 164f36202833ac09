from datetime import datetime, timedelta
from xml.etree import ElementTree

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jtpmbm
from jtpmbm import InputError
from tests.tiny import PAIR
from tests.tracking.test_situations import BOTH, MODEL, TWO, rows, track

NOTES = ["=1+1", "007", "<b>&", "-2+3", "bell\a", "Größe"] * 4


def test_the_users_table_comes_back_in_its_own_style_with_two_more_columns(tmp_path):
    table = TWO.assign(note=NOTES, TRACK_ID=9)
    table.loc[24] = [3, 40.0, -40.0, "stray", 9]
    table.to_csv(tmp_path / "in.csv", sep=";", decimal=",", index=False, encoding="cp1252")
    track(tmp_path / "in.csv").save(tmp_path / "out", "xlsx")
    back = pd.read_csv(tmp_path / "out" / "annotated.csv", sep=";", decimal=",", encoding="cp1252")
    pd.testing.assert_frame_equal(back.iloc[:, :5], table.rename(columns={"TRACK_ID": "input_TRACK_ID"}))
    assert back["track_id"].fillna(0).tolist() == [1, 2] * 12 + [0]
    assert (back["confidence"] > 0.9).all()
    sheet = openpyxl.load_workbook(tmp_path / "out" / "annotated.xlsx").active
    assert [(cell.value, cell.data_type) for cell in sheet["D"][1:4]] == [(note, "s") for note in NOTES[:3]]
    assert sheet["C2"].value == -10


def test_a_workbook_and_a_parquet_file_come_back_as_such(tmp_path):
    table = TWO.assign(day=datetime(2024, 1, 31), code="007")
    table.to_excel(tmp_path / "in.xlsx", index=False)
    table.to_parquet(tmp_path / "in.parquet")
    for kind, read in (("xlsx", lambda path: pd.read_excel(path, dtype={"code": str})), ("parquet", pd.read_parquet)):
        track(tmp_path / f"in.{kind}").save(tmp_path / "out")
        pd.testing.assert_frame_equal(
            read(tmp_path / "out" / f"annotated.{kind}").iloc[:, :5], table, check_dtype=False
        )
    assert not (tmp_path / "out" / "annotated.xlsx").exists()


def test_mot_and_isbi_files_read_back_as_the_tracks(tmp_path):
    source = tmp_path / 'a<b>&"c.txt'
    source.write_text(
        "".join(f"{k + 1},-1,{x - 2},{y - 4},4,8,1,-1,-1,-1\n" for k, x, y in TWO.drop(6).itertuples(index=False))
    )
    result = track(source)
    result.save(tmp_path, ["mot", "isbi"])
    for name, first in (("tracks_mot.txt", 1), ("tracks_isbi.xml", 0)):
        assert (
            jtpmbm.score(tmp_path / name, result.tracks.assign(frame=result.tracks["frame"] - 1 + first)).total < 0.05
        )
    assert (np.loadtxt(tmp_path / "tracks_mot.txt", delimiter=",")[:, 4:6] == [4, 8]).all()
    assert ElementTree.parse(tmp_path / "tracks_isbi.xml").getroot()[0].get("scenario") == 'a<b>&"c'


def test_napari_has_y_before_x():
    result = track(TWO)
    assert (result.to_napari() == result.tracks[["track_id", "frame", "y", "x"]].to_numpy()).all()


def test_arviz_gives_our_diagnostics(crossing):
    pytest.importorskip("xarray")
    from arviz_stats.base import array_stats

    result = crossing[1]
    draws = result.to_arviz()["log_weight"]
    assert draws.dims == ("chain", "draw")
    assert array_stats.ess(draws.to_numpy()) == pytest.approx(
        result.summary["diagnostics"]["log_weight"]["ess"], rel=0.01
    )


def test_stone_soup_detections_in_and_tracks_out():
    pytest.importorskip("stonesoup")
    from stonesoup.models.measurement.nonlinear import Cartesian2DToBearing
    from stonesoup.types.detection import Detection
    from stonesoup.types.track import Track

    moments = [datetime(2024, 1, 31) + timedelta(seconds=k) for k in range(13)]
    scans = [(now, {Detection([x, y], now) for k, x, y in TWO.to_numpy() if moments[int(k)] == now}) for now in moments]
    result = track(scans)
    assert (rows(result), result.summary["scans"]) == (BOTH, 13)
    assert rows(track([found for _, found in scans])) == BOTH
    first = min(result.to_stonesoup(), key=lambda track: track.id)
    assert isinstance(first, Track)
    assert [state.timestamp for state in first][:12] == moments[:12]
    line = result.tracks.iloc[3]
    np.testing.assert_allclose(first[3].state_vector.ravel(), line[["x", "vx", "y", "vy"]].astype(float))
    np.testing.assert_allclose(
        np.diag(first[3].covar) ** 0.5, line[["x_std", "vx_std", "y_std", "vy_std"]].astype(float)
    )
    rangeless = Cartesian2DToBearing(ndim_state=4, mapping=(0, 2), noise_covar=np.eye(1))
    with pytest.raises(jtpmbm.InputError, match="must be positions"):
        jtpmbm.track([Detection([0.1], moments[0], measurement_model=rangeless)], MODEL)


@pytest.mark.parametrize("export", ["ctc", "mot", "isbi", "napari"])
def test_an_export_that_cannot_be_written_is_refused_before_any_work(export):
    stages = []
    table = pd.concat([PAIR.assign(well=well) for well in "ab"])
    with pytest.raises(InputError, match=f"export {export} cannot be written: that file cannot tell groups apart"):
        jtpmbm.track(table, group="well", export=export, progress=lambda stage, _: stages.append(stage))
    assert set(stages) <= {"reading"}
