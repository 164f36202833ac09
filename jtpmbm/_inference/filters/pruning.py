"""Pruning a density, in NumPy and JAX alike."""

from typing import Any

import numpy as np

from jtpmbm._base.arrays.numerics import namespace, segment_logsumexp
from jtpmbm._base.arrays.sparse import segment_max
from jtpmbm._base.arrays.types import Array, Flags, Floats
from jtpmbm._inference.filters.density import Density
from jtpmbm._inference.filters.updating import Weights
from jtpmbm._posterior.pruning import Pruning


def log_alive(density: Density) -> Floats:
    """Return, for each local hypothesis, the log weight of its trajectory being alive."""
    return _of_owners(density, density.mixture.log_weight)


def log_gone(density: Density) -> Floats:
    return namespace(density).logaddexp(density.log_ended, density.log_absent)


def log_total(density: Density) -> Floats:
    return namespace(density).logaddexp(log_alive(density), log_gone(density))


def _of_owners(density: Density, log_weight: Floats) -> Floats:
    count = len(density.log_ended)
    return segment_logsumexp(log_weight, density.mixture.owner, count + 1)[:count]


def may_exist(weights: Weights, pruning: Pruning) -> Flags:
    """Whether each detection starts a Bernoulli that is worth keeping."""
    xp = namespace(weights)
    existence = xp.exp(weights.born - xp.logaddexp(weights.born, weights.clutter))
    return (existence >= pruning.existence_probability) & (weights.born > -np.inf)


@np.errstate(invalid="ignore")
def pruned(density: Density, pruning: Pruning) -> Density:
    """Return it with the weight zero for unlikely components.

    A local hypothesis keeps its weight and its likeliest component, and ends if it is unlikely to be alive.
    """
    xp = namespace(density)
    mixture = density.mixture
    count = len(density.log_ended)
    alive = log_alive(density)
    whole = log_total(density)
    lives = xp.exp(alive - whole) >= pruning.end_probability
    lives &= -xp.expm1(density.log_absent - whole) >= pruning.existence_probability

    def of_components(values: Array, undetected: Any) -> Array:
        return xp.append(values, undetected)[mixture.owner]

    top = segment_max(mixture.log_weight, mixture.owner % (count + 1), count + 1, -np.inf)[:count]
    least = of_components(xp.minimum(xp.exp(top - alive), pruning.start_probability), pruning.undetected_weight)
    kept = (xp.exp(mixture.log_weight - of_components(alive, 0.0)) >= least) & of_components(lives, True)
    kept &= mixture.log_weight > -np.inf
    lost = alive - _of_owners(density, xp.where(kept, mixture.log_weight, -np.inf))
    return density._replace(
        mixture=mixture._replace(log_weight=xp.where(kept, mixture.log_weight + of_components(lost, 0.0), -np.inf)),
        log_ended=xp.where(lives, density.log_ended, xp.logaddexp(density.log_ended, alive)),
    )
