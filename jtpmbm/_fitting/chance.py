"""Modes that link what lies together by chance.

A mode whose steps reach from one false detection to the next explains them about as well as clutter does, so EM is
slow to leave it. It would turn clutter into fast objects, and join one object's end to another's beginning.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from jtpmbm._fitting.expectation import Draw
from jtpmbm._fitting.values import set_values, value_of
from jtpmbm._hypotheses.association import decode, first_detections
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._model.model import Model

_MOST_RIVALS = 0.4  # that chance may put as near as the typical link's end
_NARROWING = 0.3
_MOST_LINKS = 200


def _rivals(draw: Draw, mode: int) -> np.ndarray:
    """For some of the mode's links, how many other ends were as near, on average over the scans.

    Those are the detections that no link of another mode leads to.
    """
    scene, (previous, following) = draw.scene, (association := decode(draw.scene, draw.codes[0]))
    position, time, block = scene.layout.position, scene.layout.time[scene.scan, None], first_detections(association)
    start = np.flatnonzero(association.mode == mode)
    start = start[:: len(start) // _MOST_LINKS + 1]
    end, before = following[start], np.where(previous[start] == NONE, start, previous[start])
    velocity = (position[start] - position[before]) / np.maximum(time[start] - time[before], 1e-300)
    centres = np.array([position[start], position[start] + velocity * (time[end] - time[start])])
    distance = np.linalg.norm(centres - position[end], axis=-1)
    free = np.flatnonzero((scene.row != NONE) & ((previous == NONE) | (association.mode[previous] == mode)))
    near = KDTree(position[free]).query_ball_point(centres[distance.argmin(0), np.arange(len(start))], distance.min(0))
    counts = np.array([(block[free[own]] != block[each]).sum() for each, own in zip(start, near, strict=True)])
    return counts / scene.layout.scans * (scene.scan[end] - scene.scan[start])


def narrowed(model: Model, draws: Sequence[Draw]) -> Model | None:
    """The model with shorter steps in each mode whose links are mostly such; None if there is no such mode."""
    changes = {}
    for mode in range(len(model.mode)):
        rivals = np.concatenate([_rivals(draw, mode) for draw in draws])
        if len(rivals) and np.median(rivals) > _MOST_RIVALS:
            keys = (f"mode[{mode}].{name}" for name in ("noise_std", "wander_std", "velocity_std"))
            changes |= {key: _NARROWING * value for key in keys if (value := value_of(model, key)) is not None}
    return set_values(model, changes) if changes else None
