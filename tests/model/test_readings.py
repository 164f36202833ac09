"""Every option that reads more of a detection is exact, and is in the model file and the simulator."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import stats

import jtpmbm
from jtpmbm import InputError, kernels
from jtpmbm._model.schema import to_dict
from tests.brute import Brute
from tests.readings import READINGS, arguments, case
from tests.samplers.battery import BATTERY, holds
from tests.tiny import LEVEL, MODEL, PAIR, associations, link_error, with_modes

SLOW = pytest.mark.slow
WALKERS = {"birth": [{"kind": "uniform", "weight": 0.2}], "initial": [], "ghost": [], "clutter": MODEL["clutter"]}


@pytest.mark.parametrize("name", READINGS)
def test_weights_match_brute_force(name, x64):
    scene, brute = case(name)
    states, exact = associations(scene, brute.hypotheses), brute.log_weights
    if "mode" in brute.values:
        states, exact = with_modes(scene, brute.states), list(brute.states.values())
    assert len(exact) > 100
    np.testing.assert_allclose(jax.vmap(kernels.log_weight, (None, 0))(scene, states), exact, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "move"),
    [
        *(pytest.param(name, "sweep", marks=SLOW) for name in READINGS),
        *(pytest.param(name, "mh", marks=SLOW) for name in ("boxes", "sources", "clocks", "groups")),
        *(pytest.param(name, "gibbs", marks=SLOW) for name in ("clocks", "groups")),
    ],
)
def test_moves_keep_the_posterior(name, move, x64):
    assert holds(*BATTERY[move], *case(name))


@SLOW
@pytest.mark.parametrize("name", ["boxes", "sources", "clocks"])
def test_chains_reach_the_posterior_and_give_tracks(name):
    result, brute = jtpmbm.track(**arguments(name), iterations=8000, samples=400), case(name)[1]
    assert link_error(result.links, brute.links) < 0.04  # 4 standard errors at 2,500 effective samples
    for table in (result.tracks, result.posterior.sample(), result.posterior.estimate()):
        held, clock = table.dropna(subset="row"), "frame" if "frame" in table else "time"
        assert (
            held[clock].tolist()
            == brute.table[clock if clock in brute.table else "time"]
            .round(2 * (name == "clocks"))
            .iloc[held["row"]]
            .tolist()
        )


@SLOW
def test_the_filter_weighs_features():
    with pytest.warns(jtpmbm.TrackingWarning, match="cannot use feature.shift_std"):
        result = jtpmbm.track(**arguments("boxes"), method="tpmbm-murty")
    kind, table, values = READINGS["boxes"]
    brute = type("Still", (kind,), {"jolt": Brute.jolt})(table, values)
    np.testing.assert_allclose(result.posterior.log_weights, np.sort(brute.log_weights)[::-1][:100], atol=1e-6)


@pytest.mark.slow
def test_own_times_are_smoothed_at_those_times():
    values, brute = (
        READINGS["clocks"][2] | {"initial": [], "ghost": [], "clutter": MODEL["clutter"], "birth": MODEL["birth"][:1]},
        case("clocks")[1],
    )
    result = jtpmbm.track(brute.table, values, estimator="best", iterations=200)
    brute = type(brute)(brute.table, values)
    assert len(result.best) > 0
    for rows in result.best:
        mean = brute.smoothed(tuple(rows), values["birth"][0], rows[0], rows[-1])[0].reshape(-1, 4)[
            np.subtract(rows, rows[0])
        ]
        np.testing.assert_allclose(result.tracks.set_index("row").loc[rows, ["x", "y", "vx", "vy"]], mean, atol=1e-8)


@pytest.mark.slow
def test_a_users_link_ratio_is_exact_and_checked():
    def ratio(start, end):
        return np.where(start + end == 5, -np.inf, np.sin(start + 2.0 * end))

    brute = type("Linked", (Brute,), {"link_factor": lambda _, a, b: np.exp(ratio(a, b))})(PAIR, MODEL)
    result = jtpmbm.track(PAIR, MODEL, pruning="off", link_log_ratio=ratio, iterations=8000)
    assert result.summary["log_weight"] == pytest.approx(brute.log_weights.max(), abs=1e-6)
    assert link_error(result.links, brute.links) < 0.04  # 4 standard errors at 2,500 effective samples
    for wrong, complaint in (
        (lambda a, b: a * np.nan, "must be finite"),
        (lambda a, b: a[1:], "shape"),
        (3, "function"),
    ):
        with pytest.raises(InputError, match=complaint):
            jtpmbm.track(PAIR, MODEL, link_log_ratio=wrong)


@pytest.mark.parametrize("name", ["sources", "clocks", "groups"])
def test_filters_refuse_what_they_cannot_follow(name):
    with pytest.raises(InputError, match="tpmbm-murty cannot use"):
        jtpmbm.track(**arguments(name), method="tpmbm-murty")


@pytest.mark.parametrize("name", READINGS)
def test_the_model_survives_its_file(name, tmp_path):
    model = jtpmbm.read_model(READINGS[name][2])
    jtpmbm.write_model(model, tmp_path / "model.toml")
    assert to_dict(jtpmbm.read_model(tmp_path / "model.toml")) == to_dict(model)
    assert all(np.asarray(leaf).dtype.kind == "f" for leaf in jax.tree.leaves(model))


@pytest.mark.parametrize(
    ("name", "section", "changes", "complaint"),
    [
        ("boxes", "sensor", {"error_factor": [1, 2, 3]}, "sensor.error_factor must have 2"),
        ("boxes", "sensor", {"error_column": "area"}, "needs a column area"),
        ("boxes", "feature", {"column": "class"}, "is given twice"),
        ("boxes", "feature", {"column": "y"}, "row 1, column y: a feature with log = true must be positive"),
        ("radar", "sensor", {"angle_unit": "grads"}, "sensor.angle_unit must be one of"),
        ("radar", "sensor", {"elevation_std": 1.0}, "needs two axes"),
        ("radar", "sensor", {"field_of_view": [[5, 1], [0, 90]]}, "sensor.field_of_view"),
        ("sources", "source", {"name": "c"}, "has a sensor 'a', but the model has no source"),
        ("sources", "source", {"range_std": 1.0}, r"source\[0\].range_std cannot be used"),
        ("sources", "source", {"noise_std": [1, 2, 3]}, r"source\[0\].noise_std must have 2"),
        ("clocks", "reports", {"share": [0.5, 0.2]}, "reports.share must add up to 1"),
        ("clocks", "clutter", {"echo_rate": 0.1, "echo_std": 1.0}, "cannot be used with echoes"),
    ],
)
def test_a_bad_value_is_named(name, section, changes, complaint):
    given = arguments(name)
    old = given["model"][section]
    model = given["model"] | {section: [old[0] | changes, *old[1:]] if isinstance(old, list) else old | changes}
    with pytest.raises(InputError, match=complaint):
        kernels.make_scene(**given | {"model": model})


def simulated(name, **changes):
    model = jtpmbm.read_model(READINGS[name][2] | changes)
    scene = jtpmbm.simulate(replace(model, scans=replace(model.scans, first_frame=1, last_frame=1500)), seed=1)
    truth = scene.truth.dropna(subset="row")
    return (
        scene,
        truth,
        scene.detections.iloc[truth["row"]].set_index(truth.index),
        scene.detections.drop(index=truth["row"]).dropna(),
    )


def follows(values, distribution):
    return len(values) > 200 and stats.kstest(values, distribution.cdf).pvalue > LEVEL


def test_boxes_are_simulated_as_stated():
    haunted = simulated("boxes")[3]
    assert stats.binomtest((haunted["score"] > 0.7).sum(), len(haunted), 0.1).pvalue > LEVEL
    _, truth, seen, false = simulated("boxes", ghost=[], clutter=MODEL["clutter"])
    change, gap = (
        column.groupby(truth["track_id"]).diff().dropna() for column in (np.log(seen["height"]), seen["frame"])
    )
    assert follows(change / np.sqrt(0.02 + 0.01 * gap), stats.t(2))
    assert follows(np.log(false["height"]), stats.t(2, 0.5, 0.6))
    assert follows((seen["y"] - truth["y"]) / np.hypot(0.4, 0.3 * seen["height"]), stats.norm)
    still = simulated(
        "boxes", motion={"kind": "random_walk", "noise_std": 1e-9, "survival_probability": 0.9}, **WALKERS
    )
    moved, grown = (
        column.groupby(still[1]["track_id"]).diff().dropna() for column in (still[1]["x"], still[2]["height"])
    )
    assert follows(moved / (0.3 * grown), stats.norm)
    for table, share, kind in ((seen, 0.5, None), (false, 0.1, 0.4)):
        assert stats.binomtest((table["score"] > 0.7).sum(), len(table), share).pvalue > LEVEL
        assert kind is None or stats.binomtest((table["class"] == "a").sum(), len(table), kind).pvalue > LEVEL


def test_a_radar_is_simulated_as_stated():
    sensor_values = {
        "moving": False,
        "position": [-300, -200],
        "bearing_std": 0.01,
        "angle_unit": "radians",
        "bearing_from": "east",
    }
    _, truth, seen, false = simulated(
        "radar", sensor=READINGS["radar"][2]["sensor"] | sensor_values | {"field_of_view": [[100, 900], [0.2, 1.2]]}
    )
    east, north = truth["x"] + 300, truth["y"] + 200
    assert follows(seen["range"] - np.hypot(east, north), stats.norm(0, 0.5))
    assert follows(seen["bearing"] - np.arctan2(north, east), stats.norm(0, 0.01))
    assert follows(
        seen["doppler"] - (truth["vx"] * east + truth["vy"] * north) / np.hypot(east, north), stats.norm(0, 0.6)
    )
    assert follows(false["range"], stats.uniform(100, 800))


def test_sources_are_simulated_as_stated():
    scene, truth, seen, false = simulated("sources", sensor=MODEL["sensor"], clutter=MODEL["clutter"])
    second = scene.truth.query("sensor == 'b'")
    inside = second["x"].between(-2, 3) & second["y"].between(-2, 0.8)
    assert second["row"][~inside].isna().all()
    assert stats.binomtest(second["row"][inside].notna().sum(), inside.sum(), 0.9).pvalue > LEVEL
    assert follows((seen["x"] - truth["x"]) / np.where(seen["sensor"] == "b", 0.4, 0.8), stats.norm)
    assert follows(false.query("sensor == 'b'")["x"], stats.uniform(-2, 5))
    assert jtpmbm.score(scene.truth, scene.truth).total == 0


def test_own_times_are_simulated_as_stated():
    scene, truth, _, _ = simulated(
        "clocks",
        motion=MODEL["motion"] | {"survival_probability": 0.999},
        ghost=[],
        clutter=MODEL["clutter"],
        birth=[MODEL["birth"][0] | {"weight": 0.005}],
    )
    intervals = truth.groupby("track_id")["time"].diff().dropna()
    assert follows(intervals, stats.rv_histogram(([3, 4, 2, 1], [0.5, 1, 2, 4, 8]), density=False))
    assert scene.detections["time"].is_unique
    assert kernels.make_scene(scene.detections.iloc[:50], scene.model).layout.own_times is not None


def test_smoothing_a_feature_keeps_its_jumps_and_drops_its_outliers():
    feature = jtpmbm.ContinuousFeature(
        column="area", mean=50.0, std=20.0, clutter_mean=50.0, clutter_std=20.0, noise_std=1.0, drift_std=0.01
    )
    level, place = np.repeat([40.0, 70.0, 30.0], 30), np.arange(90)
    value = level + np.random.default_rng(0).normal(size=90)
    value[10], value[[0, 20, 45, 89]] = 90.0, np.nan
    smoothed = feature._smoothed(value, place % 60 == 0, place % 60.0)
    np.testing.assert_allclose(smoothed, level, atol=4 / 28**0.5)
