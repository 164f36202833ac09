"""A hypothesis's blocks weighed on the host: how heavy each is, and whether it is an object, a ghost or clutter."""

from typing import NamedTuple

import jax
import numpy as np

from jtpmbm._arrays.devices import on_host
from jtpmbm._arrays.numerics import segment_logsumexp
from jtpmbm._hypotheses.association import Association
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._hypotheses.weights import birth_log_weights
from jtpmbm._storage.programs import call_stored


class Weighed(NamedTuple):
    """A hypothesis's blocks, each at its first detection."""

    association: Association
    log_birth: np.ndarray  # (birth hypothesis,) of the block having been born so
    existence: np.ndarray  # (detection,) the probability of being an object; 0 where no block begins
    ghostly: np.ndarray  # (detection,) and of being a ghost
    log_block: np.ndarray  # (detection,)

    @property
    def log_weight(self) -> float:
        """Of the whole hypothesis."""
        return float(self.log_block.sum())


def weigh_blocks(scene: Scene, placed: Scene, association: Association) -> Weighed:
    """`placed` is the scene on its device."""
    with jax.enable_x64(True), on_host():
        log_birth = np.asarray(call_stored(birth_log_weights, placed, association))
    first, owner = (association.previous == NONE) & (scene.row != NONE), scene.births.hypotheses.detection
    used = np.flatnonzero(first[owner])
    log_ghost, log_object = (
        segment_logsumexp(log_birth[own], owner[own], len(first))
        for own in (used[scene.births.ghost[used]], used[~scene.births.ghost[used]])
    )
    log_block = np.where(first & (association.next != NONE), np.logaddexp(log_ghost, log_object), scene.log_lone)
    # A block that pruning rules out has no weight, and is left out.
    shares = (np.exp(np.minimum(each - np.maximum(log_block, -1e300), 0)) for each in (log_object, log_ghost))
    return Weighed(association, log_birth, next(shares), next(shares), np.where(first, log_block, 0.0))
