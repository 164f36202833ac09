"""The weight of a block of detections, from one backward pass along it.

    w = sum over ways of being born of [birth weight] [Kalman likelihood, with pS and pD or 1 - pD a scan] chi(last)

A block of one detection adds the clutter intensity.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jtpmbm._arrays.loops import native
from jtpmbm._arrays.numerics import Array, segment_logsumexp
from jtpmbm._gaussian.messages import Tail, absorb, join, pack, retreat, unpack
from jtpmbm._hypotheses.association import Association, first_detections, mode_at, with_modes
from jtpmbm._hypotheses.births import exposures
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene, with_model
from jtpmbm._model.matrices import birth_mixture
from jtpmbm._model.model import Model


def tail_at(scene: Scene, detection: Array, packed: Array) -> Tail:
    """A packed tail, which is centred on the detection that it belongs to."""
    return Tail(*unpack(packed), scene.steps.lifted(scene.steps.measured(detection)))


def tail_after(
    scene: Scene, detection: Array, following: Array, packed: Array, mode: Array, next_mode: Array
) -> tuple[Array, Array]:
    """From the tail that begins with `following`, the likelihood of all after `detection`, and its log factor.

    The modes are those of the two detections.
    """
    steps, last = scene.steps, following == NONE
    following = jnp.where(last, detection, following)
    start, end = scene.scan[detection], scene.scan[following]
    centre = steps.lifted(steps.measured(detection))
    tail, log_factor = retreat(tail_at(scene, following, packed), steps.transition(start, end, mode), centre)
    log_factor += steps.log_switch(mode, next_mode)
    log_factor = jnp.where(last, steps.log_end[start], log_factor + steps.log_link(start, end))
    return jnp.where(last[..., None, None], 0.0, pack(tail)), log_factor


def tail_from(scene: Scene, detection: Array, after: Array) -> tuple[Array, Array]:
    """The tail that begins with `detection`, from the likelihood of all after it, and its log factor."""
    tail, log_factor = absorb(tail_at(scene, detection, after), scene.steps.sensor, scene.steps.measured(detection))
    return pack(tail), log_factor


def log_way(scene: Scene, way: Array, after: Array, last: Array, mode: Array) -> Array:
    """log p(way, later detections | first detection), up to the factor of `after`.

    `last` is the last one's scan, and `mode` the first one's.
    """
    births, first = scene.births, scene.births.ways.detection[way]
    log_weight = births.log_probability[way] + join(unpack(births.state[way]), tail_at(scene, first, after))
    log_weight += scene.steps.log_switch(births.ways.mode[way], mode)
    return log_weight + scene.steps.log_ghostly(births.ghost[way], scene.scan[first], last)


def _backward(scene: Scene, order: Array, following: Array, mode: Array | None) -> tuple[Array, Array]:
    def step(carry: tuple[Array, Array], link: tuple[Array, Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        after, log_after = tail_after(scene, *link, carry[0], mode_at(mode, link[0]), mode_at(mode, link[1]))
        log_after += jnp.where(link[1] == NONE, 0.0, carry[1])
        tail, log_factor = tail_from(scene, link[0], after)
        return (tail, log_after + log_factor), (after, log_after)

    nothing = jnp.zeros_like(scene.births.state[0]), jnp.zeros_like(scene.log_birth[0])
    return lax.scan(step, nothing, (order, following[order]), reverse=True)[1]


@jax.jit
def way_log_weights(scene: Scene, association: Association) -> Array:
    """For every way, the log weight of an object born so, with that detection and all that follow it."""
    scene, association = jax.tree.map(jnp.asarray, (scene, association))
    size = len(scene.row)
    order = jnp.argsort(first_detections(association)).astype(jnp.int32)
    place = jnp.zeros_like(order).at[order].set(jnp.arange(size, dtype=order.dtype))
    after, log_after = native(_backward)(scene, order, association.next, association.mode)
    detection = scene.births.ways.detection
    at, last = place[detection], scene.scan[first_detections(Association(*association[::-1]))][detection]
    own = log_way(scene, jnp.arange(len(detection)), after[at], last, mode_at(association.mode, detection))
    return scene.log_birth[detection] + own + log_after[at]


def weigh_as_given(scene: Scene, association: Association) -> Array:
    """`block_log_weights`, in which last detections may have modes too."""
    tracks = segment_logsumexp(way_log_weights(scene, association), scene.births.ways.detection, len(scene.row))
    first = (association.previous == NONE) & (scene.row != NONE)
    return jnp.where(first, jnp.where(association.next == NONE, scene.log_lone, tracks), 0.0)


@jax.jit
def block_log_weights(scene: Scene, association: Association) -> Array:
    """Each block's log weight, with its links' modes if there are any, at its first detection; 0 elsewhere."""
    return weigh_as_given(scene, with_modes(scene, association))


def log_weight(scene: Scene, association: Association) -> Array:
    """The log weight of a global hypothesis: the sum over its blocks, clutter included."""
    return block_log_weights(scene, association).sum()


def log_empty(scene: Scene, model: Model) -> Array:
    """The log probability of no further detection, which is the factor that every hypothesis's weight leaves out."""
    layout, clutter = scene.layout, model.clutter
    echoes = 0.0 if clutter.echo_rate is None else clutter.echo_rate * layout.first[layout.scans - 1]
    return -clutter.rate * layout.scans - echoes - birth_mixture(model).weight @ exposures(scene.steps, model)


def log_joint(model: Model, scene: Scene, association: Association) -> Array:
    """log p(detections, association | model), differentiable in the model. See `with_model`."""
    scene = with_model(scene, model)
    return log_weight(scene, association) + log_empty(scene, model)


@jax.jit
def log_likelihood_gradient(model: Model, scene: Scene, samples: Association, weights: Array = None) -> Model:
    """The gradient of log p(detections | model), by Fisher's identity: the posterior mean of that of `log_joint`.

    Args:
        samples: from the posterior under `model`, stacked on a leading axis.
        weights: of the samples, summing to 1; equal by default.
    """

    def expected(model: Model) -> Array:
        weighed = with_model(scene, model)
        each = lax.map(jax.checkpoint(lambda sample: log_weight(weighed, sample)), samples)
        return jnp.average(each, weights=weights) + log_empty(weighed, model)

    return jax.grad(expected)(model)
