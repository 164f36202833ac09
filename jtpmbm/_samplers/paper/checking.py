"""A test of a user's move against the enumerated posterior of a tiny scene."""

from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from scipy.special import chdtrc, softmax

from jtpmbm._checks.errors import InputError
from jtpmbm._checks.options import whole
from jtpmbm._hypotheses.association import from_next
from jtpmbm._hypotheses.enumeration import enumerated
from jtpmbm._hypotheses.pruning import Pruning
from jtpmbm._hypotheses.scene import Scene, build_scene
from jtpmbm._model.detections import Detections
from jtpmbm._model.schema import from_dict
from jtpmbm._samplers.paper.mh_kernel import mh
from jtpmbm._samplers.paper.user_moves import Move

_LEVEL = 1e-4
_LEAST_EXPECTED = 5


class MoveCheck(NamedTuple):
    p_value: float
    acceptance_rate: float


def _tiny_scene() -> Scene:
    """Two objects so close together that many hypotheses are likely."""
    position = np.array([[0.0, 0.4], [0.3, -0.9], [1.1, 0.2], [0.8, -1.0], [2.2, -0.3], [2.7, 0.9], [3.4, -0.6]])
    scans = np.arange(4)
    detections = Detections(
        position=position,
        scan=np.array([0, 0, 1, 1, 2, 3, 3]),
        row=np.arange(7),
        time=1.0 * scans,
        period=1.0,
        clock="frame",
        label=scans,
    )
    model = from_dict(
        {
            "motion": {"noise_std": 0.5, "survival_probability": 0.9},
            "sensor": {"noise_std": 0.7, "detection_probability": 0.7},
            "clutter": {"rate": 1.0, "region": [[-6, 6], [-6, 6]]},
            "birth": {"weight": 0.4, "position": [0, 0], "position_std": 2.0, "velocity_std": 1.0},
        }
    )
    return build_scene(detections, model, Pruning.off())


def _p_value(seen: np.ndarray, expected: np.ndarray) -> float:
    """Pearson's test, with the rare hypotheses pooled."""
    order = np.argsort(expected)
    rare = max((expected < _LEAST_EXPECTED).sum(), np.searchsorted(np.cumsum(expected[order]), _LEAST_EXPECTED) + 1)
    seen, expected = (np.r_[each[order[:rare]].sum(), each[order[rare:]]] for each in (seen, expected))
    return float(chdtrc(max(len(seen) - 1, 1), ((seen - expected) ** 2 / expected).sum()))


def check_move(
    move: Move, scene: Scene | None = None, *, chains: int = 4000, iterations: int = 10, seed: int = 0
) -> MoveCheck:
    """Raise an AssertionError unless the move, with its ratio, leaves the posterior as it is.

    Each chain starts from an exact draw and makes this move alone. The final states must then be exact draws too,
    which a chi-squared test checks at the level 1e-4. More chains find smaller faults.

    Args:
        scene: of at most 9 detections; by default one of 7 in which two objects are easily confused.
    """
    scene = _tiny_scene() if scene is None else scene
    chains, iterations = whole("chains", chains, 100, 10**7), whole("iterations", iterations, 1, 10**6)
    if scene.steps.modes:
        raise InputError("check_move cannot use motion modes; give a scene whose model has none")
    (following, log_weights), count = enumerated(scene), int(scene.layout.detections)
    exact, number = softmax(log_weights), {tuple(links): i for i, links in enumerate(following[:, :count].tolist())}
    with jax.enable_x64(True):
        starts = following[np.random.default_rng(whole("seed", seed, 0)).choice(len(exact), chains, p=exact)]
        moved, info = lax.map(
            lambda chain: mh(chain[0], scene, from_next(chain[1]), (0, 0, 0, 0, 1), iterations, moves=[move]),
            (jax.random.split(jax.random.key(seed), chains), starts),
        )
    ends = [number[tuple(links)] for links in np.asarray(moved.next)[:, :count].tolist()]
    accepted = float(np.asarray(info.acceptances).sum() / (chains * iterations))
    check = MoveCheck(_p_value(np.bincount(ends, minlength=len(exact)), chains * exact), accepted)
    if not accepted:
        raise AssertionError("the move was never accepted, so it cannot be checked on this scene")
    if check.p_value < _LEVEL:
        raise AssertionError(f"the move changes the posterior (p = {check.p_value:.1g}); check its log ratio")
    return check
