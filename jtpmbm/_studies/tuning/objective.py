"""Objectives that are formulas of how often each move changes each link."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from jtpmbm._base.arrays.edge import public
from jtpmbm._base.arrays.types import (
    Array,
    Scalar,
)
from jtpmbm._inference.samplers.paper.moves import MOVES

# A link that no move has changed yet counts as if it changed at this share of the mean rate.
_FLOOR = 1e-3
_MERGE = MOVES.index("merge")
_FINDING = 0.4


class MoveStatistics(NamedTuple):
    """What the chains have measured, for the successor of each detection of all recordings.

    Attributes:
        changes: (move, detection) how often a proposal changes it. Where a merge or a split is held back by how
            seldom its reverse is proposed, the change is credited to that reverse.
        cost: (move, detection) the work of a proposal in that recording, in units of weighing one track.
        doubt: (detection,) the probability that two independent samples give it different successors.
    """

    changes: Float[Array, "move detection"]
    cost: Float[Array, "move detection"]
    doubt: Float[Array, " detection"]


@public
def mixing_rate(probabilities: Float[Array, " move"], statistics: MoveStatistics) -> Scalar:
    """The mean logarithm of how often each doubtful link changes for a unit of work.

    The plain mean would be linear in p, and best in a corner where one move repeats the easiest changes. The logarithm
    asks that every doubtful link is reached, and different links need different moves.

    Finding an object that a chain lacks is too rare to measure, but it starts with a merge. So the logarithm of the
    merges proposed for a unit of work makes up a share of the objective that is set by hand, and that largely decides
    p(merge). The default objective of `tune` is measured instead.
    """
    rate = probabilities @ statistics.changes
    doubt = statistics.doubt + 1e-9
    floor = _FLOOR * jnp.average(statistics.changes.mean(0), weights=doubt) + 1e-30
    progress = (1 - _FINDING) * jnp.log(rate + floor) + _FINDING * jnp.log(probabilities[_MERGE])
    return jnp.average(progress - jnp.log(probabilities @ statistics.cost), weights=doubt)
