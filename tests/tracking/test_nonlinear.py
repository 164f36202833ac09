"""Bearings, turns and a user's own functions, from the table to the tracks."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array

import jtpmbm
from jtpmbm import InputError, TrackingWarning, kernels
from jtpmbm._inference.beliefs.beam import searched_links
from jtpmbm._inference.estimates.voting import central_sample, voted_links
from jtpmbm._posterior.association import from_next, to_tracks
from tests.nonlinear import BEARINGS, LINEAR, RAYS, TURNING, Drag, Ranges, rays_to
from tests.tiny import MODEL, PAIR, host_scene

PATHS = np.array([[1500 + 2000j], [2600 + 3000j]]) + np.array([[6 + 2j], [-3 + 5j]]) * np.arange(45)
POSTS = np.resize([0, 4000, 2000 - 1500j], 45)
# Where the two lie on one ray, nothing tells their detections apart.
APART = np.tile(abs(np.angle((PATHS[0] - POSTS) / (PATHS[1] - POSTS), deg=True)) > 1.5, 2)
WATCH = {
    "motion": {"noise_std": 0.1, "survival_probability": 0.999},
    "sensor": {"kind": "bearing", "bearing_std": 0.3, "detection_probability": 0.95},
    "clutter": {"rate": 0.5, "region": [[0, 4000], [500, 4500]]},
    "birth": [{"kind": "uniform", "weight": 0.01, "velocity_std": 5.0}],
    "initial": [{"kind": "uniform", "weight": 2.0, "velocity_std": 5.0}],
}


@dataclass(frozen=True)
class Unfinished(jtpmbm.Filter):
    pass


def errors(tracks, paths):
    """Each point's distance from the nearest true one, in its own standard deviations along the worse axis."""
    offset = (tracks["x"] + 1j * tracks["y"]).to_numpy() - paths[:, tracks["time"].astype(int)]
    return np.maximum(abs(offset.real) / tracks["x_std"].to_numpy(), abs(offset.imag) / tracks["y_std"].to_numpy()).min(
        0
    )


def test_the_search_pairs_the_bearings_of_each_object():
    table, owner = rays_to(PATHS, POSTS, np.random.default_rng(0))
    scene = host_scene(table, WATCH)
    tracks = [np.array(track) for track in to_tracks(scene, from_next(searched_links(scene)))]
    assert all(len(track) > 0.95 * 45 for track in tracks)
    assert sorted(set(owner[track[APART[track]]]) for track in tracks) in ([{0}, {1}], [{1}, {0}])


def test_bearings_give_places_with_honest_errors_and_all_files(tmp_path):
    result = jtpmbm.track(rays_to(PATHS, POSTS, np.random.default_rng(1))[0], WATCH, method="beliefs")
    assert (result.summary["tracks"], result.summary["warnings"]) == (2, [])
    assert errors(result.tracks, PATHS).max() < 3.5
    assert result.tracks["y_std"].max() < 60
    result.save(tmp_path)
    assert pd.read_csv(tmp_path / "annotated.csv")["track_id"].nunique() == 2
    assert jtpmbm.read_model(tmp_path / "model.toml").sensor.bearing_std == 0.3


def test_one_post_that_stands_still_leaves_the_range_open_and_one_that_circles_does_not():
    rng, path = np.random.default_rng(2), PATHS[:1]
    with pytest.warns(TrackingWarning, match="leaves the range of 1 of 1 tracks open"):
        still = jtpmbm.track(rays_to(path, 0 * POSTS, rng)[0], WATCH, method="beliefs")
    moving = jtpmbm.track(rays_to(path, 500 * np.exp(0.2j * np.arange(45)), rng)[0], WATCH, method="beliefs")
    assert moving.summary["warnings"] == []
    assert still.tracks["y_std"].median() > 5 * moving.tracks["y_std"].median()
    assert max(errors(result.tracks, path).max() for result in (still, moving)) < 3.5


@pytest.mark.slow
def test_a_table_of_bearings_needs_no_settings():
    table, owner = rays_to(PATHS, POSTS, np.random.default_rng(3))
    result = jtpmbm.track(table)
    assert (result.summary["method"], result.summary["tracks"]) == ("mh", 2)
    assert (result.annotated()[APART].groupby(owner[APART])["track_id"].nunique() == 1).all()
    assert np.mean([post.bearing_std for post in result.model.source]) == pytest.approx(0.3, rel=0.3)
    assert errors(result.tracks, PATHS).max() < 4


def test_the_vote_keeps_two_tracks_apart_where_they_share_detections():
    """The two detections of the middle frame go to either track, and the first frame's hardly ever."""
    scene = host_scene({"frame": [1, 1, 2, 2, 3, 3], "x": [0, 3] * 3, "y": 0}, MODEL)
    kept, traded, short = [[0, 2, 4], [1, 3, 5]], [[0, 3, 4], [1, 2, 5]], [[2, 4], [1, 3, 5]]
    samples = [np.asarray(kernels.from_tracks(scene, blocks).next) for blocks in (kept, short, traded, traded, traded)]
    links = csr_array(np.mean([sample[:, None] == np.arange(len(sample)) for sample in samples], 0))
    assert (central_sample(links, samples) == samples[2]).all()
    assert (voted_links(scene, samples[0], samples) == samples[2]).all()


@pytest.mark.parametrize("rate", [0.0, 1e-4, 0.02, -0.7])
def test_a_turn_keeps_the_speed_and_two_half_steps_make_a_whole(rate, x64):
    motion, state = jtpmbm.read_model(TURNING).motion, jnp.array([1.0, 2, 3, 4, 5, 6, rate])
    whole = np.asarray(motion.f(state, 0.8))
    assert motion.f(motion.f(state, 0.4), 0.4) == pytest.approx(whole, rel=1e-12)
    assert whole[3] + 1j * whole[4] == pytest.approx((4 + 5j) * np.exp(0.8j * rate))
    assert whole[2] == pytest.approx(3 + 0.8 * 6)


def test_simulated_turns_and_bearings_have_the_models_noises():
    sensor = BEARINGS["sensor"] | {"position": [0, -500], "field_of_view": [[-90, 90]]}
    drawn = jtpmbm.simulate(BEARINGS | {"sensor": sensor, "scans": {"last_frame": 600}})
    seen = drawn.truth.dropna(subset="row")
    miss = drawn.detections["bearing"].to_numpy()[seen["row"].astype(int)] - np.degrees(
        np.arctan2(seen["x"], seen["y"] + 500)
    )
    drift = drawn.truth.groupby("track_id")["turn_rate"].diff().dropna()
    assert "x" not in drawn.detections
    for values, std in ((miss, 5.0), (drift, 0.2)):
        assert np.sqrt(np.mean(values**2)) == pytest.approx(std, rel=4 / np.sqrt(2 * len(values)))


@pytest.mark.slow
def test_the_noises_and_a_constant_of_a_users_functions_are_fitted():
    true = jtpmbm.Model(
        motion=Drag(noise_std=0.4, survival_probability=0.95, drag=0.05),
        sensor=Ranges(noise_std=0.3, detection_probability=0.9, field_of_view=np.array([[0, 200], [0, 200]])),
        clutter=jtpmbm.Clutter(rate=1.0, region=np.array([[0, 100], [30, 130]])),
        birth=(jtpmbm.GaussianBirth(0.2, position=[50, 80], position_std=12.0, velocity_std=3.0),),
    )
    drawn = jtpmbm.simulate(true)
    start = {
        "motion": {"kind": "test_drag"},
        "sensor": {"kind": "test_ranges"},
        "clutter": {"region": true.clutter.region.tolist()},
    }
    found = jtpmbm.fit(drawn.detections, model=start)
    assert np.mean(found.sensor.noise_std) == pytest.approx(0.3, rel=0.25)
    assert np.mean(found.motion.noise_std) == pytest.approx(0.4, rel=0.25)
    assert found.motion.drag == pytest.approx(0.05, rel=0.5)
    scores = [
        jtpmbm.score(drawn.truth, jtpmbm.track(drawn.detections, version, method="beliefs").tracks).total
        for version in (found, true)
    ]
    assert scores[0] < 1.3 * scores[1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jtpmbm.track(RAYS, MODEL), "bearings alone"),
        (lambda: jtpmbm.track(RAYS.drop(columns="sensor_y")), "sensor_x and sensor_y"),
        (lambda: jtpmbm.track(PAIR, BEARINGS), "needs the columns bearing"),
        (lambda: jtpmbm.track(RAYS.assign(sensor_x=[0, 0, None, 1, 1, 1, 1]), BEARINGS), "sensor_x"),
        (lambda: jtpmbm.track(PAIR, LINEAR, method="tpmbm-murty"), "mh or beliefs"),
        (lambda: jtpmbm.tune(PAIR, model=LINEAR), "mh or beliefs"),
        (lambda: jtpmbm.read_model(TURNING | {"extent": {"rate": 1.0, "std": 1.0}}), r"\[extent\] cannot be used"),
        (lambda: jtpmbm.read_model(MODEL | {"filter": {"iterations": 0}}), "filter.iterations"),
        (lambda: jtpmbm.simulate(BEARINGS), "needs a position"),
        (lambda: jtpmbm.track(PAIR, replace(jtpmbm.read_model(MODEL), filter=Unfinished())), "needs a method start"),
    ],
)
def test_what_the_general_path_cannot_do_is_refused_by_name(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("seed", range(3))
def test_one_post_that_turns_back_gives_tracks_that_fit_their_bearings_and_the_truth(seed):
    """The births' region holds the post, near which any bearing is possible. Every third scan has a false one."""
    time, rng = np.arange(90), np.random.default_rng(seed)
    paths, posts = np.array([[1500 + 3000j]]) + (-3 + 1j) * time, 12 * (45 - abs(time - 45)) + 4j * time
    table = rays_to(paths, posts, rng)[0]
    table = pd.concat([table, table[::3].assign(bearing=rng.uniform(-180, 180, 30))], ignore_index=True)
    model = WATCH | {"clutter": {"rate": 0.3, "region": [[-5000, 5000]] * 2}}
    result = jtpmbm.track(table, model, method="beliefs")
    held = result.tracks.dropna(subset="row")
    seen = 90 - np.angle(held["x"] + 1j * held["y"] - posts[held["time"].astype(int)], deg=True)
    assert result.summary["tracks"] == 1
    assert abs(seen - table["bearing"][held["row"]].to_numpy()).max() < 1.5
    assert errors(result.tracks, paths).max() < 4


def test_an_update_gives_a_density_of_the_detection_however_often_it_iterates(x64):
    belief, bearings = (jnp.array([100.0, 300.0]), jnp.diag(jnp.array([30.0, 200.0]) ** 2)), np.arange(-3, 3, 0.002)

    def density(bearing):
        update = jtpmbm.ExtendedFilter(iterations=3).update
        return jnp.exp(update(belief, lambda state: bearing - jnp.arctan2(*state)[None], 1e-4 * jnp.eye(1))[1])

    assert 0.002 * jax.vmap(density)(bearings).sum() == pytest.approx(1, abs=1e-6)


def test_bearings_that_never_cross_are_said_to_have_no_scale():
    table = rays_to(PATHS[:1], 0 * POSTS, np.random.default_rng(0))[0]
    with pytest.warns(TrackingWarning, match="nothing gives a scale"):
        jtpmbm.fit(table, rounds=1)


def test_a_field_of_view_may_default_to_tuples():
    @dataclass(frozen=True, kw_only=True)
    class Beacons(Ranges, kind="test_beacons"):
        field_of_view: tuple = ((0, 200), (0, 200))

    sensor = {"kind": Beacons.kind, "noise_std": 0.3, "detection_probability": 0.9}
    drawn = jtpmbm.simulate(WATCH | {"sensor": sensor, "scans": {"last_frame": 5}})
    assert len(host_scene(drawn.detections, drawn.model).row) >= len(drawn.detections) > 0
