"""The moves of one chain: the paper's four, and then the user's."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Int

from jtpmbm._arrays import loops
from jtpmbm._arrays.fusing import obstacle
from jtpmbm._arrays.loops import branch, native
from jtpmbm._arrays.types import Array, Flag, Index, Scalar, Stream
from jtpmbm._checks.errors import InputError, warn
from jtpmbm._hypotheses.association import Association
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._samplers.paper.cache import Cache, Change, apply, filter_all, unfiltered
from jtpmbm._samplers.paper.local_moves import Draws, LocalMove, Relink
from jtpmbm._samplers.paper.mixture import ChainState, evaluate
from jtpmbm._samplers.paper.moves import MOVES, REVERSE, Proposal, merge, priced, split, switch, update
from jtpmbm._samplers.paper.relinking import relinked
from jtpmbm._samplers.paper.state import State

_LINKS, _BLOCKS = 3, 2  # that the paper's moves change


def _drawn(move: LocalMove, scene: Scene, cache: Cache, stream: Stream) -> Relink:
    return move(Draws(stream), scene, State(cache))


@dataclass(frozen=True)
class Repertoire:
    """`uncorrected` keeps the paper's rules. The user's `moves` are local, or else weigh the whole scene."""

    uncorrected: bool = False
    moves: tuple[Any, ...] = ()

    def __len__(self) -> int:
        return len(MOVES) + len(self.moves)

    @property
    def local(self) -> dict[int, LocalMove]:
        return {c: move for c, move in enumerate(self.moves, len(MOVES)) if isinstance(move, LocalMove)}

    @property
    def all_local(self) -> bool:
        return len(self.local) == len(self.moves)

    def is_local(self, move: Index) -> Any:
        return jnp.array([c < len(MOVES) or c in self.local for c in range(len(self))])[move]

    def reverse(self, move: Index) -> Int[Array, ""]:
        return jnp.array([*REVERSE, *range(len(MOVES), len(self))], jnp.int32)[move]

    def _links(self, scene: Scene, cache: Cache) -> int:
        """The most that a local move changes."""
        shapes = (
            jax.eval_shape(partial(_drawn, move), scene, cache, jnp.zeros(2, jnp.uint32))
            for move in self.local.values()
        )
        return max((len(each.source) for each in shapes), default=0)

    def no_change(self, scene: Scene, cache: Cache) -> Change:
        """In the shape that all these moves' changes get."""
        links = self._links(scene, cache)
        return Change(*[jnp.zeros(0, jnp.int32)] * 4).widened(max(links, _LINKS), max(2 * links, _BLOCKS))

    def store(self, scene: Scene, association: Association) -> Any:
        """What these moves work on, as far as it can be made outside a `native` function."""
        return unfiltered(scene, association)

    def filled(self, scene: Scene, cache: Any) -> Any:
        return filter_all(scene, cache)

    def settled(self, scene: Scene, cache: Any) -> Any:
        """With all that `apply` has left to do."""
        return cache

    def apply(self, scene: Scene, cache: Any, change: Any, wanted: Flag) -> Any:
        return apply(scene, cache, change, wanted)

    def propose(self, move: Index, scene: Scene, cache: Any, inverse_temperature: Scalar, stream: Stream) -> Proposal:
        """Sample from q_c: (28) for an update, (33) for a merge, (34) for a split. Price it by (35) to (37)."""

        def papers() -> Proposal:
            rejoins = [partial(each, scene, cache, stream, self.uncorrected) for each in (merge, split, switch)]
            return branch(
                move == 0,
                lambda: update(scene, cache, inverse_temperature, stream, self.uncorrected),
                lambda: priced(scene, cache, loops.switch(move - 1, rejoins), inverse_temperature),
            )

        def padded(own: LocalMove) -> Relink:
            found = _drawn(own, scene, cache, stream)
            filler = jnp.full(self._links(scene, cache) - len(found.source), NONE, jnp.int32)
            return found._replace(
                source=jnp.concatenate([found.source, filler]), target=jnp.concatenate([found.target, filler])
            )

        def users() -> Proposal:
            place = sum((jnp.int32(move > c) for c in self.local), jnp.int32(0))
            options = [partial(padded, own) for own in self.local.values()]
            # With a single branch there would be no conditional, and XLA would fuse the move into each of its uses.
            spare = partial(jax.tree.map, jnp.zeros_like, jax.eval_shape(options[0]))
            return relinked(scene, cache, loops.switch(place, [*options, spare]), inverse_temperature)

        def widened(proposal: Proposal) -> Proposal:
            shape = self.no_change(scene, cache)
            return proposal._replace(change=proposal.change.widened(len(shape.source), len(shape.added)))

        if not self.local:
            return papers()
        return branch(move < len(MOVES), lambda: widened(papers()), lambda: widened(users()))

    def compiled(self, function: Any, scene: Scene, cache: Cache, rule: Partial, carried: int | None = None) -> Any:
        """The function, as `native` if these moves and this rule allow that."""
        state = ChainState(cache.log_weight, jnp.int32(0), jnp.int32(0), cache.log_weight)
        if (shape := jax.eval_shape(evaluate, rule, state).shape) != (len(self),):
            raise InputError(
                f"the move probabilities must be {len(self)} numbers, one for each move, not of shape {shape}"
            )
        for move in self.local.values():
            if what := obstacle(partial(_drawn, move), scene, cache, jnp.zeros(2, jnp.uint32)):
                warn(f"the move {move.__name__} uses {what}, which makes all moves many times slower on a CPU")
                return function
        return function if obstacle(evaluate, rule, state) else native(function, carried)
