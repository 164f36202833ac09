"""Tables with several points in a row: wide ones, SLEAP's and DeepLabCut's."""

import logging

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jtpmbm
from jtpmbm import InputError, TrackingWarning
from jtpmbm._io.exports.mended import mended_table
from jtpmbm._io.reading.recording import read_recording

FRAMES, ANIMALS, PARTS = 30, ("ann", "bob", "cid"), {"snout": (4.0, 0.0), "ear": (0.0, 3.0), "tail": (-4.0, -3.0)}
STEPS = np.random.default_rng(0).normal(1, 0.3, (FRAMES, 3, 2))
CENTRES = (STEPS.cumsum(0) + 100 * np.arange(3)[:, None]).round(2)  # (frame, animal, axis)
# From frame 20 on, the first two animals are in each other's columns.
SWAPPED = np.where(np.arange(FRAMES)[:, None, None] < 20, CENTRES, CENTRES[:, [1, 0, 2]])


def wide(pattern, centres=CENTRES, labels=(1, 2, 3)):
    columns = {
        pattern.format(axis=axis, who=who): centres[:, i, j]
        for i, who in enumerate(labels)
        for j, axis in enumerate("xy")
    }
    return pd.DataFrame({"frame": np.arange(FRAMES)} | columns)


def deeplabcut(centres=CENTRES, animals=ANIMALS):
    columns = {
        ("net", animal, part, coordinate): values
        for i, animal in enumerate(animals)
        for part, offset in PARTS.items()
        for coordinate, values in zip(("x", "y", "likelihood"), (*(centres[:, i] + offset).T, 0.9), strict=True)
    }
    table = pd.DataFrame(columns).rename_axis(columns=["scorer", "individuals", "bodyparts", "coords"]).round(2)
    return table if len(animals) > 1 else table.droplevel("individuals", axis=1)


def sleap(centres=CENTRES):
    columns = {"track": np.tile(ANIMALS, FRAMES), "frame_idx": np.arange(FRAMES).repeat(3), "instance.score": 0.8}
    for part, offset in PARTS.items():
        x, y = (centres + offset).reshape(-1, 2).T
        columns |= {f"{part}.x": x, f"{part}.y": y, f"{part}.score": 0.9}
    return pd.DataFrame(columns).round(2)


def positions(source, columns=None):
    return read_recording(source, columns).detections.position


@pytest.mark.parametrize("pattern", ["{axis}{who}", "{axis}_{who} [mm]", "Fish{who}_{axis}", "pos.{who}.{axis}"])
@pytest.mark.parametrize("labels", [(1, 2, 3), (0, 1, 2), (1, 10, 11)])
def test_each_pair_of_a_wide_table_is_an_object(pattern, labels):
    recording = read_recording(wide(pattern, labels=labels))
    np.testing.assert_array_equal(recording.detections.position, CENTRES.reshape(-1, 2))
    assert recording.detections.scan.tolist() == np.arange(FRAMES).repeat(3).tolist()
    assert not recording.has_boxes


def test_pairs_may_be_named_by_words_and_have_further_columns():
    table = wide("{who}_{axis}", labels=ANIMALS).assign(ann_area=1, bob_area=2, cid_area=3, ann_vx=0, light=7)
    recording = read_recording(table)
    assert recording.detections.numbers("area").tolist() == [1, 2, 3] * FRAMES
    assert recording.detections.text("individual").tolist() == list(ANIMALS) * FRAMES
    assert set(recording.detections.numbers("light")) == {7}


@pytest.mark.parametrize("word", ["", "NaN", "NA"])
def test_an_absent_object_is_no_detection(word, tmp_path):
    centres = CENTRES.copy()
    centres[4, 1] = np.nan
    wide("{axis}{who}", centres).to_csv(tmp_path / "in.csv", index=False, na_rep=word)
    assert np.setdiff1d(np.arange(90), read_recording(tmp_path / "in.csv").detections.row).tolist() == [13]
    centres[4, 1, 0] = 5
    wide("{axis}{who}", centres).to_csv(tmp_path / "in.csv", index=False, na_rep=word)
    with pytest.raises(InputError, match="line 6, column y2"):
        read_recording(tmp_path / "in.csv")


def test_two_pairs_are_a_box_unless_they_cannot_be_or_the_user_says_otherwise():
    table = wide("{axis}{who}", labels=(1, 2))
    with pytest.warns(TrackingWarning, match="pairs=objects"):
        assert read_recording(table).has_boxes
    assert len(positions(table, "pairs=objects")) == 2 * FRAMES
    assert len(positions(wide("{axis}{who}", SWAPPED, labels=(1, 2)))) == 2 * FRAMES
    assert read_recording(pd.concat([table, table])).has_boxes


def test_pairs_in_several_rows_of_a_frame_need_a_choice():
    table = pd.concat([wide("{axis}{who}")] * 2)
    with pytest.raises(InputError, match=r"pairs=parts.*pairs=objects"):
        read_recording(table)
    np.testing.assert_allclose(positions(table, "pairs=parts")[:FRAMES], CENTRES.mean(1))
    assert len(positions(table, "pairs=objects")) == 6 * FRAMES


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t", "encoding": "utf-16"}])
@pytest.mark.parametrize("make", [sleap, deeplabcut])
def test_a_pose_is_at_its_centre_or_at_a_named_part(make, style, tmp_path, caplog):
    make().to_csv(path := tmp_path / "in.csv", index=make is deeplabcut, **style)
    with caplog.at_level(logging.INFO, "jtpmbm"):
        np.testing.assert_allclose(positions(path), CENTRES.reshape(-1, 2))
    assert "at the centre of 3 body parts" in caplog.text
    np.testing.assert_allclose(positions(path, "body_part=Ear"), CENTRES.reshape(-1, 2) + PARTS["ear"])
    with pytest.raises(InputError, match="it has snout, ear, tail"):
        positions(path, "body_part=wing")


@pytest.mark.parametrize("animals", [ANIMALS[:1], ANIMALS])
def test_deeplabcuts_table_is_read_in_every_form(animals, tmp_path):
    table = deeplabcut(animals=animals)
    if len(animals) > 1:
        table["net", "single", "corner", "x"] = table["net", "single", "corner", "y"] = 1.0
    table.to_csv(tmp_path / "in.csv"), table.to_excel(tmp_path / "in.xlsx"), table.to_parquet(tmp_path / "in.parquet")
    (tmp_path / "titled.csv").write_text("Day 3\n\n" + (tmp_path / "in.csv").read_text())
    unindexed = pd.read_csv(tmp_path / "in.csv", header=list(range(table.columns.nlevels)))
    for source in (table, unindexed, *tmp_path.iterdir()):
        np.testing.assert_allclose(positions(source), CENTRES[:, : len(animals)].reshape(-1, 2))


def test_hidden_parts_are_left_out_of_the_centre_and_make_it_less_certain():
    table = deeplabcut()
    animal, tail = table.columns.get_level_values(1), table.columns.get_level_values(2) == "tail"
    table.loc[0, tail & (animal == "ann")] = 900.0, 900.0, 0.01
    table.loc[0, tail & (animal == "bob")] = np.nan
    table.loc[0, animal == "cid"] = -1.0
    detections = read_recording(table).detections
    assert detections.row[:3].tolist() == [0, 1, 3]
    np.testing.assert_allclose(detections.position[:2], CENTRES[0, :2] + (2, 1.5))
    assert (detections.numbers("uncertainty") > 0).tolist() == [True] * 2 + [False] * 87


def test_a_choice_for_points_is_refused_on_a_plain_table():
    with pytest.raises(InputError, match="body_part is for named points"):
        read_recording(pd.DataFrame({"frame": [0], "x": 1.0, "y": 1.0}), "body_part=snout")


@pytest.mark.parametrize("make", [sleap, deeplabcut, lambda centres=CENTRES: wide("{axis}{who}", centres)])
def test_swapped_animals_come_back_mended_in_the_tables_own_layout(make, tmp_path):
    style = {"index": make is deeplabcut, "sep": ";", "decimal": ",", "lineterminator": "\n"}
    make(SWAPPED).to_csv(tmp_path / "in.csv", **style)
    result = jtpmbm.track(tmp_path / "in.csv", method="beliefs")
    result.save(tmp_path / "out", "xlsx")
    if make is deeplabcut:
        pd.testing.assert_frame_equal(result.mended(), deeplabcut())
    lines = (tmp_path / "out" / "mended.csv").read_text().splitlines()
    assert sorted(lines) == sorted(make().to_csv(**style).splitlines())
    annotated = pd.read_csv(tmp_path / "out" / "annotated.csv", sep=";", decimal=",")
    assert annotated.groupby("track_id")["x"].agg(np.ptp).lt(50).tolist() == [True] * 3
    assert len(pd.read_excel(tmp_path / "out" / "annotated.xlsx")) == 3 * FRAMES


def test_typed_tables_come_back_with_their_types(tmp_path):
    deeplabcut(SWAPPED).to_parquet(tmp_path / "in.parquet")
    result = jtpmbm.track(tmp_path / "in.parquet", method="beliefs")
    pd.testing.assert_frame_equal(result.mended(), deeplabcut())
    result.save(tmp_path)
    annotated = pd.read_parquet(tmp_path / "annotated.parquet")
    assert annotated["snout.x"].tolist() == (SWAPPED[..., 0].ravel() + 4).round(2).tolist()
    assert annotated["track_id"].nunique() == 3


def test_instances_without_names_get_them():
    mended = jtpmbm.track(sleap().assign(track=np.nan), method="beliefs").mended()
    assert mended["track"].tolist() == ["track_0", "track_1", "track_2"] * FRAMES


def test_a_wide_truth_has_a_track_for_each_individual():
    assert jtpmbm.score(wide("{axis}{who}"), sleap()).total == pytest.approx(0, abs=1e-9)
    assert jtpmbm.score(wide("{axis}{who}"), sleap(SWAPPED)).switches > 0


@settings(max_examples=30)
@given(st.integers(0, 2**32), st.integers(1, 9))
def test_mending_only_exchanges_the_points_of_a_row(seed, count):
    rng, table = np.random.default_rng(seed), wide("{axis}{who}")
    track = np.array([rng.permutation(count + 3)[:3] for _ in range(FRAMES)]).ravel()
    tracks = pd.DataFrame({"track_id": track, "row": np.arange(3 * FRAMES)})[track < count]
    mended = mended_table(read_recording(table), tracks).to_numpy()[:, 1:].reshape(CENTRES.shape)
    np.testing.assert_array_equal(np.take_along_axis(mended, mended[..., :1].argsort(1), 1), CENTRES)


def test_a_column_of_remarks_is_no_individual_and_half_a_point_gets_a_warning(tmp_path):
    table = deeplabcut()
    table["remarks", "checked", "by", "whom"] = "me"
    table.to_csv(tmp_path / "in.csv")
    np.testing.assert_allclose(positions(tmp_path / "in.csv"), CENTRES.reshape(-1, 2))
    with pytest.warns(TrackingWarning, match="column x4 lacks its other coordinate"):
        read_recording(wide("{axis}{who}").assign(x4=1.0))


@pytest.mark.parametrize(
    "labels",
    [tuple("ABCD"), ("ann", "bob", "max"), ("min", "v", "delta"), ("SD", "D", "wt"), ("m", "f"), ("s", "l", "xl")],
)
@pytest.mark.parametrize("pattern", ["{who}_{axis}", "{axis}_{who}"])
def test_no_name_drops_an_animal(pattern, labels):
    centres = np.concatenate([CENTRES, CENTRES + 500], axis=1)[:, : len(labels)]
    np.testing.assert_array_equal(positions(wide(pattern, centres, labels)), centres.reshape(-1, 2))


def test_no_name_drops_a_body_part_in_silence():
    table = sleap().rename(columns=lambda name: name.replace("snout", "fin").replace("tail", "fin_d"))
    np.testing.assert_allclose(positions(table), CENTRES.reshape(-1, 2))
    np.testing.assert_allclose(positions(deeplabcut().rename(columns={"tail": "fin_d"})), CENTRES.reshape(-1, 2))
    with pytest.warns(TrackingWarning, match="column ann_d_x is taken as a velocity"):
        found = positions(wide("{who}_{axis}", labels=ANIMALS).assign(ann_d_x=1.0, ann_d_y=1.0))
    np.testing.assert_array_equal(found, CENTRES.reshape(-1, 2))


def test_parts_that_are_written_as_zeros_are_missing():
    table = deeplabcut()
    animal, part = table.columns.get_level_values(1), table.columns.get_level_values(2)
    table.loc[0, animal == "ann"] = table.loc[0, (animal == "bob") & (part == "tail")] = 0.0
    detections = read_recording(table).detections
    assert detections.row[0] == 1
    np.testing.assert_allclose(detections.position[0], CENTRES[0, 1] + (2, 1.5))


def in_one_project(pattern, centres, animals):
    """Several animals in the header that DeepLabCut writes for one."""
    table = deeplabcut(centres, animals)
    names = [(scorer, pattern.format(who=who, part=part), axis) for scorer, who, part, axis in table.columns]
    return table.set_axis(pd.MultiIndex.from_tuples(names, names=["scorer", "bodyparts", "coords"]), axis=1)


@pytest.mark.parametrize(
    ("pattern", "animals"), [("{who}_{part}", "BW"), ("{part}{who}", "12"), ("{part}_{who}", "ab")]
)
def test_animals_that_only_the_names_of_their_parts_tell_apart(pattern, animals):
    table = in_one_project(pattern, SWAPPED, animals)
    np.testing.assert_allclose(positions(table), SWAPPED[:, :2].reshape(-1, 2))
    mended = jtpmbm.track(table, method="beliefs").mended()
    pd.testing.assert_frame_equal(mended, in_one_project(pattern, CENTRES, animals))


def test_the_sides_of_one_animal_stay_one():
    sides = CENTRES[:, :1] + np.array([[2.0, 0], [-2, 0]])
    np.testing.assert_allclose(positions(in_one_project("{who}_{part}", sides, ("left", "right"))), CENTRES[:, 0])


@pytest.mark.parametrize("layout", ["table", "fixed"])
@pytest.mark.parametrize("animals", [ANIMALS[:1], ANIMALS])
def test_deeplabcuts_hdf5_comes_back_mended_in_that_form(layout, animals, tmp_path):
    pytest.importorskip("h5py"), pytest.importorskip("tables")
    given = deeplabcut(SWAPPED if len(animals) > 1 else CENTRES, animals)
    given.to_hdf(tmp_path / "in.h5", key="df_with_missing", format=layout)
    np.testing.assert_array_equal(positions(tmp_path / "in.h5"), positions(given))
    if len(animals) > 1:
        jtpmbm.track(tmp_path / "in.h5", method="beliefs").save(tmp_path / "out")
        pd.testing.assert_frame_equal(pd.read_hdf(tmp_path / "out" / "mended.h5", "df_with_missing"), deeplabcut())


def test_code_in_an_hdf5_file_is_not_run_and_other_contents_are_named(tmp_path):
    h5py, _ = pytest.importorskip("h5py"), pytest.importorskip("tables")
    deeplabcut().to_hdf(path := tmp_path / "in.h5", key="poses", format="table")
    with h5py.File(path, "r+") as file:
        file["poses"].attrs["info"] = np.bytes_(f"cos\nmkdir\n(V{(tmp_path / 'ran').as_posix()}\ntR.")
    with pytest.raises(InputError, match="no plain value"):
        read_recording(path)
    assert not (tmp_path / "ran").exists()
    with h5py.File(path, "w") as file:
        file["tracks"] = np.zeros(3)
    with pytest.raises(InputError, match="0 tables of pandas"):
        read_recording(path)
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(InputError, match="HDF5"):
        read_recording(path)


@pytest.mark.parametrize("other", ["raw", "v"])
def test_a_unit_stays_one_beside_other_columns(other):
    np.testing.assert_array_equal(positions(wide("{axis}_{who}", labels=("m", other))), CENTRES[:, 0])
