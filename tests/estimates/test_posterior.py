from collections import Counter
from functools import cache
from itertools import product

import numpy as np
import pytest

import jtpmbm
from jtpmbm._inference.estimates import estimators
from tests.brute import links_of, p_value
from tests.tiny import CASES, LEVEL, MODEL, PAIR, case


@cache
def whole(name):
    return jtpmbm.track(*CASES[name], method="tpmbm-murty", pruning="off", samples=1000).posterior


@pytest.mark.parametrize("name", ["plain", "options"])
def test_weights_bernoullis_and_the_undetected_intensity(name):
    posterior, brute = whole(name), case(name)[1]
    order = [brute.number[links_of(posterior.tracks(i))] for i in range(len(posterior))]
    np.testing.assert_allclose(posterior.weights, brute.probabilities[order], atol=1e-7)
    for hypothesis in (0, 50, 200):
        found = posterior.bernoullis(hypothesis)
        assert sorted(row for trajectory in found for row in trajectory.rows) == list(range(7))
        for rows, existence, *pmfs in found:
            terms = brute.object_terms(tuple(rows))
            assert existence == pytest.approx(sum(terms.values()) / brute.weight(tuple(rows)))
            for part, pmf in enumerate(pmfs, 1):
                mass = np.bincount([key[part] for key in terms], list(terms.values()), len(brute.time))
                np.testing.assert_allclose(pmf.reindex(brute.labels, fill_value=0), mass / mass.sum(), atol=1e-6)
    expected = {
        (i, *brute.labels[[start, end]]): weight for (i, start, end), weight in brute.object_terms(()).items() if weight
    }
    assert posterior.undetected().set_index(["component", "start", "end"])["weight"].to_dict() == pytest.approx(
        expected
    )


def test_the_best_hypothesis_is_smoothed_like_the_dense_joint_gaussian():
    brute = case("plain")[1]
    result = jtpmbm.track(PAIR, MODEL, estimator="best", pruning="off", iterations=500)
    assert result.summary["log_weight"] == pytest.approx(brute.log_weights.max())
    assert result.tracks["track_id"].nunique() == 2
    for _, track in result.tracks.groupby("track_id"):
        block, (start, end) = tuple(track["row"].dropna()), track["frame"].iloc[[0, -1]] - 1
        terms = brute.terms(block)
        component = max(range(2), key=lambda i: terms[i, start, end])
        assert end == np.bincount([key[2] for key in terms], list(terms.values())).argmax()
        mean, covariance = brute.smoothed(block, MODEL["birth"][component], start, end)
        np.testing.assert_allclose(track[["x", "y", "vx", "vy"]].to_numpy().ravel(), mean, atol=1e-8)
        np.testing.assert_allclose(track.filter(like="_std").to_numpy().ravel() ** 2, np.diag(covariance), atol=1e-8)
        np.testing.assert_allclose(result.covariances[track.index[0]], covariance[:4, :4], atol=1e-8)


@pytest.mark.parametrize("seed", range(20))
def test_the_three_estimators_against_all_sets(seed):
    rng = np.random.default_rng(seed)
    weights, existence = rng.dirichlet(np.full(3, 20.0)), [np.minimum(1.2 * rng.random(n), 1) for n in (3, 4, 2)]
    sets = [
        (weight * np.where(alive, chances, 1 - chances).prod(), i, sum(alive))
        for i, (weight, chances) in enumerate(zip(weights, existence, strict=True))
        for alive in product([False, True], repeat=len(chances))
    ]
    pmf = np.bincount([count for _, _, count in sets], [chance for chance, _, _ in sets])
    np.testing.assert_allclose(estimators.cardinality(weights, existence), pmf, atol=1e-12)
    assert estimators.choose(1, weights, existence, 0.4) == (
        weights.argmax(),
        (existence[weights.argmax()] > 0.4).sum(),
    )
    assert (
        estimators.choose(2, weights, existence, 0.5)
        == max(candidate for candidate in sets if candidate[2] == pmf.argmax())[1:]
    )
    assert estimators.choose(3, weights, existence, 0.5) == max(sets)[1:]


def test_estimates_report_what_their_estimator_chose():
    posterior = whole("plain")
    assert posterior.estimate(2)["track_id"].nunique() == posterior.cardinality().argmax()
    assert posterior.estimate(1, threshold=0)["track_id"].nunique() == len(posterior.bernoullis())
    assert set(posterior.estimate(3)["row"].dropna()) >= {0, 1}


def test_draws_follow_the_posterior():
    """The first detection's object has a known law: a mixture over its blocks, births and ends."""
    posterior, brute, count = whole("plain"), case("plain")[1], 600
    draws = [posterior.sample(seed) for seed in range(count)]
    unseen = sum((draw.groupby("track_id")["row"].count() == 0).sum() for draw in draws)
    expected = count * sum(brute.terms(()).values())
    assert abs(unseen - expected) < 4 * expected**0.5

    parts, ends = [], np.zeros(7)
    share = Counter()
    for blocks, probability in zip(brute.hypotheses, brute.probabilities, strict=True):
        share[next(block for block in blocks if 0 in block)] += probability
    for block, probability in share.items():
        for (component, start, end), weight in brute.terms(block).items():
            mean, covariance = brute.smoothed(block, MODEL["birth"][component], start, end)
            parts.append((probability * weight / brute.weight(block), mean[2], mean[2] ** 2 + covariance[2, 2]))
            ends[end] += parts[-1][0]
    ends[6] = 1 - ends.sum()
    first_tracks = [draw[draw["track_id"].isin(draw["track_id"][draw["row"] == 0])] for draw in draws]
    assert (
        p_value(
            np.bincount([6 if track.empty else len(track) - 1 for track in first_tracks], minlength=7), count * ends
        )
        > LEVEL
    )
    speed, (weight, *moments) = (
        np.array([track["vx"].iloc[0] for track in first_tracks if len(track)]),
        np.array(parts).T,
    )
    for power, moment in enumerate(moments, 1):
        error = (speed**power).std() / len(speed) ** 0.5
        assert (speed**power).mean() == pytest.approx(np.average(moment, weights=weight), abs=4 * error)


def test_a_samplers_posterior_has_distinct_hypotheses_and_their_frequencies():
    posterior = jtpmbm.track(PAIR, MODEL, iterations=2000).posterior
    assert len({links_of(posterior.tracks(i)) for i in range(len(posterior))}) == len(posterior) > 10
    assert posterior.weights.sum() == pytest.approx(1) == posterior.frequencies.sum()
    assert (np.diff(posterior.log_weights) <= 0).all()
    assert [len(vector) for vector in posterior.theta()] == [2, 4, 5, 5, 7, 7]
