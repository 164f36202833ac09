"""The likelihood that the noises climb, against the textbook filter."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.special import logsumexp, softmax
from scipy.stats import norm

import jtpmbm
from jtpmbm import kernels
from jtpmbm._fitting.likelihood import filtered
from jtpmbm._fitting.paths import Paths
from jtpmbm._fitting.values import set_values

POSITION = np.random.default_rng(0).normal(1, 0.6, 7).cumsum()
SPEED, ERROR, BIAS, DURATION = 1.3, 0.4, 0.7, 2.5
MODEL = {
    "motion": {"noise_std": 0.5, "survival_probability": 0.9},
    "sensor": {"noise_std": ERROR, "detection_probability": 0.7},
    "clutter": {"rate": 1.0, "region": [[-20, 20]]},
    "birth": [{"kind": "uniform", "weight": 0.8, "velocity_std": SPEED}],
}
POPULATIONS = [{"share": 0.3, "noise_std": 0.1, "switching": [1, 0]}, {"share": 0.7, "switching": [0, 1]}]
LASTING = MODEL["sensor"] | {"bias_std": BIAS, "bias_duration": DURATION}


def textbook(noise, bias=0.0):
    """The log likelihood of all positions but the first."""
    kept, seen, total = np.exp(-1 / DURATION), np.array([1, 0, 1]), 0.0
    step = block_diag([[1, 1], [0, 1]], kept)
    added = block_diag(noise**2 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]]), bias**2 * (1 - kept**2))
    mean, covariance = np.zeros(3), np.diag([1e8, SPEED**2, bias**2])
    for i, position in enumerate(POSITION):
        variance = seen @ covariance @ seen + ERROR**2
        total += (i > 0) * norm.logpdf(position, seen @ mean, variance**0.5)
        gain = covariance @ seen / variance
        mean, covariance = mean + gain * (position - seen @ mean), covariance - np.outer(gain, gain) * variance
        mean, covariance = step @ mean, step @ covariance @ step.T + added
    return total


def one_path(model):
    layout = kernels.make_scene({"frame": np.arange(len(POSITION)), "x": POSITION}, model).layout
    start = np.arange(len(POSITION) - 1)
    return Paths(layout, start, start + 1, widths=[1] * len(start), born=np.ones(1, bool), unit=1.0)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, textbook),
        ({"sensor": LASTING}, lambda noise: textbook(noise, BIAS)),
        ({"mode": POPULATIONS}, lambda noise: logsumexp([textbook(0.1), textbook(noise)], b=[0.3, 0.7])),
    ],
    ids=["plain", "lasting errors", "populations"],
)
def test_the_likelihood_under_several_models_at_once(changes, expected):
    model, noises = jtpmbm.read_model(MODEL | changes), [0.5, 0.2, 1.5]
    found = filtered(one_path(model), [set_values(model, {"motion.noise_std": noise}) for noise in noises])
    assert found.terms.values.sum(1) == pytest.approx([expected(noise) for noise in noises], abs=1e-5)


def test_the_modes_are_counted_by_their_posterior():
    model = jtpmbm.read_model(MODEL | {"mode": POPULATIONS})
    found, chances = (
        filtered(one_path(model), [model]),
        softmax(np.log([0.3, 0.7]) + np.r_[textbook(0.1), textbook(0.5)]),
    )
    np.testing.assert_allclose(found.births, chances, atol=1e-5)
    np.testing.assert_allclose(found.switches, (len(POSITION) - 1) * np.diag(chances), atol=1e-4)
