"""The move probabilities p(c): fixed numbers, a schedule, or a function of the chain's state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float, Real

from jtpmbm._base.arrays.edge import public
from jtpmbm._base.arrays.numerics import namespace, total
from jtpmbm._base.arrays.types import (
    Array,
    Index,
    Scalar,
)
from jtpmbm._base.checks.errors import InputError
from jtpmbm._posterior.association import Association
from jtpmbm._posterior.layout import NONE

PAPER_MIXTURES = {
    "high": (1 / 6, 1 / 6, 1 / 6, 1 / 2),
    "medium": (1 / 3, 1 / 6, 1 / 6, 1 / 3),
    "low": (1 / 2, 1 / 6, 1 / 6, 1 / 6),
}
"""The paper's three settings, by their probability of a switch."""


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


def any_state() -> ChainState:
    return ChainState(*map(jnp.asarray, (0.0, 0, 0, 0.0)))


def _check(numbers: Any) -> None:
    """Traced numbers cannot be checked. Wrong ones leave the chain where it is, with a log weight of NaN."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(numbers)):
        return
    rows = np.atleast_1d(np.asarray(numbers, float))
    if not (np.isfinite(rows).all() and (rows >= 0).all() and rows.any(-1).all()):
        raise InputError(f"move_probabilities must be finite, none negative and not all 0; not {rows.tolist()}")


def checked_rule(probabilities: Any) -> Partial:
    """`as_rule` for what a user gave. A function is tried on one state."""
    rule = as_rule(probabilities)
    with jax.ensure_compile_time_eval():
        _check(rule(any_state()))
    return rule


def evaluate(rule: Callable[[ChainState], Any], state: ChainState) -> Float[Array, " move"]:
    """Normalised probabilities. All are NaN if the rule gives a negative number, or only zeros."""
    weights = jnp.asarray(rule(state), jnp.result_type(state.log_weight))
    return weights / total(jnp.where(weights >= 0, weights, jnp.nan))


def _interpolated(rows: Float[Array, "knot move"], state: ChainState) -> Float[Array, " move"]:
    place = jnp.clip(state.progress, 0, 1) * (len(rows) - 1)
    return sum((jnp.maximum(1 - jnp.abs(place - i), 0) * row for i, row in enumerate(rows)), jnp.zeros_like(rows[0]))


@public
def schedule(rows: Any) -> Partial:
    """Move probabilities that pass through these rows, evenly spaced from the start of a run to its end."""
    rows = namespace(rows).asarray(rows) * 1.0
    if rows.ndim != 2 or not rows.size:
        raise InputError("a schedule must be rows of move probabilities, one for each move")
    _check(rows)
    return Partial(_interpolated, rows / rows.sum(1, keepdims=True))


def rows_of(rule: Any) -> Any:
    """Return the rows of a `schedule`, and None for anything else."""
    return rule.args[0] if isinstance(rule, Partial) and rule.func is _interpolated else None
