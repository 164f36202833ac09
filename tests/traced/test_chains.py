"""Whole chains as pure functions, what follows from them, and their starts."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jtpmbm
from jtpmbm import kernels
from jtpmbm._posterior.association import is_valid
from tests.samplers.battery import holds, repeated
from tests.tiny import CASES, MODAL, associations, case
from tests.traced.forms import model_of

KEYS = jax.random.split(jax.random.key(0), 16)


def probabilities(scene, links):
    start, place = np.nonzero(links.successor >= 0)
    row = np.asarray(scene.row)
    pairs = zip(row[start].tolist(), row[links.successor[start, place]].tolist(), strict=True)
    return dict(zip(pairs, np.asarray(links.probability)[start, place], strict=True))


def exact_links(scene, brute):
    found = {}
    for following, chance in zip(associations(scene, brute.hypotheses).next, brute.probabilities, strict=True):
        for start in np.flatnonzero(following >= 0):
            link = int(scene.row[start]), int(scene.row[following[start]])
            found[link] = found.get(link, 0) + chance
    return found


@pytest.mark.parametrize(
    "kernel",
    [kernels.sweep, pytest.param(partial(kernels.mh, iterations=30), marks=pytest.mark.slow)],
    ids=["sweep", "mh"],
)
def test_a_run_finds_the_exact_links_and_the_best_hypothesis(kernel, x64):
    scene, brute = case("plain")
    chain = partial(kernels.run, scene=scene, association=kernels.all_clutter(scene), kernel=kernel)
    options = {"rounds": 2000, "burn_in": 100, "anneal_from": 0.5, "every": [0, 7, 2000]}
    found = jax.device_get(kernels.batched(partial(chain, **options))(KEYS))
    sampled, exact = probabilities(scene, kernels.pooled_links(found.links)), exact_links(scene, brute)
    assert max(abs(sampled.get(link, 0) - chance) for link, chance in exact.items()) < 0.02
    assert (found.links.samples == 1900).all()

    weigh = jax.vmap(partial(kernels.log_weight, scene))
    assert found.best_log_weight == pytest.approx(float(weigh(associations(scene, brute.hypotheses)).max()))
    assert found.best_log_weight == pytest.approx(weigh(found.best))
    assert found.trace[:, -1] == pytest.approx(weigh(found.last))
    assert found.trace[:, 0] == pytest.approx(float(kernels.log_weight(scene, kernels.all_clutter(scene))))
    assert 50 < kernels.effective_samples(found.links) < 4000


def counts_of(scene, samples):
    """Of (chain, draw) associations, with the room that a run has."""
    chains, draws, _ = samples.next.shape
    count = (samples.next[..., None] == np.arange(16)).sum(1)
    ends, begins = samples.next < 0, samples.previous < 0
    unlinked = np.stack([ends, begins, ends & begins], 2).sum(1)
    return kernels.LinkCounts(np.where(count > 0, np.arange(16), -1), count, unlinked, np.full(chains, draws))


@pytest.mark.parametrize("repeats", [1, 5])
def test_effective_samples_count_the_independent_draws(repeats):
    scene, brute = case("plain")
    drawn = np.random.default_rng(0).choice(len(brute.hypotheses), (301, 40), p=brute.probabilities).repeat(repeats, 1)
    counts = counts_of(scene, jax.tree.map(lambda leaf: leaf[drawn], associations(scene, brute.hypotheses)))
    assert kernels.effective_samples(counts) == pytest.approx(40, rel=0.1)
    assert kernels.pooled_links(counts).count.sum() == counts.count.sum()


def test_r_hat_tells_chains_that_remember_their_start():
    rng = np.random.default_rng(0)
    mixed = rng.normal(size=(512, 1))
    assert kernels.r_hat(mixed, groups=8) < 1.03
    assert kernels.r_hat(mixed + rng.normal(size=8).repeat(64)[:, None], groups=8) > 1.2
    assert kernels.r_hat(rng.normal(size=(4, 500, 3))) == pytest.approx(np.ones(3), abs=0.01)
    with pytest.raises(jtpmbm.InputError, match="equal groups"):
        kernels.r_hat(mixed, groups=7)


def test_the_consensus_does_not_cut_a_track_that_has_many_ways_to_go_on():
    table = {"frame": [1, 2, 2, 2, 3], "x": [0, 1, 1, 1, 2], "y": [0, -0.1, 0, 0.1, 0]}
    scene = kernels.make_scene(table, CASES["plain"][1])
    samples = associations(scene, [[[0, middle, 4]] for middle in (1, 1, 1, 2, 2, 3, 3)])
    counts = counts_of(scene, jax.tree.map(lambda leaf: leaf[None], samples))
    assert kernels.to_tracks(scene, kernels.consensus(scene, counts)) == [[0, 1, 4]]


def test_median_tracks_follow_the_majority_whatever_the_slots():
    def at(*places):
        position = np.array(places, float).reshape(1, -1, 1)
        track = np.arange(len(places), dtype=np.int32)[None]
        return kernels.Trajectories(track, position, position, track, np.False_)

    samples = jax.tree.map(lambda *leaves: np.stack(leaves), at(1, 51), at(52, 2), at(6, 300))
    assert kernels.median_tracks(at(0, 50, 99), samples).position.ravel().tolist() == [2, 51.5, 99]


SPARSE = {
    "motion": {"noise_std": 0.2, "survival_probability": 0.98},
    "sensor": {"noise_std": 0.5, "detection_probability": 0.9},
    "clutter": {"rate": 1.0, "region": [[-100, 100]] * 2},
    "birth": {"kind": "uniform", "weight": 0.1, "velocity_std": 1.0},
    "initial": {"kind": "uniform", "weight": 6.0, "velocity_std": 1.0},
    "scans": {"first_frame": 1, "last_frame": 20},
}


def shared_links(one, other):
    return ((one.next == other.next) & (one.next >= 0)).sum() / max((other.next >= 0).sum(), (one.next >= 0).sum())


@pytest.mark.slow
@pytest.mark.parametrize("form", ["sparse", "options"])
def test_the_starts_of_a_scene_alone_are_like_the_hosts(form, x64):
    drawn = jtpmbm.simulate(SPARSE if form == "sparse" else model_of(form), seed=1)
    scene = kernels.make_scene(drawn.detections, drawn.model)
    greedy = jax.jit(kernels.greedy_start)(scene)
    assert shared_links(greedy, kernels.greedy_start(drawn.detections, drawn.model)) > 0.9

    ours, theirs = kernels.beliefs(scene), kernels.beliefs(scene, kernels.link_graph(scene, drawn.model))
    tables = np.zeros((2, len(scene.row), len(scene.row)))
    for table, links in zip(tables, (ours, theirs), strict=True):
        np.add.at(table, (links.start, links.end), links.probability)
    assert abs(tables[0] - tables[1]).sum() < (0.05 if form == "sparse" else 0.3) * tables[1].sum()
    starts = jax.vmap(kernels.believed_start, (0, None))(KEYS[:2], scene)
    assert all(is_valid(scene, following) for following in (greedy.next, *starts.next))
    assert (starts.next >= 0).any(1).all()


@pytest.mark.slow
def test_the_starts_keep_to_corrections():
    table, values = CASES["plain"]
    corrections = {"from_row": [1, 0], "to_row": [6, 2], "linked": [True, False]}
    scene = kernels.make_scene(table, values, corrections=corrections)
    for start in (kernels.greedy_start(scene), kernels.believed_start(KEYS[0], scene)):
        links = set(zip(scene.row.tolist(), scene.row[start.next].tolist(), strict=True))
        assert (1, 6) in links and (0, 2) not in links


@pytest.mark.slow
def test_a_guide_made_under_jit_keeps_mh_exact(x64):
    scene, brute = case("plain")
    guided = jax.jit(lambda scene: kernels.guided(scene, kernels.beliefs(scene)))(scene)
    informed = repeated(partial(kernels.mh, iterations=60), 1)
    assert holds(informed, np.array([0, 0, 0, 0, 1.0, 1, 1, 1]), guided, brute)


def test_padded_theta_is_the_papers_and_leads_back():
    scene, brute = case("plain")
    every = associations(scene, brute.hypotheses)
    theta = np.asarray(jax.vmap(partial(kernels.padded_theta, scene, scans=6))(every))
    for i in range(0, len(theta), 17):
        vectors = kernels.to_theta(scene, jax.tree.map(lambda leaf, i=i: leaf[i], every))
        np.testing.assert_array_equal(
            theta[i], [np.pad(vector, (0, len(scene.row) - len(vector))) for vector in vectors]
        )
    np.testing.assert_array_equal(jax.vmap(partial(kernels.from_padded_theta, scene))(theta).next, every.next)


@pytest.mark.slow
def test_the_papers_moves_keep_the_posterior_as_local_moves(x64):
    moves = tuple(kernels.paper_moves().values())
    run = repeated(partial(kernels.mh, iterations=60, moves=moves), 1)
    for shares in ([1.0, 0, 0, 0], [0, 0.8, 0.2, 0], [0, 0, 0, 1.0]):
        assert holds(run, np.r_[np.zeros(4), shares], *case("plain")), shares
    assert kernels.check_move(moves[1], draws=200_000).acceptance_rate > 0.05


def test_a_move_without_its_way_back_is_refused():
    scene = case("plain")[0]
    with pytest.raises(jtpmbm.InputError, match="its way back"):
        kernels.mh(KEYS[0], scene, kernels.all_clutter(scene), np.ones(5), moves=[kernels.paper_moves()["merge"]])


@pytest.mark.parametrize("kernel", [kernels.sweep, kernels.mh, kernels.run])
def test_an_association_of_another_shape_is_refused(kernel):
    scene = kernels.make_scene(*MODAL["modes"])
    stacked = jax.tree.map(lambda leaf: jnp.stack([leaf] * 2), kernels.all_clutter(scene))
    with pytest.raises(jtpmbm.InputError, match="use vmap"):
        kernel(KEYS[0], scene, stacked)
    with pytest.raises(jtpmbm.InputError, match="Scene is needed"):
        kernel(KEYS[0], kernels.all_clutter(scene), scene)
