"""The weight of one cluster between the head and the tail of its track."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Int

from jtpmbm._base.arrays.draws import uniform
from jtpmbm._base.arrays.loops import select
from jtpmbm._base.arrays.numerics import floored_log
from jtpmbm._base.arrays.types import Array, Flag, Floats, Index, Indices, Scalar, Scalars, Stream
from jtpmbm._base.gaussian import messages
from jtpmbm._base.gaussian.blocks import vector_blocks
from jtpmbm._base.gaussian.matrix import Matrix
from jtpmbm._base.gaussian.messages import Gaussian, Likelihood, Linear, pack, unpack
from jtpmbm._model.extent import products
from jtpmbm._model.link_noise import widened
from jtpmbm._posterior.births import unseen_state
from jtpmbm._posterior.claims import Claims
from jtpmbm._posterior.extents import Clusters, log_factors
from jtpmbm._posterior.lives import followed, life_of, log_life
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.tracks import Head, Tail, later_likelihood, start


class Placed(NamedTuple):
    """A cluster in its track."""

    log_weight: Floats  # up to a factor that its detections have no say in
    head: Head  # up to and with it. If it is the track's first, the birth is a draw.


def cluster_of(scene: Scene, lead: Index, holds: Callable[[Index], Flag]) -> Clusters:
    """Return the cluster of those detections of the lead's patch that it `holds`. It may have none."""
    patches = scene._patches
    position = scene.layout.position
    steps = scene.steps

    def add(place: Index, sums: tuple[Floats, ...]) -> tuple[Floats, ...]:
        member = patches.member[place]
        offset = position[member] - position[lead]
        terms = 1.0, offset, products(offset), jnp.where(member == lead, 0.0, steps.log_likeness(lead, member))
        return tuple(total + jnp.where(holds(member), term, 0) for total, term in zip(sums, terms, strict=True))

    patch = patches.patch[lead]
    zero = 0 * position[lead]
    count, sums, moments, log_likeness = lax.fori_loop(
        patches.first[patch], patches.first[patch + 1], add, (zero[0], zero, products(zero), zero[0])
    )
    mean = sums / jnp.maximum(count, 1)
    cluster = Clusters(count, position[lead] + mean, moments - count * products(mean), log_likeness)
    if (verdicts := scene.layout.verdicts) is None:
        return cluster

    def add_claims(place: Index, claims: Claims) -> Claims:
        member = patches.member[place]
        return jax.tree.map(lambda so_far, flags: so_far | (holds(member) & flags[member]), claims, verdicts.claims)

    unclaimed = jax.tree.map(lambda _: jnp.bool(False), verdicts.claims)
    return cluster._replace(claims=lax.fori_loop(patches.first[patch], patches.first[patch + 1], add_claims, unclaimed))


def _measurement(scene: Scene, lead: Index, cluster: Clusters) -> tuple[Linear, Matrix]:
    """Return H and R, and z. The scene is the one in which every detection is single."""
    sensing = scene.steps.sensing
    extent = scene.steps._extents.at(lead)
    matrix, noise = sensing.unblurred.sensor(lead)
    blur, centre = (vector_blocks(vector, sensing.blocks) for vector in (extent._blur(cluster.size), cluster.centre))
    return Linear(matrix, widened(noise, blur)), sensing.measured(lead, Matrix.column(centre))


def _placed(
    scene: Scene, cluster: Clusters, before: Head, predicted: Gaussian, tail: Tail, later: Likelihood
) -> Placed:
    """`before` is the head at the cluster but for its state, of which `predicted` is the prior."""
    lead = tail.detection
    state, log_likelihood = messages.update(predicted, *_measurement(scene, lead, cluster))
    log_object = log_factors(scene.steps._extents.at(lead), cluster)[0]
    log_weight = log_object + log_likelihood + messages.join(state, later)
    return Placed(log_weight, before._replace(detection=lead, state=pack(state)))


def _log_claimed(scene: Scene, whole: Scene, cluster: Clusters, lead: Index, birth: Indices | None) -> Scalars:
    """Return the log factor of the cluster's claims on a track that has it, and is born so."""
    if (claims := cluster.claims) is None:
        return 0.0
    single, gathered, verdicts = scene.steps.timing.ghosts, whole.steps.timing.ghosts, scene.layout.verdicts
    if single is None or gathered is None or verdicts is None:
        return claims.log_born
    assert single.log_faint is not None and gathered.log_faint is not None
    # The tail's life holds the corrections of the cluster that this lead had when the scene was gathered.
    log_outdated = gathered.log_faint[lead] - (single.log_faint[lead] - verdicts.claims.log_unreal[lead])
    return claims.log_born + scene.births.ghost[birth] * (claims.log_unreal - log_outdated)


def as_later(scene: Scene, whole: Scene, cluster: Clusters, head: Head, mode: Indices, tail: Tail) -> Placed:
    """Weigh an object's cluster after this head. The tail begins at its lead, and is one of the gathered scene."""
    lead = tail.detection
    predicted = messages.predict(unpack(head.state), scene.steps.between(head.detection, lead, mode))
    before = head._replace(mode=mode if scene.steps.modes else None, life=followed(head.life, life_of(scene, lead)))
    log_weight, longer = _placed(scene, cluster, before, predicted, tail, later_likelihood(whole, tail))
    log_weight += whole.steps.log_link(head.detection, lead) + _log_claimed(scene, whole, cluster, lead, head.birth)
    return Placed(log_weight + log_life(scene, head.birth, followed(head.life, tail.life)), longer)


def as_first(scene: Scene, whole: Scene, cluster: Clusters, tail: Tail, stream: Stream) -> Placed:
    """Return the same for an object's first cluster, summed over its births, of which one is drawn."""
    steps = scene.steps
    births = scene.births
    lead = tail.detection
    later = later_likelihood(whole, tail)

    def offer(birth: Index, so_far: Placed) -> Placed:
        assert scene.priors is not None and births.log_prior is not None
        newborn = start(scene, birth)
        predicted, log_factor = unseen_state(steps, scene.priors, births.hypotheses.at(birth))
        log_weight, head = _placed(scene, cluster, newborn, predicted, tail, later)
        log_weight += log_factor + births.log_prior[birth] + steps.log_switch(newborn.mode, tail.mode)
        log_weight += log_life(scene, birth, tail.life)
        log_weight += _log_claimed(scene, whole, cluster, lead, birth)
        log_total = jnp.logaddexp(so_far.log_weight, log_weight)
        taken = uniform(stream, birth) < jnp.exp(log_weight - log_total)
        return Placed(log_total, select(taken, head, so_far.head))

    nothing = Placed(jnp.full((), -jnp.inf, scene.log_lone.dtype), start(scene, births.first[lead]))
    log_total, head = lax.fori_loop(births.first[lead], births.first[lead + 1], offer, nothing)
    return Placed(log_total + floored_log(births.allowed[lead] * jnp.ones_like(log_total)), head)


def may_join(scene: Scene, detection: Index, owner: Int[Array, " detection"], neighbours: Int[Array, "2"]) -> Flag:
    """Whether a detection may change to the cluster that has these leads before and after it."""
    verdicts = scene.layout.verdicts
    return True if verdicts is None else verdicts.allow_joining(detection, owner, neighbours)


def for_regrouping(whole: Scene) -> Scene:
    """Return a gathered scene without the factors that stay the same while detections move as `may_join` allows.

    Those are the factors of the tails' clusters, and of the corrections on links.
    """
    return whole._replace(steps=whole.steps._replace(extents=None))._on_layout(whole.layout._replace(verdicts=None))


def log_false(scene: Scene, lead: Index, cluster: Clusters) -> Scalar:
    """Return the log weight of the cluster as clutter."""
    extents = scene.steps._extents
    log_position = scene._log_unclaimed_clutter[lead] - extents.log_false[lead]
    log_weight = log_position + log_factors(extents.at(lead), cluster)[1]
    return log_weight if cluster.claims is None else log_weight + cluster.claims.log_unreal
