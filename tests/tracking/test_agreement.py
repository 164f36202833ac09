"""Whether chains agree: what they share in the burn-in, the links' errors, and the warning."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from hypothesis import given
from hypothesis import strategies as st

import jtpmbm
from jtpmbm import kernels
from jtpmbm._inference.chains.diagnostics import diagnose, stuck_chains
from jtpmbm._inference.chains.links import link_probabilities
from jtpmbm._inference.chains.plan import Plan
from jtpmbm._inference.chains.record import Batch, Record, count_links
from jtpmbm._inference.chains.sharing import better_parts, replace_laggards
from jtpmbm._inference.estimates.linking import likeliest_links
from jtpmbm._posterior.association import from_next
from tests.tiny import MODEL, PAIR, case
from tests.tracking import test_situations as two

PLAN = Plan(200)


def chains(disputed, links=200):
    """Two that hold the same links throughout, but for a few that only the first does."""
    rng, records = np.random.default_rng(0), []
    for lacking in (0, disputed):
        code = np.r_[np.full(lacking, -1), links + np.arange(lacking, links), np.full(links + 1, -1)]
        records.append(Record.starting_at(code))
        records[-1].trace = np.c_[np.arange(201), rng.normal(size=201), np.full(201, 3)]
        records[-1].batches = {i: Batch(count_links(np.tile(code, (30, 1))), 30) for i in range(4)}
    return records


def verdict(records):
    return diagnose(PLAN, records, link_probabilities(records))


def test_the_warning_needs_a_share_of_rough_links():
    found, warning = verdict(chains(3))
    assert (warning, found["rough_links"], found["disputed_links"], found["largest_link_error"]) == (None, 3, 3, 0.5)
    assert "the chains disagree (10 of about 195 links have a Monte Carlo error above 0.1)" in verdict(chains(10))[1]


def test_r_hat_sees_chains_that_differ_only_in_spread():
    records = chains(0)
    records[1].trace[:, 1] *= 5
    found, kept = verdict(records)[0], np.array([record.trace[81:, 1].round(6) for record in records])
    assert found["log_weight"]["r_hat"] == array_stats.rhat(kept) > 1.2
    assert found["tracks"] == {"r_hat": 1.0, "ess": 240.0}


@pytest.mark.parametrize(("lead", "stuck"), [(3, []), (7, []), (15, [0])])
def test_chains_that_fall_behind(lead, stuck):
    records = chains(0)
    records[1].trace[:, 1] += lead
    assert stuck_chains(PLAN, records) == stuck
    assert ("1 of 2 stuck" in (verdict(records)[1] or "")) == bool(stuck)


def test_the_stated_errors_are_the_true_ones():
    """Against enumeration, over some 150 links. Taking the larger of two estimates makes them a little cautious."""
    exact, scores = case("plain")[1].links, []
    for seed in range(12):
        result = jtpmbm.track(PAIR, MODEL, iterations=600, seed=seed, pruning="off")
        for (a, b, found), error in zip(result.links.itertuples(index=False), result.link_errors, strict=True):
            scores += [(found - exact[a, b]) / error] * bool(exact[a, b] > 0.03)
    assert len(scores) > 100
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.25


def test_chains_take_each_others_far_better_parts_and_nothing_else():
    scene = kernels.make_scene(two.TWO, two.MODEL)
    first, second = two.BOTH

    def shared(*starts):
        codes = better_parts(scene, [kernels.from_tracks(scene, tracks).next for tracks in starts])
        return [sorted(kernels.to_tracks(scene, from_next(code))) for code in codes]

    assert shared([first], [second]) == [two.BOTH, two.BOTH]
    scene, starts = case("plain")[0], ([[0, 2, 4], [1, 3]], [[0, 3], [1, 2, 4]])
    assert shared(*starts) == list(starts)


@pytest.mark.parametrize(
    ("levels", "spread", "sources"),
    [((0, -10, 0, 3), 1, [0, 2, 2, 3]), ((0, -10, -10, 0), 1, [0, 1, 2, 3]), ((0, -90, 0, 3), 50, [0, 1, 2, 3])],
)
def test_only_a_minority_that_lags_in_a_small_scene_is_replaced(levels, spread, sources):
    records = [Record.starting_at(np.array([i])) for i in range(4)]
    for i, (record, level) in enumerate(zip(records, levels, strict=True)):
        record.trace = np.c_[np.arange(50), level - i / 100 + spread * np.tile([1, -1], 25), np.zeros(50)]
    replace_laggards(records, range(10, 50))
    assert [record.current[0] for record in records] == sources


@given(st.integers(0, 10**6), st.integers(1, 8))
def test_the_likeliest_links_are_held_and_form_tracks(seed, count):
    scene, brute = case("plain")
    drawn = np.random.default_rng(seed).choice(len(brute.hypotheses), count)
    samples = np.array([kernels.from_tracks(scene, brute.hypotheses[i]).next for i in drawn])
    following = likeliest_links(count_links(samples) / count, samples)
    linked = following >= 0
    assert len(set(following[linked])) == linked.sum()
    assert (samples == following).any(0)[linked].all()
    assert (following == samples[0])[(samples == samples[0]).all(0)].all()
