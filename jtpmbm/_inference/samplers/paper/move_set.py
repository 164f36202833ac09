"""The moves of one chain: the paper's four, then the user's, and then the informed forms of the four."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Int

from jtpmbm._base.arrays import loops
from jtpmbm._base.arrays.draws import uniform
from jtpmbm._base.arrays.fusing import obstacle
from jtpmbm._base.arrays.loops import branch, native
from jtpmbm._base.arrays.types import Array, Flag, Index, Scalar, Stream
from jtpmbm._base.checks.errors import InputError, warn
from jtpmbm._inference.samplers.paper.cache import Cache, Change, apply, filter_all, unfiltered
from jtpmbm._inference.samplers.paper.informed import INFORMED, INFORMED_REJOINS, informed_update
from jtpmbm._inference.samplers.paper.local_moves import Draws, LocalMove, Relink, padded_relink, reverse_among
from jtpmbm._inference.samplers.paper.mixture import ChainState, evaluate
from jtpmbm._inference.samplers.paper.moves import (
    MOVES,
    REVERSE,
    Proposal,
    Rejoin,
    merge,
    split,
    switch,
    trade,
    update,
    weighed_rejoin,
)
from jtpmbm._inference.samplers.paper.relinking import relinked
from jtpmbm._inference.samplers.paper.state import State
from jtpmbm._posterior.association import Association
from jtpmbm._posterior.ledgers import slowness
from jtpmbm._posterior.scene import Scene

_LINKS, _BLOCKS = 3, 2  # that the paper's moves change
_TRADES = 0.75  # their share of the switches, where the sensor sees no position
_Drawn = TypeVar("_Drawn", Rejoin, Proposal)


def _drawn(move: LocalMove, scene: Scene, cache: Cache, stream: Stream) -> Relink:
    return move(Draws(stream), scene, State(cache))


@dataclass(frozen=True)
class MoveSet:
    """`uncorrected` keeps the paper's rules. The user's `moves` are local, or else weigh the whole scene.

    A move set is `informed` where the scene has a guide.
    """

    uncorrected: bool = False
    moves: tuple[Any, ...] = ()
    informed: bool = False

    def __len__(self) -> int:
        return self._users.stop + len(INFORMED) * self.informed

    @property
    def _users(self) -> range:
        return range(len(MOVES), len(MOVES) + len(self.moves))

    @property
    def local(self) -> dict[int, LocalMove]:
        return {c: move for c, move in enumerate(self.moves, len(MOVES)) if isinstance(move, LocalMove)}

    @property
    def all_local(self) -> bool:
        return len(self.local) == len(self.moves)

    def is_local(self, move: Index) -> Any:
        return jnp.array([c not in self._users or c in self.local for c in range(len(self))])[move]

    def reverse(self, move: Index) -> Int[Array, ""]:
        informed = [self._users.stop + c for c in REVERSE] * self.informed
        users = [len(MOVES) + reverse_among(self.moves, place) for place in range(len(self.moves))]
        return jnp.array([*REVERSE, *users, *informed], jnp.int32)[move]

    def rejoin(self, move: Index, scene: Scene, store: Any, stream: Stream) -> Rejoin:
        """Draw this merge, split or switch."""
        rejoins = [partial(draw, scene, store, stream, self.uncorrected) for draw in (merge, split, switch)]
        place = move - 1
        switching = move == len(MOVES) - 1
        if self.informed:
            place = jnp.where(move < len(MOVES), place, move - self._users.stop + len(rejoins) - 1)
            rejoins += [partial(draw, scene, store, stream) for draw in INFORMED_REJOINS]
        if not self._trades(scene):
            return loops.switch(place, rejoins)
        traded = (switching | (place == len(rejoins) - 1)) & (uniform(stream, 4) < _TRADES)
        options = [
            partial(self._widened, scene, store, draw) for draw in (*rejoins, partial(trade, scene, store, stream))
        ]
        return loops.switch(jnp.where(traded, len(rejoins), place), options)

    def _trades(self, scene: Scene) -> bool:
        """Whether some switches are trades."""
        return not scene.steps.sees_positions and not self.uncorrected

    def _widened(self, scene: Scene, cache: Cache, draw: Callable[[], _Drawn]) -> _Drawn:
        """Draw a move, with its change in the shape that all get."""
        drawn = draw()
        shape = self.no_change(scene, cache)
        return drawn._replace(change=drawn.change.widened(len(shape.source), len(shape.added)))

    def _links(self, scene: Scene, cache: Cache) -> int:
        """The most that a local move changes."""
        shapes = (
            jax.eval_shape(partial(_drawn, move), scene, cache, jnp.zeros(2, jnp.uint32))
            for move in self.local.values()
        )
        return max((len(shape.source) for shape in shapes), default=0)

    def no_change(self, scene: Scene, cache: Cache) -> Change:
        """Return an empty change, in the shape that all these moves' changes get."""
        links = self._links(scene, cache)
        least = _LINKS + self._trades(scene)  # a trade changes one more
        return Change(*[jnp.zeros(0, jnp.int32)] * 4).widened(max(links, least), max(2 * links, _BLOCKS))

    def store(self, scene: Scene, association: Association) -> Any:
        """What these moves work on, as far as it can be made outside a `native` function."""
        return unfiltered(scene, association)

    def filled(self, scene: Scene, cache: Any) -> Any:
        return filter_all(scene, cache)

    def settled(self, scene: Scene, cache: Any) -> Any:
        """Return the cache, with all done that `apply` has left to do."""
        return cache

    def apply(self, scene: Scene, cache: Any, change: Any, wanted: Flag) -> Any:
        return apply(scene, cache, change, wanted)

    def propose(self, move: Index, scene: Scene, cache: Any, inverse_temperature: Scalar, stream: Stream) -> Proposal:
        """Sample from q_c: (28) for an update, (33) for a merge, (34) for a split. Weigh it by (35) to (37)."""

        def papers() -> Proposal:
            kinds = [
                lambda: weighed_rejoin(scene, cache, self.rejoin(move, scene, cache, stream), inverse_temperature),
                lambda: update(scene, cache, inverse_temperature, stream, self.uncorrected),
                *[lambda: informed_update(scene, cache, inverse_temperature, stream)] * self.informed,
            ]
            kind = jnp.int32(move == 0) + 2 * (move == self._users.stop)
            return loops.switch(kind, [partial(self._widened, scene, cache, draw) for draw in kinds])

        def padded(local_move: LocalMove) -> Relink:
            return padded_relink(_drawn(local_move, scene, cache, stream), self._links(scene, cache))

        def users() -> Proposal:
            place = sum((jnp.int32(move > c) for c in self.local), jnp.int32(0))
            options = [partial(padded, local_move) for local_move in self.local.values()]
            # With a single branch there would be no conditional, and XLA would fuse the move into each of its uses.
            spare = partial(jax.tree.map, jnp.zeros_like, jax.eval_shape(options[0]))
            return relinked(scene, cache, loops.switch(place, [*options, spare]), inverse_temperature)

        if not self.local:
            return papers()
        is_papers = (move < len(MOVES)) | (move >= self._users.stop)
        return branch(is_papers, papers, partial(self._widened, scene, cache, users))

    def compiled(self, function: Any, scene: Scene, cache: Cache, rule: Partial, carried: int | None = None) -> Any:
        """The function, as `native` if these moves and this rule allow that."""
        state = ChainState(cache.log_weight, jnp.int32(0), jnp.int32(0), cache.log_weight)
        if (shape := jax.eval_shape(evaluate, rule, state).shape) != (len(self),):
            raise InputError(
                f"the move probabilities must be {len(self)} numbers, one for each move, not of shape {shape}"
            )
        if cause := slowness(scene):
            warn(f"{cause}, which makes all moves many times slower on a CPU")
            return function
        for move in self.local.values():
            if what := obstacle(partial(_drawn, move), scene, cache, jnp.zeros(2, jnp.uint32)):
                warn(f"the move {move.__name__} uses {what}, which makes all moves many times slower on a CPU")
                return function
        return function if obstacle(evaluate, rule, state) else native(function, carried)
