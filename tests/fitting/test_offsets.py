"""Sensors that disagree in place, in range and bearing, and in time."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jtpmbm
from jtpmbm import kernels

SCENE = {
    "scans": {"last_frame": 40},
    "motion": {"noise_std": 0.2, "survival_probability": 0.995},
    "sensor": {"noise_std": 1.0, "detection_probability": 0.9},
    "clutter": {"rate": 1.0, "region": [[0, 500], [0, 500]]},
    "birth": [{"kind": "uniform", "weight": 0.03, "velocity_std": 3.0}],
    "initial": [{"kind": "uniform", "weight": 8, "velocity_std": 3.0}],
}
RADAR = {"sensor": {"kind": "range_bearing", "range_std": 1.0, "bearing_std": 0.2, "detection_probability": 0.9}}
PLACES = [{"name": "a", "position": [0, 0]}, {"name": "b", "position": [500, 0]}]
OWN_TIMES = {"scans": {"own_times": True, "last_frame": 40}}


def with_sources(second, form=None):
    first, other = PLACES if form is RADAR else [{"name": "a"}, {"name": "b"}]
    return SCENE | (form or {}) | {"source": [first, other | second]}


def lead(model, name):
    """Of the second sensor over the first."""
    first, second = (source._offsets.get(name, 0.0) for source in model.source)
    return second - first


@pytest.mark.parametrize(
    ("offsets", "form"),
    [
        ({}, None),
        ({"offset": [9, -6]}, None),
        ({"time_offset": 1.4}, None),
        pytest.param({"range_offset": 6.0, "bearing_offset": 1.5}, RADAR, marks=pytest.mark.slow),
        pytest.param({"offset": [-40, 0], "time_offset": -0.8}, OWN_TIMES, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_the_fit_finds_the_offsets_that_there_are_and_no_others(offsets, form):
    drawn = jtpmbm.simulate(with_sources(offsets, form), seed=1)
    result = jtpmbm.track(drawn.detections, {"source": PLACES} if form is RADAR else None, method="beliefs")
    assert {name for source in result.model.source for name in source._offsets} == offsets.keys()
    for name, value in offsets.items():  # to half the sensor's error, at a usual speed and range
        assert lead(result.model, name) == pytest.approx(value, abs=0.5 if name in ("offset", "range_offset") else 0.1)
    assert abs(result.summary["tracks"] - drawn.truth["track_id"].nunique()) <= 1
    if "time_offset" in offsets and "offset" not in offsets:  # both sensors' lines are then on the true clock
        both = result.tracks.dropna(subset="row").merge(drawn.truth.dropna(subset="row"), on="row")
        assert (
            both.assign(off=np.hypot(both["x_x"] - both["x_y"], both["y_x"] - both["y_y"]))
            .groupby("sensor_x")["off"]
            .mean()
            .max()
            < 1
        )


@pytest.mark.parametrize("form", [None, RADAR, OWN_TIMES])
def test_given_offsets_undo_what_the_sensor_did(form, x64):
    """In two groups, so that a late scan of the first cannot slip into the second."""
    plain = jtpmbm.simulate(with_sources({}, form), seed=0, times=np.arange(45.0))
    table = pd.concat([plain.detections.assign(well=name) for name in "12"], ignore_index=True)
    errors = {"range": 5.0, "bearing": 2.0} if form is RADAR else {"x": 7.0, "y": -3.0}
    offsets = {"range_offset": 5.0, "bearing_offset": 2.0} if form is RADAR else {"offset": np.array([7.0, -3.0])}
    # One sensor leads by a little, so that the order of the scans is plain.
    table["time"] += 0.25 * (table["sensor"] == "b")
    wrong = table.assign(
        **{name: table[name] + offset * (table["sensor"] == "b") for name, offset in (errors | {"time": 2.5}).items()}
    )
    source = plain.model.source
    model = replace(plain.model, source=(source[0], replace(source[1], time_offset=2.5, **offsets)))
    scenes = [kernels.make_scene(*problem, group="well") for problem in ((table, plain.model), (wrong, model))]
    (position, time), (position_too, time_too) = (
        (
            scene.position[np.argsort(scene.row)][-scene.detections :],
            scene.time[np.argsort(scene.row)][-scene.detections :].reshape(2, -1),
        )
        for scene in scenes
    )
    np.testing.assert_allclose(position_too, position, atol=1e-9)
    np.testing.assert_allclose(time_too - time_too[:, :1], time - time[:, :1], atol=1e-9)
    assert time_too[0].max() < time_too[1].min()
    links = [
        jtpmbm.track(*problem, group="well", method="beliefs").links.query("probability > 0.5")[["from_row", "to_row"]]
        for problem in ((table, plain.model), (wrong, model))
    ]
    assert len(links[0].merge(links[1])) > 0.99 * max(map(len, links)) > 100


def test_an_offset_that_is_given_stays(tmp_path):
    drawn = jtpmbm.simulate(with_sources({"offset": [9, -6]}), seed=1)
    model = jtpmbm.fit(drawn.detections, model={"source": [{"name": "a", "offset": [0, 0]}, {"name": "b"}]})
    jtpmbm.write_model(model, tmp_path / "model.toml")
    first, second = jtpmbm.read_model(tmp_path / "model.toml").source
    assert first.offset.tolist() == [0, 0]
    assert second.offset == pytest.approx([9, -6], abs=0.5)


@pytest.mark.parametrize(
    ("offsets", "message"),
    [
        ({"offset": [1, 2, 3]}, r"source\[1\].offset must have 2"),
        ({"bearing_offset": 1.0}, "cannot be used where sensor.kind"),
    ],
)
def test_offsets_that_do_not_fit_the_sensor_are_refused(offsets, message):
    with pytest.raises(jtpmbm.InputError, match=message):
        jtpmbm.read_model(with_sources(offsets))
