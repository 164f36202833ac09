"""Making a hypothesis keep to the corrections, and telling where probabilities do not."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int
from scipy.sparse import csr_array

from jtpmbm._base.arrays.types import Array
from jtpmbm._posterior.association import code_of, decode, modes_in, options_in, owners, successors, with_options
from jtpmbm._posterior.divisions import option_of
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.lineage import daughters_of, parents_of
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.verdicts import Verdicts


def _in_possible_clusters(verdicts: Verdicts, code: Array) -> np.ndarray:
    """Return the hypothesis without the further detections that would make corrections contradict each other."""
    code = np.array(code)
    start, end = verdicts.accepted
    judged = (verdicts.predecessor != NONE) | (verdicts.successor != NONE) | (verdicts.rejected != NONE).any(1)
    while True:
        owner = owners(options_in(code))
        joint = verdicts.between_leads(owner)
        one = owner[start]
        other = owner[end]
        clash = (joint.successor[one] != other) | (joint.predecessor[other] != one) | joint.rejects(one, other)
        if not clash.any():
            return code
        code[judged & (code < NONE) & np.isin(owner, np.r_[one[clash], other[clash]])] = NONE


def honouring(scene: Scene, code: Array) -> np.ndarray:
    """Return the hypothesis with the accepted links, and without what goes against any correction."""
    if (verdicts := scene.layout.verdicts) is None:
        return np.asarray(code)
    if scene.patches is not None:
        code = _in_possible_clusters(verdicts, code)
        verdicts = verdicts.between_leads(owners(options_in(code)))
    detection = np.arange(len(code))
    start, end = verdicts.accepted

    def barred(following: Array) -> np.ndarray:
        claimed = verdicts.predecessor[following]
        return np.asarray(verdicts.rejects(detection, following) | ((claimed != NONE) & (claimed != detection)))

    undone = barred(successors(code))
    if scene.divisions is not None:
        undone |= np.any([barred(daughter) for daughter in daughters_of(scene, decode(scene, code)).T], 0)
    code = np.where(undone, NONE, code).astype(np.int32)
    lacking = start[parents_of(scene, decode(scene, code))[end] != start]
    code[lacking] = code_of(verdicts.successor[lacking], modes_in(code[lacking]))
    if scene.divisions is not None:
        mother, daughters = verdicts.divisions
        code[mother] = with_options(code[mother], option_of(scene.divisions.daughters, mother, daughters))
    return code


def broken_links(scene: Scene, links: csr_array) -> np.ndarray:
    """Return (link, 2) the rows of the accepted links that these probabilities do not hold to be sure."""
    if scene.layout.verdicts is None or not len((accepted := scene.layout.verdicts.accepted)[0]):
        return np.zeros((0, 2), int)
    return np.asarray(scene.row)[np.transpose(accepted)[links[accepted] < 0.99]]


def total_bonus(scene: Scene) -> float:
    """Return what the accepted links add to the log weight of every hypothesis that has them."""
    return 0.0 if scene.layout.verdicts is None else float(scene.layout.verdicts.bonus.sum())


def with_accepted(scene: Scene, following: Int[Array, " detection"]) -> Int[Array, " detection"]:
    """Return the `next` array with the accepted links in place of their rivals, under `jit`."""
    if (verdicts := scene.layout.verdicts) is None:
        return following
    unclaimed = jnp.where(verdicts.predecessor[following] == NONE, following, NONE)
    return jnp.where(verdicts.successor == NONE, unclaimed, verdicts.successor)
