"""The filter in fixed capacities, against enumeration and against Murty's ranking."""

import jax
import numpy as np
import pytest
from scipy.special import logsumexp

import jtpmbm
from jtpmbm import kernels
from jtpmbm._inference.filters.ranking import ranked
from tests.tiny import CASES, associations, case

TINY = kernels.Capacity(scans=6, detections=8, objects=8, per_scan=3)
ROOMY = kernels.FilterCapacity(hypotheses=512, tracks=8, local=128, components=1024)


@pytest.mark.parametrize("name", ["plain", pytest.param("linear", marks=pytest.mark.slow)])
def test_its_weights_are_those_of_enumeration(name, x64):
    scene, brute = case(name)
    found = kernels.run_filter(scene, CASES[name][1], TINY, ROOMY, pruning="off", least_weight=0)
    exact = np.sort(jax.vmap(kernels.log_weight, (None, 0))(scene, associations(scene, brute.hypotheses)))[::-1]
    assert not found.overflow
    assert np.isfinite(found.state.log_weights).sum() == len(exact)
    assert found.state.log_normaliser == pytest.approx(logsumexp(exact))
    assert (found.state.log_weights + found.state.log_normaliser)[: len(exact)] == pytest.approx(exact)
    assert kernels.log_weight(scene, found.association) == pytest.approx(exact[0])


def test_the_beam_finds_the_best_assignment_where_a_greedy_choice_does_not():
    gain = np.array([[[5.0, 4.9], [4.0, -np.inf]]])
    best = ranked(np.zeros(1), gain, 1)
    assert best.choice.tolist() == [[1, 0]]
    assert best.log_weight == pytest.approx([8.9])


@pytest.mark.slow
def test_an_online_loop_follows_an_object_and_flags_an_overflow():
    model = jtpmbm.read_model(CASES["plain"][1])
    positions = np.stack([np.c_[np.arange(6.0), np.zeros(6)], np.full((6, 2), np.nan)], 1)
    mask = np.isfinite(positions[..., 0])

    def filtered(capacity):
        def step(state, scan):
            return kernels.filter_step(state, model, *scan)

        return jax.lax.scan(step, kernels.empty_filter(model, capacity), (positions, mask))

    state, history = filtered(kernels.FilterCapacity(10, 8, 64, 256))
    (followed,) = np.flatnonzero(history.existence[-1] > 0.5)
    assert not state.overflow
    assert history.track[-1, followed] == 0
    assert history.state[-1, followed] == pytest.approx(np.array([5, 0, 1, 0]), abs=0.1)
    assert (np.linalg.eigvalsh(history.covariance[-1, followed]) > 0).all()
    cramped = filtered(kernels.FilterCapacity(10, 8, 2, 256))[0]
    assert cramped.overflow and cramped.needed[1] > 2


def test_what_it_cannot_follow_is_refused():
    with pytest.raises(jtpmbm.InputError, match="cannot use motion modes"):
        kernels.empty_filter(CASES["plain"][1] | {"mode": [{"share": 0.5}, {"share": 0.5, "noise_std": 2.0}]})
