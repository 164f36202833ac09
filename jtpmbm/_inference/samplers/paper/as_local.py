"""The paper's four moves in the form that users' moves have, to mix, wrap or change."""

import jax
import jax.numpy as jnp

from jtpmbm._base.arrays.types import Stream
from jtpmbm._inference.samplers.paper import moves
from jtpmbm._inference.samplers.paper.local_moves import Draws, LocalMove, Relink
from jtpmbm._inference.samplers.paper.state import State
from jtpmbm._posterior.scene import Scene


def _stream(draws: Draws) -> Stream:
    return jax.random.key_data(draws.key())


def _relink(drawn: moves.Rejoin) -> Relink:
    return Relink(drawn.change.source, drawn.change.target, jnp.log(drawn.odds))


def update(draws: Draws, scene: Scene, state: State) -> Relink:
    """The track update (28): a Gibbs step on what one track holds at one scan."""
    drawn = moves.update(scene, state.cache, 1.0, _stream(draws), uncorrected=False)
    # The step draws in proportion to the posterior, so that is part of the proposal's ratio.
    return Relink(drawn.change.source, drawn.change.target, drawn.log_ratio - drawn.log_gain)


def merge(draws: Draws, scene: Scene, state: State) -> Relink:
    """The merge (33) of two blocks that share no scan."""
    return _relink(moves.merge(scene, state.cache, _stream(draws), uncorrected=False))


def split(draws: Draws, scene: Scene, state: State) -> Relink:
    """The split (34) of a track in two."""
    return _relink(moves.split(scene, state.cache, _stream(draws), uncorrected=False))


def switch(draws: Draws, scene: Scene, state: State) -> Relink:
    """The switch, in which two tracks swap all that they hold from some scan on."""
    return _relink(moves.switch(scene, state.cache, _stream(draws), uncorrected=False))


def paper_moves() -> dict[str, LocalMove]:
    """The paper's "update", "merge", "split" and "switch", each as a `LocalMove`."""
    return {
        "update": LocalMove(update),
        "merge": LocalMove(merge, way_back=split),
        "split": LocalMove(split, way_back=merge),
        "switch": LocalMove(switch),
    }
