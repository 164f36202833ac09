"""The move probabilities p(c): fixed numbers, a schedule, or a function of the chain's state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import jaxprs_in_params
from jax.tree_util import Partial
from jaxtyping import Float, Real

from jtpmbm._arrays.numerics import namespace, total
from jtpmbm._arrays.types import (
    Array,
    Index,
    Scalar,
)
from jtpmbm._hypotheses.association import Association
from jtpmbm._hypotheses.layout import NONE

PAPER_MIXTURES = {
    "high": (1 / 6, 1 / 6, 1 / 6, 1 / 2),
    "medium": (1 / 3, 1 / 6, 1 / 6, 1 / 3),
    "low": (1 / 2, 1 / 6, 1 / 6, 1 / 6),
}
"""The paper's three settings, by their probability of a switch."""

_ELEMENTWISE = """
    abs add and broadcast_in_dim clamp concatenate convert_element_type cos custom_jvp_call div eq exp expm1 floor ge gt
    integer_pow iota jit le log log1p logistic lt max min mul ne neg not or pow rem reshape select_n sin slice sqrt
    square squeeze stack sub tanh unstack
"""


class ChainState(NamedTuple):
    """What the move probabilities may depend on. Each is a scalar array.

    Attributes:
        progress: through the run, from 0 to 1.
        tracks: how many blocks have two or more detections.
        links: how many detections have a successor.
        log_weight: of the association.
    """

    progress: Scalar
    tracks: Index
    links: Index
    log_weight: Scalar


def state_of(association: Association, log_weight: Scalar, progress: Scalar) -> ChainState:
    linked = association.next != NONE
    tracks = (linked & (association.previous == NONE)).sum(dtype=jnp.int32)
    return ChainState(progress=progress, tracks=tracks, links=linked.sum(dtype=jnp.int32), log_weight=log_weight)


def _fixed(probabilities: Real[Array, " move"], _: ChainState) -> Real[Array, " move"]:
    return probabilities


def as_rule(probabilities: Any) -> Partial:
    """A function of the state that is also a pytree, so that its numbers are traced."""
    if isinstance(probabilities, Partial):
        return probabilities
    if callable(probabilities):
        return Partial(probabilities)
    return Partial(_fixed, namespace(probabilities).asarray(probabilities))


def evaluate(rule: Callable[[ChainState], Any], state: ChainState) -> Float[Array, " move"]:
    """Normalised probabilities. All are NaN if the rule gives a negative number, or only zeros."""
    weights = jnp.asarray(rule(state), jnp.result_type(state.log_weight))
    return weights / total(jnp.where(weights >= 0, weights, jnp.nan))


def is_elementwise(rule: Partial, state: ChainState) -> bool:
    """Whether the rule is simple enough to be compiled into one function with the moves."""

    def simple(jaxpr: Any) -> bool:
        return all(
            step.primitive.name in _ELEMENTWISE.split() and all(map(simple, jaxprs_in_params(step.params)))
            for step in jaxpr.eqns
        )

    return simple(jax.make_jaxpr(evaluate)(rule, state).jaxpr)
