"""The filters' searches, on problems too large for their windows."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, milp

import jtpmbm
from jtpmbm import kernels
from jtpmbm._inference.filters import window
from jtpmbm._inference.filters.dual import GAP, best_leaves
from tests.tiny import MODEL

CROWDED = MODEL | {"scans": {"first_frame": 1, "last_frame": 12}}
DENSE = CROWDED | {"birth": [MODEL["birth"][0] | {"weight": 1.5}]}


def optimum(tree, detections, gain):
    holds = (detections[..., None] == np.unique(detections[detections >= 0])).any(1).T
    rules = [LinearConstraint(holds, 0, 1), LinearConstraint(tree == np.unique(tree)[:, None], 1, 1)]
    return -milp(-gain, constraints=rules, integrality=1, bounds=(0, 1), options={"mip_rel_gap": 0}).fun


def check(tree, detections, gain, *rest):
    found = best_leaves(tree, detections, gain, *rest)
    held = detections[found.best][detections[found.best] >= 0]
    assert len(set(held)) == len(held) and tree[found.best].tolist() == np.unique(tree).tolist()
    assert gain[found.best].sum() > optimum(tree, detections, gain) - GAP
    return found


@pytest.mark.parametrize("seed", range(10))
def test_hard_assignments_are_solved_to_the_gap(seed):
    rng, tree = np.random.default_rng(seed), np.repeat(np.arange(5), 60)
    detections = np.where(rng.random((300, 4)) < 0.2, -1, rng.integers(5, size=(300, 4)) + 5 * np.arange(4))
    detections[::60] = -1
    check(tree, detections, rng.normal(3.0 * (detections >= 0).sum(1), 2), np.arange(0, 300, 60), rng.random(300))


@pytest.mark.slow
def test_every_scan_of_a_scene_longer_than_the_window_is(monkeypatch):
    sizes, scene = [], jtpmbm.simulate(DENSE, seed=2)
    monkeypatch.setattr(window, "best_leaves", lambda *given: sizes.append(len(given[0])) or check(*given))
    result = jtpmbm.track(scene.detections, scene.model, method="tpmbm-dd", window=4, hypotheses=200)
    assert len(sizes) > 10 and max(sizes) > 500 and max(map(len, result.best)) > 4


def test_merged_hypotheses_differ_in_the_window_and_keep_the_weight():
    scene = jtpmbm.simulate(CROWDED, seed=2)
    scans = [scene.detections.query("frame == @k")[["x", "y"]] for k in range(1, 4)]
    whole, merged = (kernels.MurtyFilter(scene.model, 10**5, jtpmbm.Pruning.off(), 0.0, window) for window in (None, 2))
    for scan in scans:
        whole.step(scan), merged.step(scan)
    recent = {tuple(merged.successors(i)[len(scans[0]) :]) for i in range(len(merged.log_weights))}
    assert len(recent) == len(merged.log_weights) < len(whole.log_weights)
    assert np.logaddexp.reduce(merged.log_weights) == pytest.approx(np.logaddexp.reduce(whole.log_weights))
