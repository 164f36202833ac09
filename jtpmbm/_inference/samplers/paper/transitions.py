"""What a user's move proposes from each hypothesis of a tiny scene: all of it, or a large sample."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Int

from jtpmbm._base.arrays.draws import streams
from jtpmbm._base.arrays.grouping import ranges
from jtpmbm._base.arrays.types import Array, Index, Key, Scalar, Stacked
from jtpmbm._inference.samplers.paper.local_moves import Draws, GivenDraws, LocalMove
from jtpmbm._inference.samplers.paper.relinking import as_change
from jtpmbm._inference.samplers.paper.state import State, init
from jtpmbm._inference.samplers.paper.user_moves import whole_proposal
from jtpmbm._posterior.association import from_next
from jtpmbm._posterior.layout import NONE, pad
from jtpmbm._posterior.scene import Scene

_CHUNK = 1 << 13
_MOST_CHOICES = 16
_MOST_PATHS = 5_000_000


class Transitions(NamedTuple):
    """An entry for each way of proposing. Hypotheses are named by their numbers."""

    start: np.ndarray
    end: np.ndarray  # the start, where nothing is proposed
    log_ratio: np.ndarray  # as the move states it
    probability: np.ndarray  # given the start
    draws: int | None  # from each hypothesis, unless all ways are listed


def _in_chunks(function: Callable[..., Any], *arrays: np.ndarray) -> Any:
    parts = (
        function(*(pad(column[low : low + _CHUNK], _CHUNK, 0) for column in arrays))
        for low in range(0, len(arrays[0]), _CHUNK)
    )
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(arrays[0])], *parts)


class Proposer:
    """`following` has the `next` array of every hypothesis."""

    def __init__(self, move: Any, scene: Scene, following: np.ndarray) -> None:
        self.move = move
        self.scene = jax.device_put(scene)
        self.following = jnp.asarray(following)
        self.count = int(scene.layout.detections)
        self.states: Stacked[State] | None = None
        self.digits = (self.count + 1) ** np.arange(self.count)
        self.codes = (following[:, : self.count] + 1) @ self.digits
        if isinstance(move, LocalMove):
            self.states = lax.map(lambda links: init(scene, from_next(links)), self.following)

    def _number(self, following: Int[Array, " detection"]) -> Index:
        order = np.argsort(self.codes)
        return jnp.asarray(order)[jnp.searchsorted(self.codes[order], (following[: self.count] + 1) @ self.digits)]

    def _local(self, start: Index, draws: Draws) -> tuple[Index, Scalar]:
        state = jax.tree.map(lambda leaf: leaf[start], self.states)
        links = self.move(draws, self.scene, state)
        change, valid = as_change(self.scene, state.cache, links)
        return self._number(state.next.at[jnp.where(valid, change.source, NONE)].set(change.target)), links.log_ratio

    def listed(self) -> Transitions | None:
        """None unless the move's choices are discrete, and few enough."""
        if self.states is None:
            return None
        self._local(0, trial := GivenDraws(jnp.zeros(1, jnp.int32)))
        if (depth := len(trial.options)) > _MOST_CHOICES or not trial.is_discrete:
            return None

        @jax.jit
        @jax.vmap
        def follow(start: Index, choices: Int[Array, " choice"]) -> Any:
            proposed = self._local(start, draws := GivenDraws(choices))
            return proposed, draws.options, draws.probabilities

        start = np.arange(len(self.codes))
        choices = np.zeros((len(self.codes), depth + 1), np.int32)
        probability = np.ones(len(start))
        proposed, options, _ = _in_chunks(follow, start, choices)
        for i in range(depth):
            if options[i].sum(dtype=np.int64) > _MOST_PATHS:
                return None
            path, chosen = ranges(0 * options[i], options[i])
            start = start[path]
            choices = choices[path]
            choices[:, i] = chosen
            proposed, options, outcomes = _in_chunks(follow, start, choices)
            probability = probability[path] * outcomes[i]
            options = [counts * (probability > 0) for counts in options]
        return Transitions(start=start, end=proposed[0], log_ratio=proposed[1], probability=probability, draws=None)

    def sampled(self, key: Key, draws: int) -> Transitions:
        @jax.jit
        @jax.vmap
        def propose(number: Index) -> tuple[Index, Scalar]:
            start = number // draws
            draw_key = jax.random.fold_in(key, number)
            if self.states is not None:
                return self._local(start, Draws(streams(draw_key, 1)[0]))
            following, log_ratio = whole_proposal(self.move, draw_key, self.scene, from_next(self.following[start]))
            return self._number(following), log_ratio

        numbers = np.arange(len(self.codes) * draws)
        end, log_ratio = _in_chunks(propose, numbers)
        probability = np.full(len(end), 1 / draws)
        return Transitions(start=numbers // draws, end=end, log_ratio=log_ratio, probability=probability, draws=draws)
