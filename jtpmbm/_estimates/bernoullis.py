"""The Bernoulli components of one global hypothesis: whether each object exists, and when it starts and ends."""

from typing import NamedTuple

import jax
import numpy as np

from jtpmbm._gaussian.arrays import Array, floored_log, segment_logsumexp
from jtpmbm._grouping import ranges
from jtpmbm._hypotheses.association import Association, first_detections
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._hypotheses.weights import way_log_weights


class Pmfs(NamedTuple):
    """A distribution over scans for each block, flat and sorted by block and scan. A scan may recur."""

    block: np.ndarray
    scan: np.ndarray
    probability: np.ndarray


class Bernoullis(NamedTuple):
    block: np.ndarray  # (detection,) NONE where the block was left out
    existence: np.ndarray  # (block,)
    start: Pmfs
    way: np.ndarray  # of being born, for each entry of `start`
    end: Pmfs
    log_weight: float  # of the whole hypothesis


def lone_existence(scene: Scene) -> np.ndarray:
    """The probability that a detection which stands alone is of an object."""
    return np.where(scene.row != NONE, np.exp(scene.log_birth + scene.steps.log_end[scene.scan] - scene.log_lone), 0.0)


def _ends(scene: Scene, last: np.ndarray) -> Pmfs:
    """P(end = t) is that of surviving undetected from the last detection until t, and no longer, over chi."""
    steps, final = scene.steps, scene.layout.scans - 1
    block, scan = ranges(last, np.minimum(last + scene.layout.longest_gap, final) + 1)
    log_alive = steps.log_alive(last[block], scan) + steps.log_unseen[scan - last[block]]
    log_death = floored_log(-np.expm1(steps.log_alive(scan, scan + 1)))
    probability = np.exp(log_alive + np.where(scan < final, log_death, 0.0) - steps.log_end[last[block]])
    # Beyond the longest gap there is mass only for objects that hardly ever die, and those last to the end.
    rest = 1 - np.bincount(block, probability, len(last))
    lasting = np.flatnonzero(rest > 1e-3)
    at = np.searchsorted(block, lasting, "right")
    block, scan = np.insert(block, at, lasting), np.insert(scan, at, final)
    probability = np.insert(probability, at, rest[lasting])
    return Pmfs(block, scan, probability / np.bincount(block, probability)[block])


def bernoullis(scene: Scene, placed: Scene, association: Association, least_existence: Array) -> Bernoullis:
    """The blocks that are objects with more than this probability. `placed` is the scene on its device."""
    previous, following = association
    lone = (previous == NONE) & (following == NONE)
    existence = np.where(lone, lone_existence(scene), 1.0)
    first = np.flatnonzero((previous == NONE) & ((existence > least_existence) | ~lone))
    block = np.full(len(previous), NONE)
    block[first] = np.arange(len(first))
    block = block[first_detections(association)]
    last, ending = np.zeros_like(first), (block != NONE) & (following == NONE)
    last[block[ending]] = scene.scan[ending]

    owner, way = ranges(scene.births.first[first], scene.births.first[first + 1])
    way = way[np.lexsort((scene.births.ways.scan[way], owner))]
    with jax.enable_x64(True):
        log_way = np.asarray(way_log_weights(placed, association))[way]
    log_block = segment_logsumexp(log_way, owner, len(first))
    start = Pmfs(owner, scene.births.ways.scan[way], np.exp(log_way - log_block[owner]))
    log_weight = log_block[~lone[first]].sum() + scene.log_lone[lone & (scene.row != NONE)].sum()
    return Bernoullis(block, existence[first], start, way, _ends(scene, last), float(log_weight))
