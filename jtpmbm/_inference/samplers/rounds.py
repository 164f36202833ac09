"""The one loop in which a chain makes its rounds.

A round's random numbers depend on the chain's key and the round's number alone. So it makes no difference how the
rounds are divided among calls.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jtpmbm._base.arrays.types import Index, Key
from jtpmbm._inference.samplers.kernel import Kernel, Round, RoundInfo
from jtpmbm._posterior.association import Association
from jtpmbm._posterior.scene import Scene

Carried = TypeVar("Carried")
Noted = TypeVar("Noted")


def stepper(
    kernel: Kernel, key: Key, scene: Scene, settings: Any, schedule: Callable[[Index], Round]
) -> Callable[[Index, Association], tuple[Association, RoundInfo]]:
    """Return the function that makes the round of a given number. It is jitted, so that it is traced only once."""

    @jax.jit
    def step(number: Index, association: Association) -> tuple[Association, RoundInfo]:
        return kernel(jax.random.fold_in(key, number), scene, association, schedule(number), settings)

    return step


def make_rounds(
    step: Callable[[Index, Carried], tuple[Carried, Any]],
    note: Callable[[Noted, Index, Carried, Any], Noted],
    first: Index,
    stop: Index,
    state: Carried,
    notes: Noted,
) -> tuple[Carried, Noted]:
    """Return the state and the notes after these rounds.

    `note` gets the notes so far, a round's number, the state that it started from, and what it saw.
    """

    def one(number: Index, so_far: tuple[Carried, Noted]) -> tuple[Carried, Noted]:
        before, notes = so_far
        after, info = step(number, before)
        return after, note(notes, number, before, info)

    return lax.fori_loop(jnp.int32(first), jnp.int32(stop), one, (state, notes))
