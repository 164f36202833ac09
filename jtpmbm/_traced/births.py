"""The pool of birth hypotheses that `_hypotheses.births.choose_births` keeps, chosen in fixed shapes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Int

from jtpmbm._arrays.numerics import floored_log
from jtpmbm._arrays.types import Array, Flag, Index
from jtpmbm._hypotheses.births import BirthHypotheses, first_detected
from jtpmbm._hypotheses.capacity import Capacity
from jtpmbm._hypotheses.layout import NONE, chances_by_zone
from jtpmbm._hypotheses.pruning import Pruning, oldest_birth
from jtpmbm._hypotheses.steps import Steps
from jtpmbm._model.matrices import birth_mixture
from jtpmbm._model.model import Model


def traced_births(
    steps: Steps, model: Model, pruning: Pruning, capacity: Capacity
) -> tuple[BirthHypotheses, Int[Array, " detection"], Flag]:
    """Return the pool, where each detection's hypotheses begin, and whether any had no room.

    An *option* is a component in a mode. The loops run over the scans since birth, as far as pruning leaves any.
    """
    layout, mixture = steps.layout, birth_mixture(model)
    mode, component = np.indices((steps.modes or 1, len(mixture.uniform)), np.int32).reshape(2, -1)
    size, options, most_ages = len(layout.row), len(mode), min(capacity.scans, capacity._gaps)
    chances = chances_by_zone(model, layout.time[: capacity.scans], None)
    oldest = jnp.stack([oldest_birth(model, pruning, weight, chances, capacity.scans) for weight in mixture.weight])
    ages, detection, real = (
        jnp.clip(oldest.max() + 1, 1, most_ages),
        np.arange(size, dtype=np.int32),
        layout.row != NONE,
    )

    def weigh(age: Index, state: Any) -> Any:
        born = (layout.scan - age)[:, None]
        possible = (age <= oldest[component]) & jnp.where(mixture.initial[component], born == 0, born >= 0)
        tried = jnp.broadcast_arrays(detection[:, None], component, jnp.maximum(born, 0), mode)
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

    nothing = (jnp.full(shape, -jnp.inf, float) for shape in ((most_ages, size, options), (size, options), size))
    log_weights, total, _, best = lax.fori_loop(jnp.int32(0), ages, weigh, (*nothing, jnp.zeros(size, jnp.int32)))
    kind = 2 * mode + mixture.ghost[component]  # each is pruned apart
    least = jax.nn.logsumexp(total[:, None], -1, where=kind[:, None] == kind) + floored_log(pruning.start_probability)

    def further(age: Index) -> Array:
        """Which are kept beside each detection's likeliest."""
        return (log_weights[age] > least) & (age * options + np.arange(options) != best[:, None])

    counts = lax.fori_loop(
        jnp.int32(0), ages, lambda age, counts: counts + further(age).sum(1, dtype=jnp.int32), real.astype(jnp.int32)
    )
    room = capacity._pool_size(steps.modes)
    crowded = (counts.sum() >= room) | (counts.max() >= capacity._birth_width(steps.modes))
    counts = jnp.where(crowded, real, counts)
    first = jnp.cumsum(counts, dtype=jnp.int32) - counts

    def store(age: Index, state: tuple[jax.Array, Array]) -> tuple[Array, Array]:
        (codes, cursor), kept = state, further(age) & ~crowded
        at = jnp.where(kept, cursor[:, None] + jnp.cumsum(kept, 1, dtype=jnp.int32) - 1, room)
        number = jnp.broadcast_to(age * options + np.arange(options, dtype=np.int32), at.shape)
        return codes.at[at].set(number, mode="drop"), cursor + kept.sum(1, dtype=jnp.int32)

    codes = lax.fori_loop(jnp.int32(0), ages, store, (jnp.zeros(room, jnp.int32).at[first].set(best), first + 1))[0]
    owner = jnp.cumsum(jnp.zeros(room, jnp.int32).at[first[1:]].add(1), dtype=jnp.int32)
    age, option = jnp.divmod(codes, options)
    pool = BirthHypotheses(owner, jnp.asarray(component)[option], layout.scan[owner] - age, jnp.asarray(mode)[option])
    return pool, first, crowded | (oldest.max() >= most_ages)
