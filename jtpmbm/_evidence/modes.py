"""The weight of a set of links, summed over their modes.

A Kalman filter follows every sequence of modes along each track. Light ones are thinned at random and the survivors
made heavier, which keeps the sum unbiased (Fearnhead and Clifford, 2003).
"""

from typing import Any

import numpy as np

from jtpmbm._arrays.grouping import ranges
from jtpmbm._arrays.numerics import segment_logsumexp
from jtpmbm._arrays.sparse import take
from jtpmbm._gaussian.messages import pack, predict, unpack
from jtpmbm._hypotheses.association import decode, last_detections
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.lineage import block_kinships, kin_of, without_false_kin
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._hypotheses.weights import faintness

_LIGHT = 1 / 256  # of its track's weight


def log_weight_of_links(scene: Scene, code: np.ndarray, rng: np.random.Generator) -> float:
    association, steps, births = decode(scene, code), scene.steps, scene.births
    total: Any = 0.0
    if association.division is not None:
        kin = kin_of(scene, association)
        scene, total = without_false_kin(scene, kin), float(block_kinships(scene, association, kin).sum())
    following = np.asarray(association.next)
    begins = (association.previous == NONE) & (scene.row != NONE)
    at = np.flatnonzero(begins & (following != NONE))
    last, faint = last_detections(association)[at], faintness(scene, association)
    total += (
        scene.log_lone[begins & (following == NONE)].sum() + (scene.log_birth[at] + steps.timing.log_end(last)).sum()
    )
    track, birth = ranges(births.first[at], births.first[at + 1])
    log_weight = births.log_probability[birth] + steps.timing.log_ghostly(
        births.ghost[birth], at[track], last[track], 0.0 if faint is None else faint[at[track]]
    )
    state, mode = births.state[birth], births.hypotheses.mode[birth]
    while len(track):
        # Sequences that end alike lie side by side, so that the thinning is even among them.
        sequences = np.indices((steps.modes or 1, len(track))).reshape(2, -1)
        new_mode, parent = sequences[:, np.argsort(track[sequences[1]], kind="stable")]
        track = track[parent]
        start, end = at[track], following[at[track]]
        state, log_density = steps.update(
            predict(unpack(take(state, parent)), steps.between(start, end, new_mode)), end
        )
        log_weight = log_weight[parent] + steps.log_switch(mode[parent], new_mode) + steps.log_link(start, end)
        log_sum = segment_logsumexp(log_weight + log_density, track, len(at))
        total += log_sum[np.unique(track)].sum()
        share = np.exp(log_weight + log_density - log_sum[track])
        marks = np.floor(np.cumsum(np.r_[rng.random(), np.minimum(share / _LIGHT, 1)]))
        kept = np.flatnonzero((np.diff(marks) > 0) & (following[end] != NONE))
        track, state, mode, at = track[kept], take(pack(state), kept), new_mode[kept], following[at]
        log_weight = np.log(np.maximum(share[kept], _LIGHT))
    return float(total)
