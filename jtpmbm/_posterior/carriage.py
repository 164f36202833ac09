"""How far the flow carries an object from one of its detections until a later scan.

The flow has a part that all of a scan's objects share, as on a shaking stage, and that part is known at every scan.
The rest is the detection's own, and is taken to last for as long as the object is missed.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.sparse import take
from jtpmbm._base.arrays.types import Array, Indices
from jtpmbm._base.gaussian.blocks import vector_blocks
from jtpmbm._base.gaussian.messages import Linear, Step
from jtpmbm._model.flow import carried
from jtpmbm._model.matrices import block_count
from jtpmbm._model.model import Model
from jtpmbm._posterior.layout import NONE, Layout


class Carriage(NamedTuple):
    local: Float[Array, "detection local block"]  # a velocity
    shared: Float[Array, "scan own block"]  # a velocity, until the next scan
    path: Float[Array, "scan own block"]  # the sum of its moves before each scan

    def shift(self, layout: Layout, detection: Indices, scan: Indices) -> Float[Array, "... own block"]:
        elapsed = namespace(self, scan).asarray(layout.time[scan] - layout.time_of(detection))[..., None, None]
        return take(self.local, detection) * elapsed + (take(self.path, scan) - take(self.path, layout.scan[detection]))


def flowing(step: Linear, flow: Carriage | None, layout: Layout, detection: Indices, scan: Indices) -> Step:
    """The step, with any flow from the detection until this scan."""
    return step if flow is None else carried(step, flow.shift(layout, detection, scan))


def model_carriage(layout: Layout, model: Model) -> Carriage | None:
    if model.flow is None or layout.flow is None:
        return None
    velocity = model.flow.share * np.asarray(layout.flow)
    real = layout.row != NONE
    sums = [np.bincount(layout.scan, weight, len(layout.time)) for weight in (real, *velocity.T)]
    shared = np.transpose(sums[1:] / np.maximum(sums[0], 1))
    moves = shared * np.diff(layout.time, append=layout.time[-1])[:, None]
    parts = (velocity - shared[layout.scan]) * real[:, None], shared, np.cumsum(moves, 0) - moves
    return Carriage(*(vector_blocks(part, block_count(model)) for part in parts))
