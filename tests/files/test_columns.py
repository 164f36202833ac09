"""What a table says beyond a position in a frame: boxes, plots, own times, sensors, groups and the globe."""

import warnings
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from jtpmbm import InputError, Scans, TrackingWarning
from jtpmbm._fitting.given import read_given
from jtpmbm._io.reading.recording import read_recording
from jtpmbm._tracking.parts import with_columns
from jtpmbm._tracking.reading import read_under
from tests.fitting import kinds

CENTRE, SIZE = np.array([[10.0, 20.0], [-4.0, 7.0], [11.0, 21.5]]), np.array([[4.0, 8.0], [2.0, 3.0], [5.0, 9.0]])
PLOTS = pd.DataFrame({"time": [0.0, 1.0, 2.0], "range": [100.0, 200.0, 50.0], "bearing": [0.0, 90.0, 210.0]})
PLACES = np.array([[0, 100], [200, 0], [-25, -25 * 3**0.5]])


def boxes(names="x1 y1 x2 y2", **more):
    second = CENTRE + SIZE / 2 if names.split()[2] not in ("w", "bb_width") else SIZE
    return pd.DataFrame(np.c_[CENTRE - SIZE / 2, second], columns=names.split()).assign(frame=[1, 1, 2], **more)


def chosen(table, model=None, **options):
    return with_columns(read_given(model, **options), [read_recording(table)]).values


@pytest.mark.parametrize(
    "names", ["x1 y1 x2 y2", "x_min y_min x_max y_max", "Left Top Right Bottom", "left top w h", "xmin ymin xmax ymax"]
)
def test_boxes_are_tracked_at_their_centres(names):
    found = read_recording(boxes(names)).detections
    np.testing.assert_allclose(found.position, CENTRE)
    np.testing.assert_allclose(np.c_[found.numbers("width"), found.numbers("height")], SIZE)


def test_a_box_inside_out_is_refused():
    with pytest.raises(InputError, match=r"column x2.*negative size"):
        read_recording(boxes().assign(x2=0.0))


def test_boxes_scores_and_classes_need_no_flag():
    table = boxes(confidence=[0.9, 0.2, 0.8], class_name=["car", "dog", "car"], area=[3, 4, 5])
    values = chosen(table)
    assert [feature["column"] for feature in values["feature"]] == ["width", "height", "score", "class"]
    assert (values["sensor"]["error_column"], values["feature"][3]["names"]) == ("height", ["car", "dog"])
    assert [feature["column"] for feature in chosen(table, features="area")["feature"]][4:] == ["area"]
    assert chosen(table, features="none")["feature"] == []
    assert "shift_std" not in chosen(table, one_motion=True)["feature"][0]
    with pytest.raises(InputError, match="needs a column volume"):
        chosen(table, features="volume")


def test_a_stated_uncertainty_needs_no_flag():
    table = pd.DataFrame({"frame": [1, 2], "x [nm]": [1, 2], "y [nm]": [3, 4], "uncertainty [nm]": [9, 20]})
    assert chosen(table)["sensor"] == {"error_column": "uncertainty"}
    assert chosen(table, {"sensor": {"noise_std": 3.0}})["sensor"] == {"noise_std": 3.0}


@pytest.mark.parametrize(
    ("table", "sensor", "shift"),
    [
        (PLOTS, {}, 0),
        (PLOTS.assign(bearing=np.radians(PLOTS["bearing"])).rename(columns={"bearing": "Azimuth [rad]"}), {}, 0),
        (PLOTS.assign(bearing=np.radians(90 - PLOTS["bearing"])), {"angle_unit": "radians", "bearing_from": "east"}, 0),
        (PLOTS.assign(bearing=PLOTS["bearing"] - 30, sensor_heading=30), {}, 0),
        (PLOTS, {"position": [5.0, -7.0]}, [5, -7]),
        (PLOTS.assign(sensor_x=[0, 1, 2], sensor_y=4), {}, [[0, 4], [1, 4], [2, 4]]),
    ],
)
def test_plots_become_positions(table, sensor, shift):
    found = read_recording(table, tables={"sensor": sensor}).detections
    np.testing.assert_allclose(found.position, PLACES + shift, atol=1e-9)


def test_elevation_and_a_moving_sensors_range_rates():
    found = read_recording(PLOTS.assign(elevation=30.0)).detections
    np.testing.assert_allclose(found.position, np.c_[PLACES * 3**0.5 / 2, PLOTS["range"] / 2], atol=1e-9)
    # Things that stand still, passed at 3 m/s toward the east.
    moving = PLOTS.assign(sensor_x=3 * PLOTS["time"], sensor_y=0, doppler=[0, -3, 1.5])
    np.testing.assert_allclose(read_recording(moving).detections.numbers("doppler"), 0, atol=1e-9)


@pytest.mark.parametrize(
    ("table", "complaint"),
    [
        (PLOTS.assign(range=-1.0), "column range.*is negative"),
        (PLOTS.rename(columns={"bearing": "bearing [gon]"}), "use deg or rad"),
        (PLOTS.assign(sensor_x=[0, None, 2], sensor_y=0), "column sensor_x.*not a number"),
    ],
)
def test_bad_plots_are_refused(table, complaint):
    with pytest.raises(InputError, match=complaint):
        read_recording(table)


@pytest.mark.parametrize("kind", ["CartesianToBearingRange", "CartesianToElevationBearingRangeRate"])
def test_stone_soups_plots_come_in(kind):
    models = pytest.importorskip("stonesoup.models.measurement.nonlinear")
    from stonesoup.types.detection import Detection
    from stonesoup.types.state import State

    axes, start = 2 + ("Elevation" in kind), datetime(2024, 1, 1)
    states = np.array([[100, 3, 50, -2, 20, 1], [-40, 0, -90, 5, 35, 0]], float)[:, : 2 * axes]
    sensor = getattr(models, kind)(
        ndim_state=2 * axes,
        mapping=range(0, 2 * axes, 2),
        noise_covar=np.eye(2 * axes - 2),
        translation_offset=np.c_[[10.0, -5.0, 2.0][:axes]],
        rotation_offset=np.c_[[0.1 * (axes - 2), 0.2 * (axes - 2), 0.7]],
        **({"velocity": np.c_[[1.0, 2.0, 0.0]]} if axes == 3 else {}),
    )
    plots = [
        Detection(sensor.function(State(state)), timestamp=start + timedelta(seconds=i), measurement_model=sensor)
        for i, state in enumerate(states)
    ]
    found = read_recording(plots).detections
    np.testing.assert_allclose(found.position, states[:, ::2], atol=1e-8)
    if axes == 3:
        offset = states[:, ::2] - [10, -5, 2]
        rate = (offset * states[:, 1::2]).sum(1) / np.linalg.norm(offset, axis=1)
        np.testing.assert_allclose(found.numbers("doppler"), rate, atol=1e-8)


@pytest.mark.parametrize("seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed > 4)) for seed in range(25)])
def test_own_times_are_told_from_scans(seed):
    rng = np.random.default_rng(seed)
    for kind, period in ((kinds.own_clocks, 10), (kinds.rotating_radar, 4)):
        found = read_under(None, kind(rng).drop(columns="object")).detections
        assert found.stamp is not None and found.period == pytest.approx(period, rel=0.3)
    for kind in (kinds.fast_flow, kinds.short_molecules, kinds.cyclists_in_clutter, kinds.level):
        table = kind(rng).drop(columns="object")
        table["time"] = rng.uniform(0.5, 1.5, 200).cumsum()[table.pop("frame")]
        assert read_under(None, table).detections.stamp is None


@pytest.mark.parametrize("kind", [kinds.rocking_disc, kinds.cyclists_in_clutter, kinds.fast_flow])
@pytest.mark.parametrize("jitter", [0.0, 0.05])
def test_scans_stay_scans_where_places_recur_or_each_row_has_its_own_stamp(kind, jitter):
    table = kind(rng := np.random.default_rng(0)).drop(columns="object")
    frame = table.pop("frame")
    found = read_under(None, table.assign(time=frame + rng.normal(0, jitter, len(frame)))).detections
    assert found.stamp is None and found.scan.tolist() == frame.tolist()


def test_the_model_overrules_the_guess_about_times():
    table = kinds.own_clocks(np.random.default_rng(0))
    assert read_recording(table, scans=Scans(own_times=False)).detections.stamp is None
    assert read_recording(PLOTS, scans=Scans(own_times=True)).detections.stamp is not None
    with pytest.raises(InputError, match="has frames"):
        read_recording(boxes(), scans=Scans(own_times=True))


def test_sensors_have_scans_of_their_own():
    table = pd.DataFrame({"time": [0, 0, 0.5, 1, 1], "x": range(5), "sensor": ["b", "a", "b", "a", "b"]})
    found = read_recording(table).detections
    assert [found.sensor.names[i] for i in found.sensor.index[found.scan]] == table["sensor"].tolist()
    assert found.time.tolist() == [0, 0, 0.5, 1, 1]
    with pytest.warns(TrackingWarning, match="several sensors, which are taken as one"):
        assert len(read_recording(table, several=False).detections.time) == 3


@pytest.mark.parametrize(("name", "shuffled"), [("Metadata_Well", True), ("dish", False)])
def test_a_group_that_is_not_named_gets_a_warning(name, shuffled):
    rng = np.random.default_rng(0)
    table = pd.concat([kinds.stage_jump(rng).assign(**{name: label}) for label in "AB"], ignore_index=True)
    table = table.sample(frac=1, random_state=0) if shuffled else table
    with pytest.warns(TrackingWarning, match=f"pass --group '{name}'"):
        read_recording(table)
    with warnings.catch_warnings(action="error"):
        found = read_recording(table, group=name).detections
        read_recording(table[table[name] == "A"].sort_values("object").assign(hue=rng.integers(3, size=728)))
    assert [found.group.names[i] for i in found.group.index[found.scan]] == table[name].tolist()
    for wrong, complaint in (("plate", "no such column"), ("x", "both the group and"), (["a"], "one column")):
        with pytest.raises(InputError, match=complaint):
            read_recording(table, group=wrong)


@pytest.mark.parametrize(
    ("latitudes", "longitudes"),
    [((-5, 5), (175, 185)), ((85, 89), (0, 360)), ((-60, 60), (0, 360)), ((0, 70), (90, 250))],
)
def test_steps_stay_steps_anywhere_on_the_globe(latitudes, longitudes):
    rng = np.random.default_rng(0)
    start = np.c_[rng.uniform(*latitudes, 40), np.r_[179.9, 359.9, rng.uniform(*longitudes, 38)]]
    start = start[(start[:, 1] >= longitudes[0]) & (start[:, 1] <= longitudes[1])]
    east = 0.02 * np.arange(20)[:, None] / np.cos(np.radians(start[:, 0]))  # 2.2 km a frame
    table = kinds.table_of(rng, np.stack([start[:, 0] + 0 * east, (start[:, 1] + east + 180) % 360 - 180], -1), 0)
    found = read_recording(table.rename(columns={"x": "latitude", "y": "longitude"}))
    position = found.detections.position
    steps = np.linalg.norm(np.diff(position.reshape(20, -1, 2), axis=0), axis=-1)
    assert 0.99 * 2224 < steps.min() <= steps.max() < 5 * 2224
    np.testing.assert_allclose(found.projection.to_degrees(position), table[["x", "y"]], atol=1e-7)
