"""The protocol for moves of a user's own that name the few links they change, and so cost as little as the paper's."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Int

from jtpmbm._base.arrays.draws import integer, key_of, pick, quick_streams, uniform
from jtpmbm._base.arrays.loops import select
from jtpmbm._base.arrays.numerics import total
from jtpmbm._base.arrays.types import Array, Index, Key, Scalar, Stream
from jtpmbm._base.checks.errors import InputError
from jtpmbm._inference.samplers.paper.state import State
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene

_MOST_LINKS = 8
_MOST_OPTIONS = 256


class Relink(NamedTuple):
    """What a local move proposes: new successors for up to 8 detections. One that is no association is rejected.

    Attributes:
        source: the detections; -1 for an entry that is not used.
        target: the new successor of each, or -1 for none.
        log_ratio: log q(back) - log q(there).
    """

    source: Any
    target: Any
    log_ratio: Any = 0.0


class Draws:
    """The random choices of one call of a local move. Make them outside of `lax` loops and conditionals."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._made = 0
        self._trace = get_opaque_trace_state()

    def _counter(self) -> int:
        if get_opaque_trace_state() != self._trace:
            raise InputError("a move must make its draws outside of loops, conditionals and other transformations")
        self._made += 1
        return self._made

    def integer(self, count: Index) -> Index:
        """A whole number from 0 to `count` - 1, uniformly; 0 if the count is."""
        return integer(self._stream, self._counter(), jnp.asarray(count, jnp.int32))

    def pick(self, weights: Any) -> Index:
        """An index, in proportion to up to 256 weights; 0 if they are all zero."""
        return pick(uniform(self._stream, self._counter()), list(_checked_weights(weights)))

    def key(self) -> Key:
        """Return a key for `jax.random`, which is slower, and leaves `check_move` only a statistical test."""
        seed = key_of(self._stream + jnp.uint32(self._counter()))
        return key_of(quick_streams(seed, 1)[0])


def _checked_weights(weights: Any) -> Array:
    if jnp.ndim(weights := jnp.asarray(weights) * 1.0) != 1 or not 0 < len(weights) <= _MOST_OPTIONS:
        raise InputError(f"pick takes a list of 1 to {_MOST_OPTIONS} weights")
    return weights


class GivenDraws(Draws):
    """Choices that are made beforehand. It notes how many options each had, and its probability."""

    def __init__(self, choices: Int[Array, " choice"]) -> None:
        super().__init__(jnp.zeros(2, jnp.uint32))
        self.choices = choices
        self.is_discrete = True
        self.options: list[Index] = []
        self.probabilities: list[Scalar] = []

    def _chosen(self, options: Index, probability: Callable[[Index], Scalar]) -> Index:
        chosen = self.choices[min(self._counter(), len(self.choices)) - 1]
        self.options.append(jnp.asarray(options, jnp.int32))
        self.probabilities.append(probability(chosen))
        return chosen

    def integer(self, count: Index) -> Index:
        return self._chosen(jnp.maximum(count, 1), lambda _: 1 / jnp.maximum(count, 1).astype(float))

    def pick(self, weights: Any) -> Index:
        weights = _checked_weights(weights).astype(float)
        return self._chosen(
            len(weights), lambda at: jnp.where(total(weights) > 0, weights[at] / total(weights), at == 0)
        )

    def key(self) -> Key:
        self.is_discrete = False
        return super().key()


@dataclass(frozen=True)
class LocalMove:
    """A decorator for a function (draws, scene, state) -> `Relink`.

    Attributes:
        way_back: the function of the move that undoes it, which must then be among the moves too. By default it must
            be its own way back.
    """

    function: Callable[[Draws, Scene, State], Relink]
    way_back: Callable[[Draws, Scene, State], Relink] | None = None

    @property
    def __name__(self) -> str:
        return getattr(self.function, "__name__", "move")

    def __call__(self, draws: Draws, scene: Scene, state: State) -> Relink:
        returned = self.function(draws, scene, state)
        if not isinstance(returned, Relink):
            raise InputError(f"the local move {self.__name__} must return a kernels.Relink")
        source, target = (jnp.atleast_1d(jnp.asarray(ends)) for ends in returned[:2])
        whole = all(jnp.issubdtype(ends.dtype, jnp.integer) for ends in (source, target))
        if not (whole and source.ndim == 1 and source.shape == target.shape and 0 < len(source) <= _MOST_LINKS):
            raise InputError(f"the move {self.__name__} must give 1 to {_MOST_LINKS} sources, and a target for each")
        log_ratio = jnp.asarray(returned.log_ratio, state.cache.log_weight.dtype)  # type: ignore[union-attr]
        if log_ratio.ndim:
            raise InputError(f"the move {self.__name__} must give a scalar log ratio")
        return Relink(source=source.astype(jnp.int32), target=target.astype(jnp.int32), log_ratio=log_ratio)


def reverse_among(moves: Sequence[Any], place: int) -> int:
    """Return the place of the move that undoes the one at this place."""
    move = moves[place]
    if not isinstance(move, LocalMove) or move.way_back is None:
        return place
    undoing = [i for i, other in enumerate(moves) if other == LocalMove(move.way_back, move.function)]
    if len(undoing) != 1 or moves.count(move) != 1:
        raise InputError(f"the move {move.__name__} and its way back must each be given once, and name each other")
    return undoing[0]


def with_way_back(move: LocalMove) -> LocalMove:
    """Return a move that is its own way back: this one or its reverse, by the toss of a coin."""
    if (way_back := move.way_back) is None:
        return move

    def either(draws: Draws, scene: Scene, state: State) -> Relink:
        both = [side(draws, scene, state) for side in (LocalMove(move.function), LocalMove(way_back))]
        size = max(len(side.source) for side in both)
        return select(draws.integer(2) == 0, *(padded_relink(side, size) for side in both))

    return LocalMove(either)


def padded_relink(links: Relink, size: int) -> Relink:
    filler = jnp.full(size - len(links.source), NONE, jnp.int32)
    return links._replace(
        source=jnp.concatenate([links.source, filler]), target=jnp.concatenate([links.target, filler])
    )
