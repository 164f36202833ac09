import codecs

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jtpmbm import InputError, TrackingWarning
from jtpmbm._io.reading.recording import read_recording

CLEAN = "frame,x,y,note\n1,0.5,1.25,Größe\n1,-3.5,2.0,b\n2,1.5,1000.75,\n4,2.5,1.5,NaN\n"
POSITION, SCAN = [[0.5, 1.25], [-3.5, 2.0], [1.5, 1000.75], [2.5, 1.5]], [0, 0, 1, 3]


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_recording(tmp_path / "table", columns).detections

    return read


def is_clean(found):
    return found.position.tolist() == POSITION and found.scan.tolist() == SCAN and found.row.tolist() == [0, 1, 2, 3]


SAVED = {
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "carriage returns": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": CLEAN.replace("1000.75", '"1,000.75"'),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",\n", ",-\n").replace(",", "   "),
    "capitals": CLEAN.upper(),
    "units": CLEAN.replace("x,y", "X [µm],y (px)"),
    "titles": "Export of 3 May\nsensor: radar, 2\n\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "frames with a point": CLEAN.replace("\n1,", "\n1.0,").replace("\n4,", "\n4.0,"),
    "constant z": CLEAN.replace("\n", ",0\n").replace("note,0", "note,z"),
    "trackmate": CLEAN.replace(
        "frame,x,y,note", "FRAME,POSITION_X,POSITION_Y,LABEL\nFrame,X,Y,L\nFrame,X,Y,L\n,(um),(um),"
    ),
    "btrack": CLEAN.replace("frame", "t"),
    "mot": "".join(f"{k + 1},-1,{x - 2},{y - 4},4,8,0.9,-1,-1,-1\n" for k, (x, y) in zip(SCAN, POSITION, strict=True)),
    "isbi": "<root><TrackContestISBI2012><particle>"
    + "".join(f'<detection t="{k}" x="{x}" y="{y}" z="0"/>' for k, (x, y) in zip(SCAN, POSITION, strict=True))
    + "</particle></TrackContestISBI2012></root>",
}


@pytest.mark.parametrize("way", SAVED)
def test_a_table_saved_another_way_reads_the_same(way, read):
    assert is_clean(read(SAVED[way]))


def test_typed_sources(tmp_path):
    frame = pd.DataFrame(POSITION, columns=["x", "y"]).assign(frame=SCAN)
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_excel(tmp_path / "a.xlsx", startrow=2)
    scans = [np.array(POSITION[:2]), POSITION[2:3], [], POSITION[3:]]
    for source in (tmp_path / "a.parquet", tmp_path / "a.xlsx", frame, frame.set_index("frame"), scans):
        assert is_clean(read_recording(source).detections)


def test_columns_settle_what_cannot_be_detected(read):
    text = CLEAN.replace("frame,x,y", "shot,east,north")
    with pytest.raises(InputError, match=r"no column for frame or time.*--columns"):
        read(text)
    assert is_clean(read(text, "frame=shot,x=east,y=3"))
    assert is_clean(read(CLEAN.partition("\n")[2], {"frame": 1, "x": 2, "y": 3}))


@pytest.mark.parametrize(
    "spelling",
    [
        "2024-01-31 23:59:{}",
        "2024-01-31T23:59:{}Z",
        "31.01.2024 23:59:{}",
        "1/31/2024 11:59:{} PM",
        "31 Jan 2024 23:59:{}",
    ],
)
def test_dates_in_the_usual_spellings(spelling, read):
    found = read("time,x\n" + "".join(f"{spelling.format(second)},1\n" for second in (10, 12, 14, 19)))
    assert found.time.tolist() == [0, 2, 4, 9]
    assert found.period == 2


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "is empty"),
        ("frame,x,y\n1,1,1\n3.5,1,1\n", r"line 3, column frame: '3.5' is not a whole number.*time"),
        ("frame,x,y\n1,1,1\n\n2,NaN,1\n", "line 4, column x"),
        ("frame,x,y\n1,1,\n", "line 2, column y"),
        ("frame,x,y\n1,1,inf\n", "line 2, column y"),
        ("frame,x,y\n1,1,5,2,5\n", "line 2: 5 cells.*decimal comma"),
        ("frame\tx\n1\t1,234\n", "decimal comma or a thousands separator"),
        ("frame,x,X\n1,1,2\n", "could both be x"),
        ("time,x\n01/02/2024,1\n01/03/2024,1\n", "day or its month first"),
        ("frame,x\n1,1\n2,1\n1000000000000,1\n", r"line 4, column frame.*past the limit"),
        ("frame,lat,lon\n1,95,3\n", "line 2, column lat"),
        ('<!DOCTYPE r [<!ENTITY a "b">]><r/>', "entity"),
    ],
)
def test_a_fault_or_an_ambiguity_is_named(text, complaint, read):
    with pytest.raises(InputError, match=complaint):
        read(text)


def test_a_row_without_coordinates_is_a_scan_that_saw_nothing(read):
    found = read("time,x,y\n0.5,1,1\n1.5,,\n2.5,2,2\n")
    assert (found.scan.tolist(), found.row.tolist(), len(found.time)) == ([0, 2], [0, 2], 3)


def test_stamps_that_jitter_within_a_scan_are_grouped():
    time = np.repeat(np.arange(20.0), 4) + np.random.default_rng(0).normal(0, 0.003, 80)
    with pytest.warns(TrackingWarning, match="20 tight groups"):
        assert read_recording({"time": time, "x": time}).detections.scan.tolist() == np.repeat(range(20), 4).tolist()


@pytest.mark.parametrize(
    ("name", "clock", "x"),
    [
        ("mot_det.txt", "frame", "x"),
        ("trackmate7_spots.csv", "FRAME", "POSITION_X"),
        ("thunderstorm.csv", "frame", "x [nm]"),
        ("trackpy_features.csv", "frame", "x"),
        ("btrack_objects.csv", "t", "x"),
    ],
)
def test_other_programs_files_are_detected(name, clock, x, shared):
    found = read_recording(shared / "formats" / name)
    assert (found.columns["frame"], found.columns["x"], found.detections.position.shape[1]) == (clock, x, 2)


def result_or_refusal(read, content):
    try:
        found = read(content)
    except InputError as error:
        return "table" in str(error)
    return (
        np.isfinite(found.position).all() and (np.diff(found.time) > 0).all() and (found.scan < len(found.time)).all()
    )


CELLS = st.sampled_from(
    [
        "1",
        "2",
        "3.0",
        "2,5",
        "-1e3",
        "1e400",
        "nan",
        "",
        " ",
        '"',
        "x",
        "٣",
        "1_0",
        "\0",
        "2024-01-02",
        "1/2/24",
        "12:00:00",
        "9" * 30,
    ]
)
NAMES = st.sampled_from(
    ["frame,x,y", "time,x", "t,x,y,z", "date,time,lat,lon", "time [ms],x,x", "1,-1,3,4,5,6,7,8,9,10"]
)


@settings(max_examples=400)
@given(NAMES, st.lists(st.lists(CELLS, max_size=5), max_size=5), st.sampled_from(",;\t "))
def test_any_table_gives_a_result_or_a_clear_refusal(read, names, rows, separator):
    assert result_or_refusal(read, "\n".join(separator.join(row) for row in [names.split(","), *rows]))


@settings(max_examples=400)
@given(
    st.sampled_from([*SAVED.values(), b"PAR1", b"PK\x03\x04"]),
    st.integers(0, 200),
    st.integers(0, 9),
    st.binary(max_size=6),
)
def test_any_damage_gives_a_result_or_a_clear_refusal(read, content, at, cut, junk):
    data = content.encode() if isinstance(content, str) else content
    assert result_or_refusal(read, data[:at] + junk + data[at + cut :])
