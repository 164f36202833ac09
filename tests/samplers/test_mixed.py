"""One mixture over the sweep and all other moves."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jtpmbm
from jtpmbm import InputError, kernels
from jtpmbm._inference.samplers.kernel import Round
from jtpmbm._tracking.methods.mixed import SweepAndMoves
from tests.samplers.battery import by_state, holds, repeated
from tests.samplers.test_local_moves import rotate
from tests.tiny import MODEL, PAIR, associations, case, link_error

OPTIONS = {"method": "sweep-and-moves", "moves": {"rotate": rotate}}


@pytest.mark.slow
def test_both_in_turn_keep_the_posterior(x64):
    def kernel(key, scene, association, shares):
        return SweepAndMoves((rotate,))(key, scene, association, Round(1.0, 1, 1.0), jnp.asarray(shares))

    assert holds(repeated(kernel, 2), np.array([0.1, 0.9]), *case("walk"))


@pytest.mark.slow
def test_the_shares_divide_the_work_and_can_be_tuned(tmp_path):
    moves = jtpmbm.track(PAIR, MODEL, work=7000, move_probabilities=[1, 9], chains=2, **OPTIONS).summary["moves"]
    assert moves["rotate"]["proposals"] == pytest.approx(2 * 0.9 * 7000 / 3, rel=0.06)
    assert moves["sweep"]["acceptances"] > 0 < moves["rotate"]["acceptances"]
    tuned = jtpmbm.tune(PAIR, model=MODEL, objective="effective_samples", rounds=8, **OPTIONS)
    assert tuned.moves == ["sweep", "rotate"]
    assert tuned.move_probabilities[0] > 0.5  # a rotation changes few links
    assert len(tuned.plot().axes) == 1
    tuned.save(tmp_path / "shares.json")
    assert len(jtpmbm.track(PAIR, MODEL, iterations=50, move_probabilities=tmp_path / "shares.json", **OPTIONS).links)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"moves": None}, "needs moves of your own"),
        ({"move_probabilities": [0, 1]}, "for moves alone, use the method mh"),
        ({"move_probabilities": "high"}, "2 numbers, for sweep, rotate"),
    ],
)
def test_bad_options_are_named(change, complaint):
    with pytest.raises(InputError, match=complaint):
        jtpmbm.track(PAIR, MODEL, **OPTIONS | change)


def guided(name):
    scene, brute = case(name)
    return kernels.guided(scene, kernels.beliefs(scene)), brute


@pytest.mark.slow
def test_any_mixture_keeps_the_posterior(x64):
    run, given = repeated(partial(kernels.mixture, moves=(rotate,)), 6), guided("plain")
    for shares in np.random.default_rng(0).dirichlet(np.ones(17), 4):
        assert holds(run, shares, *given), shares
    assert holds(run, np.r_[1, 0.2, 5, 8, 0.05, 0.05, 3, 10, np.zeros(9)], *given, chains=20_000)


@pytest.mark.slow
def test_so_does_one_that_follows_the_state(x64):
    def rule(state):
        return jnp.concatenate([jnp.full(8, 0.1 + state.links), 5 * by_state(state), jnp.ones(4) + state.tracks])

    assert holds(repeated(lambda *given: kernels.mixture(*given[:3], rule), 6), 0, *guided("plain"))


@pytest.mark.slow
def test_the_method_finds_the_exact_links_and_is_tuned_with_a_gain_on_other_scenes(tmp_path):
    others = [PAIR.assign(x=PAIR["x"] + shift) for shift in (0.5, 1.0)]
    tuned = jtpmbm.tune(PAIR, model=MODEL, method="mixture", held_out=others, rounds=6, work=30_000)
    assert list(tuned.contributions.index) == tuned.moves and len(tuned.moves) == 16
    assert np.isfinite(tuned.contributions).all(axis=None) and np.isfinite(tuned.gain).all()
    assert len(tuned.plot().axes) == 15
    tuned.save(path := tmp_path / "p.json")
    result = jtpmbm.track(PAIR, MODEL, method="mixture", move_probabilities=path, pruning="off", iterations=10_000)
    assert link_error(result.links[["from_row", "to_row", "probability"]], case("plain")[1].links) < 0.03
    assert all(counts["proposals"] for counts in result.summary["moves"].values())


@pytest.mark.slow
def test_the_objective_tells_a_mixture_that_wastes_its_work(x64):
    scene, brute = guided("plain")
    drawn = np.random.default_rng(0).choice(len(brute.hypotheses), 32, p=brute.probabilities)
    starts = jax.tree.map(lambda leaf: leaf[drawn], associations(scene, brute.hypotheses))
    rate = jax.jit(lambda shares: kernels.samples_per_work(jax.random.key(0), scene, starts, shares, 20_000))
    plain = np.r_[np.ones(8), np.zeros(8)]
    assert rate(plain) > 5 * rate(plain + 200 * np.eye(16)[10]) > 0  # a split without a merge is never accepted
    assert np.isnan(rate(-np.ones(16)))


def test_the_mixture_asks_for_a_guide():
    scene = case("plain")[0]
    with pytest.raises(InputError, match="needs a guide"):
        kernels.mixture(jax.random.key(0), scene, kernels.all_clutter(scene))


def test_short_chains_correct_the_beliefs_in_a_guide():
    scene = case("plain")[0]
    beliefs, keys = kernels.beliefs(scene), jax.random.split(jax.random.key(0), 2)
    sampled = jax.vmap(lambda key: kernels.run(key, scene, kernels.all_clutter(scene), rounds=200).links)(keys)
    knowing_nothing = beliefs._replace(probability=0 * beliefs.probability)
    choices = kernels.guided(scene, knowing_nothing, sampled).choices
    pooled = kernels.pooled_links(sampled)
    likeliest = np.take_along_axis(pooled.successor, pooled.count.argmax(1)[:, None], 1)[:4, 0]
    assert (choices.target[:4, 2] == likeliest).all() and (likeliest >= 0).all()
    with pytest.raises(InputError, match="chains on this scene"):
        kernels.guided(scene, beliefs, sampled._replace(count=sampled.count[:, :5]))
