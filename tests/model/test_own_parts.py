"""Sensors and motions from outside the package get all that the built-in ones get."""

from dataclasses import dataclass, replace
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.sparse import csr_array

import jtpmbm
from jtpmbm import InputError, Measurement, kernels
from jtpmbm._model.schema import to_dict
from jtpmbm._tracking.methods.sampler import Sampler
from tests.outside import Drag, OutsideBrute
from tests.samplers.battery import BATTERY, holds
from tests.tiny import MODEL, OUTSIDE, PAIR, associations, case, link_error

TABLE, VALUES = OUTSIDE["outside"]
PLAIN = jtpmbm.read_model(MODEL)


@dataclass(frozen=True)
class Blurry(jtpmbm.Sensor, kind="blurry"):
    """Its error is no power of either key. It is written in NumPy."""

    floor_std: float
    blur_std: float
    detection_probability: float

    columns = ("blur",)
    independent_axes = True

    def measure(self, position, columns):
        return Measurement((self.floor_std + self.blur_std * columns["blur"])[:, None, None] ** 2 * np.eye(2))

    def draw_columns(self, rng, position, state):
        return {"blur": rng.choice([0.0, 1.0], len(position))}

    @classmethod
    def typical(cls, scale):
        return {"floor_std": scale.bend / 4, "blur_std": scale.bend / 4}


def sensor_with(**methods):
    fields = {"__annotations__": {"detection_probability": float}, "measure": lambda *_: Measurement(np.eye(2))}
    return replace(PLAIN, sensor=dataclass(frozen=True)(type("Trial", (jtpmbm.Sensor,), fields | methods))(0.7))


@pytest.mark.parametrize("modes", [[], [{"share": 0.6, "switching": [0.7, 0.3]}, {"share": 0.4, "noise_std": 2.0}]])
def test_weights_match_brute_force(modes, x64):
    table, values = (TABLE.drop(index=[5, 6]), VALUES | {"mode": modes}) if modes else (TABLE, VALUES)
    scene, brute = kernels.make_scene(table, values, pruning="off"), OutsideBrute(table, values)
    found = jax.vmap(kernels.log_weight, (None, 0))(scene, associations(scene, brute.hypotheses))
    first_modes = [sum(np.log(brute.weight(b, (0,) * (len(b) - 1))) for b in blocks) for blocks in brute.hypotheses]
    np.testing.assert_allclose(found, first_modes, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("move", ["sweep", "gibbs", "mh"])
def test_moves_keep_the_posterior(move, x64):
    assert holds(*BATTERY[move], *case("outside"))


@pytest.mark.slow
def test_the_public_check_agrees_with_brute_force():
    links = kernels.check_model(
        TABLE,
        {key: section for key, section in VALUES.items() if key not in ("ghost", "clutter")}
        | {"clutter": MODEL["clutter"]},
    )
    brute = OutsideBrute(TABLE, VALUES | {"ghost": [], "clutter": MODEL["clutter"]})
    assert link_error(links.drop(columns="sampled"), brute.links) < 1e-6


NOSY_SENSORS = {
    "error": {"measure": lambda _, position, columns: Measurement(np.eye(2) * (1 + position.mean() ** 2))},
    "slightly": {"measure": lambda _, position, columns: Measurement(np.eye(2) * (1 + 1e-3 * len(position)))},
    "ratio": {"measure": lambda _, position, columns: Measurement(np.eye(2), log_ratio=np.arange(len(position)))},
    "link": {"log_link_ratio": lambda _, start, end: end["time"] - end["time"].mean()},
}


@pytest.mark.parametrize("modes", [(), (jtpmbm.Mode(share=0.5), jtpmbm.Mode(share=0.5, noise_std=2.0))])
@pytest.mark.parametrize("fault", NOSY_SENSORS)
@pytest.mark.slow
def test_the_public_check_catches_a_sensor_that_looks_at_other_detections(fault, modes):
    with pytest.raises(AssertionError, match="must not depend on which others"):
        kernels.check_model(PAIR.iloc[:5], replace(sensor_with(**NOSY_SENSORS[fault]), mode=modes))


@pytest.mark.slow
@pytest.mark.slow
def test_the_public_check_catches_a_sensor_that_looks_at_later_scans():
    model = sensor_with(detection_probabilities=lambda _, time: 0.9 - 0.1 * time.max() + 0 * time)
    with pytest.raises(AssertionError, match="the filter's log weight"):
        kernels.check_model(PAIR, model)


@pytest.mark.slow
def test_the_public_check_catches_wrong_samples(monkeypatch):
    run, found = Sampler.run, []
    monkeypatch.setattr(Sampler, "run", lambda *given: found.append(run(*given)) or found[0])
    kernels.check_model(PAIR, PLAIN)
    links = found[0].links
    impossible = csr_array(([0.05], ([1], [0])), links.shape)
    for wrong in (0.9 * links, links.power(1.3), links * np.nan, links + impossible):
        monkeypatch.setattr(Sampler, "run", lambda *_, wrong=wrong: replace(found[0], links=wrong))
        with pytest.raises(AssertionError, match="off those of enumeration"):
            kernels.check_model(PAIR, PLAIN)
    monkeypatch.setattr(Sampler, "run", run)
    with pytest.warns(jtpmbm.TrackingWarning, match="no link is in doubt"):
        kernels.check_model(PAIR.iloc[:1], PLAIN, iterations=100)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["tpmbm-murty", "tpmbm-dd"])
def test_filters_find_the_best_hypothesis(method):
    result, brute = jtpmbm.track(TABLE, VALUES, method=method, pruning="off"), case("outside")[1]
    assert result.summary["log_weight"] == pytest.approx(brute.log_weights.max(), abs=1e-6)
    if method == "tpmbm-murty":
        np.testing.assert_allclose(result.posterior.log_weights, np.sort(brute.log_weights)[::-1][:100], atol=1e-6)


@pytest.mark.slow
def test_the_labelled_sampler_matches_its_enumeration():
    table = TABLE.iloc[[0, 2, 3, 4]]
    sensor = {"kind": "gadget", "error_std": 0.6, "detection_probability": 0.85}
    values = VALUES | {
        "sensor": sensor,
        "clutter": MODEL["clutter"],
        "birth": MODEL["birth"][:1],
        "initial": [],
        "ghost": [],
    }
    states, exact = OutsideBrute(table, values).labelled(), {}
    for lives, weight in states:
        for link in (link for block, _ in lives.values() for link in pairwise(block)):
            exact[link] = exact.get(link, 0) + weight / sum(weight for _, weight in states)
    links = jtpmbm.track(table, values, method="tmbm01-gibbs", pruning="off", iterations=40_000).links
    assert link_error(links, exact) < 0.04  # 4 standard errors at 2,500 effective samples


@pytest.mark.slow
def test_gradients_reach_their_keys(x64):
    (scene, brute), model = case("outside"), jtpmbm.read_model(VALUES)
    found = kernels.log_likelihood_gradient(model, scene, associations(scene, brute.hypotheses), brute.probabilities)
    for section, name in (("sensor", "error_std"), ("motion", "rate")):
        nudged = (VALUES | {section: VALUES[section] | {name: VALUES[section][name] + step}} for step in (1e-4, -1e-4))
        up, down = (OutsideBrute(TABLE, values).log_evidence() for values in nudged)
        assert getattr(getattr(found, section), name) == pytest.approx((up - down) / 2e-4, rel=1e-3)


@pytest.mark.slow
def test_they_are_simulated_fitted_and_tracked():
    sparse = jtpmbm.simulate("sparse").model
    model = replace(
        sparse,
        sensor=Blurry(0.3, 1.2, 0.9),
        motion=Drag(0.5, 0.1, 0.98),
        clutter=replace(sparse.clutter, rate=3.0),
        scans=jtpmbm.Scans(1, 150),
    )
    scene = jtpmbm.simulate(model, seed=1)
    given = {"sensor": {"kind": "blurry"}, "motion": {"kind": "drag", "rate": 0.1, "noise_std": 1.5}}
    found = jtpmbm.fit(scene.detections, model=given, fixed="motion.rate")
    # Some 300 detections of each kind give a standard deviation to about 8%.
    assert (found.sensor.floor_std, found.sensor.blur_std, found.motion.noise_std) == pytest.approx(
        (0.3, 1.2, 0.5), rel=0.3
    )
    result = jtpmbm.track(scene.detections, found)
    assert {"vx", "vy"} <= set(result.tracks)
    assert jtpmbm.score(scene.truth, result.tracks).total < 1.5 * len(scene.truth)


def test_a_blind_scan_is_simulated_and_bridged():
    model = sensor_with(detection_probabilities=lambda _, time: np.where((time > 9) & (time < 50), 0.0, 0.99))
    model = replace(model, motion=jtpmbm.ConstantVelocity(0.01, 0.9999), scans=jtpmbm.Scans(0, 59))
    scene = jtpmbm.simulate(model, seed=0)
    assert scene.truth.query("9 < frame < 50")["row"].isna().all()
    assert scene.truth.query("frame >= 50")["row"].notna().mean() > 0.9
    assert kernels.make_scene(scene.detections, model).layout.longest_gap > 40


def test_they_survive_a_model_file_and_are_pytrees_of_their_numbers(tmp_path):
    model = jtpmbm.read_model(VALUES | {"sensor": VALUES["sensor"] | {"label": "second"}})
    jtpmbm.write_model(model, tmp_path / "model.toml")
    assert to_dict(jtpmbm.read_model(tmp_path / "model.toml")) == to_dict(model)
    doubled = jax.tree.map(lambda leaf: 2 * leaf, model)
    assert (doubled.sensor.error_std, doubled.sensor.label, doubled.motion.rate) == (1.2, "second", 0.8)
    with pytest.raises(InputError, match=r"sensor\.error_std"):
        jtpmbm.read_model(VALUES | {"sensor": VALUES["sensor"] | {"error_std": -1.0}})


@pytest.mark.parametrize(
    ("methods", "complaint"),
    [
        ({"measure": lambda *_: np.eye(2)}, "must be a jtpmbm.Measurement"),
        ({"measure": lambda *_: Measurement(np.eye(3))}, "noise_covariance of Trial.measure must have the shape"),
        ({"measure": lambda *_: Measurement(np.diag([1.0, 0.0]))}, "must be positive definite"),
        ({"measure": lambda *_: Measurement(np.eye(2), log_ratio=np.nan)}, "log_ratio of Trial.measure must be finite"),
        ({"measure": lambda *_: Measurement(np.eye(3), [0.0], np.ones((1, 5)))}, "extra_matrix of Trial.measure"),
        ({"measure": lambda *_: Measurement(np.eye(2) + 0.1), "independent_axes": True}, "couples the axes"),
        ({"measure": jtpmbm.Sensor.measure}, "needs a method measure"),
        ({"columns": ("area",)}, "needs a column area, but the detections has no such"),
        ({"detection_probabilities": lambda _, time: 1 + time}, "must be between 0 and 1"),
        ({"log_link_ratio": lambda _, start, end: np.zeros(3)}, "log_link_ratio must have the shape"),
        ({"__annotations__": {"chance": float}}, "needs a field detection_probability"),
    ],
)
def test_a_faulty_sensor_is_named(methods, complaint):
    with pytest.raises(InputError, match=complaint):
        kernels.make_scene(PAIR, sensor_with(**methods))


def test_other_faults_are_named():
    @dataclass(frozen=True)
    class Lopsided(Drag):
        def step(self, elapsed, axes):
            matrix, noise = super().step(elapsed, axes)
            return matrix, jnp.triu(noise)

    with pytest.raises(InputError, match=r"the Q of Lopsided\.step must be symmetric"):
        kernels.make_scene(PAIR, replace(PLAIN, motion=Lopsided(0.5, 0.1, 0.9)))
    with pytest.raises(InputError, match=r"row 2, column lean: 'nan' is not a number"):
        kernels.make_scene(TABLE.assign(lean=TABLE["lean"].mask(TABLE.index == 2)), VALUES)
    with pytest.raises(InputError, match="needs a method draw_columns"):
        jtpmbm.simulate(VALUES)
    with pytest.raises(InputError, match="must be imported first"):
        jtpmbm.read_model(MODEL | {"sensor": {"kind": "sonar"}})
    with pytest.raises(InputError, match="the kind position is taken"):
        type("Position", (jtpmbm.Sensor,), {})
    with pytest.raises(InputError, match="would not be used"):
        type("Other", (jtpmbm.ConstantVelocity,), {"step": Drag.step})
    old, _ = sensor_with(), sensor_with()
    with pytest.raises(InputError, match="has replaced"):
        kernels.make_scene(PAIR, old)


def test_a_package_offers_its_kind_by_an_entry_point(tmp_path, monkeypatch):
    (tmp_path / "lens-1.dist-info").mkdir()
    (tmp_path / "lens-1.dist-info" / "METADATA").write_text("Name: lens\nVersion: 1\n")
    (tmp_path / "lens-1.dist-info" / "entry_points.txt").write_text("[jtpmbm.kinds]\nlens = lens_sensor\n")
    (tmp_path / "lens_sensor.py").write_text("import jtpmbm\nclass Lens(jtpmbm.PositionSensor): pass\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert type(jtpmbm.read_model(MODEL | {"sensor": MODEL["sensor"] | {"kind": "lens"}}).sensor).__name__ == "Lens"


def test_a_scene_may_have_no_detections():
    assert (kernels.make_scene(TABLE.iloc[7:], VALUES).row == -1).all()
