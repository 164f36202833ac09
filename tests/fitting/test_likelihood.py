"""The likelihood that the noises climb, against the textbook filter."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import norm

import jtpmbm
from jtpmbm import kernels
from jtpmbm._fitting.likelihood import path_likelihoods
from jtpmbm._fitting.paths import Paths
from jtpmbm._fitting.values import set_values

POSITION = np.random.default_rng(0).normal(1, 0.6, 7).cumsum()
TABLE, NOISES = {"frame": np.arange(len(POSITION)), "x": POSITION}, [0.5, 0.2, 1.5]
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


def one_path(model, mode=0):
    layout = kernels.make_scene(TABLE, model).layout
    start = np.arange(len(POSITION) - 1)
    return Paths(layout, start, start + 1, mode + 0 * start, [1] * len(start), first_mode=np.array([mode]), unit=1.0)


def with_each_noise(model):
    return [set_values(model, {"motion.noise_std": noise}) for noise in NOISES]


@pytest.mark.parametrize(
    ("changes", "mode", "expected"),
    [
        ({}, 0, textbook),
        ({"sensor": LASTING}, 0, lambda noise: textbook(noise, BIAS)),
        ({"mode": POPULATIONS}, 0, lambda _: textbook(0.1)),
        ({"mode": POPULATIONS}, 1, textbook),
    ],
    ids=["plain", "lasting errors", "a mode with its own noise", "a mode with the motion's noise"],
)
def test_the_likelihood_under_several_models_at_once(changes, mode, expected):
    model = jtpmbm.read_model(MODEL | changes)
    found = path_likelihoods(one_path(model, mode), with_each_noise(model))
    assert found.value == pytest.approx([expected(noise) for noise in NOISES], abs=1e-5)


def test_it_changes_with_the_noises_as_the_public_log_joint_does(x64):
    model = jtpmbm.read_model(MODEL | {"sensor": LASTING})
    scene, models = kernels.make_scene(TABLE, model), with_each_noise(model)
    track = kernels.from_tracks(scene, [range(len(POSITION))])
    expected = [float(kernels.log_joint(other, scene, track)) for other in models]
    assert np.diff(path_likelihoods(one_path(model), models).value) == pytest.approx(np.diff(expected), abs=1e-5)
