"""The trajectory PMBM density (4) to (10), for the latest state of each trajectory, as padded Gaussian mixtures.

Weights are not normalised: a local hypothesis's weight is the sum of its parts, and padding has weight zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jtpmbm._base.arrays.edge import public
from jtpmbm._base.arrays.numerics import segment_logsumexp
from jtpmbm._base.arrays.types import (
    Array,
    Floats,
    Index,
    Ints,
)
from jtpmbm._model.matrices import full_size
from jtpmbm._model.model import Model
from jtpmbm._posterior.layout import NONE


class Mixture(NamedTuple):
    """Trajectories that are alive now, by how they began. Each field has an entry for each component.

    Attributes:
        owner: its local hypothesis, in increasing order; -1 for the Poisson intensity of undetected trajectories.
        start: the scan of its birth, from 0.
        birth: which of the model's `components` it came from.
        free: for a uniform birth not yet detected, how the state moves with the place of birth.
        hidden: the probability that it is occluded.
    """

    owner: Ints
    log_weight: Floats
    start: Ints
    birth: Ints
    mean: Float[Array, "... full"]
    covariance: Float[Array, "... full full"]
    free: Float[Array, "... full axis"]
    hidden: Floats


class Density(NamedTuple):
    """The Poisson intensity and the local hypotheses of a trajectory PMBM. Global hypotheses are up to the caller.

    Attributes:
        scans: how many were predicted to.
        log_ended: for each local hypothesis, the weight of its trajectory having ended.
        log_absent: and of its never having existed.
        detections: the positions of the last update, around which echoes fall.
    """

    scans: Index
    mixture: Mixture
    log_ended: Float[Array, " _hypothesis"]
    log_absent: Float[Array, " _hypothesis"]
    detections: Float[Array, "_detection axis"]


@public
def empty_density(model: Model) -> Density:
    """The density before the first scan."""
    size = full_size(model)
    axes = model.dimensions
    whole = np.zeros(0, np.int32)
    none = np.zeros(0)
    mixture = Mixture(
        owner=whole,
        log_weight=none,
        start=whole,
        birth=whole,
        mean=np.zeros((0, size)),
        covariance=np.zeros((0, size, size)),
        free=np.zeros((0, size, axes)),
        hidden=none,
    )
    return Density(
        scans=np.zeros((), np.int32), mixture=mixture, log_ended=none, log_absent=none, detections=np.zeros((0, axes))
    )


def by_owner(log_weight: Float[Array, "_component ..."], density: Density) -> Float[Array, "_owner ..."]:
    """Return the weights summed for each local hypothesis, and last for the undetected trajectories."""
    count = len(density.log_ended)
    owner = density.mixture.owner
    return segment_logsumexp(log_weight, jnp.where(owner == NONE, count, owner), count + 1)
