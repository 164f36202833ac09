"""Scenes small enough to enumerate, one for each form of model, and ways to compare chains with their posteriors."""

from functools import cache

import jax
import numpy as np
import pandas as pd
from scipy.special import softmax

from jtpmbm import kernels
from tests.brute import Brute, p_value
from tests.outside import OutsideBrute

PAIR = pd.DataFrame(
    {
        "frame": [1, 1, 2, 2, 3, 5, 5],
        "x": [0.1, -0.4, 1.2, 0.7, 2.3, 3.6, 4.4],
        "y": [0.9, -0.6, -0.2, 1.1, 0.4, -0.5, 1.3],
    }
)
MODEL = {
    "scans": {"first_frame": 1, "last_frame": 6},
    "motion": {"noise_std": 0.5, "survival_probability": 0.9},
    "sensor": {"noise_std": 0.8, "detection_probability": 0.7},
    "clutter": {"rate": 1.0, "region": [[-8, 8], [-8, 8]]},
    "birth": [
        {"weight": 0.3, "position": [0, 0], "position_std": 2.0, "velocity": [1, 0], "velocity_std": 0.7},
        {"weight": 0.1, "position": [2, 1], "position_std": [1.0, 3.0], "velocity_std": 1.0},
    ],
}
_UNEVEN = PAIR.drop(columns="frame").assign(time=[0.5, 0.5, 1.2, 1.2, 2.9, 4.0, 4.0])
_SKEW = [[1.5, 0.3, 0.1], [0.3, 2.0, -0.2], [0.1, -0.2, 0.8]]

CASES = {
    "plain": (PAIR, MODEL),
    # Uneven times with a scan that saw nothing, and every option of the kinematic models.
    "options": (
        pd.concat([_UNEVEN, pd.DataFrame({"time": [3.3]})], ignore_index=True),
        MODEL
        | {
            "scans": {"period": 0.8},
            "motion": MODEL["motion"] | {"wander_std": [0.3, 0.1]},
            "sensor": {
                "noise_std": [0.6, 0.9],
                "detection_probability": 0.85,
                "occlusion_probability": 0.3,
                "reappearance_probability": 0.2,
                "bias_std": [0.5, 0.3],
                "bias_duration": 1.5,
            },
            "clutter": MODEL["clutter"]
            | {
                "spot_share": [0.1],
                "spot_position": [[2, 0]],
                "spot_std": [[1.0, 2.0]],
                "ghost_survival_probability": 0.4,
                "echo_rate": 0.1,
                "echo_std": [2.0, 3.0],
            },
            "birth": [{"kind": "uniform", "weight": 0.8, "velocity_std": 1.0}],
            "initial": MODEL["birth"][:1],
            "ghost": [{"kind": "uniform", "weight": 3.0, "velocity_std": 1.5}],
        },
    ),
    "walk": (
        PAIR[["frame", "x"]],
        MODEL
        | {
            "scans": {"first_frame": 0, "last_frame": 5, "period": 2.0},
            "motion": {"kind": "random_walk", "noise_std": 0.8, "survival_probability": 1.0},
            "clutter": {"rate": 0.5, "region": [[-8, 8]]},
            "birth": [{"kind": "uniform", "weight": 0.2}],
        },
    ),
    "space": (
        PAIR.assign(z=[0.3, 0.0, -0.5, 0.2, 0.6, 0.1, -0.2]),
        MODEL
        | {
            "clutter": {"rate": 2.0, "region": [[-8, 8]] * 3},
            "birth": [{"weight": 0.3, "position": [0, 0, 0], "position_std": 2.0, "velocity_std": 1.0}],
        },
    ),
    "linear": (
        PAIR,
        MODEL
        | {
            "motion": {
                "kind": "linear",
                "transition": [[0.9, 0.1, 1.0], [-0.1, 0.8, 0.0], [0.0, 0.0, 0.9]],
                "noise_covariance": (np.array(_SKEW) / 5).tolist(),
                "survival_probability": 0.9,
            },
            "sensor": {
                "kind": "linear",
                "observation": [[1.0, 0.2, 0.0], [0.0, 1.0, 0.3]],
                "noise_covariance": [[0.7, 0.2], [0.2, 0.5]],
                "detection_probability": 0.7,
            },
            "birth": [
                {"weight": 0.3, "mean": [0.0, 0.0, 1.0], "covariance": _SKEW},
                {"kind": "uniform", "weight": 0.4, "covariance": _SKEW},
            ],
        },
    ),
}
_GADGETS = CASES["options"][0].assign(
    lean=[0.5, -1.0, 0.0, 2.0, -0.4, 1.0, -1.5, np.nan],
    speed=[0.9, 0.2, 0.6, 1.1, 0.4, 0.8, 0.1, np.nan],
    score=[0.1, -0.5, 0.4, 0.0, -0.2, 0.3, -0.6, np.nan],
    colour=[0.0, 1.0, 0.9, 0.2, 0.5, 1.2, -0.1, np.nan],
)
OUTSIDE = {
    "outside": (
        _GADGETS,
        CASES["options"][1]
        | {
            "motion": {"kind": "drag", "noise_std": 0.6, "rate": 0.4, "survival_probability": 0.9},
            "sensor": {
                "kind": "gadget",
                "error_std": 0.6,
                "detection_probability": 0.85,
                "occlusion_probability": 0.3,
                "reappearance_probability": 0.2,
            },
        },
    ),
}
_SIX = PAIR.drop(index=6)
MODAL = {
    # Runs, diffusion and jumps, with all options of the sensor and the clutter. One switch never happens.
    "modes": (
        CASES["options"][0].drop(index=6).reset_index(drop=True),
        CASES["options"][1]
        | {
            "mode": [
                {"share": 0.5, "switching": [0.7, 0.2, 0.1], "noise_std": 0.2},
                {
                    "share": 0.3,
                    "switching": [0.4, 0.6, 0.0],
                    "kind": "random_walk",
                    "noise_std": 0.4,
                    "velocity_std": 1.2,
                },
                {"share": 0.2, "switching": [0.5, 0.2, 0.3], "wander_std": 2.0, "velocity_std": [3.0, 0.3]},
            ]
        },
    ),
    "populations": (
        _SIX[["frame", "x"]],
        CASES["walk"][1] | {"mode": [{"share": 0.7, "noise_std": 0.3}, {"share": 0.3, "noise_std": 1.5}]},
    ),
    "turns": (
        _SIX,
        MODEL
        | {
            "mode": [
                {"share": 0.6, "switching": [0.8, 0.2]},
                {"share": 0.4, "switching": [0.3, 0.7], "turn_rate": -0.7},
            ]
        },
    ),
    "linear modes": (
        _SIX,
        CASES["linear"][1]
        | {
            "mode": [
                {"share": 0.5, "switching": [0.6, 0.4], "noise_covariance": _SKEW},
                {"share": 0.5, "switching": [0.2, 0.8], "transition": np.diag([1.0, 0.5, 0.9]).tolist()},
            ]
        },
    ),
}
LEVEL = 1e-4
"""Of every chi-squared test: the chance that a right sampler fails it under another seed."""


def host_scene(*arguments, **options):
    """In NumPy's arrays, as the private functions on the host take it."""
    return jax.device_get(kernels.make_scene(*arguments, **options))


@cache
def case(name):
    table, values = (CASES | MODAL | OUTSIDE)[name]
    scene = host_scene(table, values, pruning="off")
    return scene, (OutsideBrute if name in OUTSIDE else Brute)(table, values)


def associations(scene, hypotheses):
    return jax.tree.map(
        lambda *leaves: np.stack(leaves), *(kernels.from_tracks(scene, blocks) for blocks in hypotheses)
    )


def with_modes(scene, states):
    """Associations, stacked, from sets of (row, next row, mode)."""
    place, found = np.argsort(np.where(scene.row < 0, len(scene.row), scene.row)), []
    for links in states:
        previous, following, mode = np.full((3, len(scene.row)), -1, np.int32)
        for a, b, link_mode in links:
            previous[place[b]], following[place[a]], mode[place[a]] = place[a], place[b], link_mode
        found.append(kernels.Association(previous, following, mode))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *found)


def _modal_invariance(step, scene, brute, chains, seed):
    states, exact = list(brute.states), softmax(list(brute.states.values()))
    drawn = np.random.default_rng(seed).choice(len(states), chains, p=exact)
    starts = jax.tree.map(lambda leaf: leaf[drawn], with_modes(scene, states))
    moved = jax.device_get(step(jax.random.split(jax.random.key(seed), chains), starts))
    assert ((moved.mode >= 0) == (moved.next >= 0)).all()
    row, number = scene.row.tolist(), {links: i for i, links in enumerate(states)}
    ends = zip(moved.next[:, : len(brute.scan)].tolist(), moved.mode.tolist(), strict=True)
    reached = np.array(
        [number[frozenset((row[a], row[b], mode[a]) for a, b in enumerate(to) if b >= 0)] for to, mode in ends]
    )
    # Most states are too rare to be told apart, so their links alone are tested too.
    links = np.array([brute.number[frozenset(link[:2] for link in state)] for state in states])
    chances = (
        p_value(np.bincount(cell[reached], minlength=cell.max() + 1), chains * np.bincount(cell, exact))
        for cell in (np.arange(len(states)), links)
    )
    return 2 * min(chances), (reached != drawn).mean()


def links_in(row, following):
    return frozenset((row[a], row[b]) for a, b in enumerate(following) if b >= 0)


def invariance(step, scene, brute, chains=6000, seed=0):
    """Start chains at exact draws. If `step(key, association)` is right, they end at independent exact draws.

    Returns the p-value of that, and the share of the chains that moved.
    """
    if "mode" in brute.values:
        return _modal_invariance(step, scene, brute, chains, seed)
    drawn = np.random.default_rng(seed).choice(len(brute.hypotheses), chains, p=brute.probabilities)
    starts = jax.tree.map(lambda leaf: leaf[drawn], associations(scene, brute.hypotheses))
    moved = jax.device_get(step(jax.random.split(jax.random.key(seed), chains), starts))
    row, ends = scene.row.tolist(), moved.next[:, : len(brute.scan)].tolist()
    reached = np.array([brute.number[links_in(row, following)] for following in ends])
    chain, source = np.nonzero(moved.next >= 0)
    assert (moved.previous[chain, moved.next[chain, source]] == source).all()
    assert (moved.previous >= 0).sum() == len(source)
    seen = np.bincount(reached, minlength=len(brute.hypotheses))
    return p_value(seen, chains * brute.probabilities), (reached != drawn).mean()


def link_error(links, exact):
    found = {(a, b): probability for a, b, probability in links.itertuples(index=False)}
    return max(abs(found.get(link, 0) - exact.get(link, 0)) for link in found.keys() | exact.keys())
