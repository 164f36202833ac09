"""The informed moves keep the enumerated posterior, whatever guides them."""

from functools import partial

import jax
import numpy as np
import pytest

import jtpmbm
from jtpmbm import InputError, kernels
from jtpmbm._inference.samplers.paper.mh import move_runner
from jtpmbm._posterior import guide
from tests.samplers.battery import MH, by_state, holds, repeated
from tests.samplers.test_fixed_shapes import BATCHED
from tests.samplers.test_local_moves import rotate
from tests.tiny import MODEL, PAIR, case

pytestmark = pytest.mark.usefixtures("x64")

MIXTURES = {
    "update": [0, 0, 0, 0, 1, 0, 0, 0],
    "merge and split": [0, 0, 0, 0, 0, 0.8, 0.2, 0],
    "switch": [0, 0, 0, 0, 0, 0, 0, 1],
    "all": [1, 3, 1, 1, 2, 1, 4, 3],
}


def misguided(name):
    """With beliefs that are nonsense, and that lack some links."""
    (scene, brute), rng = case(name), np.random.default_rng(0)
    scan = scene.scan[: scene.detections]
    start, end = np.nonzero((scan[:, None] < scan) & (rng.random((len(scan), len(scan))) < 0.85))
    return kernels.guided(scene, kernels.LinkBeliefs(start, end, rng.random(len(start)) ** 8, 0.0)), brute


@pytest.mark.parametrize("run", [MH, pytest.param(BATCHED, marks=pytest.mark.slow)], ids=["cpu", "fixed shapes"])
@pytest.mark.parametrize("mixture", MIXTURES)
def test_an_informed_move_keeps_the_posterior(mixture, run):
    assert holds(run, np.array(MIXTURES[mixture], float), *misguided("plain"), chains=20_000)


@pytest.mark.slow
def test_they_keep_it_with_modes_tries_a_users_move_and_a_rule_that_sees_the_state():
    def rule(state):
        mixture = by_state(state)
        return [*(0.1 * share for share in mixture), 1.0, *mixture]

    run = repeated(lambda *given: kernels.mh(*given[:3], rule, 30, tries=2, moves=[rotate]), 1)
    assert holds(run, 0, *misguided("populations"), chains=12_000)


@pytest.mark.slow
def test_the_battery_catches_a_switch_that_ignores_the_guides_chances(monkeypatch):
    monkeypatch.setattr(guide.Guide, "chance", lambda *_: 1)
    move_runner.cache_clear()
    try:
        run = repeated(lambda *given: kernels.mh(*given[:3], lambda _: MIXTURES["switch"], 60), 1)
        assert not holds(run, 0, *misguided("walk"))
    finally:
        move_runner.cache_clear()


def test_a_guide_draws_each_link_as_often_as_it_says():
    proposals, streams = (
        jax.device_put(misguided("plain")[0].guide),
        jax.random.bits(jax.random.key(0), (40_000, 2), "uint32"),
    )
    links, counts = np.unique(np.stack(jax.vmap(proposals.link)(streams), 1), axis=0, return_counts=True)
    expected = np.array([proposals.chance(*link) for link in links]) / proposals.issued * len(streams)
    assert (np.abs(counts - expected) < 4.5 * expected**0.5).all()
    assert expected.sum() == pytest.approx(len(streams))


def test_they_are_the_default_and_four_probabilities_mean_the_blind_moves():
    track = partial(jtpmbm.track, PAIR, MODEL, method="mh", iterations=2000)
    assert track().summary["moves"]["informed_switch"]["acceptances"] > 0
    assert list(track(move_probabilities="high").summary["moves"]) == ["update", "merge", "split", "switch"]
    with pytest.raises(InputError, match=r"must be 4 numbers.*four more are for their informed forms"):
        track(move_probabilities=[1] * 7)
    assert jtpmbm.track(PAIR[:1], MODEL, method="mh", iterations=200).links.empty


def test_beliefs_about_another_scene_are_refused():
    with pytest.raises(InputError, match="not about links of this scene"):
        kernels.guided(case("plain")[0], kernels.LinkBeliefs(np.array([0]), np.array([1]), np.array([0.5]), 0.0))


@pytest.mark.slow
def test_the_tuner_weighs_them_against_the_blind_ones(tmp_path):
    tuned = jtpmbm.tune(PAIR, model=MODEL, informed=True, objective="effective_samples", rounds=2, chains=2)
    tuned.save(tmp_path / "moves.json")
    result = jtpmbm.track(PAIR, MODEL, method="mh", iterations=2000, move_probabilities=tmp_path / "moves.json")
    assert list(result.summary["moves"]) == tuned.moves
    assert len(tuned.moves) == 8
