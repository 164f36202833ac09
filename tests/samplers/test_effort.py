"""Effort that follows doubt: it must leave the posterior alone, and stop where it says."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jtpmbm
from jtpmbm import InputError, kernels
from jtpmbm._base.arrays.loops import lockstep
from jtpmbm._inference.chains.plan import Plan
from jtpmbm._inference.samplers.kernel import Effort, Kinds, Round
from jtpmbm._inference.samplers.ripples import make_ripples
from jtpmbm._inference.samplers.sweep.passes import sweep_kernel
from jtpmbm._posterior.association import decode, encode
from jtpmbm._posterior.choices import RoughLinks
from jtpmbm._posterior.forms import on_device
from jtpmbm._posterior.weighing import weigh_blocks
from tests import readings
from tests.samplers.battery import holds, repeated
from tests.tiny import MODEL, PAIR, case

COPIES = 250
WELLS = pd.concat([PAIR.assign(well=i) for i in range(COPIES)], ignore_index=True)
ATTENDING = repeated(lambda *given: sweep_kernel(*given[:3], Round(1.0, 1, 1.0), given[3]), 8)
RIPPLING = repeated(lambda *given: make_ripples(*given[:3], 1.0, given[3]), 1)


def effort(scene, asleep=(), **kinds):
    return Effort(Kinds._make(map(np.float32, Kinds(**kinds))), np.isin(np.arange(len(scene.row)), asleep))


def with_any_choices(scene, seed=0):
    """Random weights on most pairs of detections, of which some are no links at all."""
    rng = np.random.default_rng(seed)
    start, end = np.triu_indices(int(scene.detections), 1)
    kept = rng.random(len(start)) < 0.8
    return scene._guided_by(RoughLinks(start[kept], end[kept], rng.uniform(0.02, 0.3, kept.sum())))


def wells(**options):
    return jtpmbm.track(WELLS, MODEL, group="well", samples=16, **options)


@pytest.fixture(scope="module")
def finished():
    return wells(link_error=0.012)


@pytest.mark.parametrize("name", ["plain", pytest.param("modes", marks=pytest.mark.slow)])
def test_uneven_attention_keeps_the_posterior(name, x64):
    scene, brute = case(name)
    scene = with_any_choices(scene)
    for kinds in ({"start": 0.2, "blind": 0.1}, {"start": 0.0, "blind": 0.0, "informed": 3.0, "ripple": 0.0}):
        assert holds(ATTENDING, effort(scene, **kinds), scene, brute, chains=20_000), kinds


@pytest.mark.parametrize(
    "name", ["plain", *(pytest.param(name, marks=pytest.mark.slow) for name in ("modes", "options", "clocks"))]
)
def test_ripples_alone_keep_the_posterior(name, x64):
    scene, brute = (readings.case if name == "clocks" else case)(name)
    scene = with_any_choices(scene)
    assert holds(RIPPLING, effort(scene, ripple=900 / scene.choices.first_steps), scene, brute, chains=20_000)


def test_a_ripple_forms_a_whole_track_at_once(x64):
    scene, keys = with_any_choices(case("plain")[0]), jax.random.split(jax.random.key(0), 2000)
    once = jax.jit(jax.vmap(lambda key: make_ripples(key, scene, kernels.all_clutter(scene), 1.0, effort(scene))))
    moved, counts = once(keys)
    assert ((moved.next >= 0).sum(1)[counts.acceptances == 1] >= 2).any()


def test_what_sleeps_is_never_linked(x64):
    scene, keys = with_any_choices(case("plain")[0]), jax.random.split(jax.random.key(0), 20_000)
    starts = jax.tree.map(lambda leaf: np.tile(leaf, (len(keys), 1)), kernels.all_clutter(scene))
    moved = ATTENDING(scene, effort(scene, [2], start=0.5, blind=0.5), keys, starts)
    linked = ((moved.next >= 0) | (moved.previous >= 0)).any(0)
    assert linked[:7].tolist() == [True, True, False, True, True, True, True]


@pytest.mark.slow
def test_parts_sleep_once_their_links_are_as_good_as_asked(finished):
    exact = case("plain")[1].links
    links = finished.links.set_index(["from_row", "to_row"])["probability"]
    errors = np.array(
        [[links.get((a + 7 * i, b + 7 * i), 0) - p for (a, b), p in exact.items()] for i in range(COPIES)]
    )
    assert finished.link_errors.max() <= 0.012
    assert errors.std(0).max() < 0.012 * (1 + 3 / (2 * COPIES) ** 0.5)
    assert (np.abs(errors.mean(0)) <= 4 * errors.std(0) / COPIES**0.5 + 1e-4).all()
    # The parts need unequal efforts, and the last sweeps are for few of them.
    diagnostics, first = finished.summary["diagnostics"], wells(iterations=100).summary
    assert diagnostics["links_above_link_error"] == 0
    exchanges = [
        summary["moves"]["exchange"]["proposals"] / summary["iterations"] for summary in (finished.summary, first)
    ]
    assert exchanges[0] < 0.7 * exchanges[1]


@pytest.mark.slow
def test_traces_and_samples_are_of_all_parts(finished):
    kept = finished.traces.query("kept")
    early, late = (
        end[["log_weight", "tracks"]] for end in (kept.nsmallest(400, "iteration"), kept.nlargest(400, "iteration"))
    )
    assert (abs(early.mean() - late.mean()) < 3 * early.std()).all()
    assert finished.summary["log_weight"] == pytest.approx(finished.traces["log_weight"].max(), abs=1e-6)
    assert sorted(finished.posterior.frequencies) == [0] + [1 / 16] * 16  # beside the best


@pytest.mark.slow
def test_a_run_resumes_at_every_stage_as_if_unbroken(tmp_path):
    whole, calls = wells(link_error=0.03), []

    def briefly(stage, _):
        calls.append(stage)
        return calls.count("sampling") % 9 != 0 or stage != "sampling"

    while (resumed := wells(link_error=0.03, checkpoint=tmp_path / "c.npz", progress=briefly)).summary["cut_short"]:
        assert resumed.links["probability"].max() <= 1
    assert calls.count("reading") > 6
    assert all(getattr(resumed, name).equals(getattr(whole, name)) for name in ("tracks", "links", "traces"))


def test_the_error_and_the_iterations_exclude_each_other():
    with pytest.raises(InputError, match="iterations or link_error"):
        jtpmbm.track(PAIR, MODEL, iterations=10, link_error=0.1)


@given(st.integers(8, 90), st.integers(4, 50), st.integers(1, 60), st.integers(0, 6))
def test_an_extension_leaves_the_past_of_a_plan_as_it_was(burn_in, kept, samples, times):
    plan = Plan(burn_in + kept + 3, anneal_from=0.5, focused=True, burn_in=burn_in, cooling=3, link_error=0.1)
    before, after = (plan.storing(samples).extended(length) for length in (times, times + 1))
    states = np.array(before.kept)
    assert before.stored.items() <= after.stored.items()
    assert set(after.stored.values()) == set(range(samples))
    assert (before.batch_of(states) == after.batch_of(states)).all()
    assert (before.schedule(states - 1).inverse_temperature == 1).all()
    assert (before.schedule(states).inverse_temperature == after.schedule(states).inverse_temperature).all()
    assert after.rounds - after.kept[-1] == 3


@pytest.mark.parametrize("name", ["options", pytest.param("modes", marks=pytest.mark.slow)])
def test_the_host_weighs_blocks_as_the_kernels_do(name, x64):
    scene, brute = case(name)
    for blocks in brute.hypotheses[::7]:
        association = decode(scene, encode(kernels.from_tracks(scene, blocks)))
        found = weigh_blocks(scene, on_device(scene), association).log_block
        np.testing.assert_allclose(found, kernels.block_log_weights(scene, association), atol=1e-9)


@pytest.mark.slow
def test_choices_and_ripples_keep_the_posterior_in_lockstep(x64):
    scene, brute = case("plain")
    scene = with_any_choices(scene)
    settings = effort(scene, start=0.1, blind=0.1, informed=0.3, ripple=20 / scene.choices.first_steps)
    with lockstep(True):
        assert holds(
            repeated(lambda *given: sweep_kernel(*given[:3], Round(1.0, 1, 1.0), given[3]), 2),
            settings,
            scene,
            brute,
            chains=3000,
        )
