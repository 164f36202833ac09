"""Proposition 2 of the paper: the trajectory PMBM prediction."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jtpmbm._base.arrays.edge import public
from jtpmbm._base.arrays.numerics import floored_log
from jtpmbm._base.arrays.types import (
    Array,
    Scalar,
)
from jtpmbm._inference.filters.density import Density, Mixture, by_owner
from jtpmbm._model.birth import periods_of_births
from jtpmbm._model.combinations import TRANSITION
from jtpmbm._model.dynamics import transitions
from jtpmbm._model.matrices import birth_mixture, position_lift, survival_probabilities
from jtpmbm._model.model import Model
from jtpmbm._posterior.layout import NONE


class Transition(NamedTuple):
    """F and Q over an interval, and its length in periods."""

    matrix: Float[Array, "full full"]
    noise: Float[Array, "full full"]
    periods: Scalar


@public
def transition(model: Model, elapsed: float | None = None) -> Transition:
    """The step that `predict` takes, over this much time; by default over `scans.period`, which defaults to 1."""
    period = model.scans.period or 1.0
    elapsed = period if elapsed is None else elapsed
    matrix, noise = transitions(TRANSITION.admit(model), np.array([0.0, elapsed]), period)
    return Transition(matrix=matrix[0, 0], noise=noise[0, 0], periods=np.float64(elapsed / period))


@jax.jit
@public
def predict(density: Density, model: Model, step: Transition) -> Density:
    """Proposition 2: each living component survives or ends, and the births are put before them all."""
    old = density.mixture
    births = birth_mixture(model)
    log_survival = step.periods * jnp.log(survival_probabilities(model))[old.birth]
    # (16a) to (16c) for undetected trajectories, and (17d) to (17f) for detected ones: those that go on.
    moved = old._replace(
        log_weight=old.log_weight + log_survival,
        mean=old.mean @ step.matrix.T,
        covariance=step.matrix @ old.covariance @ step.matrix.T + step.noise,
        free=step.matrix @ old.free,
    )
    # (16d) to (16f): the newborn, from the intensity (11).
    count = len(births.weight)
    born = Mixture(
        owner=np.full(count, NONE),
        log_weight=jnp.log(
            births.weight * jnp.where(density.scans == 0, 1.0, periods_of_births(step.periods) * ~births.initial)
        ),
        start=jnp.full(count, density.scans),
        birth=np.arange(count),
        mean=births.mean,
        covariance=births.covariance,
        free=births.uniform[:, None, None] * position_lift(model),
        hidden=np.zeros(count),
    )
    # (17a) to (17c): of those that end here, only the weight is kept.
    log_died = by_owner(old.log_weight + floored_log(-jnp.expm1(log_survival)), density)[:-1]
    return density._replace(
        scans=density.scans + 1,
        mixture=jax.tree.map(lambda new, kept: jnp.concatenate([new.astype(kept.dtype), kept]), born, moved),
        log_ended=jnp.logaddexp(density.log_ended, log_died),
    )
