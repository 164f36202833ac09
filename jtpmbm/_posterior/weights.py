"""The weight of a block of detections, from one backward pass along it.

    w = sum over birth hypotheses of [birth weight] [Kalman likelihood, with pS and pD or 1 - pD a scan] chi(last)

A block of one detection adds the clutter intensity.
"""

from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jtpmbm._base.arrays.edge import public
from jtpmbm._base.arrays.loops import native
from jtpmbm._base.arrays.numerics import namespace, segment_logsumexp
from jtpmbm._base.arrays.promotion import in_force
from jtpmbm._base.arrays.types import (
    Array,
    Floats,
    Index,
    Ints,
    Scalar,
    Stacked,
)
from jtpmbm._model.matrices import birth_mixture
from jtpmbm._model.measuring import each_source, feature_values
from jtpmbm._model.model import Model
from jtpmbm._posterior.association import Association, first_detections, mode_at, with_modes
from jtpmbm._posterior.checking import checked_pair
from jtpmbm._posterior.filtering import filtered_birth_log_weights
from jtpmbm._posterior.gathering import gathered
from jtpmbm._posterior.layout import NONE, Layout
from jtpmbm._posterior.origins import log_born_so
from jtpmbm._posterior.repruning import with_model
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.tracks import Tail, close, retreat

Summed: TypeAlias = tuple[Tail, Floats]
"""A tail with the sum of its log factors."""


def link_back(scene: Scene, association: Association, later: Summed, detection: Ints) -> tuple[Summed, Summed]:
    """One step of a pass that goes back along each track in turn. `later` does not count where one ends."""
    tail, log_tail = later
    following = association.next[detection]
    tail, log_step = retreat(scene, tail._replace(detection=following), detection, mode_at(association.mode, detection))
    summed = tail, log_step + namespace(log_step).where(following == NONE, 0.0, log_tail)
    return summed, summed


def _backward(scene: Scene, order: Int[Array, " detection"], association: Association) -> Summed:
    nothing = close(scene, jnp.int32(NONE), jnp.int32(NONE))
    return lax.scan(partial(link_back, scene, association), nothing, order, reverse=True)[1]


@jax.jit
def birth_log_weights(scene: Scene, association: Association) -> Float[Array, " birth"]:
    """Return, for every birth hypothesis, the log weight of an object born so, with that detection and all that follow
    it.
    """
    scene, association = jax.tree.map(jnp.asarray, (scene, association))
    size = len(scene.row)
    order = jnp.argsort(first_detections(association)).astype(jnp.int32)
    place = jnp.zeros_like(order).at[order].set(jnp.arange(size, dtype=order.dtype))
    at = place[scene.births.hypotheses.detection]
    tail, log_tail = jax.tree.map(lambda leaf: leaf[at], native(_backward)(scene, order, association))
    return log_born_so(scene, jnp.arange(len(at)), tail) + log_tail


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
@public
def block_log_weights(scene: Scene, association: Association) -> Float[Array, " detection"]:
    """Return each block's log weight, with its links' modes if there are any, at its first detection; 0 elsewhere."""
    scene, association = checked_pair(scene, association)
    if association.lead is not None:
        scene = gathered(scene, association.lead)
    return weigh_as_given(scene, with_modes(scene, association)._replace(lead=None))


@public
def log_weight(scene: Scene, association: Association) -> Scalar:
    """The log weight (18) of a global hypothesis: the sum over its blocks, clutter included."""
    return block_log_weights(scene, association).sum()


def log_empty(scene: Scene, model: Model) -> Scalar:
    """What every hypothesis's log weight leaves out: that there is no further detection, and the objects' columns."""
    layout = scene.layout
    timing = scene.steps.timing
    log_ratio = scene.steps.sensing.log_ratio
    real = scene.layout.single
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


@public
def log_joint(model: Model, scene: Scene, association: Association) -> Scalar:
    """log p(detections, association | model), differentiable in the model. See `with_model`."""
    scene = in_force(with_model(scene, model))
    return log_weight(scene, association) + log_empty(scene, model)


@jax.jit
@public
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
