"""Proposition 1 of the paper: the trajectory PMBM update.

`weigh` gives the weights of all its local hypotheses, and `update` the densities of those that the caller keeps.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jtpmbm._base.arrays.edge import public
from jtpmbm._base.arrays.numerics import floored_log
from jtpmbm._base.arrays.types import (
    Array,
    Floats,
    Index,
    Indices,
    Scalar,
)
from jtpmbm._base.gaussian import messages
from jtpmbm._base.gaussian.matrix import Matrix
from jtpmbm._base.gaussian.messages import Gaussian
from jtpmbm._inference.filters.density import Density, Mixture, by_owner
from jtpmbm._inference.filters.scan import Scan, as_scan
from jtpmbm._model.clutter import region_volume
from jtpmbm._model.matrices import birth_mixture
from jtpmbm._model.model import Model
from jtpmbm._posterior.layout import NONE


@partial(jax.jit, static_argnames="capacity")
@public
def update(
    density: Density,
    model: Model,
    detections: Any,
    parent: Int[Array, " kept"],
    choice: Int[Array, " kept"],
    capacity: int,
) -> tuple[Density, Index]:
    """The densities of Proposition 1, for the local hypotheses that the caller keeps.

    Args:
        detections: (detection, axis) positions.
        parent: for each, the local hypothesis that it continues, or -1 for a new Bernoulli.
        choice: its detection, or -1 for a miss. Where both are -1, it is a Bernoulli that does not exist.
        capacity: of the new mixture.

    Returns:
        The density, and how many components it needs. If those are more than `capacity`, call again with enough.
    """
    scan = as_scan(model, detections, density.detections)
    prior, detection, needed = _inherited(density.mixture, parent, choice, capacity)
    # (12) for undetected trajectories, and (13) for a Bernoulli: missed.
    missed = _missed(prior, scan)
    # (14) for a Bernoulli, and (15f) to (15h) for a new one, out of the undetected trajectories: detected.
    detected, _ = _detected(prior, model, scan, detection)
    mixture = jax.tree.map(lambda seen, unseen: jnp.where(detection != NONE, seen.T, unseen.T).T, detected, missed)
    # (13f) and (14g): what had ended, or never existed, stays so under a miss and is ruled out by a detection.
    log_ended = jnp.where(choice == NONE, jnp.append(density.log_ended, -jnp.inf)[parent], -jnp.inf)
    # (15a) and (15d): a new Bernoulli does not exist, either because another holds its detection or as clutter.
    log_new = jnp.where(choice == NONE, 0.0, scan.log_clutter[choice])
    log_old = jnp.where(choice == NONE, jnp.append(density.log_absent, 0.0)[parent], -jnp.inf)
    log_absent = jnp.where(parent == NONE, log_new, log_old)
    return density._replace(
        mixture=mixture, log_ended=log_ended, log_absent=log_absent, detections=scan.position
    ), needed


class Weights(NamedTuple):
    """The log weights of the local hypotheses that a scan gives rise to.

    Attributes:
        missed: alive but not detected. The ended and absent parts come on top, to make (13b).
        detected: (14c).
        born: the detection as the first of an object, (15c).
        clutter: the other term of (15d).
    """

    missed: Float[Array, " hypothesis"]
    detected: Float[Array, "hypothesis detection"]
    born: Float[Array, " detection"]
    clutter: Float[Array, " detection"]


@jax.jit
@public
def weigh(density: Density, model: Model, detections: Any, gate: Scalar = np.inf) -> Weights:
    """The weights of Proposition 1, for (detection, axis) positions and a gate on the squared Mahalanobis distance."""
    scan = as_scan(model, detections, density.detections)
    paired = jax.tree.map(lambda leaf: leaf[:, None], density.mixture)
    updated, distance = _detected(paired, model, scan, np.arange(len(scan.position)))
    detected = by_owner(jnp.where(distance <= gate, updated.log_weight, -jnp.inf), density)
    missed = by_owner(_missed(density.mixture, scan).log_weight, density)[:-1]
    return Weights(missed=missed, detected=detected[:-1], born=detected[-1], clutter=scan.log_clutter)


def _inherited(
    old: Mixture, parent: Int[Array, " kept"], choice: Int[Array, " kept"], capacity: int
) -> tuple[Mixture, Int[Array, " capacity"], Index]:
    """A copy of its parent's components for each child, the detection of each of those, and how many they are."""
    # The undetected trajectories go on as one more child, which is missed.
    sources = jnp.concatenate([jnp.array([NONE]), parent])
    choices = jnp.concatenate([jnp.array([NONE]), choice])
    low, high = (jnp.searchsorted(old.owner, sources, side) for side in ("left", "right"))
    stop = jnp.cumsum(jnp.where((sources == NONE) & (choices == NONE) & (jnp.arange(len(low)) > 0), 0, high - low))
    slot = jnp.arange(capacity)
    child = jnp.minimum(jnp.searchsorted(stop, slot, "right"), len(parent))
    used = slot < stop[-1]
    copies = jax.tree.map(lambda leaf: leaf[jnp.clip(high[child] - stop[child] + slot, 0, len(leaf) - 1)], old)
    owner = jnp.where(used, child - 1, len(parent)).astype(jnp.int32)
    return (
        copies._replace(owner=owner, log_weight=jnp.where(used, copies.log_weight, -jnp.inf)),
        choices[child],
        stop[-1],
    )


def _detection_probability(mixture: Mixture, scan: Scan) -> Floats:
    usual, hidden = (scan.visibilities[i].detection_probability for i in (0, -1))
    return usual + mixture.hidden * (hidden - usual)


def _missed(prior: Mixture, scan: Scan) -> Mixture:
    seen = _detection_probability(prior, scan)
    hidden = prior.hidden * (1 - scan.visibilities[-1].detection_probability) / jnp.where(seen < 1, 1 - seen, 1.0)
    return prior._replace(log_weight=prior.log_weight + floored_log(1 - seen), hidden=hidden)


def _detected(prior: Mixture, model: Model, scan: Scan, detection: Indices) -> tuple[Mixture, Floats]:
    """The components after these detections, and the squared distances of those from the predictions."""
    locator = scan.sensing.locator(detection)
    position = Matrix.column(scan.position[detection][..., None])
    state = Gaussian(mean=Matrix.column(prior.mean[..., None]), covariance=Matrix.of(prior.covariance[..., None]))
    log_weight = prior.log_weight
    if birth_mixture(model).uniform.any():
        flat = (prior.free != 0).any((-2, -1))
        free = Matrix.of(prior.free[..., None])
        effect = locator.matrix @ free + Matrix.eye(model.dimensions, model.dimensions) * ~flat[..., None]
        state, log_factor = messages.flatten(state, messages.predict(state, locator), free, effect, position, flat)
        log_weight = log_weight + log_factor - flat * jnp.log(region_volume(model.clutter))
    if scan.log_faint is not None:
        log_weight = log_weight + jnp.asarray(birth_mixture(model).ghost)[prior.birth] * scan.log_faint[detection]
    measured = scan.sensing.sensor(detection), scan.sensing.measured(detection, position)
    posterior, log_likelihood = messages.update(state, *measured)
    mean, covariance = (
        jnp.stack([jnp.concatenate(jnp.broadcast_arrays(*row), -1) for row in part.rows], -2) for part in posterior
    )
    return prior._replace(
        log_weight=log_weight + log_likelihood + floored_log(_detection_probability(prior, scan)),
        mean=mean[..., 0],
        covariance=covariance,
        free=jnp.zeros_like(prior.free),
        hidden=jnp.full_like(prior.hidden, 1 - scan.visibilities[0].share),
    ), messages.squared_distance(messages.predict(state, locator), position)
