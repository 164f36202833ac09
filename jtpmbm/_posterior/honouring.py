"""Making a hypothesis keep to the corrections, and telling where probabilities do not."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int
from scipy.sparse import csr_array

from jtpmbm._base.arrays.types import Array
from jtpmbm._posterior.association import code_of, decode, modes_in, options_in, owners, successors, with_options
from jtpmbm._posterior.claims import Claims
from jtpmbm._posterior.divisions import option_of
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.lineage import daughters_of, parents_of
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.verdicts import Verdicts, no_verdicts


def _in_possible_clusters(scene: Scene, verdicts: Verdicts, code: Array) -> np.ndarray:
    """Return the hypothesis without the further detections that would make corrections contradict each other."""
    code = np.array(code)
    owner = owners(options_in(code))
    never_several = scene.steps._extents.values.clutter_rate == 0  # as clutter
    code[(code < NONE) & (verdicts.between_leads(owner).claims.false & never_several)[owner]] = NONE
    start, end = verdicts.accepted
    judged = (verdicts.predecessor != NONE) | (verdicts.successor != NONE) | (verdicts.rejected != NONE).any(1)
    judged |= verdicts.claims.made
    while True:
        owner = owners(options_in(code))
        joint = verdicts.between_leads(owner)
        one = owner[start]
        other = owner[end]
        clash = (joint.successor[one] != other) | (joint.predecessor[other] != one) | joint.rejects(one, other)
        leads = np.r_[one[clash], other[clash], np.flatnonzero(joint.claims.real & joint.claims.false)]
        if not len(leads):
            return code
        code[judged & (code < NONE) & np.isin(owner, leads)] = NONE


def _with_claimed_divisions(scene: Scene, verdicts: Verdicts, code: np.ndarray) -> np.ndarray:
    """Return the hypothesis in which each cell that is said to divide does so, if need be by its heaviest option."""
    divisions = scene._divisions
    dividing = verdicts.claims.dividing
    code = np.where(verdicts.claims.undivided & (options_in(code) != NONE), NONE, code)
    for mother in np.flatnonzero(dividing & (options_in(code) == NONE)):
        parent = parents_of(scene, decode(scene, code))
        pairs = divisions.daughters[mother]
        promised = ~np.isin(verdicts.predecessor[pairs], [NONE, int(mother)])
        taken = dividing[parent[pairs]] & (options_in(code)[parent[pairs]] != NONE)
        free = np.flatnonzero(((pairs != NONE) & ~promised & ~taken).all(1))
        if len(free):
            option = free[np.argmax(divisions.log_weight[mother, free])]
            code[parent[pairs[option]]] = NONE
            code[mother] = with_options(code[mother], option)
    return code


def honouring(scene: Scene, code: Array) -> np.ndarray:
    """Return the hypothesis with the accepted links, and without what goes against any correction."""
    if (verdicts := scene.layout.verdicts) is None:
        return np.asarray(code)
    if scene.patches is not None:
        code = _in_possible_clusters(scene, verdicts, code)
        verdicts = verdicts.between_leads(owners(options_in(code)))
    detection = np.arange(len(code))
    start, end = verdicts.accepted

    def barred(following: Array) -> np.ndarray:
        owed = verdicts.predecessor[following]
        return np.asarray(verdicts.rejects(detection, following) | ((owed != NONE) & (owed != detection)))

    undone = barred(successors(code))
    if scene.divisions is not None:
        undone |= np.any([barred(daughter) for daughter in daughters_of(scene, decode(scene, code)).T], 0)
    code = np.where(undone, NONE, code).astype(np.int32)
    if scene.divisions is not None:
        code = _with_claimed_divisions(scene, verdicts, code)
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
    """Return what the accepted links and divisions add to the log weight of every hypothesis that has them."""
    if (verdicts := scene.layout.verdicts) is None:
        return 0.0
    possible = False if scene.divisions is None else (scene.divisions.daughters != NONE).any((1, 2))
    return float(verdicts.bonus.sum() + (verdicts.claims.division_bonus * possible).sum())


def claimed(scene: Scene) -> Claims:
    """Return what a person has said of each detection, on the host. Without corrections that is nothing."""
    return (scene.layout.judged or no_verdicts(len(scene.row))).claims


def with_accepted(scene: Scene, following: Int[Array, " detection"]) -> Int[Array, " detection"]:
    """Return the `next` array with the accepted links in place of their rivals, under `jit`."""
    if (verdicts := scene.layout.verdicts) is None:
        return following
    unclaimed = jnp.where(verdicts.predecessor[following] == NONE, following, NONE)
    return jnp.where(verdicts.successor == NONE, unclaimed, verdicts.successor)
