"""The move that merges two interleaved tracks and splits one."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jtpmbm import kernels
from jtpmbm._inference.samplers.kernel import Round
from jtpmbm._inference.samplers.twins import allocation
from jtpmbm._inference.samplers.twins.kernel import merge_and_split
from jtpmbm._posterior.forms import for_kernels
from tests.readings import READINGS, Clocks
from tests.tiny import LEVEL, invariance

MODEL = {
    "scans": {"period": 2.0, "own_times": True, "shortest_interval": 0.5},
    "motion": {"noise_std": 0.1, "survival_probability": 0.99},
    "sensor": {"noise_std": 0.5, "detection_probability": 0.9},
    "reports": {"share": [0.1, 0.4, 0.4, 0.1]},
    "clutter": {"rate": 0.1, "region": [[0, 500], [-50, 50]]},
    "birth": [{"kind": "uniform", "weight": 0.1, "velocity_std": 10.0}],
    "mode": [{"share": 0.9, "switching": [0.9, 0.1]}, {"share": 0.1, "wander_std": 9.0, "switching": [0.5, 0.5]}],
}


@partial(jax.jit, static_argnums=3)
def passes(key, scene, association, count, heat=1.0):
    def once(association, key):
        return merge_and_split(key, scene, association, Round(heat, 1, 1.0), jnp.zeros(len(scene.row), bool))[0], None

    return jax.lax.scan(once, association, jax.random.split(key, count))[0]


def after_some_passes(x, y, tracks, heat=1.0):
    scene = kernels.make_scene(pd.DataFrame({"time": 1.2 * np.arange(len(x)), "x": x, "y": y}), MODEL)
    moved = jax.device_get(passes(jax.random.key(0), for_kernels(scene), kernels.from_tracks(scene, tracks), 400, heat))
    return kernels.to_tracks(scene, moved), moved.mode[np.argsort(np.where(scene.row < 0, len(x), scene.row))]


@pytest.mark.parametrize(("apart", "tracks"), [(0, 1), (5, 2)])
def test_twins_are_merged_and_a_convoy_is_not(apart, tracks, x64):
    rng, place = np.random.default_rng(0), np.arange(60)
    x, y = rng.normal(9.6 * place, 0.5), rng.normal(apart * (place % 2), 0.5)
    assert len(after_some_passes(x, y, [range(0, 60, 2), range(1, 60, 2)])[0]) == tracks


def test_links_that_the_annealing_merges_get_the_modes_that_they_need(x64):
    """Some reports lag behind by 5 to 12, which only the rare, wide mode allows."""
    rng, stale = np.random.default_rng(0), [5, 11, 17, 23]
    x = rng.normal(9.6 * np.arange(60), 0.5)
    x[stale] -= [5, 12, 6, 11]
    tracks, mode = after_some_passes(x, rng.normal(0, 0.5, 60), [sorted({*range(60)} - {*stale}), stale], heat=0.9)
    assert tracks == [list(range(60))]
    assert (mode[stale] == 1).all()


@pytest.mark.parametrize("name", ["clocks with modes", pytest.param("clocks", marks=pytest.mark.slow)])
def test_merges_and_splits_leave_the_posterior_invariant(name, x64, monkeypatch):
    """The detections lie along one path, with little clutter, and short windows are made likely."""
    monkeypatch.setattr(allocation, "_CLOSING", 0.4)
    table = pd.DataFrame(
        {"time": 0.6 * np.arange(6), "x": [0.1, 0.4, 1.5, 1.6, 2.3, 3.2], "y": [0.9, -0.6, 0.6, -0.2, 1.1, -0.5]}
    )
    values = READINGS[name][2] | {"clutter": READINGS[name][2]["clutter"] | {"rate": 0.02}}
    values |= {
        "birth": [{"weight": 3.0, "position": [0, 0], "position_std": 1.5, "velocity": [1, 0], "velocity_std": 0.7}]
    }
    scene = kernels.make_scene(table, values, pruning="off")
    step = jax.jit(
        lambda *chains: jax.lax.map(lambda chain: passes(chain[0], for_kernels(scene), chain[1], 20), chains)
    )
    chance, moved = invariance(step, scene, Clocks(table, values), chains=12_000)
    assert chance > LEVEL and moved > 0.15
