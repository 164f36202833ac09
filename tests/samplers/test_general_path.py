"""The general path has the weights that its filter defines, and the paper's moves sample them."""

from functools import cache
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import logsumexp, softmax
from scipy.stats import norm

import jtpmbm
from jtpmbm import InputError, kernels
from jtpmbm._inference.samplers.paper import move_set
from jtpmbm._inference.samplers.paper.mh import move_runner
from jtpmbm._posterior import filtering
from tests.brute import Brute
from tests.nonlinear import BEARINGS, LINEAR, RAYS, Cubature
from tests.samplers.battery import MH, holds, repeated
from tests.tiny import MODEL, PAIR, associations, case

pytestmark = pytest.mark.usefixtures("x64")


def log_weights(scene, hypotheses):
    return np.asarray(
        jax.lax.map(lambda association: kernels.log_weight(scene, association), associations(scene, hypotheses))
    )


@cache
def curved():
    """The scene of bearings, with its hypotheses under its own weights."""
    scene, plain = kernels.make_scene(RAYS, BEARINGS, pruning="off"), case("plain")[1]
    chances = softmax(log_weights(scene, plain.hypotheses))
    return scene, SimpleNamespace(
        probabilities=chances, **{name: getattr(plain, name) for name in ("values", "scan", "hypotheses", "number")}
    )


@pytest.mark.parametrize("birth", [MODEL["birth"], [{"kind": "uniform", "weight": 0.4, "velocity_std": 0.9}]])
def test_a_linear_model_has_the_weights_of_the_fast_path(birth):
    brute = Brute(PAIR, MODEL | {"birth": birth})
    found = log_weights(kernels.make_scene(PAIR, LINEAR | {"birth": birth}, pruning="off"), brute.hypotheses)
    assert softmax(found) == pytest.approx(brute.probabilities, rel=1e-5)


@pytest.mark.slow
def test_so_it_has_under_a_users_sigma_point_filter():
    brute, model = case("plain")[1], jtpmbm.read_model(LINEAR | {"filter": {"kind": "test_cubature"}})
    assert model.filter == Cubature()
    found = log_weights(kernels.make_scene(PAIR, model, pruning="off"), brute.hypotheses)
    assert softmax(found) == pytest.approx(brute.probabilities, rel=1e-6)
    tables = (jtpmbm.track(PAIR, variant, method="beliefs").tracks for variant in (model, LINEAR))
    assert np.allclose(*(table[["x", "vy", "x_std"]] for table in tables))


def _slope(function, state):
    return np.array([(function(state + step) - function(state - step)) / 2e-5 for step in 1e-5 * np.eye(5)]).T


def _turned(state):
    """By the exponential of the equations of motion."""
    rates = np.zeros((5, 5))
    rates[0, 2], rates[1, 3], rates[2, 3], rates[3, 2] = 1, 1, -state[4], state[4]
    return expm(rates) @ state


def _log_likelihood(rows, birth):
    """Of these rows of RAYS, for an object born at the first frame, by an iterated filter in plain NumPy."""
    mean = np.r_[birth["position"], birth.get("velocity", [0, 0]), 0.0]
    spread = np.diag(np.r_[np.ones(2) * birth["position_std"], np.ones(2) * birth["velocity_std"], 0.4] ** 2)
    noise, frame, total = np.diag([0, 0, 0, 0, 0.2**2]), 1, np.log(birth["weight"])
    noise[:4, :4] = np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], 0.5**2 * np.eye(2))
    for ray in RAYS.iloc[rows].itertuples():
        for _ in range(ray.frame - frame):
            mean, spread = _turned(mean), _slope(_turned, mean) @ spread @ _slope(_turned, mean).T + noise

        def miss(state, ray=ray):
            return (
                ray.bearing - np.degrees(np.arctan2(state[0] - ray.sensor_x, state[1] - ray.sensor_y)) + 180
            ) % 360 - 180

        about, frame = mean, ray.frame
        for turn in range(2):
            slope = -_slope(miss, about)
            innovation, variance = miss(about) - slope @ (mean - about), slope @ spread @ slope + 5.0**2
            about = mean + spread @ slope / variance * innovation
            total += (turn == 0) * norm.logpdf(innovation, scale=variance**0.5)
        mean, spread = about, spread - np.outer(spread @ slope, spread @ slope) / variance
    return total


def test_turns_and_bearings_have_the_weights_of_a_plain_iterated_filter():
    """The tracks that are compared have the same frames, so only their likelihoods differ."""
    scene, tracks = curved()[0], ([0, 2, 4, 5], [1, 3, 4, 6], [0, 3, 4, 5], [1, 2, 4, 5])
    lone = np.asarray(scene.log_lone)[np.argsort(np.where(scene.row < 0, len(scene.row), scene.row))]
    found = log_weights(scene, [[track] for track in tracks]) + [lone[track].sum() for track in tracks]
    expected = [logsumexp([_log_likelihood(track, birth) for birth in MODEL["birth"]]) for track in tracks]
    assert np.ptp(expected) > 0.1
    assert np.diff(found) == pytest.approx(np.diff(expected), abs=1e-6)


MIXTURES = {"update": 0, "merge and split": [1, 2], "switch and trade": 3, "informed": [4, 5, 6, 7], "all": slice(8)}


def guided(scene):
    start, end = np.nonzero(scene.scan[:7, None] < scene.scan[:7])
    return kernels.guided(scene, kernels.LinkBeliefs(start, end, np.random.default_rng(0).random(len(start)), 0.0))


@pytest.mark.slow
@pytest.mark.parametrize("opening", [2, filtering.OPENING], ids=["tracks longer than an opening", "as it is"])
def test_each_move_keeps_the_posterior(opening, monkeypatch):
    for module in ("_posterior.filtering", "_posterior.ledgers"):
        monkeypatch.setattr(f"jtpmbm.{module}.OPENING", opening)
    try:
        jax.clear_caches()
        scene, exact = curved.__wrapped__()
        for name, moves in MIXTURES.items():
            chances = np.zeros(8)
            chances[moves] = 1
            assert holds(MH, chances, guided(scene), exact), name
    finally:
        jax.clear_caches()


@pytest.mark.slow
def test_the_battery_catches_a_trade_with_wrong_odds(monkeypatch):
    def lopsided(*arguments, trade=move_set.trade):
        drawn = trade(*arguments)
        return drawn._replace(odds=4 * drawn.odds)

    monkeypatch.setattr(move_set, "trade", lopsided)
    move_runner.cache_clear()
    try:
        run = repeated(lambda *given: kernels.mh(*given[:3], lambda _: [0, 0, 0, 1], 60), 1)
        assert not holds(run, 0, *curved(), chains=20_000)
    finally:
        move_runner.cache_clear()


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [(PAIR, LINEAR), (RAYS, BEARINGS)], ids=["linear", "bearings"])
def test_link_probabilities_match_enumeration(arguments):
    table = kernels.check_model(*arguments, iterations=60_000)
    assert table["exact"].between(0.1, 0.9).sum() > 3
    assert abs(table["exact"] - table["sampled"]).max() < 0.01


@pytest.mark.parametrize("kernel", [kernels.sweep, kernels.parallel_sweep])
def test_sweeps_refuse_a_scene_of_the_general_path(kernel):
    with pytest.raises(InputError, match="mh"):
        kernel(jax.random.key(0), curved()[0], kernels.all_clutter(curved()[0]))
