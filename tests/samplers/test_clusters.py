"""The weights of hypotheses with clusters and the moves on them, against brute force."""

from dataclasses import replace
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import logsumexp, softmax

import jtpmbm
from jtpmbm._base.storage.programs import quick_options
from jtpmbm._inference.estimates.trajectories import Smoother
from jtpmbm._inference.samplers.clusters import regrouping
from jtpmbm._io.exports.annotated import track_links
from jtpmbm._io.reading.corrections import with_corrections
from jtpmbm._model.extent import products
from jtpmbm._posterior.association import code_of, decode, encode, with_options
from jtpmbm._posterior.building import build_scene
from jtpmbm._posterior.forms import for_kernels
from jtpmbm._posterior.gathering import gathered
from jtpmbm._posterior.honouring import honouring
from jtpmbm._posterior.layout import NONE, places_of
from jtpmbm._tracking.reading import read_under
from tests.brute import p_value
from tests.clusters import SCENES, arguments, oracle
from tests.tiny import LEVEL


@cache
def case(name, corrections=None):
    """The scene, the model, and the code and the log weight of each state that keeps to the corrections."""
    table, model = arguments(name)[0], jtpmbm.read_model(arguments(name)[1])
    recording = with_corrections(read_under(model, table, None, None), corrections)
    scene, states = (
        build_scene(recording.detections, model, jtpmbm.Pruning.off()),
        oracle(name).enumerated(corrections)[0],
    )
    place, codes = places_of(scene.row), np.full((len(states), len(scene.row)), NONE, np.int32)
    for code, (links, pairs) in zip(codes, states, strict=True):
        (start, end, mode), (further, lead) = (
            np.array([*links], int).reshape(-1, 3).T,
            np.array([*pairs], int).reshape(-1, 2).T,
        )
        code[place[start]] = code_of(place[end], mode)
        code[place[further]] = with_options(code[place[further]], place[lead])
    return scene, model, codes, np.array([*states.values()])


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * ("modes" in name)) for name in SCENES])
def test_clusters_have_the_weights_of_brute_force(name):
    scene, model, codes, log_weights = case(name)
    some, smoother = np.random.default_rng(0).choice(len(codes), 40), Smoother(scene, model, compiled=False)
    assert {0, 1, 2, 3} <= set((codes < NONE).sum(1))
    np.testing.assert_allclose([smoother.weigh(codes[i]).log_weight for i in some], log_weights[some], atol=1e-5)


@pytest.mark.parametrize("regularity", [1.0, 30.0])
def test_the_spread_is_a_density_and_the_simulator_draws_from_it(regularity):
    extent = jtpmbm.Extent(rate=1.0, std=np.array([1.5]), regularity=regularity)
    apart = np.linspace(1e-4, 60, 100_000)
    below = 2 * integrate.cumulative_trapezoid(
        np.exp(extent._log_spread(np.array(2.0), products(apart[:, None]) / 2)), apart, initial=0
    )
    assert below[-1] == pytest.approx(1, abs=1e-3)
    drawn = abs(np.diff(extent._draw_offsets(np.random.default_rng(0), np.full(4000, 2), 1).reshape(-1, 2)))[:, 0]
    assert stats.kstest(drawn, partial(np.interp, xp=apart, fp=below)).pvalue > LEVEL


def test_long_clusters_are_drawn_from_their_density():
    """Under a density, the mean ratio of any other one to it is 1."""
    long, count = jtpmbm.Extent(rate=1.0, std=np.array([1.0, 2.0]), regularity=1.0, elongation=2.0), np.full(20_000, 4)
    scatter = products(long._draw_offsets(np.random.default_rng(0), count, 2)).reshape(-1, 4, 3).sum(1)
    ratio = np.exp(replace(long, elongation=None)._log_spread(count, scatter) - long._log_spread(count, scatter))
    assert abs(ratio.mean() - 1) < 4 * stats.sem(ratio) < 0.02


def invariance(name, corrections=None, chains=8000, passes=2):
    """The p-value of chains that began at exact draws being such draws after a regrouping, and the share that moved."""
    scene, _, codes, log_weights = case(name, corrections)
    exact, placed = softmax(log_weights), jax.device_put(for_kernels(scene))
    drawn = np.random.default_rng(0).choice(len(codes), chains, p=exact)
    every = jax.tree.map(lambda *leaves: np.stack(leaves), *(decode(scene, code) for code in codes))

    def run(key_and_start):
        def once(association, key):
            whole, awake = gathered(placed, association.lead), jnp.zeros(len(scene.row), bool)
            return regrouping.regroup(key, placed, whole, association, jnp.float64(1), awake)[0], None

        last = jax.lax.scan(once, key_and_start[1], jax.random.split(key_and_start[0], passes))[0]
        return encode(last), last.previous

    starts = jax.random.split(jax.random.key(0), chains), jax.tree.map(lambda leaf: leaf[drawn], every)
    ends, previous = jax.device_get(jax.jit(partial(jax.lax.map, run), compiler_options=quick_options(False))(starts))
    number = {code.tobytes(): i for i, code in enumerate(codes)}
    reached = np.array([number[code.tobytes()] for code in ends])
    assert (previous == every.previous[reached]).all()
    # Most states are too rare to be told apart, so their clusters alone are tested too.
    clusters = np.unique(np.minimum(codes, NONE), axis=0, return_inverse=True)[1]
    chances = (
        p_value(np.bincount(cell[reached], minlength=cell.max() + 1), chains * np.bincount(cell, exact))
        for cell in (np.arange(len(codes)), clusters)
    )
    return 2 * min(chances), (reached != drawn).mean()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["boxes with modes", "options", "sources", "own times"])
def test_regrouping_leaves_the_posterior_invariant(name, x64):
    chance, moved = invariance(name)
    assert chance > LEVEL and moved > 0.4


@pytest.mark.slow
def test_a_regrouping_without_its_hastings_factor_is_caught(x64, monkeypatch):
    right = regrouping._proposed
    monkeypatch.setattr(regrouping, "_proposed", lambda *given: (*right(*given)[:2], 0.0))
    monkeypatch.setattr(regrouping, "_regroup", partial(regrouping._regroup))  # which is then traced afresh
    assert invariance("plain")[0] < LEVEL


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("plain", "sweep"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("options", "sweep"),
                ("boxes with modes", "sweep"),
                ("sources", "sweep"),
                ("own times", "sweep"),
                ("plain", "mh"),
                ("plain", "gibbs"),
                ("plain", "parallel-sweep"),
            ]
        ),
    ],
)
def test_link_probabilities_match_enumeration(name, method):
    iterations = {"sweep": 5000, "parallel-sweep": 2500, "mh": 120_000, "gibbs": 20_000}[method]
    result = jtpmbm.track(*arguments(name), method=method, pruning="off", iterations=iterations, samples=2000)
    found, exact = result.links.set_index(["from_row", "to_row"])["probability"], oracle(name).enumerated()[1]
    made = track_links(result.tracks, None).set_index(["from_row", "to_row"]).index
    exact = exact | {link: oracle(name).enumerated()[2][link] for link in made}
    assert set(made) <= set(found.index) <= exact.keys()
    # The share of the links that are objects' comes from the stored samples.
    assert max(abs(found.get(link, 0) - chance) for link, chance in exact.items()) < 0.03


def test_the_beliefs_are_exact_where_there_are_no_loops():
    """In one scan there are no links, and the dendrogram of two detections holds all of their clusters."""
    (_, table, values), rows = SCENES["options"], [1, 3]
    exact = type(oracle("options"))(SCENES["options"][0], table.iloc[rows].reset_index(drop=True), values).enumerated()
    result = jtpmbm.track(table.iloc[rows], values, method="beliefs", pruning="off")
    assert result.summary["log_normaliser"] == pytest.approx(logsumexp([*exact[0].values()]), abs=0.02)
    assert result.links["probability"].item() == pytest.approx(exact[1][0, 1], abs=0.01)


CORRECTIONS = {
    "accepted": ((1, 2, True),),
    "rejected": ((3, 0, False), (4, 5, False)),
    "both": ((0, 5, True), (1, 4, False)),
    "ends": ((2, None, True), (None, 0, True)),
    "false": ((3, None, "clutter"),),
}


@pytest.mark.parametrize("kind", CORRECTIONS)
def test_any_hypothesis_can_be_made_to_keep_to_the_corrections(kind):
    scene, _, allowed, _ = case("plain", CORRECTIONS[kind])
    allowed = {code.tobytes() for code in allowed}
    for code in case("plain")[2][::7]:
        made = honouring(scene, code)
        assert made.tobytes() in allowed
        assert (made == code).all() == (code.tobytes() in allowed)


def test_clusters_that_make_corrections_contradict_each_other_are_taken_apart():
    scene, _, allowed, _ = case("plain", ((1, 0, True), (3, 2, True), (3, 0, False), (0, 5, True)))
    allowed = {code.tobytes() for code in allowed}
    assert all(honouring(scene, code).tobytes() in allowed for code in case("plain")[2][::7])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("plain", "rejected"),
        ("options", "both"),
        ("boxes with modes", "accepted"),
        ("options", "ends"),
        ("plain", "false"),
    ],
)
def test_regrouping_leaves_the_corrected_posterior_invariant(name, kind, x64):
    chance, moved = invariance(name, CORRECTIONS[kind])
    assert chance > LEVEL and moved > 0.3


@pytest.mark.parametrize(
    ("name", "kind", "method"),
    [
        ("plain", "both", "sweep"),
        pytest.param("options", "both", "sweep", marks=pytest.mark.slow),
        ("plain", "ends", "sweep"),
        pytest.param("plain", "false", "sweep", marks=pytest.mark.slow),
        pytest.param("options", "ends", "sweep", marks=pytest.mark.slow),
        pytest.param("plain", "rejected", "mh", marks=pytest.mark.slow),
    ],
)
def test_corrected_link_probabilities_match_enumeration(name, kind, method):
    options = {"method": method, "iterations": {"sweep": 5000, "mh": 400_000}[method], "samples": 2000}
    result = jtpmbm.track(*arguments(name), corrections=CORRECTIONS[kind], pruning="off", **options)
    found = result.links.set_index(["from_row", "to_row"])["probability"]
    _, chained, between = oracle(name).enumerated(CORRECTIONS[kind])
    made = track_links(result.tracks, None).set_index(["from_row", "to_row"]).index
    exact = chained | {link: between[link] for link in made}
    assert max(abs(found.get(link, 0) - exact.get(link, 0)) for link in {*found.index, *exact}) < 0.03
