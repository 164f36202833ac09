"""Statistics of the samples, many draws at once, and whether two detections are of one object."""

from itertools import combinations

import numpy as np
import pytest

import jtpmbm
from jtpmbm import InputError
from tests.tiny import MODEL, PAIR, case

SAMPLES = 800


@pytest.fixture(scope="module")
def result():
    return jtpmbm.track(PAIR, MODEL, pruning="off", iterations=6000, samples=SAMPLES)


def test_two_detections_are_of_one_object_as_often_as_enumeration_says(result):
    brute, pairs = case("plain")[1], np.array(list(combinations(range(7), 2)))
    shared = [[any({a, b} <= set(block) for block in blocks) for a, b in pairs] for blocks in brute.hypotheses]
    exact, found = brute.probabilities @ np.array(shared), result.posterior.same_object(*pairs.T)
    assert (np.abs(found - exact) <= 4 * np.sqrt(exact * (1 - exact) / SAMPLES) + 1e-12).all()
    matrix = result.posterior.same_object(np.arange(7)[:, None], np.arange(7))
    assert (matrix == matrix.T).all()
    for rows, complaint in ([0, 7], "row 7 is not a detection"), ([0.5], "whole numbers"), ([0, 1], "cannot be paired"):
        with pytest.raises(InputError, match=complaint):
            result.posterior.same_object(rows, [1, 2, 3])


def test_many_draws_are_like_single_ones(result):
    posterior = result.posterior
    assert posterior.sample(3, draws=1).drop(columns="draw").equals(posterior.sample(3))
    draws = posterior.sample(draws=500)
    assert not draws.dropna(subset="row").duplicated(["draw", "row"]).any()
    assert not draws.duplicated(["draw", "track_id", "frame"]).any()
    held = draws.groupby("row").size().to_numpy() / 500
    exact = posterior.same_object(np.arange(7), np.arange(7))
    assert (np.abs(held - exact) < 4 * np.sqrt(exact * (1 - exact) / 500)).all()
    first = draws[draws["row"] == 0]
    assert abs(first["x"].mean() - PAIR["x"][0]) < first["x"].std() < 0.8


def test_any_statistic_becomes_a_trace(result):
    pytest.importorskip("xarray")
    statistics = {"links": lambda tracks: sum(map(len, tracks)) - len(tracks), "pair": lambda tracks: [len(tracks), 1]}
    found = result.to_arviz(statistics)
    assert found["pair"].shape == (4, SAMPLES // 4, 2)
    assert (found["pair"][..., 0] == found["tracks"]).all()
    assert abs(found["links"].mean() - result.links["probability"].sum()) < 4 * found["links"].std() / SAMPLES**0.5
    for wrong, complaint in (
        ({"tracks": len}, "has already"),
        ({"own": lambda tracks: tracks[:1] * len(tracks)}, "one shape"),
    ):
        with pytest.raises(InputError, match=complaint):
            result.to_arviz(wrong)
