"""The single steps of a track, from one of its detections to the next: all that the kernels know of the model.

Every argument that names a detection or a scan may be an array of any shape.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jtpmbm._base.arrays.numerics import floored_log, namespace
from jtpmbm._base.arrays.sparse import segment_sum, take
from jtpmbm._base.arrays.types import (
    Array,
    Flags,
    Floats,
    Index,
    Indices,
    Ints,
    Scalars,
)
from jtpmbm._base.gaussian import messages
from jtpmbm._base.gaussian.blocks import vector_blocks
from jtpmbm._base.gaussian.matrix import Matrix
from jtpmbm._base.gaussian.messages import Gaussian, Likelihood, Linear, Step
from jtpmbm._model.dynamics import dynamics
from jtpmbm._model.extent import ALIKE, products
from jtpmbm._model.features.feature import LinkRatio
from jtpmbm._model.filters.extended import ExtendedFilter
from jtpmbm._model.filters.filter import Filter
from jtpmbm._model.link_noise import LinkNoise, model_link_noise, shifting, widened, with_link_noise
from jtpmbm._model.matrices import block_count
from jtpmbm._model.measuring import (
    extent_values,
    feature_values,
    features_link_ratios,
    measured_variances,
    sensors_link_ratios,
)
from jtpmbm._model.model import Model
from jtpmbm._model.modes import switching_matrix
from jtpmbm._model.motions.motion import Dynamics
from jtpmbm._model.motions.nonlinear import NonlinearMotion
from jtpmbm._model.part import computed
from jtpmbm._model.sensors.nonlinear import NonlinearSensor
from jtpmbm._posterior.carriage import Carriage, flowing, model_carriage
from jtpmbm._posterior.extents import Clusters, Extents, log_factors, model_extents
from jtpmbm._posterior.kin import Kin
from jtpmbm._posterior.layout import Layout
from jtpmbm._posterior.sensing import Sensing, sense
from jtpmbm._posterior.waiting.timing import Timing, model_timing


class LinkTable(NamedTuple):
    """A log factor for each possible link."""

    offset: Int[Array, " detection"]
    values: Float[Array, " pair"]

    def __call__(self, detection: Indices, following: Indices) -> Scalars:
        """A link that is not possible gets any one of them."""
        return self.values[namespace(self, detection).clip(self.offset[detection] + following, 0, len(self.values) - 1)]


class Filtering(NamedTuple):
    """What the general path needs beyond the linear steps."""

    filter: Filter
    motion: NonlinearMotion | None  # None where `Steps.dynamics` serves
    sensor: NonlinearSensor | None  # None where `Steps.sensing` serves
    measured: Float[Array, "detection _measured"]
    variance: Float[Array, "detection _measured"]
    columns: dict[str, Float[Array, " detection"]]
    example: Any  # of a belief
    lag: Scalars = np.float64(np.inf)  # in log weight, behind which a birth hypothesis is dropped in an opening


class Steps(NamedTuple):
    timing: Timing
    dynamics: Dynamics
    link_noise: LinkNoise | None
    sensing: Sensing
    link_ratios: tuple[LinkRatio, ...]
    log_switching: Float[Array, "mode_or_none mode_or_none"] | None  # with zeros for NONE; only where there are modes
    flow: Carriage | None = None
    extents: Extents | None = None
    filtering: Filtering | None = None  # only on the general path
    kin: Kin | None = None  # only while a hypothesis's divisions are held fixed

    @property
    def layout(self) -> Layout:
        return self.timing.layout

    @property
    def modes(self) -> int:
        """How many the model lists."""
        return 0 if self.log_switching is None else self.log_switching.shape[-1] - 1

    @property
    def has_tails(self) -> bool:
        """Whether a track's future can be held as a message."""
        return self.filtering is None

    @property
    def sees_positions(self) -> bool:
        """If not, objects that are far apart can give the same detection."""
        return self.filtering is None or self.filtering.sensor is None

    @property
    def binds_links(self) -> bool:
        """Whether some links may be so heavy that no hypothesis without them counts."""
        return self.layout.verdicts is not None

    @property
    def _extents(self) -> Extents:
        """The extents, for code that only runs where objects have one."""
        assert self.extents is not None
        return self.extents

    @property
    def _filtering(self) -> Filtering:
        assert self.filtering is not None
        return self.filtering

    def log_likeness(self, lead: Indices, further: Indices) -> Scalars:
        """The factor for a further detection's columns.

        Each of its features either goes on from the lead's, as along a link, or is drawn afresh.
        """
        xp = namespace(self, lead)
        features = (ratio for ratio in self.link_ratios if not isinstance(ratio, LinkTable))
        alike = (xp.logaddexp(ratio(lead, further) + math.log(ALIKE), math.log(1 - ALIKE)) for ratio in features)
        return sum(alike, 0.0 if self.extents is None else self.extents.log_columns[further])

    def with_clusters(self, owner: Ints, member: Ints, absent: Flags = False) -> "Steps":
        """The steps in which each entry stands for the detections that it owns. No object has one that is `absent`."""
        xp = namespace(self, owner)
        layout = self.layout
        size = len(self.layout.row)
        offset = layout.position[member] - layout.position[owner]
        count = xp.maximum(segment_sum(xp.ones(len(owner), offset.dtype), owner, size), 1)
        mean, moments = (
            xp.stack([segment_sum(column, owner, size) / count for column in moment.T], 1)
            for moment in (offset, products(offset))
        )
        log_likeness = xp.where(layout.row[owner] != layout.row[member], self.log_likeness(owner, member), 0.0)
        clusters = Clusters(
            size=count,
            centre=layout.position + mean,
            scatter=(moments - products(mean)) * count[:, None],
            log_likeness=segment_sum(log_likeness, owner, size),
        )
        log_object, log_false = log_factors(self._extents.values, clusters)
        if layout.dendrogram is not None:  # a node stands for its cluster with any lead
            log_object = log_object + xp.log(count)
            log_false = log_false + xp.log(count)
        log_object = xp.where(absent, floored_log(0.0), log_object)
        return self._replace(
            timing=self.timing._replace(layout=layout._replace(position=clusters.centre)),
            sensing=replace(self.sensing, blur=vector_blocks(self._extents.values._blur(count), self.sensing.blocks)),
            extents=self._extents._replace(clusters=clusters, log_object=log_object, log_false=log_false),
        )

    def transition(self, start: Indices, end: Indices, mode: Indices = 0) -> Linear:
        """Return the transition from scan `start` to scan `end`."""
        return self.dynamics.transition(start, end - start, self.layout.time[end] - self.layout.time[start], mode)

    def carried(self, step: Linear, detection: Indices, scan: Indices) -> Step:
        """The step, with the flow from the detection until this scan."""
        return flowing(step, self.flow, self.layout, detection, scan)

    def between(self, detection: Indices, following: Indices, mode: Indices = 0) -> Step:
        """The transition of a link."""
        layout = self.layout
        start = self.layout.scan[detection]
        elapsed = namespace(self, detection).maximum(layout.time_of(following) - layout.time_of(detection), 0)
        step = self.dynamics.transition(start, layout.scan[following] - start, elapsed, mode)
        return self.carried(
            with_link_noise(step, self.link_noise, detection, following, mode), detection, layout.scan[following]
        )

    def ahead(self, state: Gaussian, head: Index, scan: Index, mode: Indices) -> Callable[[Indices], Gaussian]:
        """A function that predicts a head's state for detections of this scan."""
        if self.layout.own_times is not None:
            return lambda detection: messages.predict(state, self.between(head, detection, mode))
        predicted = messages.predict(
            state, self.carried(self.transition(self.layout.scan[head], scan, mode), head, scan)
        )
        if (link_noise := self.link_noise) is None:
            return lambda _: predicted
        return lambda detection: Gaussian(
            predicted.mean, widened(predicted.covariance, link_noise.variance(head, detection, mode))
        )

    def log_switch(self, before: Indices | None, after: Indices | None) -> Scalars:
        """Return the log probability of one mode following another.

        A last detection's is NONE: it is summed over, which gives 1.
        """
        return 0.0 if self.log_switching is None else self.log_switching[before, after]

    def log_next_modes(self, before: Indices | None) -> Float[Array, "... mode"]:
        """Return the log probability of each mode following this one."""
        assert self.log_switching is not None
        return self.log_switching[before, :-1]

    def log_link_ratio(self, detection: Indices, following: Indices) -> Scalars:
        ratios = (*self.link_ratios, self.layout.judged, self.kin)
        return sum((ratio(detection, following) for ratio in ratios if ratio is not None), 0.0)

    def log_link(self, detection: Indices, following: Indices) -> Scalars:
        """The factors of a link that depend on neither the state nor the mode."""
        log_factor = self.timing.log_link(detection, following) + self.log_link_ratio(detection, following)
        return log_factor if self.extents is None else log_factor + self.extents.log_object[following]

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

    def absorb(self, tail: Likelihood, detection: Indices) -> tuple[Likelihood, Floats]:
        return messages.absorb(tail, *self.measurement(detection))

    def expected(self, state: Gaussian, detection: Indices) -> Gaussian:
        """Return where the state would be seen, with this detection's error."""
        return messages.predict(state, self.sensing.locator(detection))

    def in_gate(self, state: Gaussian, detection: Indices) -> Flags:
        return messages.squared_distance(self.expected(state, detection), self.position(detection)) <= self.layout.gate


def model_sensing(layout: Layout, model: Model) -> Sensing:
    sensing = sense(model, *layout.readings(), layout.origin, block_count(model))
    if model.extent is None:
        return sensing
    entry = np.arange(len(layout.row))
    count = np.maximum(
        np.bincount(entry if layout.dendrogram is None else layout.dendrogram.owner, None, len(entry)), 1
    )
    return replace(sensing, blur=vector_blocks(extent_values(model, layout.readings()[1])._blur(count), sensing.blocks))


def layout_link_noise(layout: Layout, model: Model) -> LinkNoise | None:
    values = feature_values(model, layout.columns)
    return model_link_noise(model, [feature._written(values[i][1]) for i, feature in shifting(model).items()])


def _link_ratios(layout: Layout, model: Model) -> tuple[LinkRatio, ...]:
    ratios = features_link_ratios(model, layout.readings()[1]) if model.feature else ()
    pairs = layout.pairs
    if pairs is None:
        return ratios
    values = sensors_link_ratios(model, *(layout.readings(ends)[1] for ends in (pairs.start, pairs.end)))
    return *ratios, LinkTable(
        offset=pairs.offset, values=values if pairs.log_ratio is None else values + pairs.log_ratio
    )


def _filtering(layout: Layout, model: Model) -> Filtering:
    filter = model.filter or ExtendedFilter()
    columns = layout.readings()[1]
    size = model.state_size
    motion = model.motion if isinstance(model.motion, NonlinearMotion) else None
    example = jax.tree.map(
        lambda leaf: np.asarray(leaf, float), computed(np, filter.start, np.zeros(size), np.eye(size))
    )
    if not isinstance(sensor := model.sensor, NonlinearSensor):
        return Filtering(filter, motion, None, layout.position, layout.position, {}, example)
    measured = np.stack([columns[name] for name in sensor.measured], 1)
    read = {name: columns[name] for name in (*sensor.columns, "time")}
    return Filtering(filter, motion, sensor, measured, measured_variances(model, columns) + 0 * measured, read, example)


def model_steps(layout: Layout, model: Model) -> Steps:
    steps = Steps(
        timing=model_timing(layout, model),
        dynamics=dynamics(model, layout.intervals, len(layout.gaps)),
        link_noise=layout_link_noise(layout, model),
        sensing=model_sensing(layout, model),
        link_ratios=_link_ratios(layout, model),
        log_switching=namespace(layout, model).pad(floored_log(switching_matrix(model)), (0, 1))
        if model.mode
        else None,
        flow=model_carriage(layout, model),
        filtering=_filtering(layout, model) if model._is_filtered else None,
    )
    if model.extent is None:
        return steps
    entry = np.arange(len(layout.row))
    dendrogram = layout.dendrogram
    members = (entry, entry) if dendrogram is None else (dendrogram.owner, dendrogram.member)
    return steps._replace(extents=model_extents(layout, model)).with_clusters(*members)
