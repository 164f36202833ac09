"""The single steps of a track, from one of its detections to the next: all that the kernels know of the model.

Every argument that names a detection or a scan may be an array of any shape.
"""

from typing import NamedTuple

from jaxtyping import Float, Int

from jtpmbm._arrays.numerics import floored_log, namespace
from jtpmbm._arrays.types import (
    Array,
    Flags,
    Floats,
    Indices,
    Scalars,
)
from jtpmbm._gaussian import messages
from jtpmbm._gaussian.blocks import vector_blocks
from jtpmbm._gaussian.matrix import Matrix
from jtpmbm._gaussian.messages import Gaussian, Linear, Tail
from jtpmbm._hypotheses.layout import Layout
from jtpmbm._hypotheses.sensing import Sensing, sense
from jtpmbm._hypotheses.timing import Timing, model_timing
from jtpmbm._model.dynamics import dynamics
from jtpmbm._model.matrices import block_count
from jtpmbm._model.measuring import log_link_ratios
from jtpmbm._model.model import Model
from jtpmbm._model.modes import switching_matrix
from jtpmbm._model.motions.motion import Dynamics


class LinkRatios(NamedTuple):
    """A log factor for each possible link."""

    offset: Int[Array, " detection"]
    values: Float[Array, " pair"]

    def __call__(self, detection: Indices, following: Indices) -> Scalars:
        """A link that is not possible gets any one of them."""
        return self.values[namespace(self, detection).clip(self.offset[detection] + following, 0, len(self.values) - 1)]


class Steps(NamedTuple):
    timing: Timing
    dynamics: Dynamics
    sensing: Sensing
    link_ratios: LinkRatios | None
    log_switching: Float[Array, "mode_or_none mode_or_none"] | None  # with zeros for NONE; only where there are modes

    @property
    def layout(self) -> Layout:
        return self.timing.layout

    @property
    def modes(self) -> int:
        """How many the model lists."""
        return 0 if self.log_switching is None else self.log_switching.shape[-1] - 1

    def transition(self, start: Indices, end: Indices, mode: Indices = 0) -> Linear:
        """From scan `start` to scan `end`."""
        return self.dynamics.transition(start, end - start, self.layout.time[end] - self.layout.time[start], mode)

    def between(self, detection: Indices, following: Indices, mode: Indices = 0) -> Linear:
        """The transition of a link."""
        return self.transition(self.layout.scan[detection], self.layout.scan[following], mode)

    def log_switch(self, before: Indices, after: Indices) -> Scalars:
        """Of one mode following another. A last detection's is NONE: it is summed over, which gives 1."""
        return 0.0 if self.log_switching is None else self.log_switching[before, after]

    def log_next_modes(self, before: Indices) -> Float[Array, "... mode"]:
        """Of each mode following this one."""
        assert self.log_switching is not None
        return self.log_switching[before, :-1]

    def log_link_ratio(self, detection: Indices, following: Indices) -> Scalars:
        return 0.0 if self.link_ratios is None else self.link_ratios(detection, following)

    def log_link(self, detection: Indices, following: Indices) -> Scalars:
        """The factors of a link that depend on neither the state nor the mode."""
        return self.timing.log_link(detection, following) + self.log_link_ratio(detection, following)

    def position(self, detection: Indices) -> Matrix:
        return Matrix.column(vector_blocks(self.layout.position[detection], self.sensing.blocks))

    def centre(self, detection: Indices) -> Matrix:
        """A state at the detection, about which its messages are held."""
        return self.sensing.lift @ self.position(detection)

    def measurement(self, detection: Indices) -> tuple[Linear, Matrix]:
        """H and R, and z."""
        return self.sensing.sensor(detection), self.sensing.measured(detection, self.position(detection))

    def update(self, prior: Gaussian, detection: Indices) -> tuple[Gaussian, Floats]:
        return messages.update(prior, *self.measurement(detection))

    def absorb(self, tail: Tail, detection: Indices) -> tuple[Tail, Floats]:
        return messages.absorb(tail, *self.measurement(detection))

    def expected(self, state: Gaussian, detection: Indices) -> Gaussian:
        """Where the state would be seen, with this detection's error."""
        return messages.predict(state, self.sensing.locator(detection))

    def in_gate(self, state: Gaussian, detection: Indices) -> Flags:
        return messages.squared_distance(self.expected(state, detection), self.position(detection)) <= self.layout.gate


def model_sensing(layout: Layout, model: Model) -> Sensing:
    return sense(model, *layout.readings(), layout.origin, block_count(model))


def _link_ratios(layout: Layout, model: Model) -> LinkRatios | None:
    if layout.pairs is None:
        return None
    start, end = (layout.readings(each)[1] for each in (layout.pairs.start, layout.pairs.end))
    return LinkRatios(offset=layout.pairs.offset, values=log_link_ratios(model, start, end))


def model_steps(layout: Layout, model: Model) -> Steps:
    return Steps(
        timing=model_timing(layout, model),
        dynamics=dynamics(model, layout.intervals, len(layout.gaps)),
        sensing=model_sensing(layout, model),
        link_ratios=_link_ratios(layout, model),
        log_switching=namespace(layout, model).pad(floored_log(switching_matrix(model)), (0, 1))
        if model.mode
        else None,
    )
