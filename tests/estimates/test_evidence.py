"""The evidence, and the beliefs' differentiable estimate of it."""

from collections import defaultdict
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import jtpmbm
from jtpmbm import InputError, kernels
from jtpmbm._inference.evidence import modes
from tests.tiny import CASES, MODAL, MODEL, PAIR, case, host_scene


def exact(name):
    brute = case(name)[1]
    return logsumexp(list(brute.states.values()) if name in MODAL else brute.log_weights)


@pytest.mark.parametrize("name", ["plain", pytest.param("modes", marks=pytest.mark.slow)])
def test_the_normaliser_is_that_of_enumeration(name):
    found = jtpmbm.log_evidence(*(CASES | MODAL)[name], pruning="off", iterations=8000)
    assert abs(found.log_normaliser - exact(name)) < 4 * found.error < 0.15


@pytest.mark.slow
def test_the_value_has_the_constant_of_the_joint_density_and_copies_add_up(x64):
    copies = pd.concat([PAIR.assign(copy=i) for i in range(4)], ignore_index=True)
    found, (scene, _) = jtpmbm.log_evidence(copies, MODEL, group="copy", pruning="off", iterations=2000), case("plain")
    lone = kernels.all_clutter(scene)
    constant = kernels.log_joint(jtpmbm.read_model(MODEL), scene, lone) - scene.log_lone[: scene.detections].sum()
    assert abs(found.value - 4 * (exact("plain") + constant)) < 4 * found.error < 0.6


def test_a_table_without_detections_has_an_exact_evidence():
    found = jtpmbm.log_evidence(PAIR[:0], MODEL, iterations=1)
    assert (found.log_normaliser, found.error) == (0, 0)
    assert found.value < -6  # of no clutter in six scans


@pytest.mark.parametrize("name", MODAL)
def test_the_sum_over_modes_is_unbiased_however_hard_it_is_thinned(name, monkeypatch):
    (scene, brute), sums = case(name), defaultdict(list)
    for links, log_weight in brute.states.items():
        sums[frozenset(link[:2] for link in links)].append(log_weight)
    links = max(sums, key=lambda link_set: (len(link_set), logsumexp(sums[link_set])))
    following = kernels.from_tracks(scene, brute.hypotheses[brute.number[links]]).next
    rng = np.random.default_rng(0)
    monkeypatch.setattr(modes, "_LIGHT", 1e-30)
    assert modes.log_weight_of_links(scene, following, rng) == pytest.approx(logsumexp(sums[links]), abs=1e-6)
    monkeypatch.setattr(modes, "_LIGHT", 0.4)
    ratios = np.exp([modes.log_weight_of_links(scene, following, rng) - logsumexp(sums[links]) for _ in range(200)])
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 200**0.5


@pytest.mark.slow
def test_the_beliefs_are_those_of_the_method_and_their_evidence_has_its_gradient(x64):
    model = jtpmbm.read_model(MODEL)
    scene = host_scene(PAIR, model)
    graph, result = kernels.link_graph(scene, model), jtpmbm.track(PAIR, model, method="beliefs")
    start, end, probability, log_normaliser = jax.device_get(kernels.beliefs(scene, graph))
    found = pd.Series(probability, [scene.row[start], scene.row[end]])[start >= 0]
    assert found.to_dict() == pytest.approx(
        result.links.set_index(["from_row", "to_row"])["probability"].to_dict(), abs=1e-3
    )
    assert log_normaliser == pytest.approx(result.summary["log_normaliser"], abs=1e-3)
    assert probability[start < 0].sum() == 0

    @jax.jit
    @jax.value_and_grad
    def evidence(std):
        return kernels.bethe_log_evidence(replace(model, sensor=replace(model.sensor, noise_std=std)), scene, graph)

    np.testing.assert_allclose(evidence(0.8)[1], (evidence(0.8001)[0] - evidence(0.7999)[0]) / 0.0002, rtol=1e-4)
    with pytest.raises(InputError, match="needs a size of"):
        kernels.link_graph(scene, model, size=8)


@pytest.mark.parametrize("last_stage", ["linking", "sampling", "integrating"])
def test_a_stop_gives_a_rough_estimate_that_claims_no_accuracy(last_stage):
    stages = []

    def progress(stage, done):
        stages.append(stage)
        return stage != last_stage

    with pytest.warns(jtpmbm.TrackingWarning, match="after a stop"):
        found = jtpmbm.log_evidence(PAIR, MODEL, pruning="off", iterations=10, progress=progress)
    assert found.error == np.inf
    assert found.value == pytest.approx(case("plain")[1].log_evidence(), abs=0.5)
    assert stages.count("integrating") <= 12 * (last_stage == "integrating")
