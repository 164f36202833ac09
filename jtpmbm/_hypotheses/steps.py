"""The single steps of a track, from one of its detections to the next: all that the kernels know of the model.

Every argument that names a detection or a scan may be an array of any shape.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Float, Int

from jtpmbm._arrays.numerics import floored_log, namespace
from jtpmbm._arrays.sparse import take
from jtpmbm._arrays.types import (
    Array,
    Flags,
    Floats,
    Index,
    Indices,
    Ints,
    Scalars,
)
from jtpmbm._gaussian import messages
from jtpmbm._gaussian.blocks import vector_blocks
from jtpmbm._gaussian.matrix import Matrix
from jtpmbm._gaussian.messages import Gaussian, Linear, Tail
from jtpmbm._hypotheses.layout import NONE, Layout
from jtpmbm._hypotheses.sensing import Sensing, sense
from jtpmbm._hypotheses.timing import Timing, model_timing
from jtpmbm._model.dynamics import dynamics
from jtpmbm._model.features.feature import LinkRatio
from jtpmbm._model.jolts import Jolts, jolted, model_jolts, shifting, widened
from jtpmbm._model.matrices import block_count
from jtpmbm._model.measuring import feature_values, features_link_ratios, sensors_link_ratios
from jtpmbm._model.model import Model
from jtpmbm._model.modes import switching_matrix
from jtpmbm._model.motions.motion import Dynamics


class LinkTable(NamedTuple):
    """A log factor for each possible link."""

    offset: Int[Array, " detection"]
    values: Float[Array, " pair"]

    def __call__(self, detection: Indices, following: Indices) -> Scalars:
        """A link that is not possible gets any one of them."""
        return self.values[namespace(self, detection).clip(self.offset[detection] + following, 0, len(self.values) - 1)]


class Steps(NamedTuple):
    timing: Timing
    dynamics: Dynamics
    jolts: Jolts | None
    sensing: Sensing
    link_ratios: tuple[LinkRatio, ...]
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
        layout, start = self.layout, self.layout.scan[detection]
        elapsed = namespace(self, detection).maximum(layout.time_of(following) - layout.time_of(detection), 0)
        step = self.dynamics.transition(start, layout.scan[following] - start, elapsed, mode)
        return jolted(step, self.jolts, detection, following, mode)

    def through(
        self, scan: Index, head: Ints, detection: Ints, tail: Ints, before: Indices, after: Indices
    ) -> tuple[Linear, Linear]:
        """From a head to its detection at this scan, and on to its tail, in these modes. Any of them may be NONE."""
        xp, own = namespace(self, head), self.layout.scan
        middle = xp.where(detection == NONE, head, detection)
        if self.layout.own_times is not None:
            return self.between(head, middle, before), self.between(middle, tail, after)
        first, second = (
            self.transition(own[head], scan, before),
            self.transition(scan, xp.maximum(own[tail], scan), after),
        )
        return jolted(first, self.jolts, head, middle, before), jolted(second, self.jolts, middle, tail, after)

    def ahead(self, state: Gaussian, head: Index, scan: Index, mode: Indices) -> Callable[[Indices], Gaussian]:
        """A function that predicts a head's state for detections of this scan."""
        if self.layout.own_times is not None:
            return lambda detection: messages.predict(state, self.between(head, detection, mode))
        predicted = messages.predict(state, self.transition(self.layout.scan[head], scan, mode))
        if (jolts := self.jolts) is None:
            return lambda _: predicted
        return lambda detection: Gaussian(
            predicted.mean, widened(predicted.covariance, jolts.variance(head, detection, mode))
        )

    def log_switch(self, before: Indices, after: Indices) -> Scalars:
        """Of one mode following another. A last detection's is NONE: it is summed over, which gives 1."""
        return 0.0 if self.log_switching is None else self.log_switching[before, after]

    def log_next_modes(self, before: Indices) -> Float[Array, "... mode"]:
        """Of each mode following this one."""
        assert self.log_switching is not None
        return self.log_switching[before, :-1]

    def log_link_ratio(self, detection: Indices, following: Indices) -> Scalars:
        return sum((each(detection, following) for each in self.link_ratios), 0.0)

    def log_link(self, detection: Indices, following: Indices) -> Scalars:
        """The factors of a link that depend on neither the state nor the mode."""
        return self.timing.log_link(detection, following) + self.log_link_ratio(detection, following)

    def position(self, detection: Indices) -> Matrix:
        return Matrix.column(vector_blocks(take(self.layout.position, detection), self.sensing.blocks))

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


def layout_jolts(layout: Layout, model: Model) -> Jolts | None:
    values = feature_values(model, layout.columns)
    return model_jolts(model, [own._written(values[i][1]) for i, own in shifting(model).items()])


def _link_ratios(layout: Layout, model: Model) -> tuple[LinkRatio, ...]:
    own, pairs = features_link_ratios(model, layout.readings()[1]) if model.feature else (), layout.pairs
    if pairs is None:
        return own
    values = sensors_link_ratios(model, *(layout.readings(each)[1] for each in (pairs.start, pairs.end)))
    return *own, LinkTable(offset=pairs.offset, values=values if pairs.log_ratio is None else values + pairs.log_ratio)


def model_steps(layout: Layout, model: Model) -> Steps:
    return Steps(
        timing=model_timing(layout, model),
        dynamics=dynamics(model, layout.intervals, len(layout.gaps)),
        jolts=layout_jolts(layout, model),
        sensing=model_sensing(layout, model),
        link_ratios=_link_ratios(layout, model),
        log_switching=namespace(layout, model).pad(floored_log(switching_matrix(model)), (0, 1))
        if model.mode
        else None,
    )
