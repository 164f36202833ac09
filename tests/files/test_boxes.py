"""Boxes and scores as detectors write them, with their conventions and their gaps."""

import json
import logging

import jax
import numpy as np
import pandas as pd
import pytest

import jtpmbm
from jtpmbm import InputError, TrackingWarning, kernels
from jtpmbm._io.reading.recording import read_recording

PLAIN = pd.DataFrame({"frame": [1, 2], "x": [10.0, 12], "y": 20.0, "width": 4.0, "height": 8.0})
MOTMETRICS = pd.DataFrame(
    {"FrameId": [1, 2], "Id": 1, "X": [10.0, 12], "Y": 20.0, "Width": 4.0, "Height": 8.0}
    | {"Confidence": 1, "ClassId": -1, "Visibility": -1}
).set_index(["FrameId", "Id"])
AS_CENTRES, AS_CORNERS = [[10, 20], [12, 20]], [[12, 24], [14, 24]]
RESULTS = [{"image_id": i + 1, "category_id": 1, "bbox": [10 + 2 * i, 20, 4, 8], "score": 0.9} for i in range(2)]


@pytest.mark.parametrize(
    ("table", "columns", "expected", "said"),
    [
        (PLAIN, None, AS_CENTRES, "box's centre; if they are its top left corner, pass --columns left=x,top=y"),
        (PLAIN, "left=x,top=y", AS_CORNERS, ""),
        (MOTMETRICS, None, AS_CORNERS, "box's top left corner; if they are its centre, pass --columns x=X,y=Y"),
        (MOTMETRICS, "x=X,y=Y", AS_CENTRES, ""),
    ],
)
def test_x_and_y_of_a_box_are_what_its_source_or_the_user_means(table, columns, expected, said, caplog):
    with caplog.at_level(logging.INFO, "jtpmbm"):
        recording = read_recording(table, columns)
    assert recording.detections.position.tolist() == expected
    assert recording.has_boxes
    assert said in caplog.text if said else not caplog.text


def data_set(names, annotations=RESULTS):
    images = [{"id": i + 1, "file_name": name, "width": 640, "height": 480} for i, name in enumerate(names)]
    return {
        "images": images,
        "annotations": [annotation | {"id": 7, "segmentation": [[1, 2]]} for annotation in annotations],
    }


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_coco_boxes_are_given_by_their_corner(encoding, tmp_path):
    for content in (RESULTS, data_set(["1.jpg", "2.jpg"])):
        (tmp_path / "in.json").write_text(json.dumps(content, indent=1), encoding)
        for source in (tmp_path / "in.json", content, pd.DataFrame(RESULTS)):
            detections = read_recording(source).detections
            assert detections.position.tolist() == AS_CORNERS
            assert (detections.numbers("width").tolist(), detections.numbers("score").tolist()) == ([4, 4], [0.9, 0.9])


def test_coco_frames_come_from_the_images():
    assert read_recording(data_set([f"cam2/f{i}.png" for i in (9, 10, 11)])).detections.label.tolist() == [9, 10, 11]
    named = [annotation | {"image_id": f"clip_{annotation['image_id']:04}"} for annotation in RESULTS]
    assert read_recording(named).detections.label.tolist() == [1, 2]
    shuffled = data_set(["f_8_jpg.rf.a1.jpg", "f_7_jpg.rf.b2.jpg"])
    with pytest.raises(InputError, match="frame=image_id or frame=name_number"):
        read_recording(shuffled)
    assert read_recording(shuffled, "frame=name_number").detections.scan.tolist() == [1, 0]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ('[{"image_id": 1, "bbox": [1, 2, 3]}]', "annotation 0: bbox must be four numbers"),
        ('[{"image_id": 1, "bbox": [1, 2, 3, null]}]', "annotation 0: bbox must be four numbers"),
        ('[{"bbox": [1, 2, 3, 4]}]', "annotation 0: there is no image_id"),
        ('[{"image_id": "a", "bbox": [1, 2, 3, 4]}]', "give no order"),
        ('{"frames": []}', "only COCO's layout"),
        ('[{"image_id": 1,\n', "not valid JSON.*line 2"),
        (json.dumps(data_set(["1.jpg"])), "annotation 1: its image_id is not among"),
    ],
)
def test_faults_in_json_are_named(text, complaint, tmp_path):
    (tmp_path / "in.json").write_text(text)
    with pytest.raises(InputError, match=complaint):
        read_recording(tmp_path / "in.json")


def walkers():
    rng, frame, who = np.random.default_rng(0), np.arange(40).repeat(3) + 1, np.tile(np.arange(3), 40)
    box = np.c_[3.0 * frame, 200.0 * who, 20 + 10 * who, 50 + 20 * who] + rng.normal(0, 0.5, (120, 4))
    table = pd.DataFrame(box, columns=["left", "top", "width", "height"]).assign(score=rng.uniform(0.6, 1, 120))
    return pd.concat([pd.DataFrame({"frame": frame, "id": -1}), table], axis=1)


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("word", ["", "nan"])
@pytest.mark.slow
def test_a_box_without_width_and_an_empty_score_cost_only_themselves(header, word, tmp_path):
    table = walkers()
    table.loc[[0, 50], "width"], table.loc[[0, 70], "score"] = 0.0, np.nan
    table.to_csv(tmp_path / "in.csv", index=False, header=header, na_rep=word)
    result = jtpmbm.track(tmp_path / "in.csv", method="beliefs")
    assert [feature.column for feature in result.model.feature] == ["width", "height", "score"]
    assert result.annotated().loc[70, "fate"] == "track"
    assert result.tracks.groupby("track_id")["width"].median().round(-1).tolist() == [20, 30, 40]
    assert np.isfinite(result.tracks[["x", "width", "existence"]]).all(axis=None)


@pytest.mark.slow
def test_an_unknown_value_weighs_nothing_and_has_a_gradient(x64):
    table = walkers().iloc[:12:3]
    model = jtpmbm.fit(walkers(), model={"motion": {"noise_std": 0.3}, "clutter": {"rate": 0.1}})
    scored = jtpmbm.Model(**{**vars(model), "feature": model.feature[2:]})
    plain = jtpmbm.Model(**{**vars(model), "feature": ()})
    unknown = table.assign(score=np.nan, width=[20, 0, 20, 20])

    def applied(function, given_model):
        scene = kernels.make_scene(unknown, given_model)
        return jax.jit(function)(given_model, scene, kernels.from_tracks(scene, [range(4)]))

    np.testing.assert_allclose(applied(kernels.log_joint, scored), applied(kernels.log_joint, plain))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(applied(jax.grad(kernels.log_joint), model)))


def test_a_column_that_cannot_be_used_gets_a_warning():
    with pytest.warns(TrackingWarning, match="row 3, column score: 'high' is not a number; so score is not used"):
        jtpmbm.fit(walkers().assign(score=["0.5", "0.6", "0.7", "high"] * 30), rounds=1)
    plots = pd.DataFrame({"frame": np.arange(20), "range": 100.0 + np.arange(20), "bearing": 5.0})
    with pytest.warns(TrackingWarning, match="1 detections have no doppler"):
        jtpmbm.fit(plots.assign(doppler=np.r_[np.nan, np.linspace(0.9, 1.1, 19)]), rounds=1)
