"""The likelihood that the noises climb, against the textbook filter."""

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.special import logsumexp
from scipy.stats import norm

import jtpmbm
from jtpmbm import kernels
from jtpmbm._fitting.likelihood import Links, evaluate, lanes, terms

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


def filtered(noise, bias=0.0):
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


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, lambda: filtered(0.5)),
        ({"sensor": LASTING}, lambda: filtered(0.5, BIAS)),
        ({"mode": POPULATIONS}, lambda: logsumexp([filtered(0.1), filtered(0.5)], b=[0.3, 0.7])),
    ],
    ids=["plain", "lasting errors", "populations"],
)
def test_the_value_and_its_gradient(changes, expected):
    model, at = jtpmbm.read_model(MODEL | changes), np.arange(len(POSITION) - 1)
    layout = kernels.make_scene({"frame": np.arange(len(POSITION)), "x": POSITION}, model).layout
    links = Links(
        start=POSITION[:-1, None],
        end=POSITION[1:, None],
        detections=np.c_[at, at + 1],
        scan=at,
        gap=np.ones_like(at),
        elapsed=np.ones(len(at)),
        first=at == 0,
        mean=np.zeros((len(at), 2)),
        mode=np.zeros_like(at),
        source=at,
        weight=np.ones(len(at)),
    )
    own, laid = terms(model, layout), lanes(model, links)
    found = evaluate(own, laid)
    assert found.log_likelihood == pytest.approx(expected(), abs=1e-5)

    rng = np.random.default_rng(0)
    leaves, structure = jax.tree.flatten(own)
    nudges = [1e-6 * leaf * rng.normal(size=np.shape(leaf)) * (leaf.dtype.kind == "f") for leaf in leaves]
    moved = [(leaf + nudge).astype(leaf.dtype) for leaf, nudge in zip(leaves, nudges, strict=True)]
    foretold = sum(np.sum(slope * nudge) for slope, nudge in zip(jax.tree.leaves(found.gradient), nudges, strict=True))
    gained = evaluate(jax.tree.unflatten(structure, moved), laid).log_likelihood - found.log_likelihood
    assert gained == pytest.approx(foretold, rel=1e-3)
