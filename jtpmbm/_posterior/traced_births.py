"""The pool of birth hypotheses that `choose_births` keeps, chosen in fixed shapes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jtpmbm._base.arrays.types import Array, Flag, Index, Scalar
from jtpmbm._model.matrices import birth_mixture
from jtpmbm._model.model import Model
from jtpmbm._posterior.births import BirthHypotheses, first_detected
from jtpmbm._posterior.layout import NONE, chances_by_zone
from jtpmbm._posterior.pruning import Pruning, oldest_birth
from jtpmbm._posterior.steps import Steps


class BirthRoom(NamedTuple):
    pool: int  # more than the hypotheses of all detections
    width: int  # more than those of any one
    ages: int  # more than the scans from a birth to its first detection


def traced_births(
    steps: Steps, model: Model, pruning: Pruning, room: BirthRoom, log_thresholds: Float[Array, " threshold"]
) -> tuple[BirthHypotheses, Int[Array, " detection"], Flag]:
    """Return the pool, where each detection's hypotheses begin, and whether they had no room.

    The first of the rising thresholds at which they fit takes the place of `pruning.start_probability`.
    An *option* is a component in a mode. The loops run over the scans since birth, as far as pruning leaves any.
    """
    layout = steps.layout
    mixture = birth_mixture(model)
    mode, component = np.indices((steps.modes or 1, len(mixture.uniform)), np.int32).reshape(2, -1)
    size = len(layout.row)
    options = len(mode)
    chances = chances_by_zone(model, layout.time, layout.coverage)
    oldest = jnp.stack([oldest_birth(model, pruning, weight, chances, len(layout.time)) for weight in mixture.weight])
    ages = jnp.clip(oldest.max() + 1, 1, jnp.minimum(room.ages, layout.scans))
    detection = np.arange(size, dtype=np.int32)
    real = layout.row != NONE
    opening = layout.opening[layout.scan][:, None]
    initial = mixture.initial[component] & (layout.own_times is None)

    def weigh(age: Index, state: Any) -> Any:
        born = (layout.scan - age)[:, None]
        possible = (age <= oldest[component]) & jnp.where(initial, born == opening, born >= opening)
        tried = jnp.broadcast_arrays(detection[:, None], component, jnp.maximum(born, opening), mode)
        log_weight = first_detected(steps, model, BirthHypotheses(*map(jnp.ravel, tried)))[1].reshape(size, options)
        log_weight = jnp.where(possible & real[:, None], log_weight, -jnp.inf)
        per_option, total, top, best = state
        better = log_weight.max(1) > top
        best = jnp.where(better, age * options + log_weight.argmax(1).astype(jnp.int32), best)
        return (
            per_option.at[age].set(log_weight),
            jnp.logaddexp(total, log_weight),
            jnp.fmax(top, log_weight.max(1)),
            best,
        )

    nothing = (jnp.full(shape, -jnp.inf, float) for shape in ((room.ages, size, options), (size, options), size))
    log_weights, total, _, best = lax.fori_loop(jnp.int32(0), ages, weigh, (*nothing, jnp.zeros(size, jnp.int32)))
    kind = 2 * mode + mixture.ghost[component]  # each is pruned apart
    log_total = jax.nn.logsumexp(total[:, None], -1, where=kind[:, None] == kind)

    def further(age: Index, log_threshold: Scalar) -> Array:
        """Which are kept beside each detection's likeliest."""
        return (log_weights[age] > log_total + log_threshold) & (age * options + np.arange(options) != best[:, None])

    def counted(step: Index) -> tuple[Index, Array]:
        def add(age: Index, counts: Array) -> Array:
            return counts + further(age, log_thresholds[step]).sum(1, dtype=jnp.int32)

        return step, lax.fori_loop(jnp.int32(0), ages, add, real.astype(jnp.int32))

    def are_too_many(counts: Array) -> Flag:
        return (counts.sum() >= room.pool) | (counts.max() >= room.width)

    step, counts = lax.while_loop(
        lambda tried: are_too_many(tried[1]) & (tried[0] < len(log_thresholds) - 1),
        lambda tried: counted(tried[0] + 1),
        counted(jnp.int32(0)),
    )
    crowded = are_too_many(counts)
    counts = jnp.where(crowded, real, counts)
    first = jnp.cumsum(counts, dtype=jnp.int32) - counts

    def store(age: Index, state: tuple[jax.Array, Array]) -> tuple[Array, Array]:
        codes, cursor = state
        kept = further(age, log_thresholds[step]) & ~crowded
        at = jnp.where(kept, cursor[:, None] + jnp.cumsum(kept, 1, dtype=jnp.int32) - 1, room.pool)
        number = jnp.broadcast_to(age * options + np.arange(options, dtype=np.int32), at.shape)
        return codes.at[at].set(number, mode="drop"), cursor + kept.sum(1, dtype=jnp.int32)

    codes = lax.fori_loop(jnp.int32(0), ages, store, (jnp.zeros(room.pool, jnp.int32).at[first].set(best), first + 1))[
        0
    ]
    owner = jnp.cumsum(jnp.zeros(room.pool, jnp.int32).at[first[1:]].add(1), dtype=jnp.int32)
    age, option = jnp.divmod(codes, options)
    pool = BirthHypotheses(owner, jnp.asarray(component)[option], layout.scan[owner] - age, jnp.asarray(mode)[option])
    return pool, first, crowded
