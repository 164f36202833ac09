"""The Bernoulli components of one global hypothesis: whether each object exists, and when it starts and ends."""

from typing import NamedTuple

import numpy as np

from jtpmbm._arrays.grouping import ranges
from jtpmbm._arrays.numerics import Array, floored_log, segment_logsumexp
from jtpmbm._hypotheses.association import first_detections
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._hypotheses.weighing import Weighed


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
    mode: np.ndarray  # (detection,) of its link, or NONE; all 0 under a model without modes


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
    mode = np.zeros_like(block) if weighed.association.mode is None else weighed.association.mode
    return Bernoullis(block, weighed.existence[first], start, way, _ends(scene, last), mode)
