"""Detections whose frame is told only by the name of their image, or of their file."""

import numpy as np
import pandas as pd
import pytest

import jtpmbm
from jtpmbm import InputError, TrackingWarning
from jtpmbm._io.reading.recording import read_recording
from tests.files.test_boxes import RESULTS, data_set


def named(names, column="image"):
    return pd.DataFrame({column: names, "x": np.arange(len(names), dtype=float), "y": 1.0})


@pytest.mark.parametrize("column", ["image", "Image Name", "filename", "frame"])
@pytest.mark.parametrize(
    "pattern", ["clip_{}.jpg", "2024/cam2/{:05}.png", r"C:\run 7\v3_f{}_640.tif", "f{}_jpg.rf.a{}b.jpg"]
)
def test_frames_are_in_the_order_of_their_numbers_not_of_their_names(pattern, column):
    frames = [10, 11, 8, 9]
    detections = read_recording(named([pattern.format(frame, 99 - frame) for frame in frames], column)).detections
    assert detections.label[detections.scan[np.argsort(detections.row)]].tolist() == frames


def test_any_column_of_names_can_be_given_as_the_frame():
    assert read_recording(named(["a1.png", "a2.png"], "shot"), "frame=shot").detections.label.tolist() == [1, 2]


@pytest.mark.parametrize("pattern", ["cam_{}{}{}.jpg", "IMG_20240131_{}{}{}.jpg", "2024-01-31T{}-{}-{}.png"])
def test_images_that_are_named_by_the_clock_get_no_empty_scans(pattern):
    names = [pattern.format(12, f"{second // 60:02}", f"{second % 60:02}") for second in range(55, 64)]
    annotations = [RESULTS[0] | {"image_id": i + 1} for i in range(len(names))]
    for source in (named(names), data_set(names, annotations)):
        assert read_recording(source).detections.time.tolist() == list(range(9))


def test_six_digits_that_count_on_are_frames():
    assert read_recording(named([f"f_{i}.jpg" for i in range(120055, 120064)])).detections.clock == "frame"


def test_the_images_of_several_clips_are_tracked_apart():
    table = named([f"/data/{clip}_{frame}.jpg" for clip in ("north", "south") for frame in range(4)])
    with pytest.warns(TrackingWarning, match="2 series of images"):
        tracks = jtpmbm.track(table.assign(x=np.arange(8) % 4), method="beliefs").tracks
    assert tracks.groupby("track_id")["series"].unique().map(list).tolist() == [["north_*"], ["south_*"]]


def test_a_name_without_a_number_is_refused():
    with pytest.raises(InputError, match=r"'cover\.jpg' is neither a number nor"):
        read_recording(named(["1.jpg", "cover.jpg"]))


@pytest.mark.parametrize(
    ("further", "names"), [("", []), (" 0.9", ["confidence"]), (" 0.9 3", ["confidence", "track_id"])]
)
def test_a_folder_of_yolos_labels(further, names, tmp_path):
    (labels := tmp_path / "labels").mkdir()
    (labels / "classes.txt").write_text("fish\n")
    for frame in (8, 9, 10):
        (labels / f"clip_{frame}.txt").write_text(f"0 0.{frame:02} 0.5 0.1 0.2{further}\r\n")
    (labels / "clip_11.txt").touch()
    for folder in (tmp_path, labels):
        recording = read_recording(folder)
        assert recording.detections.position.tolist() == [[0.08, 0.5], [0.09, 0.5], [0.1, 0.5]]
        assert recording.detections.label.tolist() == [8, 9, 10, 11]
        assert recording.has_boxes
        assert recording.table.names[6:] == names


def test_a_folder_of_tables_is_tracked_and_annotated(tmp_path):
    (folder := tmp_path / "in").mkdir()
    for frame in range(1, 13):
        pd.DataFrame({"x": frame + np.sin(frame) / 9, "y": [0, 50]}).to_csv(folder / f"t{frame}.csv", index=False)
    jtpmbm.track(folder, method="beliefs").save(tmp_path / "out")
    annotated = pd.read_csv(tmp_path / "out" / "annotated.csv")
    assert annotated["file"].tolist() == [f"t{frame}.csv" for frame in range(1, 13) for _ in range(2)]
    assert annotated.groupby("track_id")["y"].unique().map(list).tolist() == [[0], [50]]


def test_the_files_of_a_folder_may_have_titles_and_units(tmp_path):
    for frame in (1, 2):
        (tmp_path / f"{frame}.csv").write_text(f"Scan {frame}\n\nrange;bearing\nm;deg\n1,5;90\n")
    clean = pd.DataFrame({"frame": [1, 2], "range [m]": 1.5, "bearing [deg]": 90})
    np.testing.assert_array_equal(*(read_recording(source).detections.position for source in (tmp_path, clean)))


@pytest.mark.parametrize(
    ("files", "complaint"),
    [
        ({}, "without text files"),
        ({"1.csv": "east,north\n1,2"}, "no column for x among 'east', 'north'"),
        ({"1.txt": "1 2"}, "no header and 2 columns"),
        ({"1.txt": "0 1 1 1 1", "2.txt": "0 1 1 1 1\n0 1"}, r"2\.txt, line 2: 2 cells"),
        ({"1.csv": "x,y\n1,2", "2.csv": "y,x\n1,2"}, r"2\.csv has another header"),
        ({"1.csv": "x,y\n1,2", "2.csv": "x,y\n1,two"}, r"2\.csv, line 2, column y"),
    ],
)
def test_faults_in_a_folder_are_named(files, complaint, tmp_path):
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=complaint):
        read_recording(tmp_path)


def test_boxes_that_are_shares_of_the_image_keep_their_digits_in_a_mot_file(tmp_path):
    table = named([f"{frame}.jpg" for frame in range(1, 13)]).assign(width=0.01234, height=0.02)
    jtpmbm.track(table.assign(x=table["x"] / 100, y=0.5), method="beliefs").save(tmp_path, "mot")
    assert set(np.loadtxt(tmp_path / "tracks_mot.txt", delimiter=",")[:, 4]) == {0.01234}
