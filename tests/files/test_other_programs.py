"""Tables as other programs write them."""

import warnings
from datetime import datetime, timedelta, timezone
from itertools import product

import numpy as np
import pandas as pd
import pytest

import jtpmbm
from jtpmbm import InputError, TrackingWarning
from jtpmbm._io.reading.recording import read_recording

PLACES = np.array([[10.5, 20.25, 3.0], [-4.0, 7.5, 5.0], [11.0, 21.5, 4.0]])
BOXES = np.array([[k, -1, 10.5 * i + k, 20.25, 30, 40.5, 0.75, -1, -1, -1] for k in (1, 2, 3) for i in (1, 9)])


def table_of(names, axes):
    return pd.DataFrame(np.c_[[1, 1, 2], PLACES[:, ["xyz".index(axis) for axis in axes]]], columns=names.split("|"))


def lines(rows, separator=",", decimal="."):
    return [separator.join(f"{cell:g}".replace(".", decimal) for cell in row) for row in rows]


def written(path, text):
    path.write_text("\n".join(text) + "\n")
    return path


@pytest.mark.parametrize(
    ("names", "axes"),
    [
        ("frame|x_px|y_pix", "xy"),
        ("frame|x_microns|y_um", "xy"),
        ("frame|centroid-0|centroid-1", "yx"),
        ("frame|centroid-0|centroid-1|centroid-2", "zyx"),
        ("frame|centroid_weighted-0|centroid_weighted-1", "yx"),
        ("ImageNumber|Location_Center_X|Location_Center_Y", "xy"),
        ("ImageNumber|Nuclei_AreaShape_Center_X|Nuclei_AreaShape_Center_Y|Nuclei_AreaShape_Center_Z", "xyz"),
        ("Slice|XM|YM", "xy"),
        ("Slice n°|X|Y", "xy"),
    ],
)
def test_coordinates_need_no_flag(names, axes):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = read_recording(table_of(names, axes)).detections
    np.testing.assert_allclose(found.position, PLACES[:, : len(axes)])


@pytest.mark.parametrize("names", ["bbox-1|bbox-0|bbox-3|bbox-2", "x_min|y_min|x_max|y_max"])
def test_corners_need_no_flag(names):
    table = pd.DataFrame(np.c_[PLACES[:, :2] - [1, 2], PLACES[:, :2] + [1, 2]], columns=names.split("|"))
    np.testing.assert_allclose(read_recording(table.assign(frame_index=[0, 0, 1])).detections.position, PLACES[:, :2])


def test_ships_need_no_flag():
    table = table_of("Time|Latitude_degrees|Longitude_degrees", "xy").assign(COG_degrees=3.0)
    assert read_recording(table).columns == {
        "time": "Time",
        "latitude": "Latitude_degrees",
        "longitude": "Longitude_degrees",
    }


@pytest.mark.parametrize("names", ["frame|x|y_raw", "frame|posX|rawY", "frame|x_px|y_cells"])
def test_x_is_never_taken_without_its_y_in_silence(names):
    table, (_, x, y) = table_of(names, "xy"), names.split("|")
    with pytest.raises(InputError, match=f"{y} looks like y"):
        read_recording(table)
    assert read_recording(table, {"y": y}).detections.position.shape == (3, 2)
    with pytest.warns(TrackingWarning, match=f"{y} looks like y"):
        assert read_recording(table, {"x": x}).detections.position.shape == (3, 1)


@pytest.mark.parametrize(
    ("names", "said"),
    [("frame|x|y|z_raw", "looks like z"), ("Frame|X|Y|Slice", "looks like z"), ("frame|x_px|y_px|z_nm", "nm and px")],
)
def test_a_third_coordinate_that_does_not_fit_is_named(names, said):
    with pytest.warns(TrackingWarning, match=said):
        read_recording(table_of(names, "xyz"))


SAVED = {
    "a title": ["Detections, camera 2", "", *lines(BOXES)],
    "a line for Excel": ["sep=;", *lines(BOXES, ";")],
    "decimal commas": lines(BOXES, ";", ","),
    "tabs and decimal commas": ["run 7", *lines(BOXES, "\t", ",")],
    "typeset minus signs": [line.replace("-", "\N{MINUS SIGN}") for line in lines(BOXES)],
    "spaces": lines(BOXES, " "),
    "seven columns": lines(BOXES[:, :7]),
    "seven columns with names of tracks": lines(np.where(BOXES == -1, 4, BOXES)[:, :7]),
    "the format's names": ["frame,id,bb_left,bb_top,bb_width,bb_height,conf,x,y,z", *lines(BOXES)],
}


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_of_a_mot_file_read_as_the_clean_one(form, tmp_path):
    found = read_recording(written(tmp_path / "det.txt", SAVED[form])).detections
    np.testing.assert_allclose(found.position, BOXES[:, 2:4] + BOXES[:, 4:6] / 2)
    np.testing.assert_allclose(np.c_[found.label[found.scan], found.numbers("score")], BOXES[:, [0, 6]])


@pytest.mark.parametrize("line", [1, 4])
@pytest.mark.parametrize(("column", "cell"), [*product([0, 2, 5], ["oops", ""]), (6, "oops")])  # a score may be empty
def test_a_bad_cell_of_a_mot_file_is_named_by_its_line(line, column, cell, tmp_path):
    rows = [line.split(",") for line in lines(BOXES)]
    rows[line - 1][column] = cell
    with pytest.raises(InputError, match=f"line {line}, column"):
        read_recording(written(tmp_path / "det.txt", map(",".join, rows)))


@pytest.mark.parametrize("rest", [[-1, -1, -1], [1, 0.5]])
def test_a_perfect_result_scores_0_against_a_truth_with_ignored_boxes(rest, tmp_path):
    truth = np.array([[k, i, 100 * i, k, 30, 40, i < 3, *rest] for k in (1, 2) for i in (1, 2, 3)], float)
    files = [
        written(tmp_path / name, lines(boxes)) for name, boxes in (("gt", truth), ("ours", truth[truth[:, 6] == 1]))
    ]
    assert jtpmbm.score(*files).total == jtpmbm.score(files[0], files[0]).total == 0


@pytest.mark.parametrize(("kind", "shift", "false"), [(7, 3, 0), (7, 25, 10), (3, 3, 10)])
def test_results_on_distractors_do_not_count(kind, shift, false, tmp_path):
    truth = [[k, i, 100 * i, k, 30, 40, i == 1, 1 if i == 1 else kind, 1] for k in (1, 2) for i in (1, 2)]
    ours = [[k, i, 100 * i + shift * (i == 2), k, 30, 40, 0.9, -1, -1, -1] for k in (1, 2) for i in (1, 2)]
    points = pd.DataFrame([[k, i, x + 15, y + 20] for k, i, x, y, *_ in ours], columns=["frame", "id", "x", "y"])
    for result in (written(tmp_path / "ours", lines(ours)), points):
        assert jtpmbm.score(written(tmp_path / "gt", lines(truth)), result).total == false


@pytest.mark.parametrize("none", ["None", ""])
def test_spots_in_no_track_are_not_scored(none, tmp_path):
    tracked = ["FRAME,TRACK_ID,POSITION_X,POSITION_Y", "0,0,1,1", "1,0,2,1"]
    truth = written(tmp_path / "spots.csv", [*tracked, f"0,{none},50,50", f"0,{none},70,50", f"1,{none},90,9"])
    assert jtpmbm.score(truth, written(tmp_path / "tracks.csv", tracked)).total == 0
    with pytest.raises(InputError, match="no other row has one"):
        jtpmbm.score(written(tmp_path / "none.csv", [tracked[0], f"0,{none},5,5"]), truth)


def test_stone_soup_axes_follow_the_mapping():
    pytest.importorskip("stonesoup")
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.models.measurement.nonlinear import CartesianToBearingRange
    from stonesoup.types.detection import Detection
    from stonesoup.types.state import State

    now, state = datetime(2024, 1, 31, tzinfo=timezone(timedelta(hours=2))), State([30.0, 1, 40, 2])
    for kind, more in ((LinearGaussian, {}), (CartesianToBearingRange, {"translation_offset": np.c_[[5.0, -7]]})):
        sensors = [kind(ndim_state=4, mapping=mapping, noise_covar=np.eye(2), **more) for mapping in ((0, 2), (2, 0))]
        found = [
            Detection(sensor.function(state), now + timedelta(seconds=i), measurement_model=sensor)
            for i, sensor in enumerate(sensors)
        ]
        np.testing.assert_allclose(read_recording(found).detections.position, [[30, 40]] * 2)
