"""The weights of lineages and the moves on them, against brute force."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

import jtpmbm
from jtpmbm._base.storage.programs import quick_options
from jtpmbm._inference.beliefs.flow import with_velocity
from jtpmbm._inference.estimates.trajectories import Smoother
from jtpmbm._inference.samplers.division import edits, kernel, weighing
from jtpmbm._inference.samplers.kernel import Round
from jtpmbm._inference.samplers.sweep.passes import sweep_kernel
from jtpmbm._posterior.association import code_of, decode, encode, with_options
from jtpmbm._posterior.building import build_scene
from jtpmbm._posterior.divisions import from_rows
from jtpmbm._posterior.forms import for_kernels
from jtpmbm._posterior.layout import NONE, pad, places_of
from jtpmbm._posterior.lineage import daughters_of, parents_of
from jtpmbm._tracking.reading import read_under
from tests.brute import p_value
from tests.cells import PLAIN, RICH, TINY, VELOCITY, BruteLineage
from tests.tiny import LEVEL

MODELS = {"plain": PLAIN, "rich": RICH}


@cache
def case(name):
    """The scene, its brute force, and the code of each of that one's states."""
    model, brute, off = jtpmbm.read_model(MODELS[name]), BruteLineage(TINY, MODELS[name]), jtpmbm.Pruning.off()
    scene = build_scene(read_under(model, TINY, None, None).detections, model, off)
    if model.flow:
        scene = with_velocity(scene, model, pad(VELOCITY[scene.row[: len(TINY)]], len(scene.row), 0), off)
    place, codes = places_of(scene.row), np.full((len(brute.states), len(scene.row)), NONE, np.int32)
    for code, (links, divisions) in zip(codes, brute.states, strict=True):
        start, end, mode = np.array([*links], int).reshape(-1, 3).T
        code[place[start]] = code_of(place[end], mode)
        mother, option = from_rows(scene.divisions.daughters, scene.row, np.array([*divisions], int).reshape(-1, 3).T)
        assert (option != NONE).all()
        code[mother] = with_options(code[mother], option)
    return scene, model, brute, codes


def decoded(scene, codes):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *(decode(scene, code) for code in codes))


@pytest.mark.parametrize("name", MODELS)
def test_lineages_have_the_weights_of_brute_force(name):
    scene, model, brute, codes = case(name)
    some, smoother = np.random.default_rng(0).choice(len(codes), 60), Smoother(scene, model, compiled=False)
    assert {len(divisions) for _, divisions in brute.states} == {0, 1, 2, 3}
    found = [smoother.weigh(codes[i]).log_weight for i in some]
    np.testing.assert_allclose(found, np.array([*brute.states.values()])[some], atol=1e-5)


def edited(scene, association, detection, number):
    """The edit's kind, whether it can be made, the parents after it, its two gains, and the parents after it twice."""

    def once(forest):
        choice, possible = edits.chosen(scene.divisions, forest, detection, number)
        sides = edits.both_sides(forest, choice)
        rough = weighing.rough_gain(scene, sides)
        return (
            choice.kind,
            possible & (rough > -jnp.inf),
            rough,
            sides,
            kernel._written(forest, jax.tree.map(lambda both: both[1], sides), True),
        )

    children = daughters_of(scene, association).at[:, 1].max(association.next)
    forest = edits.Forest(parents_of(scene, association), children)
    kind, possible, rough, sides, after = once(forest)
    gain = jax.lax.cond(possible, lambda: weighing.exact_gain(scene, forest, sides, None), lambda: 0.0)
    _, reversible, rough_back, _, back = once(after)
    return (
        kind,
        possible,
        forest.parent,
        after.parent,
        gain,
        rough + rough_back,
        reversible & (back.parent == forest.parent).all(),
    )


def test_every_edit_undoes_itself_and_gains_what_brute_force_says(x64):
    (scene, _, brute, codes), rng = case("plain"), np.random.default_rng(1)
    placed, every = jax.device_put(for_kernels(scene)), decoded(scene, codes)
    parents = [parents_of(scene, decode(scene, code)).tobytes() for code in codes]
    log_weight = dict(zip(parents, brute.states.values(), strict=True))
    state, detection, number = rng.integers(
        [len(codes), len(TINY), edits.edit_count(scene.divisions)], size=(120_000, 3), dtype=np.int32
    ).T
    run = jax.jit(partial(jax.lax.map, lambda edit: edited(placed, *edit)), compiler_options=quick_options(False))
    kind, possible, *rest = jax.device_get(run((jax.tree.map(lambda leaf: leaf[state], every), detection, number)))
    before, after, gain, there_and_back, undone = (leaf[possible] for leaf in rest)
    assert np.bincount(kind[possible]).min() > 50 and kind[possible].max() == edits.TAKE_OVER
    assert undone.all()
    np.testing.assert_allclose(there_and_back, 0, atol=1e-9)
    exact = [log_weight[new.tobytes()] - log_weight[old.tobytes()] for old, new in zip(before, after, strict=True)]
    np.testing.assert_allclose(gain, exact, atol=1e-5)


def edits_alone(key, scene, association, heat):
    return kernel.edit_divisions(key, scene, association, heat, jnp.zeros(len(scene.row), bool))[0], 0.0


def whole_sweep(key, scene, association, heat):
    moved, info = sweep_kernel(key, scene, association, Round(heat, 1, 1.0), None)
    return moved, info.start_log_weight


@pytest.mark.slow
@pytest.mark.parametrize("move", [edits_alone, whole_sweep])
def test_the_posterior_is_invariant_and_a_wrong_one_is_noticed(move, x64):
    (scene, _, brute, codes), chains = case("rich"), 60_000
    start = np.random.default_rng(2).choice(len(codes), chains, p=brute.probabilities)
    starts, placed = jax.tree.map(lambda leaf: leaf[start], decoded(scene, codes)), jax.device_put(for_kernels(scene))

    @partial(jax.jit, compiler_options=quick_options(False))
    def run(scene, starts, heat):
        def chain(key_and_start):
            def once(association, key):
                return move(key, scene, association, heat)

            last, log_weights = jax.lax.scan(once, key_and_start[1], jax.random.split(key_and_start[0], 3))
            return encode(last), log_weights[0]

        return jax.lax.map(chain, (jax.random.split(jax.random.key(0), chains), starts))

    number = {code.tobytes(): i for i, code in enumerate(codes)}
    # Lineages are told apart, and their modes are too many to be.
    lineage = np.unique(np.where(codes < NONE, codes, codes & 0xFFFFFF), axis=0, return_inverse=True)[1].ravel()
    for heat in (1.0, 0.9):
        ends, log_weight = jax.device_get(run(placed, starts, heat))
        end = np.array([number[code.tobytes()] for code in ends])
        chances = [
            p_value(np.bincount(cell[end], minlength=cell.max() + 1), chains * np.bincount(cell, brute.probabilities))
            for cell in (lineage, np.arange(len(codes)))
        ]
        assert (lineage[end] != lineage[start]).mean() > 0.3
        assert (min(chances) > LEVEL) == (heat == 1)
    if move is whole_sweep:
        np.testing.assert_allclose(log_weight, np.array([*brute.states.values()])[start], atol=1e-5)


@pytest.mark.slow
def test_a_run_gives_the_probabilities_and_the_evidence_of_brute_force():
    brute = case("plain")[2]
    result = jtpmbm.track(TINY, PLAIN, pruning="off", iterations=20_000)
    links, divisions = brute.marginals
    found = result.links.assign(error=result.link_errors).set_index(["from_row", "to_row"])
    assert (abs(found["probability"] - [links[link] for link in found.index]) < 5 * found["error"] + 1e-4).all()
    listed = result.divisions.set_index(["mother_row", "daughter_row", "sister_row"])["probability"]
    assert {division for division, chance in divisions.items() if chance > 0.015} <= set(listed.index)
    np.testing.assert_allclose(
        listed, [divisions[division] for division in listed.index], atol=5 * found["error"].max()
    )
    evidence = jtpmbm.log_evidence(TINY, PLAIN, pruning="off", iterations=4000)
    assert abs(evidence.log_normaliser - logsumexp([*brute.states.values()])) < 4 * evidence.error < 0.2


def test_the_beliefs_are_near_brute_force():
    links, divisions = case("plain")[2].marginals
    result = jtpmbm.track(TINY, PLAIN, pruning="off", method="beliefs")
    found = result.links.set_index(["from_row", "to_row"])["probability"]
    np.testing.assert_allclose(found, [links[link] for link in found.index], atol=0.08)
    listed = result.divisions.set_index(["mother_row", "daughter_row", "sister_row"])["probability"]
    assert listed.idxmax() == max(divisions, key=divisions.get)
    np.testing.assert_allclose(listed, [divisions[division] for division in listed.index], atol=0.08)
    assert result.summary["log_normaliser"] == pytest.approx(logsumexp([*case("plain")[2].states.values()]), abs=0.7)
