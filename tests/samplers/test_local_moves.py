"""A user's local moves, their check, and the loop of `init` and `step`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jtpmbm
from jtpmbm import InputError, TrackingWarning, kernels
from jtpmbm._inference.samplers.paper.relinking import relinked
from jtpmbm._posterior.association import from_next, is_valid
from tests import readings
from tests.samplers.battery import holds, repeated
from tests.samplers.test_hooks import toggle
from tests.tiny import MODEL, PAIR, associations, case, link_error


@kernels.LocalMove
def rotate(draws, scene, state):
    """Three detections pass their successors on."""
    three = jnp.stack([draws.integer(scene.detections) for _ in range(3)])
    return kernels.Relink(three, state.next[jnp.roll(three, 1)])


def nearby(factor=1.0, by_key=False):
    """Cut a detection's link, or give it one to the next scan, preferring near detections."""

    @kernels.LocalMove
    def link_nearby(draws, scene, state):
        one = jax.random.randint(draws.key(), (), 0, scene.detections) if by_key else draws.integer(scene.detections)
        near = scene.near(scene.position[one], scene.scan[one] + 1)
        weight = (near >= 0) / (1 + ((scene.position[near] - scene.position[one]) ** 2).sum(1))
        chosen, now = near[draws.pick(weight)], state.next[one]
        share = factor * (weight * (near == jnp.where(now < 0, chosen, now))).sum() / weight.sum()
        return kernels.Relink(one, jnp.where(now < 0, chosen, -1), jnp.log(share) * jnp.where(now < 0, -1, 1))

    return link_nearby


NEARBY = nearby()


def steps(key, scene, association, probabilities, scan=kernels.scan):
    first, key = jax.random.split(key)
    step = partial(kernels.step, scene=scene, probabilities=probabilities, progress=1.0, moves=[rotate, NEARBY])
    state, info = scan(
        lambda state, key: step(key, state=state), kernels.init(scene, association, first), jax.random.split(key, 50)
    )
    return state.association, info


STEPS = repeated(steps, 1)


@pytest.mark.parametrize(
    "scene_of", [partial(case, "options"), pytest.param(partial(readings.case, "boxes"), marks=pytest.mark.slow)]
)
def test_any_relinking_is_weighed_as_the_whole_scene_would_be(scene_of, x64):
    (scene, brute), rng = scene_of(), np.random.default_rng(0)
    starts, count = associations(scene, brute.hypotheses), int(scene.detections)
    start, end = rng.integers(len(brute.hypotheses), size=(2, 1500))
    source, target = np.tile(np.arange(count), (1500, 1)), np.array(starts.next[end, :count])
    target[1000:, 1:3] = rng.integers(-2, count + 1, (500, 2))

    def gain(given):
        links = kernels.Relink(*jax.tree.map(jnp.int32, given[1:]), 0.0)
        return relinked(jax.device_put(scene), kernels.init(scene, from_next(given[0])).cache, links, 1.0).log_ratio

    found = np.asarray(lax.map(gain, (starts.next[start], source, target)))
    exact = np.where(start == end, -np.inf, brute.log_weights[end] - brute.log_weights[start])
    np.testing.assert_allclose(found[:1000], exact[:1000], atol=1e-6)
    whole = np.c_[target, starts.next[end, count:]]
    valid = [
        is_valid(scene, successors) and (successors != starts.next[at]).any()
        for successors, at in zip(whole, start, strict=True)
    ]
    assert (np.isfinite(found) == valid).all()


@pytest.mark.parametrize("probabilities", [*np.eye(6)[4:], np.ones(6)])
@pytest.mark.slow
def test_steps_keep_the_posterior(probabilities, x64):
    assert holds(STEPS, np.array(probabilities, float), *case("plain"))


@pytest.mark.slow
def test_steps_keep_the_posterior_of_modes(x64):
    assert holds(STEPS, np.ones(6), *readings.case("boxes with modes"))
    with pytest.raises(InputError, match="needs a key"):
        kernels.init(scene := readings.case("boxes with modes")[0], kernels.all_clutter(scene))


@pytest.mark.slow
def test_local_moves_take_several_tries(x64):
    assert holds(repeated(partial(kernels.mh, iterations=30, tries=3, moves=[rotate]), 1), np.ones(5), *case("plain"))


@pytest.mark.slow
def test_a_steps_info_tells_what_it_did(x64):
    scene, p = case("plain")[0], jnp.arange(1.0, 7.0)
    run = partial(steps, jax.random.key(0), scene, kernels.all_clutter(scene), scan=lax.scan)
    slope, (end, info) = jax.grad(lambda p: ((found := run(p))[1].log_proposal.sum(), found), has_aux=True)(p)
    assert info.log_weight[-1] == pytest.approx(kernels.log_weight(scene, end))
    assert ((np.diff(info.log_weight) != 0) == info.accepted[1:]).all() and info.accepted.any()
    assert info.work.min() >= 0.5
    np.testing.assert_allclose(info.log_proposal, np.log(p / 21)[info.move])
    np.testing.assert_allclose(slope, np.bincount(info.move, minlength=6) / p - 50 / 21)


@pytest.mark.slow
def test_local_and_other_moves_join_a_run():
    moves = {"rotate": rotate, "toggle": toggle, "nearby": NEARBY}
    result = jtpmbm.track(PAIR, MODEL, method="mh", moves=moves, move_probabilities=[1] * 7, iterations=40_000)
    assert all(tally["acceptances"] > 100 for tally in result.summary["moves"].values())
    assert link_error(result.links, case("plain")[1].links) < 0.05  # 4 standard errors at 1,600 effective samples


@pytest.mark.slow
def test_the_check_is_exact_for_discrete_choices():
    assert all(kernels.check_move(move).exact for move in (rotate, NEARBY))
    with pytest.raises(AssertionError, match="changes the posterior: from the tracks"):
        kernels.check_move(nearby(1.001))


@pytest.mark.slow
def test_the_check_finds_what_it_says_in_a_sample():
    found = kernels.check_move(nearby(by_key=True))
    assert not found.exact and found.detects < 0.05 and found.p_value > 1e-4
    assert found.acceptance_rate == pytest.approx(kernels.check_move(NEARBY).acceptance_rate, rel=0.02)
    for wrong in (nearby(1 + 2 * found.detects, by_key=True), partial(toggle, log_ratio=1e-3)):
        with pytest.raises(AssertionError, match="changes the posterior"):
            kernels.check_move(wrong)


@pytest.mark.parametrize(
    ("function", "complaint"),
    [
        (lambda *_: (0, 1), "must return a kernels.Relink"),
        (lambda *_: kernels.Relink([0, 1], [2]), "a target for each"),
        (lambda *_: kernels.Relink(0.5, 2), "a target for each"),
        (lambda *_: kernels.Relink(0, 2, [0.0]), "scalar log ratio"),
        (lambda draws, *_: lax.cond(True, lambda: draws.integer(2), lambda: 0), "outside of loops"),
    ],
)
def test_a_bad_local_move_is_named(function, complaint):
    with pytest.raises(InputError, match=complaint):
        kernels.check_move(kernels.LocalMove(function))


def test_a_move_that_cannot_be_fused_gets_a_warning():
    scene = case("plain")[0]
    slow = kernels.LocalMove(lambda draws, scene, state: kernels.Relink(jnp.argsort(state.next)[0], -1))
    with pytest.warns(TrackingWarning, match="uses sort"):
        jax.eval_shape(
            partial(kernels.mh, moves=[slow]), jax.random.key(0), scene, kernels.all_clutter(scene), np.ones(5)
        )


def test_a_gradient_through_mh_gets_a_warning():
    scene = case("plain")[0]

    def reached(p):
        return kernels.log_weight(scene, kernels.mh(jax.random.key(0), scene, kernels.all_clutter(scene), p)[0])

    with pytest.warns(TrackingWarning, match="search_gradient"):
        jax.eval_shape(jax.grad(reached), jnp.ones(4))


@pytest.mark.slow
def test_our_scan_takes_typed_keys_and_gives_what_lax_scan_gives():
    scene, key = jax.device_put(case("plain")[0]), jax.random.key(0)

    def run(scan, key):
        state = kernels.init(scene, kernels.all_clutter(scene))
        return scan(lambda state, key: kernels.step(key, scene, state), state, jax.random.split(key, 200))[0].next

    ours, theirs = (jax.jit(partial(run, scan)) for scan in (kernels.scan, jax.lax.scan))
    assert (ours(key) >= 0).any()
    np.testing.assert_array_equal(ours(key), theirs(key))
