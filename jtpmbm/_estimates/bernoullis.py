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
from jtpmbm._programs import call_stored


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


class Weighed(NamedTuple):
    """A hypothesis's blocks, each at its first detection."""

    association: Association
    log_way: np.ndarray  # (way,) of the block having been born so
    existence: np.ndarray  # (detection,) the probability of being an object; 0 where no block begins
    ghostly: np.ndarray  # (detection,) and of being a ghost
    log_weight: float  # of the whole hypothesis


def weigh_blocks(scene: Scene, placed: Scene, association: Association) -> Weighed:
    """`placed` is the scene on its device."""
    with jax.enable_x64(True):
        log_way = np.asarray(call_stored(way_log_weights, placed, association))
    first, owner = (association.previous == NONE) & (scene.row != NONE), scene.births.ways.detection
    used = np.flatnonzero(first[owner])
    log_ghost, log_object = (
        segment_logsumexp(log_way[own], owner[own], len(first))
        for own in (used[scene.births.ghost[used]], used[~scene.births.ghost[used]])
    )
    log_block = np.where(first & (association.next != NONE), np.logaddexp(log_ghost, log_object), scene.log_lone)
    # A block that pruning rules out has no weight, and is left out.
    shares = (np.exp(np.minimum(each - np.maximum(log_block, -1e300), 0)) for each in (log_object, log_ghost))
    return Weighed(association, log_way, next(shares), next(shares), float(log_block[first].sum()))


def bernoullis(scene: Scene, weighed: Weighed, least_existence: Array) -> Bernoullis:
    """The blocks that are objects with more than this probability."""
    first, block = np.flatnonzero(weighed.existence > least_existence), np.full(len(scene.row), NONE)
    block[first] = np.arange(len(first))
    block = block[first_detections(weighed.association)]
    last, ending = np.zeros_like(first), (block != NONE) & (weighed.association.next == NONE)
    last[block[ending]] = scene.scan[ending]

    owner, way = ranges(scene.births.first[first], scene.births.first[first + 1])
    owner, way = (each[~scene.births.ghost[way]] for each in (owner, way))
    way = way[np.lexsort((scene.births.ways.scan[way], owner))]
    log_way = weighed.log_way[way]
    start = Pmfs(
        owner, scene.births.ways.scan[way], np.exp(log_way - segment_logsumexp(log_way, owner, len(first))[owner])
    )
    return Bernoullis(block, weighed.existence[first], start, way, _ends(scene, last))
