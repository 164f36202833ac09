"""The families that a hypothesis's divisions make."""

import numpy as np
from jaxtyping import Int

from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import Array
from jtpmbm._posterior.association import Association, first_detections
from jtpmbm._posterior.kin import Kin
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.lives import log_kinship, log_seen_once
from jtpmbm._posterior.scene import Scene


def daughters_of(scene: Scene, association: Association) -> Int[Array, "detection 2"]:
    """The daughters' first detections, at their mother's last; NONE elsewhere."""
    xp = namespace(scene.divisions, association)
    option = association._divisions
    chosen = xp.asarray(scene._divisions.daughters)[np.arange(len(option)), option]
    return xp.where(option[:, None] == NONE, NONE, chosen)


def parents_of(scene: Scene, association: Association) -> Int[Array, " detection"]:
    """Return `previous`, in which a daughter's first detection has her mother's last."""
    if association.division is None:
        return association.previous
    daughters = daughters_of(scene, association)
    mother = np.arange(len(scene.row), dtype=np.int32)[:, None]
    if namespace(daughters) is not np:
        return namespace(daughters).asarray(association.previous).at[daughters].set(mother).at[NONE].set(NONE)
    parent = np.array(association.previous)
    parent[daughters] = mother
    parent[NONE] = NONE
    return parent


def founders_of(scene: Scene, association: Association) -> Int[Array, " detection"]:
    """Return, for each detection, the first of its whole lineage. Without divisions, that is the first of its block."""
    return first_detections(Association(parents_of(scene, association), association.next, lead=association.lead))


def kin_of(scene: Scene, association: Association) -> Kin:
    return Kin(daughter=parents_of(scene, association) != association.previous, option=association._divisions)


def holding_divisions(scene: Scene, association: Association) -> Scene:
    """Return the scene in which tracks are weighed with these divisions, and no link can undo one."""
    if association.division is None:
        return scene
    kin = kin_of(scene, association)
    detection = np.arange(len(scene.row))
    # Neither a mother nor a daughter can be clutter.
    log_once = log_seen_once(scene) + log_kinship(scene, detection, detection, kin.daughter, kin.option)
    log_lone = namespace(log_once).where(kin.held, log_once, scene.log_lone)
    return scene._replace(steps=scene.steps._replace(kin=kin), log_lone=log_lone)
