"""What a hypothesis's divisions do to the weights of its blocks.

A mother's block ends at her last detection, and each daughter's block begins at her first. A daughter's filter starts
there as a new object's would, so a block keeps its Kalman likelihood. Only its two ends are weighed otherwise.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jtpmbm._arrays.numerics import namespace
from jtpmbm._arrays.types import Array, Flags, Floats, Indices, Scalars
from jtpmbm._hypotheses.association import Association, first_detections, last_detections
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene


class Kin(NamedTuple):
    """The detections that a hypothesis's divisions hold. As a link ratio, it bars the links that would undo one."""

    daughter: Bool[Array, " _detection"]  # whether it is a daughter's first
    option: Int[Array, " _detection"]  # by which it divides, or NONE

    @property
    def held(self) -> Bool[Array, " _detection"]:
        return self.daughter | (self.option != NONE)

    def __call__(self, detection: Indices, following: Indices) -> Floats:
        barred = (self.option[detection] != NONE) | self.daughter[following]
        return namespace(self, detection).where(barred, -np.inf, 0.0)


def daughters_of(scene: Scene, association: Association) -> Int[Array, "detection 2"]:
    """The daughters' first detections, at their mother's last; NONE elsewhere."""
    xp, option = namespace(scene.divisions, association), association._divisions
    chosen = xp.asarray(scene._divisions.daughters)[np.arange(len(option)), option]
    return xp.where(option[:, None] == NONE, NONE, chosen)


def parents_of(scene: Scene, association: Association) -> Int[Array, " detection"]:
    """Return `previous`, in which a daughter's first detection has her mother's last."""
    if association.division is None:
        return association.previous
    daughters, mother = daughters_of(scene, association), np.arange(len(scene.row), dtype=np.int32)[:, None]
    if namespace(daughters) is not np:
        return namespace(daughters).asarray(association.previous).at[daughters].set(mother).at[NONE].set(NONE)
    parent = np.array(association.previous)
    parent[daughters], parent[NONE] = mother, NONE
    return parent


def founders_of(scene: Scene, association: Association) -> Int[Array, " detection"]:
    """Return, for each detection, the first of its whole lineage. Without divisions, that is the first of its block."""
    return first_detections(Association(parents_of(scene, association), association.next, lead=association.lead))


def kin_of(scene: Scene, association: Association) -> Kin:
    return Kin(daughter=parents_of(scene, association) != association.previous, option=association._divisions)


def log_life(scene: Scene, first: Indices, last: Indices, daughter: Flags, option: Indices) -> Scalars:
    """Return the log probability of a cell not dividing between `first` and `last`, and then dividing if it has an
    option.
    """
    age = (scene.layout.time_of(last) - scene.layout.time_of(first)) / scene.layout.period
    return scene._divisions.rule._log_life(age, daughter, option != NONE)


def log_kinship(scene: Scene, first: Indices, last: Indices, daughter: Flags, option: Indices) -> Scalars:
    """The log factor on a block's weight as an object. A division takes the place of an end and of two births."""
    xp, log_division = namespace(scene.divisions, first, option), scene._divisions.log_weight[last, option]
    log_end = xp.where(option == NONE, 0.0, log_division - scene.steps.timing.log_end(last))
    return log_life(scene, first, last, daughter, option) + log_end - xp.where(daughter, scene.log_birth[first], 0.0)


def block_kinships(scene: Scene, association: Association, kin: Kin) -> Floats:
    """Return `log_kinship` for each block, at its first detection; 0 elsewhere."""
    last, first = last_detections(association), np.arange(len(scene.row))
    log_factor = log_kinship(scene, first, last, kin.daughter, kin.option[last])
    return namespace(log_factor).where((association.previous == NONE) & (scene.row != NONE), log_factor, 0.0)


def without_false_kin(scene: Scene, kin: Kin) -> Scene:
    """The scene in which neither a mother nor a daughter can be clutter."""
    log_once = scene.log_birth + scene.steps.timing.log_end(np.arange(len(scene.row)))
    return scene._replace(log_lone=namespace(log_once, kin).where(kin.held, log_once, scene.log_lone))
