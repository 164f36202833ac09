"""In the burn-in, a chain takes over those parts of another's hypothesis that are far better than its own.

Where two hypotheses differ, their blocks fall into groups that hold the same detections in both. A hypothesis's weight
is a product over the groups, so each can be judged and taken by itself, in a scene of any size. Parts that are better
only by what chance explains are left, so that the chains stay apart wherever the posterior is in doubt.

A heavier part need not be likelier: five objects through a crowd may outweigh six, which have far more ways to pass.
So unless it links more detections, as where an object was lost, it must also make up for any such loss of entropy.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from jtpmbm._base.arrays.assignment import clusters
from jtpmbm._base.arrays.devices import Map
from jtpmbm._base.arrays.types import (
    Array,
)
from jtpmbm._inference.chains.record import Record
from jtpmbm._posterior.association import decode
from jtpmbm._posterior.forms import on_device
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.lineage import founders_of
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.weighing import weigh_blocks

# A part must gain this much in log weight, and the root of the number of links in which it differs.
_LEAST_GAIN = 8.0
_MORE_LINKS = 4
_MOST_ENTROPY = 0.5  # of a link
_DONORS = 3
_FEWEST_STATES = 20
_LAG, _WIDEST_SPREAD = 6.0, 15.0  # of the log weight: between chains, and within one


def _weighed(scene: Scene, placed: Scene, code: Array) -> np.ndarray:
    """Return three rows: the code, the lineage, and the log weight of the block that begins there."""
    association = decode(scene, code)
    log_weight = weigh_blocks(scene, placed, association).log_block
    return np.array([code, founders_of(scene, association), np.maximum(log_weight, -1e30)])


def _taken(given: Sequence[np.ndarray], chain: int) -> np.ndarray:
    ours = given[chain]
    for theirs in (given[(chain + step) % len(given)] for step in range(1, min(_DONORS + 1, len(given)))):
        group = clusters(ours[1].astype(int), theirs[1].astype(int))
        changes = theirs[2] - ours[2], theirs[0] != ours[0], 1.0 * (theirs[0] != NONE) - (ours[0] != NONE)
        gain, differing, added = (np.bincount(group, change) for change in changes)
        needed = _LEAST_GAIN + np.sqrt(differing) + (added < _MORE_LINKS) * _MOST_ENTROPY * differing
        ours = np.where((gain > needed)[group], theirs, ours)
    return ours[0].astype(np.int32)


def better_parts(scene: Scene, codes: Sequence[Array], map_over: Map = map) -> list[np.ndarray]:
    """Return each chain's hypothesis, with what it takes from the few chains after it."""
    given = list(map_over(partial(_weighed, scene, on_device(scene)), codes))
    return list(map_over(partial(_taken, given), range(len(given))))


def replace_laggards(records: Sequence[Record], states: range) -> None:
    """A chain whose mean log weight over these states is well below that of most chains goes on from one of them.

    That finds a wrong turn too small to show in one sample. In a large scene every chain has some, and all stay.
    """
    trace = np.stack([record.trace for record in records])
    log_weight = trace[:, trace[0, :, 0] >= states.start, 1]
    if log_weight.shape[1] < _FEWEST_STATES or not np.median(log_weight.std(1)) < _WIDEST_SPREAD:
        return
    mean = log_weight.mean(1)
    middle = np.argsort(mean, kind="stable")[(len(records) - 1) // 2]
    for i in np.flatnonzero(mean < mean[middle] - _LAG).tolist():
        records[i].current = records[middle].current
