"""The weight of a set of links, summed over their modes.

A Kalman filter follows every sequence of modes along each track. Light ones are thinned at random and the survivors
made heavier, which keeps the sum unbiased (Fearnhead and Clifford, 2003).
"""

from functools import partial

import jax
import numpy as np

from jtpmbm._base.arrays.grouping import ranges
from jtpmbm._base.arrays.numerics import segment_logsumexp
from jtpmbm._base.arrays.sparse import take
from jtpmbm._posterior.association import decode, first_detections, last_detections
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.lineage import holding_divisions
from jtpmbm._posterior.lives import lives_of_groups, log_life
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.tracks import extend, start

_LIGHT = 1 / 256  # of its track's weight


def log_weight_of_links(scene: Scene, code: np.ndarray, rng: np.random.Generator) -> float:
    association = decode(scene, code)
    scene = holding_divisions(scene, association)
    births = scene.births
    following = np.asarray(association.next)
    size = len(following)
    begins = (association.previous == NONE) & (scene.row != NONE)
    first = np.flatnonzero(begins & (following != NONE))
    log_ends = scene.steps.timing.log_end(last_detections(association)[first])
    total = scene.log_lone[begins & (following == NONE)].sum() + (scene.log_birth[first] + log_ends).sum()

    track, birth = ranges(births.first[first], births.first[first + 1])
    lives = lives_of_groups(scene, np.arange(size), first_detections(association), size)
    life = jax.tree.map(lambda column: column[first[track]], lives)
    log_weight = births.log_probability[birth] + log_life(scene, birth, life)
    head = start(scene, birth)
    while len(track):
        # Sequences that end alike lie side by side, so that the thinning is even among them.
        sequences = np.indices((scene.steps.modes or 1, len(track))).reshape(2, -1)
        mode, parent = sequences[:, np.argsort(track[sequences[1]], kind="stable")]
        track = track[parent]
        head = jax.tree.map(partial(take, index=parent), head)
        head, log_step = extend(scene, head, following[head.detection], mode)
        log_weight = log_weight[parent] + log_step
        log_sum = segment_logsumexp(log_weight, track, len(first))
        total += log_sum[np.unique(track)].sum()
        share = np.exp(log_weight - log_sum[track])
        marks = np.floor(np.cumsum(np.r_[rng.random(), np.minimum(share / _LIGHT, 1)]))
        kept = np.flatnonzero((np.diff(marks) > 0) & (following[head.detection] != NONE))
        track = track[kept]
        head = jax.tree.map(partial(take, index=kept), head)
        log_weight = np.log(np.maximum(share[kept], _LIGHT))
    return float(total)
