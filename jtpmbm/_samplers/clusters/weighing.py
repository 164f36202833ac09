"""The weight of one cluster between the head and the tail of its track."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jtpmbm._arrays.draws import uniform
from jtpmbm._arrays.numerics import floored_log
from jtpmbm._arrays.types import Flag, Flags, Floats, Index, Packed, Scalar, Stream
from jtpmbm._gaussian import messages
from jtpmbm._gaussian.blocks import vector_blocks
from jtpmbm._gaussian.matrix import Matrix
from jtpmbm._gaussian.messages import Gaussian, Linear, pack
from jtpmbm._hypotheses.births import unseen_state
from jtpmbm._hypotheses.extents import Clusters, log_factors
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._hypotheses.weights import Span
from jtpmbm._model.extent import products
from jtpmbm._model.link_noise import widened


class Weighed(NamedTuple):
    """A cluster in its track. If it is the track's first, a draw of the birth gives the last two."""

    log_weight: Floats  # up to a factor that its detections have no say in
    state: Packed  # after it
    ghost: Flags


def cluster_of(scene: Scene, lead: Index, holds: Callable[[Index], Flag]) -> Clusters:
    """Return the cluster of those detections of the lead's patch that it `holds`. It may have none."""
    patches, position, steps = scene._patches, scene.layout.position, scene.steps

    def add(place: Index, sums: Clusters) -> Clusters:
        member = patches.member[place]
        offset = position[member] - position[lead]
        terms = 1.0, offset, products(offset), jnp.where(member == lead, 0.0, steps.log_likeness(lead, member))
        return Clusters(*(total + jnp.where(holds(member), term, 0) for total, term in zip(sums, terms, strict=True)))

    patch, zero = patches.patch[lead], 0 * position[lead]
    count, sums, moments, log_likeness = lax.fori_loop(
        patches.first[patch], patches.first[patch + 1], add, Clusters(zero[0], zero, products(zero), zero[0])
    )
    mean = sums / jnp.maximum(count, 1)
    return Clusters(count, position[lead] + mean, moments - count * products(mean), log_likeness)


def measurement_of(scene: Scene, lead: Index, cluster: Clusters) -> tuple[Linear, Matrix]:
    """Return H and R, and z. The scene is the one in which every detection is single."""
    sensing, extent = scene.steps.sensing, scene.steps._extents.at(lead)
    matrix, noise = sensing.unblurred.sensor(lead)
    blur, centre = (vector_blocks(vector, sensing.blocks) for vector in (extent._blur(cluster.size), cluster.centre))
    return Linear(matrix, widened(noise, blur)), sensing.measured(lead, Matrix.column(centre))


def as_later(
    scene: Scene, lead: Index, cluster: Clusters, predicted: Gaussian, after: messages.Tail
) -> tuple[Floats, Packed]:
    """Return the log weight of an object's cluster between this prediction and this tail, and the state after it."""
    state, log_likelihood = messages.update(predicted, *measurement_of(scene, lead, cluster))
    log_object = log_factors(scene.steps._extents.at(lead), cluster)[0]
    return log_object + log_likelihood + messages.join(state, after), pack(state)


def as_first(
    scene: Scene, lead: Index, cluster: Clusters, after: messages.Tail, span: Span, mode: Index, stream: Stream
) -> Weighed:
    """Return the same for an object's first cluster, summed over its births, of which one is drawn."""
    steps, births, priors, log_prior = scene.steps, scene.births, scene.priors, scene.births.log_prior
    assert priors is not None and log_prior is not None

    def offer(birth: Index, best: Weighed) -> Weighed:
        hypothesis, ghost = births.hypotheses.at(birth), births.ghost[birth]
        predicted, log_factor = unseen_state(steps, priors, hypothesis)
        log_weight, state = as_later(scene, lead, cluster, predicted, after)
        log_weight += log_factor + log_prior[birth] + steps.log_switch(hypothesis.mode, mode)
        log_weight += steps.timing.log_ghostly(ghost, lead, *span)
        log_total = jnp.logaddexp(best.log_weight, log_weight)
        taken = uniform(stream, birth) < jnp.exp(log_weight - log_total)
        return Weighed(log_total, jnp.where(taken, state, best.state), jnp.where(taken, ghost, best.ghost))

    nothing = Weighed(jnp.full((), -jnp.inf, scene.log_lone.dtype), births.state[0], jnp.bool(False))
    best = lax.fori_loop(births.first[lead], births.first[lead + 1], offer, nothing)
    return best._replace(
        log_weight=best.log_weight + floored_log(births.allowed[lead] * jnp.ones_like(best.log_weight))
    )


def log_false(scene: Scene, lead: Index, cluster: Clusters) -> Scalar:
    """Return the log weight of the cluster as clutter."""
    extents = scene.steps._extents
    return scene.log_clutter[lead] - extents.log_false[lead] + log_factors(extents.at(lead), cluster)[1]
