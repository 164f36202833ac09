import json
from collections import Counter
from itertools import permutations

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import jtpmbm
from jtpmbm import Pruning, kernels
from jtpmbm._inference.filters.murty import ranked_assignments
from jtpmbm._inference.filters.online import LabelledFilter
from tests.brute import Brute, links_of
from tests.tiny import CASES, MODEL, PAIR, case, link_error

FEW = PAIR.iloc[[0, 1, 2, 4]].reset_index(drop=True)
FEW_MODEL = MODEL | {"scans": {"first_frame": 1, "last_frame": 3}, "birth": MODEL["birth"][:1]}


def filtered(kind, values, brute):
    filter = kind(jtpmbm.read_model(values), 10**6, Pruning.off(), 0.0)
    for scan, elapsed in enumerate([None, *np.diff(brute.time)]):
        filter.step(brute.z[brute.scan == scan], elapsed)
    return filter


@pytest.mark.parametrize("seed", range(10))
def test_murty_ranks_like_brute_force(seed):
    rng = np.random.default_rng(seed)
    tables = np.where(rng.random((2, 3, 5)) < 0.2, -np.inf, rng.normal(size=(2, 3, 5)))
    base, rows = rng.normal(size=2), np.arange(3)
    every = [base[i] + tables[i, rows, columns].sum() for i in range(2) for columns in permutations(range(5), 3)]
    found = ranked_assignments(base, base + 100, tables.__getitem__, 25, np.inf)
    np.testing.assert_allclose([value for value, _, _ in found], sorted(filter(np.isfinite, every))[::-1][:25])
    assert all(value == pytest.approx(base[i] + tables[i, rows, columns].sum()) for value, i, columns in found)


@pytest.mark.parametrize("name", CASES)
def test_the_unpruned_filter_holds_every_hypothesis_with_its_weight(name):
    brute = case(name)[1]
    filter = filtered(kernels.MurtyFilter, CASES[name][1], brute)
    links = [{(a, b) for a, b in enumerate(filter.successors(i)) if b >= 0} for i in range(len(filter.log_weights))]
    order = [brute.number[frozenset(link_set)] for link_set in links]
    assert sorted(order) == list(range(len(brute.hypotheses)))
    np.testing.assert_allclose(filter.log_weights, brute.log_weights[order], atol=1e-6)


@pytest.mark.parametrize("name", ["gaps", "pair", "three"])
def test_unpruned_murty_reproduces_the_reference(name, shared):
    folder = shared / "exact" / name
    expected = json.loads((folder / "expected.json").read_text())
    options = {"method": "tpmbm-murty", "pruning": "off", "hypotheses": 10**5, "samples": 10**5}
    posterior = jtpmbm.track(folder / "detections.csv", folder / "model.toml", **options).posterior
    assert len(posterior) == expected["hypotheses"]
    assert logsumexp(posterior.log_weights) == pytest.approx(expected["log_normaliser"], abs=1e-6)
    assert links_of(posterior.tracks()) == links_of(expected["best"]["blocks"])


def test_predict_and_update_work_scan_by_scan(x64):
    brute, model = case("plain")[1], jtpmbm.read_model(MODEL)
    density, step = kernels.empty_density(model), kernels.transition(model)
    density = kernels.predict(density, model, step)
    first = kernels.weigh(density, model, brute.z[:1])
    _, needed = kernels.update(density, model, brute.z[:1], np.array([-1]), np.array([0]), 2)
    assert needed == 4
    density = kernels.predict(
        kernels.update(density, model, brute.z[:1], np.array([-1]), np.array([0]), 4)[0], model, step
    )
    second = kernels.weigh(density, model, brute.z[2:3])
    short = Brute(PAIR.iloc[[0, 2]], MODEL | {"scans": {"first_frame": 1, "last_frame": 2}})
    assert np.exp(first.clutter[0]) == pytest.approx(brute.clutter(0))
    assert np.exp(second.detected[0, 0]) == pytest.approx(short.weight((0, 1)))
    assert isinstance(density.mixture.mean, jax.Array)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("method", ["tpmbm-dd", "tpmbm-murty"])
def test_with_room_for_everything_the_filters_find_the_best_hypothesis(method, seed):
    table = PAIR.copy()
    table[["x", "y"]] += np.random.default_rng(seed).normal(size=(7, 2))
    brute = Brute(table, MODEL)
    result = jtpmbm.track(table, MODEL, method=method, pruning="off")
    assert result.summary["log_weight"] == pytest.approx(brute.log_weights.max(), abs=1e-6)
    assert result.links is None


def test_the_labelled_filter_holds_the_enumerated_mbm01_posterior():
    brute = Brute(FEW, FEW_MODEL)
    expected = np.log(sorted((weight for _, weight in brute.labelled()), reverse=True))
    np.testing.assert_allclose(filtered(LabelledFilter, FEW_MODEL, brute).log_weights, expected, atol=1e-6)


@pytest.mark.slow
def test_the_labelled_trackers_report_its_best_hypothesis_and_links():
    hypotheses = Brute(FEW, FEW_MODEL).labelled()
    total, exact = sum(weight for _, weight in hypotheses), Counter()
    for lives, weight in hypotheses:
        exact.update(dict.fromkeys(links_of(block for block, _ in lives.values()), weight / total))
    best = max(hypotheses, key=lambda entry: entry[1])[0]
    murty = jtpmbm.track(FEW, FEW_MODEL, method="tmbm01-murty", pruning="off")
    gibbs = jtpmbm.track(FEW, FEW_MODEL, method="tmbm01-gibbs", pruning="off", hypotheses=1, iterations=100_000)
    for result in (murty, gibbs):
        assert links_of(result.best) == links_of(block for block, _ in best.values())
        spans = result.tracks.groupby("track_id")["frame"].agg(["min", "max"]) - 1
        assert sorted(map(tuple, spans.to_numpy())) == sorted((start, end) for (_, start), (_, end) in best.items())
    assert link_error(gibbs.links, exact) < 0.025  # 4 standard errors at 6,400 effective samples


@pytest.mark.parametrize("method", ["tpmbm-murty", "tpmbm-dd", "tmbm01-murty", "tmbm01-gibbs"])
def test_filters_take_an_empty_recording(method):
    with pytest.warns(jtpmbm.TrackingWarning, match="no detections"):
        assert jtpmbm.track(pd.DataFrame({"frame": [], "x": [], "y": []}), FEW_MODEL, method=method).tracks.empty
