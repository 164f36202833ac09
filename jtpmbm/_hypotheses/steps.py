"""The single steps of a track, from one of its detections to the next, with the model's terms filled in.

Every argument that names a detection or a scan may be an array of any shape.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from jtpmbm._arrays.numerics import Array, floored_log, namespace
from jtpmbm._gaussian.matrix import Matrix
from jtpmbm._gaussian.messages import Linear
from jtpmbm._hypotheses.layout import Layout
from jtpmbm._model.dynamics import Dynamics, dynamics
from jtpmbm._model.matrices import (
    block_count,
    detection_modes,
    full_sensor_matrices,
    full_size,
    matrix_blocks,
    position_lift,
    vector_blocks,
)
from jtpmbm._model.model import LinearSensor, Model
from jtpmbm._model.modes import switching_matrix

_NEGLIGIBLE = 50.0  # a difference of logarithms, beyond double precision


class Ghosts(NamedTuple):
    """How the logarithms for a ghost differ from those for an object."""

    log_survival: Array  # () per unit of time
    log_end: Array  # (scan,)


class Steps(NamedTuple):
    layout: Layout
    dynamics: Dynamics
    observation: Array | None  # (measured, state, block) H, or None where it adds the first entries and the bias
    lift: Array | None  # (state, measured, block) the pseudo-inverse of H
    sensor_noise: Array  # (measured, measured, block)
    state_shape: Array  # (state, 0) says how many entries a block has
    log_survival: Array  # () per unit of time
    log_run: Array  # (gap,) after a detection: of so many misses and then another
    log_unseen: Array  # (gap,) after a detection: of so many misses
    log_end: Array  # (scan,) log chi: of never being detected after this scan
    ghosts: Ghosts | None
    log_switching: Array | None  # (mode + 1, mode + 1) with zeros for the mode NONE; only where there are modes

    @property
    def modes(self) -> int:
        """How many the model lists."""
        return 0 if self.log_switching is None else self.log_switching.shape[-1] - 1

    def transition(self, start: Array, end: Array, mode: Array = 0) -> Linear:
        """From scan `start` to scan `end`."""
        return self.dynamics.transition(start, end - start, self.layout.time[end] - self.layout.time[start], mode)

    def log_switch(self, before: Array, after: Array) -> Array:
        """Of one mode following another. A last detection's is NONE: it is summed over, which gives 1."""
        return 0.0 if self.log_switching is None else self.log_switching[before, after]

    def log_alive(self, start: Array, end: Array) -> Array:
        """Of surviving from scan `start` to scan `end`."""
        return self.log_survival * (self.layout.time[end] - self.layout.time[start])

    def log_link(self, start: Array, end: Array) -> Array:
        """Of the next detection after one at scan `start` coming at scan `end`, whatever its position."""
        xp, gap = namespace(self, start), end - start
        log_run = self.log_run[xp.clip(gap - 1, 0, len(self.log_run) - 1)]
        return xp.where(gap <= self.layout.longest_gap, self.log_alive(start, end) + log_run, -xp.inf)

    def log_ghostly(self, ghost: Array, start: Array, last: Array) -> Array:
        """The factor, where `ghost`, on a track from scan `start` on whose last detection is at scan `last`."""
        if self.ghosts is None:
            return 0.0
        span = self.layout.time[last] - self.layout.time[start]
        return namespace(self, ghost).where(ghost, self.ghosts.log_survival * span + self.ghosts.log_end[last], 0.0)

    @property
    def sensor(self) -> Linear:
        noise = Matrix.of(self.sensor_noise)
        if self.observation is not None:
            return Linear(Matrix.of(self.observation), noise)
        axes, size = len(noise), len(self.state_shape)
        bias = size if getattr(self.dynamics, "bias", None) is None else size - axes
        return Linear(Matrix.build(axes, size, lambda i, j: int(j in (i, i + bias))), noise)

    def measured(self, detection: Array) -> Matrix:
        """The detection's position."""
        return Matrix.column(vector_blocks(self.layout.position[detection], self.sensor_noise.shape[-1]))

    def lifted(self, measured: Matrix) -> Matrix:
        """The smallest state without bias that gives this measurement."""
        lift = Matrix.eye(len(self.state_shape), len(measured)) if self.lift is None else Matrix.of(self.lift)
        return lift @ measured


def log_ends(layout: Layout, log_survival: Array, log_miss: Array) -> Array:
    """chi(t) = 1 - pS + pS (1 - pD) chi(t + 1) with chi = 1 at the last scan, solved by doubling the horizon."""
    xp, size = namespace(layout, log_survival), len(layout.time)
    log_survive = log_survival * xp.diff(layout.time, append=layout.time[-1:])
    last = xp.arange(size) >= layout.scans - 1
    offset = xp.where(last, 0.0, floored_log(-xp.expm1(log_survive)))
    factor = xp.where(last, -1e30, log_survive + log_miss)
    for doubling in range(size.bit_length() - 1):
        if xp is np and (factor < offset - _NEGLIGIBLE).all():
            break
        later = xp.minimum(xp.arange(size) + 2**doubling, size - 1)
        offset, factor = xp.logaddexp(offset, factor + offset[later]), factor + factor[later]
    return offset


def model_steps(layout: Layout, model: Model) -> Steps:
    xp, blocks, general = namespace(layout, model), block_count(model), isinstance(model.sensor, LinearSensor)
    observation, noise = full_sensor_matrices(model)
    log_survival = xp.log(model.motion.survival_probability) / layout.period
    modes = [(floored_log(share), xp.log(seen), floored_log(1 - seen)) for share, seen in detection_modes(model)]

    def log_end(log_survival: Array) -> Array:
        return reduce(xp.logaddexp, [share + log_ends(layout, log_survival, miss) for share, _, miss in modes])

    of_objects, ghosts = log_end(log_survival), None
    if model.ghost:
        log_fleeting = xp.log(model.clutter.ghost_survival_probability) / layout.period
        ghosts = Ghosts(log_fleeting - log_survival, log_end(log_fleeting) - of_objects)
    return Steps(
        layout=layout,
        dynamics=dynamics(model, layout.digits, len(layout.gaps)),
        observation=observation[..., None] if general else None,
        lift=position_lift(model)[..., None] if general else None,
        sensor_noise=matrix_blocks(noise, blocks),
        state_shape=xp.zeros((full_size(model) // blocks, 0)),
        log_survival=log_survival,
        log_run=reduce(xp.logaddexp, [share + layout.gaps * miss + seen for share, seen, miss in modes]),
        log_unseen=reduce(xp.logaddexp, [share + layout.gaps * miss for share, _, miss in modes]),
        log_end=of_objects,
        ghosts=ghosts,
        log_switching=xp.pad(floored_log(switching_matrix(model)), (0, 1)) if model.mode else None,
    )
