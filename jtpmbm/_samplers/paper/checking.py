"""A test of a user's move against the enumerated posterior of a tiny scene."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from scipy.special import chdtrc, softmax

from jtpmbm._checks.errors import InputError
from jtpmbm._checks.options import whole
from jtpmbm._hypotheses.association import from_next
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.pruning import Pruning
from jtpmbm._hypotheses.scene import Scene, build_scene
from jtpmbm._hypotheses.weights import log_weight
from jtpmbm._model.detections import Detections
from jtpmbm._model.model import Clutter, ConstantVelocity, GaussianBirth, Model, PositionSensor
from jtpmbm._samplers.paper.mh import Move, mh

_MOST_DETECTIONS = 9
_LEVEL = 1e-4
_LEAST_EXPECTED = 5


class MoveCheck(NamedTuple):
    p_value: float
    acceptance_rate: float


def _tiny_scene() -> Scene:
    """Two objects so close together that many hypotheses are likely."""
    position = np.array([[0.0, 0.4], [0.3, -0.9], [1.1, 0.2], [0.8, -1.0], [2.2, -0.3], [2.7, 0.9], [3.4, -0.6]])
    scans = np.arange(4)
    detections = Detections(position, np.array([0, 0, 1, 1, 2, 3, 3]), np.arange(7), 1.0 * scans, 1.0, "frame", scans)
    birth = GaussianBirth(0.4, np.zeros(2), 2.0, velocity_std=1.0)
    model = Model(ConstantVelocity(0.5, 0.9), PositionSensor(0.7, 0.7), Clutter(1.0, [[-6, 6], [-6, 6]]), (birth,))
    return build_scene(detections, model, Pruning.off())


def _successors(scan: list[int], chosen: tuple[int, ...] = ()) -> Iterator[tuple[int, ...]]:
    if len(chosen) == len(scan):
        yield chosen
        return
    later = (i for i, own in enumerate(scan) if own > scan[len(chosen)] and i not in chosen)
    for successor in (NONE, *later):
        yield from _successors(scan, (*chosen, successor))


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
    if (count := int(scene.layout.detections)) > _MOST_DETECTIONS:
        raise InputError(f"a scene of {count} detections is too large to enumerate; the limit is {_MOST_DETECTIONS}")
    if scene.steps.modes:
        raise InputError("check_move cannot use motion modes; give a scene whose model has none")
    number = {links: i for i, links in enumerate(_successors(scene.scan[:count].tolist()))}
    following = np.full((len(number), len(scene.row)), NONE, np.int32)
    following[:, :count] = list(number)
    with jax.enable_x64(True):
        exact = softmax(lax.map(lambda links: log_weight(scene, from_next(links)), following))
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
