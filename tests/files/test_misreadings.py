"""Tables that have one right reading, and could get another without a word."""

import unicodedata

import numpy as np
import pandas as pd
import pytest

import jtpmbm
from jtpmbm import InputError, TrackingWarning
from jtpmbm._base.checks import limits
from jtpmbm._io.exports.challenges import frame_numbers
from jtpmbm._io.reading import grid
from jtpmbm._io.reading.recording import read_recording

BOX = {"bb_left": [10.0, 12], "bb_top": 20.0, "bb_width": 4.0, "bb_height": 8.0}
MOT = pd.DataFrame({"frame": [1, 2], "id": -1, **BOX, "conf": 0.9, "x": -1, "y": -1, "z": -1})


@pytest.mark.parametrize("kind", ["frame", "parquet", "with an index"])
def test_beside_the_names_of_a_mot_box_x_and_y_are_no_position(kind, tmp_path):
    MOT.to_parquet(tmp_path / "parquet")
    MOT.to_csv(tmp_path / "with an index")
    recording = read_recording(MOT if kind == "frame" else tmp_path / kind)
    assert recording.detections.position.tolist() == [[12, 24], [14, 24]]
    assert recording.has_boxes


def polar(**columns):
    return read_recording(pd.DataFrame({"time": [0.0, 1.0], "bearing": 0.0} | columns))


@pytest.mark.parametrize(
    ("range_unit", "unit", "expected"),
    [("km", "m/s", 0.036), ("m", "km/h", 10), ("NM", "kt", 0.01), ("m", "m/s", 36), ("m", "knots", 18.52)],
)
def test_a_range_rate_is_in_the_unit_of_the_range(range_unit, unit, expected):
    recording = polar(**{f"range [{range_unit}]": 5.0, f"doppler [{unit}]": 36.0})
    assert recording.detections.numbers("doppler") == pytest.approx([expected] * 2)


def test_a_sensors_place_and_velocity_are_in_the_unit_of_the_range():
    moving = {"sensor_x [m]": 1852.0, "sensor_y [km]": 3.704, "sensor_vy [kt]": 36.0}
    recording = polar(**{"range [NM]": 1.0, "doppler": 0.0} | moving)
    np.testing.assert_allclose(recording.detections.position, [[1, 3]] * 2)
    assert recording.detections.numbers("doppler") == pytest.approx([0.01] * 2)


@pytest.mark.parametrize(
    ("columns", "complaint"),
    [
        ({"range [m]": 1.0, "doppler [Hz]": 1.0}, "no known speed"),
        ({"range": 1.0, "doppler [kt]": 1.0}, "the range needs a unit"),
        ({"range [m]": 1.0, "sensor_x [px]": 1.0, "sensor_y": 1.0}, "cannot be compared"),
    ],
)
def test_units_that_cannot_be_converted_are_refused(columns, complaint):
    with pytest.raises(InputError, match=complaint):
        polar(**columns)


def timed(*times, name="time"):
    return read_recording(pd.DataFrame({name: times, "x": np.arange(len(times), dtype=float)}))


@pytest.mark.parametrize(
    ("text", "utc"),
    [
        ("2024-01-31 12:00:00 UTC+01:00", "2024-01-31 11:00"),
        ("2024-01-31 12:00:00 GMT-5", "2024-01-31 17:00"),
        ("2024-01-31 12:00:00 UTC+0530", "2024-01-31 06:30"),
        ("2024-01-31 12:00:00 UTC", "2024-01-31 12:00"),
        ("2024-07-31 12:00:00.000 EDT", "2024-07-31 16:00"),
        ("1/31/2024 1:00:00 PM EST", "2024-01-31 18:00"),
        ("Wed Jan 31 12:00:00 CET 2024", "2024-01-31 11:00"),
        ("31.12.99 12:00:00", "1999-12-31 12:00"),
        ("31.12.24 12:00:00", "2024-12-31 12:00"),
    ],
)
def test_zones_and_short_years(text, utc):
    assert timed(text).start == pd.Timestamp(utc).timestamp()


def test_the_end_of_summer_time_and_of_a_century_keep_their_intervals():
    assert timed("2024-11-03 01:59:00 EDT", "2024-11-03 01:00:00 EST").detections.time.tolist() == [0, 60]
    assert timed("31.12.99 23:59:00", "01.01.00 00:00:00").detections.time.tolist() == [0, 60]


def test_an_unknown_zone_is_refused_and_a_guessed_day_is_said():
    with pytest.raises(InputError, match="time zone that is not known"):
        timed("2024-01-31 12:00:00 IST")
    with pytest.warns(TrackingWarning, match="read with its day first"):
        timed("03/04/2024 12:00:00", "03/04/2024 12:00:01")


@pytest.mark.parametrize(
    ("step", "name"), [(1 / 86400, "time"), (1 / 144, "time"), (1 / 24, "time"), (1, "date"), (1, "time"), (7, "time")]
)
def test_a_spreadsheets_days_are_not_taken_for_seconds(step, name):
    days = 45322 + step * np.arange(8)
    with pytest.raises(InputError, match="spreadsheet's date"):
        timed(*days, name=name)
    assert timed(*days, name=f"{name} [d]").detections.period == pytest.approx(86400 * step)


@pytest.mark.parametrize(("start", "step"), [*((45322, step) for step in (2.5, 0.1, 1 / 30, 1 / 32)), (60000, 1)])
def test_seconds_since_midnight_are_seconds(start, step):
    assert timed(*start + step * np.arange(8)).detections.period == pytest.approx(step)


@pytest.mark.parametrize(
    ("name", "seconds"),
    [
        *(("time (hour)", 3600), ("Time [Hours]", 3600), ("time_h", 3600), ("time [minute]", 60), ("time_mins", 60)),
        *(("time (millis)", 1e-3), ("t [msec]", 1e-3), ("time (days since start)", 86400), ("time (s, UTC)", 1)),
    ],
)
def test_a_unit_of_time_is_read_as_people_write_it(name, seconds):
    assert timed(0, 2, 4, name=name).detections.period == pytest.approx(2 * seconds)


@pytest.mark.parametrize("unit", ["ticks", "m", "0.1 s"])
def test_an_unknown_unit_of_time_is_refused(unit):
    with pytest.raises(InputError, match=f"the unit '{unit}' is not known"):
        timed(0, 2, 4, name=f"time [{unit}]")


@pytest.mark.parametrize("per_second", [1, 10**3, 10**6, 10**9])
def test_times_since_1970_show_their_unit_by_their_size(per_second):
    stamps = (1_700_000_000 + 2 * np.arange(5)) * per_second
    recording = timed(*stamps)
    assert recording.detections.period == pytest.approx(2)
    assert recording.detections.label.tolist() == stamps.tolist()


def test_tracks_are_scored_in_the_unit_that_their_truth_states():
    truth = pd.DataFrame({"time [h]": [0, 1, 2], "id": 1, "x": [0.0, 1, 2], "y": 0.0})
    assert jtpmbm.score(truth, truth.rename(columns={"time [h]": "time"})).total == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("odd", ["SÜD", "süd.", unicodedata.normalize("NFD", "süd")])
def test_a_name_that_is_spelt_otherwise_is_the_same_name(odd):
    names = ["nord", "süd", "nord", "süd", "nord", odd]
    table = pd.DataFrame({"frame": [0, 0, 1, 1, 2, 2], "x": 1.0})
    with pytest.warns(TrackingWarning, match="as 'süd'"):
        assert read_recording(table.assign(sensor=names)).sensors == ("nord", "süd")
    with pytest.warns(TrackingWarning, match="as 'süd'"):
        assert read_recording(table.assign(well=names), group="well").detections.group.names == ("nord", "süd")
    with pytest.warns(TrackingWarning, match="as 'süd'"):
        assert set(read_recording(table.assign(category=names)).detections.text("class")) == {"nord", "süd"}


def test_case_tells_labels_of_one_letter_apart():
    table = pd.DataFrame({"frame": 0, "x": 1.0, "well": ["a1", "A1"]})
    assert read_recording(table, group="well").detections.group.names == ("A1", "a1")


def test_the_mot_export_of_several_sensors_has_one_box_for_each_track_and_frame(tmp_path):
    frame, error = np.repeat(np.arange(1, 21), 2), np.random.default_rng(0).normal(0, 0.1, (2, 40))
    table = pd.DataFrame({"frame": frame, "x": 5.0 * frame + error[0], "y": error[1], "sensor": ["left", "right"] * 20})
    jtpmbm.track(table, method="beliefs").save(tmp_path, "mot")
    assert pd.read_csv(tmp_path / "tracks_mot.txt", header=None)[0].tolist() == list(range(1, 21))


IMARIS = {"Position X": 1.0, "Position Y": 1.0, "Unit": "µm", "Collection": "Position"}
TRACKMATE = {"POSITION_X": 1.0, "POSITION_Y": 1.0, "POSITION_T": 0.5}


@pytest.mark.parametrize(
    ("columns", "images"),
    [
        (IMARIS | {"Time": [3, 4, 6, 7]}, [2, 3, 5, 6]),
        (TRACKMATE | {"FRAME": [1, 2, 3, 4]}, [1, 2, 3, 4]),
        ({"x": 1.0, "y": 1.0, "mass": 1.0, "signal": 1.0, "frame": [1, 2, 3, 4]}, [1, 2, 3, 4]),
        ({"x": 1.0, "y": 1.0, "time": [0.0, 0.04, 0.12, 0.16]}, [0, 1, 3, 4]),
        ({"x": 1.0, "y": 1.0, "time": [0.0, 1.0, 2.4, 3.1]}, [0, 1, 2, 3]),
    ],
)
@pytest.mark.filterwarnings("error::jtpmbm.TrackingWarning")
def test_exports_keep_each_point_in_its_image(columns, images):
    assert frame_numbers(read_recording(pd.DataFrame(columns)), np.arange(4), 0).tolist() == images


def test_an_export_says_where_it_cannot_know_the_first_image():
    with pytest.warns(TrackingWarning, match="the times begin at 0.5"):
        frame_numbers(timed(0.5, 0.6, 0.7), np.arange(3), 0)


@pytest.mark.parametrize(
    ("names", "columns"), [(("LAT", "LON"), None), (("LAT", "LON"), "x=LON,y=LAT"), (("Y", "X"), None)]
)
def test_ships_without_a_position_are_left_out_and_counted(names, columns):
    places = [(55, 10), (91, 181), (91, 0), (55.1, 181), (55.1, 10.1)]
    table = pd.DataFrame(places, columns=names).assign(MMSI=1, time=np.arange(5.0))
    with pytest.warns(TrackingWarning, match="left out 3 rows"):
        assert read_recording(table, columns).detections.row.tolist() == [0, 4]


def test_181_and_91_are_places_elsewhere():
    pacific = pd.DataFrame({"frame": [0, 1, 2], "lat": 5.0, "lon": [180.5, 181, 181.5]})
    assert len(read_recording(pacific).detections.row) == 3
    assert len(read_recording(pd.DataFrame({"frame": [0], "x": 181, "y": 91})).detections.row) == 1


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_too_many_rows_are_refused_before_they_are_read(end, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "DETECTIONS", 300)
    monkeypatch.setattr(grid, "_STRETCH", 50)
    lines = ["Run 7", "frame,x,note", *(f'{i},1,"a{end}2"{end}' for i in range(300))]
    (tmp_path / "in.csv").write_bytes(end.join(lines).encode())
    assert len(read_recording(tmp_path / "in.csv").table) == 300
    (tmp_path / "in.csv").write_bytes(end.join([*lines, "300,1,"]).encode())
    monkeypatch.delattr(grid, "_columns")
    with pytest.raises(InputError, match=r"301 rows in .*300"):
        read_recording(tmp_path / "in.csv")
