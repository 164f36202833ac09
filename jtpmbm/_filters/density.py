"""Propositions 1 and 2 of the paper, for the latest state of each trajectory, on padded Gaussian mixtures.

Weights are not normalised: a local hypothesis's weight is the sum of its parts, and padding has weight zero.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jtpmbm._arrays.numerics import Array, floored_log, segment_logsumexp
from jtpmbm._gaussian import messages
from jtpmbm._gaussian.matrix import Matrix
from jtpmbm._gaussian.messages import Gaussian, Linear
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._model.dynamics import transitions
from jtpmbm._model.matrices import (
    birth_mixture,
    detection_modes,
    echo_intensity,
    full_sensor_matrices,
    full_size,
    log_clutter,
    position_lift,
    region_volume,
    survival_probabilities,
)
from jtpmbm._model.model import Model
from jtpmbm._model.modes import without_modes


class Mixture(NamedTuple):
    """Trajectories that are alive now, by the way they began. Each field has an entry for each component.

    Attributes:
        owner: its local hypothesis, in increasing order; -1 for the Poisson intensity of undetected trajectories.
        start: the scan of its birth, from 0.
        birth: which of the model's `components` it came from.
        free: (state, axis) for a uniform birth not yet detected, how the state moves with the place of birth.
        hidden: the probability that it is occluded.
    """

    owner: Array
    log_weight: Array
    start: Array
    birth: Array
    mean: Array
    covariance: Array
    free: Array
    hidden: Array


class Density(NamedTuple):
    """The Poisson intensity and the local hypotheses of a trajectory PMBM. Global hypotheses are up to the caller.

    Attributes:
        scans: how many were predicted to.
        log_ended: for each local hypothesis, the weight of its trajectory having ended.
        log_absent: and of its never having existed.
        detections: (detection, axis) of the last update, around which echoes fall.
    """

    scans: Array
    mixture: Mixture
    log_ended: Array
    log_absent: Array
    detections: Array


class Transition(NamedTuple):
    """F and Q over an interval, and its length in periods."""

    matrix: Array
    noise: Array
    periods: Array


class Weights(NamedTuple):
    """The log weights of the local hypotheses that a scan gives rise to.

    Attributes:
        missed: (hypothesis,) alive but not detected. The ended and absent parts come on top.
        detected: (hypothesis, detection).
        born: (detection,) the first of an object.
        clutter: (detection,).
    """

    missed: Array
    detected: Array
    born: Array
    clutter: Array


def empty_density(model: Model) -> Density:
    """Before the first scan."""
    size, whole, none = full_size(model), np.zeros(0, np.int32), np.zeros(0)
    states = np.zeros((0, size)), np.zeros((0, size, size)), np.zeros((0, size, model.dimensions))
    return Density(
        np.int32(0), Mixture(whole, none, whole, whole, *states, none), none, none, np.zeros((0, model.dimensions))
    )


def transition(model: Model, elapsed: float | None = None) -> Transition:
    """Over this much time; by default over `scans.period`, which defaults to 1."""
    period = model.scans.period or 1.0
    elapsed = period if elapsed is None else elapsed
    matrix, noise = transitions(without_modes(model, "a filter"), np.array([0.0, elapsed]), period)
    return Transition(matrix[0, 0], noise[0, 0], np.float64(elapsed / period))


def _by_owner(log_weight: Array, density: Density) -> Array:
    """Summed for each local hypothesis, and last for the undetected trajectories."""
    count, owner = len(density.log_ended), density.mixture.owner
    return segment_logsumexp(log_weight, jnp.where(owner == NONE, count, owner), count + 1)


@jax.jit
def predict(density: Density, model: Model, step: Transition) -> Density:
    """Proposition 2: each living component survives or ends, and the births are put before them all."""
    old, births = density.mixture, birth_mixture(model)
    log_survival = step.periods * jnp.log(survival_probabilities(model))[old.birth]
    log_died = _by_owner(old.log_weight + floored_log(-jnp.expm1(log_survival)), density)[:-1]
    moved = old._replace(
        log_weight=old.log_weight + log_survival,
        mean=old.mean @ step.matrix.T,
        covariance=step.matrix @ old.covariance @ step.matrix.T + step.noise,
        free=step.matrix @ old.free,
    )
    weight, own = (
        births.weight * jnp.where(density.scans == 0, 1.0, step.periods * ~births.initial),
        np.arange(len(births.weight)),
    )
    free = births.uniform[:, None, None] * position_lift(model)
    born = Mixture(
        0 * own + NONE, jnp.log(weight), 0 * own + density.scans, own, births.mean, births.covariance, free, 0 * weight
    )
    mixture = Mixture(*(jnp.concatenate([new.astype(kept.dtype), kept]) for new, kept in zip(born, moved, strict=True)))
    return density._replace(
        scans=density.scans + 1, mixture=mixture, log_ended=jnp.logaddexp(density.log_ended, log_died)
    )


def _chances(mixture: Mixture, model: Model) -> tuple[Array, Array]:
    """Of being detected, and of being occluded after a miss."""
    modes = detection_modes(model)
    seen = modes[0][1] + mixture.hidden * (modes[-1][1] - modes[0][1])
    return seen, mixture.hidden * (1 - modes[-1][1]) / jnp.where(seen < 1, 1 - seen, 1.0)


def _log_false(density: Density, model: Model, detections: Array) -> Array:
    if model.clutter.echo_rate is None:
        return log_clutter(model, detections)
    echoes = echo_intensity(model, detections[:, None] - density.detections).sum(1)
    return jnp.logaddexp(log_clutter(model, detections), floored_log(echoes))


def _detect(mixture: Mixture, model: Model, position: Array) -> tuple[Gaussian, Array, Array]:
    """The updated state, the log weight, and the squared distance from the prediction."""
    sensor, detection = (
        Linear(*(Matrix.of(each[..., None]) for each in full_sensor_matrices(model))),
        Matrix.column(position[..., None]),
    )
    prior, log_weight = (
        Gaussian(Matrix.column(mixture.mean[..., None]), Matrix.of(mixture.covariance[..., None])),
        mixture.log_weight,
    )
    if birth_mixture(model).uniform.any():
        flat, free = (mixture.free != 0).any((-2, -1)), Matrix.of(mixture.free[..., None])
        effect = sensor.matrix @ free + Matrix.eye(model.dimensions, model.dimensions) * ~flat[..., None]
        prior, log_factor = messages.flatten(prior, messages.predict(prior, sensor), free, effect, detection, flat)
        log_weight = log_weight + log_factor - flat * jnp.log(region_volume(model))
    posterior, log_likelihood = messages.update(prior, sensor, detection)
    distance = messages.squared_distance(messages.predict(prior, sensor), detection)
    return posterior, log_weight + log_likelihood + jnp.log(_chances(mixture, model)[0]), distance


@jax.jit
def weigh(density: Density, model: Model, detections: Array, gate: Array = np.inf) -> Weights:
    """The weights of Proposition 1, for (detection, axis) positions and a gate on the squared Mahalanobis distance."""
    _, log_weight, distance = _detect(jax.tree.map(lambda leaf: leaf[:, None], density.mixture), model, detections)
    detected = _by_owner(jnp.where(distance <= gate, log_weight, -jnp.inf), density)
    missed = _by_owner(density.mixture.log_weight + floored_log(1 - _chances(density.mixture, model)[0]), density)[:-1]
    return Weights(missed, detected[:-1], detected[-1], _log_false(density, model, detections))


@partial(jax.jit, static_argnames="capacity")
def update(
    density: Density, model: Model, detections: Array, parent: Array, choice: Array, capacity: int
) -> tuple[Density, Array]:
    """The densities of Proposition 1, for the local hypotheses that the caller keeps.

    Args:
        parent: for each, the local hypothesis that it continues, or -1 for a new Bernoulli.
        choice: its detection, or -1 for a miss. Where both are -1, it is a Bernoulli that does not exist.
        capacity: of the new mixture.

    Returns:
        The density, and how many components it needs. If those are more than `capacity`, call again with enough.
    """
    old, own = density.mixture, jnp.arange(capacity)
    # The undetected trajectories go on as one more child, which is missed.
    sources, choices = jnp.concatenate([jnp.array([NONE]), parent]), jnp.concatenate([jnp.array([NONE]), choice])
    low, high = (jnp.searchsorted(old.owner, sources, side) for side in ("left", "right"))
    stop = jnp.cumsum(jnp.where((sources == NONE) & (choices == NONE) & (jnp.arange(len(low)) > 0), 0, high - low))
    child = jnp.minimum(jnp.searchsorted(stop, own, "right"), len(parent))
    prior = jax.tree.map(lambda leaf: leaf[jnp.clip(high[child] - stop[child] + own, 0, len(leaf) - 1)], old)
    seen, (posterior, log_weight, _) = choices[child] != NONE, _detect(prior, model, detections[choices[child]])
    (chance, hidden), occlusion = _chances(prior, model), model.sensor.occlusion_probability
    log_weight = jnp.where(seen, log_weight, prior.log_weight + floored_log(1 - chance))
    mean, covariance = (jnp.stack([jnp.concatenate(row, -1) for row in part.rows], -2) for part in posterior)
    mixture = prior._replace(
        owner=jnp.where(own < stop[-1], child - 1, len(parent)).astype(jnp.int32),
        log_weight=jnp.where(own < stop[-1], log_weight, -jnp.inf),
        mean=jnp.where(seen[:, None], mean[..., 0], prior.mean),
        covariance=jnp.where(seen[:, None, None], covariance, prior.covariance),
        free=prior.free * ~seen[:, None, None],
        hidden=jnp.where(seen, 0.0 if occlusion is None else occlusion, hidden),
    )
    ended, absent = (
        jnp.append(part, new)[parent] for part, new in ((density.log_ended, -jnp.inf), (density.log_absent, 0.0))
    )
    absent = jnp.where(
        choice == NONE, absent, jnp.where(parent == NONE, _log_false(density, model, detections)[choice], -jnp.inf)
    )
    return Density(density.scans, mixture, jnp.where(choice == NONE, ended, -jnp.inf), absent, detections), stop[-1]
