"""The Bernoulli components of one global hypothesis: whether each object exists, and when it starts and ends."""

from typing import NamedTuple

import numpy as np

from jtpmbm._base.arrays.grouping import ranges
from jtpmbm._base.arrays.numerics import floored_log, namespace, segment_logsumexp
from jtpmbm._base.arrays.types import (
    Array,
    Floats,
    Ints,
    Scalars,
)
from jtpmbm._posterior.association import first_detections
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.lineage import kin_of
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.weighing import Weighed


class Pmfs(NamedTuple):
    """A distribution over scans for each block, flat and sorted by block and scan. A scan may recur."""

    block: np.ndarray
    scan: Array
    probability: np.ndarray


class Bernoullis(NamedTuple):
    block: np.ndarray  # (detection,) NONE where the block was left out, and at further detections
    existence: np.ndarray  # (block,)
    start: Pmfs
    birth: np.ndarray  # the birth hypothesis, for each entry of `start`
    end: Pmfs
    mode: Array  # (detection,) of its link, or NONE; all 0 under a model without modes


def log_ending(scene: Scene, last: Ints, scan: Ints) -> Floats:
    """Return the log probability of ending at this scan: of surviving undetected from the last detection until then,
    and no longer, over chi.
    """
    xp = namespace(scene.steps, last)
    timing = scene.steps.timing
    seen = scene.scan[last]
    log_alive = timing.log_alive(seen, scan) + timing.log_unseen(last, scan)
    log_death = floored_log(-xp.expm1(timing.log_alive(scan, scan + 1)))
    return log_alive + xp.where(scan < scene.layout.closing[seen], log_death, 0.0) - timing.log_end(last)


def _ends(scene: Scene, last: np.ndarray, divides: np.ndarray) -> Pmfs:
    """A mother ends at her last detection, and so does an object that leaves across the edge."""
    seen = scene.scan[last]
    if scene.layout.own_times is not None:  # a track is then its detections
        return Pmfs(block=np.arange(len(last)), scan=seen, probability=np.ones(len(last)))
    block, scan = ranges(seen, scene.layout.reach[seen] + 1)
    final = scene.layout.closing[seen]
    probability = np.exp(log_ending(scene, last[block], scan))
    timing = scene.steps.timing
    at_once = scan == seen[block]
    if timing.exits is not None:
        exits = timing.exits[last[block]]
        probability = (1 - exits) * probability + at_once * exits / np.exp(timing.log_end(last[block]))
    probability = np.where(divides[block], at_once, probability)
    # Beyond the longest gap there is mass only for objects that hardly ever die, and those last to the end.
    rest = 1 - np.bincount(block, probability, len(last))
    lasting = np.flatnonzero(rest > 1e-3)
    at = np.searchsorted(block, lasting, "right")
    block = np.insert(block, at, lasting)
    scan = np.insert(scan, at, final[lasting])
    probability = np.insert(probability, at, rest[lasting])
    return Pmfs(block, scan, probability / np.bincount(block, probability)[block])


def bernoullis(scene: Scene, weighed: Weighed, least_existence: Scalars) -> Bernoullis:
    """The blocks that are objects with more than this probability."""
    first = np.flatnonzero(weighed.existence > least_existence)
    block = np.full(len(scene.row), NONE)
    block[first] = np.arange(len(first))
    block = block[first_detections(weighed.association._replace(lead=None))]
    last = np.zeros_like(first)
    ending = (block != NONE) & (weighed.association.next == NONE)
    last[block[ending]] = np.flatnonzero(ending)

    born = scene.births.hypotheses.scan
    owner, birth = ranges(scene.births.first[first], scene.births.first[first + 1])
    owner, birth = (column[~scene.births.ghost[birth]] for column in (owner, birth))
    birth = birth[np.lexsort((born[birth], owner))]
    log_birth = weighed.log_birth[birth]
    start = born[birth]
    divides = np.zeros(len(first), bool)
    if weighed.association.division is not None:
        kin = kin_of(scene, weighed.association)
        start = np.where(kin.daughter[first], scene.scan[first], NONE)[owner]
        divides = np.asarray(kin.option[last] != NONE)
        start = np.maximum(start, born[birth])  # a daughter begins at her first detection
    probability = np.exp(log_birth - segment_logsumexp(log_birth, owner, len(first))[owner])
    return Bernoullis(
        block=block,
        existence=weighed.existence[first],
        start=Pmfs(block=owner, scan=start, probability=probability),
        birth=birth,
        end=_ends(scene, last, divides),
        mode=np.zeros_like(block) if weighed.association.mode is None else weighed.association.mode,
    )
