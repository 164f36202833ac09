"""The weight of a block of detections, from one backward pass along it.

    w = sum over birth hypotheses of [birth weight] [Kalman likelihood, with pS and pD or 1 - pD a scan] chi(last)

A block of one detection adds the clutter intensity.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jtpmbm._arrays.loops import native
from jtpmbm._arrays.numerics import namespace, segment_logsumexp
from jtpmbm._arrays.promotion import usual_promotion
from jtpmbm._arrays.types import (
    Array,
    Floats,
    Index,
    Indices,
    Ints,
    Packed,
    Scalar,
    Scalars,
    Stacked,
)
from jtpmbm._gaussian.messages import Tail, join, pack, retreat, unpack
from jtpmbm._hypotheses.association import Association, first_detections, last_detections, mode_at, with_modes
from jtpmbm._hypotheses.filtering import filtered_birth_log_weights
from jtpmbm._hypotheses.layout import NONE, Layout
from jtpmbm._hypotheses.repruning import with_model
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._model.matrices import birth_mixture
from jtpmbm._model.measuring import each_source, feature_values
from jtpmbm._model.model import Model

_After = tuple[Packed, Floats]


def tail_at(scene: Scene, detection: Indices, packed: Packed) -> Tail:
    """A packed tail, which is centred on the detection that it belongs to."""
    return Tail(*unpack(packed), centre=scene.steps.centre(detection))


def tail_after(
    scene: Scene, detection: Indices, following: Indices, packed: Packed, mode: Indices, next_mode: Indices
) -> tuple[Packed, Floats]:
    """Return the likelihood of all after `detection`, and its log factor, from the tail that begins with `following`.

    The modes are those of the two detections.
    """
    xp, steps, last = namespace(scene.steps, following, packed), scene.steps, following == NONE
    following = xp.where(last, detection, following)
    step = steps.between(detection, following, mode)
    tail, log_factor = retreat(tail_at(scene, following, packed), step, steps.centre(detection))
    log_factor += steps.log_switch(mode, next_mode)
    log_factor = xp.where(last, steps.timing.log_end(detection), log_factor + steps.log_link(detection, following))
    return xp.where(xp.expand_dims(last, (-2, -1)), 0.0, pack(tail)), log_factor


def tail_from(scene: Scene, detection: Indices, after: Packed) -> tuple[Packed, Floats]:
    """The tail that begins with `detection`, from the likelihood of all after it, and its log factor."""
    tail, log_factor = scene.steps.absorb(tail_at(scene, detection, after), detection)
    return pack(tail), log_factor


class Span(NamedTuple):
    """What it takes to weigh some detections of a track as a ghost's."""

    last: Indices
    log_faint: Scalars  # summed over them


def faintness(scene: Scene, association: Association) -> Float[Array, " detection"] | None:
    """Return each block's `log_faint`, at its first detection; None unless ghosts have scores."""
    timing, size = scene.steps.timing, len(scene.row)
    if not timing.has_faint_ghosts:
        return None
    log_faint, first = timing.log_faint(np.arange(size)), first_detections(association)
    return (
        np.bincount(first, log_faint, size)
        if namespace(log_faint, first) is np
        else jax.ops.segment_sum(log_faint, first, size)
    )


def log_born_so(scene: Scene, birth: Indices, after: Packed, span: Span, mode: Indices) -> Scalars:
    """log p(birth hypothesis, later detections | first detection), up to the factor of `after`.

    `span` is the whole track's, and `mode` that of its first detection.
    """
    births, first = scene.births, scene.births.hypotheses.detection[birth]
    log_weight = births.log_probability[birth] + join(unpack(births.state[birth]), tail_at(scene, first, after))
    log_weight += scene.steps.log_switch(births.hypotheses.mode[birth], mode)
    return log_weight + scene.steps.timing.log_ghostly(births.ghost[birth], first, *span)


def link_back(scene: Scene, association: Association, carry: _After, link: tuple[Ints, Ints]) -> tuple[_After, _After]:
    """One step back along a track, with the whole log factor: the tail from a detection on, and all after it."""
    modes = (mode_at(association.mode, end) for end in link)
    after, log_after = tail_after(scene, *link, carry[0], *modes)
    log_after += namespace(carry, link).where(link[1] == NONE, 0.0, carry[1])
    tail, log_factor = tail_from(scene, link[0], after)
    return (tail, log_after + log_factor), (after, log_after)


def _backward(
    scene: Scene, order: Int[Array, " detection"], association: Association
) -> tuple[Float[Array, "detection entry block"], Float[Array, " detection"]]:
    step = partial(link_back, scene, association)
    nothing: _After = jnp.zeros_like(scene.births.state[0]), jnp.zeros_like(scene.log_birth[0])
    return lax.scan(step, nothing, (order, association.next[order]), reverse=True)[1]


@jax.jit
def birth_log_weights(scene: Scene, association: Association) -> Float[Array, " birth"]:
    """Return, for every birth hypothesis, the log weight of an object born so, with that detection and all that follow
    it.
    """
    scene, association = jax.tree.map(jnp.asarray, (scene, association))
    size = len(scene.row)
    order = jnp.argsort(first_detections(association)).astype(jnp.int32)
    place = jnp.zeros_like(order).at[order].set(jnp.arange(size, dtype=order.dtype))
    after, log_after = native(_backward)(scene, order, association)
    detection = scene.births.hypotheses.detection
    at, last = place[detection], last_detections(association)[detection]
    faint = faintness(scene, association)
    log_born = log_born_so(
        scene,
        jnp.arange(len(detection)),
        after[at],
        Span(last, 0.0 if faint is None else faint[detection]),
        mode_at(association.mode, detection),
    )
    return scene.log_birth[detection] + log_born + log_after[at]


def weigh_as_given(scene: Scene, association: Association) -> Float[Array, " detection"]:
    """`block_log_weights`, in which last detections may have modes too."""
    filtered = scene.steps.filtering is not None
    of_births = (
        filtered_birth_log_weights(scene, association.previous, association.next)
        if filtered
        else birth_log_weights(scene, association)
    )
    tracks = segment_logsumexp(of_births, scene.births.hypotheses.detection, len(scene.row))
    first = (association.previous == NONE) & (scene.row != NONE)
    return jnp.where(first, jnp.where(association.next == NONE, scene.log_lone, tracks), 0.0)


@jax.jit
@usual_promotion()
def block_log_weights(scene: Scene, association: Association) -> Float[Array, " detection"]:
    """Return each block's log weight, with its links' modes if there are any, at its first detection; 0 elsewhere."""
    return weigh_as_given(scene, with_modes(scene, association))


@usual_promotion()
def log_weight(scene: Scene, association: Association) -> Scalar:
    """The log weight (18) of a global hypothesis: the sum over its blocks, clutter included."""
    return block_log_weights(scene, association).sum()


def log_empty(scene: Scene, model: Model) -> Scalar:
    """What every hypothesis's log weight leaves out: that there is no further detection, and the objects' columns."""
    layout, timing, log_ratio, real = (
        scene.layout,
        scene.steps.timing,
        scene.steps.sensing.log_ratio,
        scene.layout.single,
    )
    rates = namespace(model).asarray([view.clutter.rate for view in each_source(model)])
    total = -rates @ timing.looks(model) - birth_mixture(model).weight @ timing.exposures(model)
    if model.clutter.echo_rate is not None:
        total -= model.clutter.echo_rate * echo_sources(layout)
    for feature, value in feature_values(model, layout.readings()[1]) if model.feature else ():
        total += (feature._log_densities(value)[1] * real).sum()
    return total if log_ratio is None else total + (log_ratio * real).sum()


def echo_sources(layout: Layout) -> Index:
    """How many detections have a scan of their sensor after them."""
    followed = (
        layout.scan < layout.closing[layout.scan] if layout.coverage is None else layout.coverage.followed[layout.scan]
    )
    return (layout.single & followed).sum()


@usual_promotion()
def log_joint(model: Model, scene: Scene, association: Association) -> Scalar:
    """log p(detections, association | model), differentiable in the model. See `with_model`."""
    scene = with_model(scene, model)
    return log_weight(scene, association) + log_empty(scene, model)


@jax.jit
@usual_promotion()
def log_likelihood_gradient(
    model: Model, scene: Scene, samples: Stacked[Association], weights: Float[Array, " sample"] | None = None
) -> Model:
    """The gradient of log p(detections | model), by Fisher's identity: the posterior mean of that of `log_joint`.

    Args:
        samples: from the posterior under `model`, stacked on a leading axis.
        weights: of the samples, summing to 1; equal by default.
    """

    def expected(model: Model) -> Scalar:
        weighed = with_model(scene, model)
        log_weights = lax.map(jax.checkpoint(lambda sample: log_weight(weighed, sample)), samples)
        return jnp.average(log_weights, weights=weights) + log_empty(weighed, model)

    return jax.grad(expected)(model)
