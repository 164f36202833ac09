"""Where each detection has its own time: the earlier detections nearest to it, whose tracks its own may merge with."""

import numpy as np
from scipy.spatial import KDTree

from jtpmbm._model.matrices import birth_covariances
from jtpmbm._model.model import Model
from jtpmbm._posterior.layout import NONE, Layout, pad, typical_variance

_COMPANIONS = 2
_SEARCHED = 12


def companions_of(layout: Layout, model: Model) -> np.ndarray:
    """Return them as (detection, companion), or NONE. A time counts as the distance that objects go in it."""
    detection = np.arange(int(layout.detections))
    axes = model.dimensions
    variance = np.asarray(birth_covariances(model)).diagonal(0, -2, -1)[..., axes : model.state_size]
    speed = np.sqrt(variance[..., :axes].max(initial=0) + typical_variance(layout, model).mean() / layout.period**2)
    points = np.c_[layout.position[detection], speed * layout.time_of(detection)]
    near = KDTree(points).query(points, _SEARCHED)[1].reshape(len(detection), _SEARCHED)
    near = np.where(
        (near < len(detection)) & (layout.scan[near % len(layout.scan)] < layout.scan[detection, None]), near, NONE
    )
    return pad(
        np.take_along_axis(near, np.argsort(near == NONE, 1, kind="stable"), 1)[:, :_COMPANIONS], len(layout.row), NONE
    )
