"""Weighing on the general path. There are no tails, so a block is filtered from its changed link to its end.

The cache keeps the filter's belief at each detection as its head, with the log weight of the block so far.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jtpmbm._arrays.loops import branch, select
from jtpmbm._arrays.types import Flag, Index, Scalar
from jtpmbm._hypotheses.filtering import (
    OPENING,
    Opening,
    Run,
    after_opening,
    filtered,
    log_finished,
    onward,
    opening_of,
)
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene

_PLACED = 2  # the rank from which a head knows well enough where it is to have a gate
_GATE = 0.25  # of the scene's, as a log likelihood below that of standing alone


def log_refiltered(scene: Scene, cache: Any, piece: Any) -> Scalar:
    """Return the log weight of a `Piece` of two or more detections."""

    def following(detection: Index) -> Index:
        successor = jnp.where(detection == piece.middle, piece.tail, cache.next[detection])
        return jnp.where(detection == piece.head, jnp.where(piece.middle == NONE, piece.tail, piece.middle), successor)

    first = jnp.where(piece.cut, piece.head, cache.first[piece.head])
    known = ~piece.cut & (cache.rank[piece.head] >= OPENING - 1)
    run = branch(
        known,
        lambda: Run(jnp.int32(piece.head), cache.head[piece.head], cache.log_head[piece.head]),
        lambda: after_opening(first, following, opening_of(scene, first, following, ~known)),
    )
    return log_finished(scene, run, following)


def head_after(scene: Scene, opening: Opening, run: Run, rank: Index, following: Index) -> Run:
    """Return the run at a track's next detection, which has this rank."""
    place = jnp.minimum(rank, OPENING - 1)
    opened = Run(following, opening.state[place], opening.log_weight(place))
    return select(
        rank < OPENING,
        opened,
        branch((rank >= OPENING) & (following != NONE), lambda: onward(scene, run, following), lambda: run),
    )


def gate_of(scene: Scene, cache: Any, head: Index) -> Callable[[Index], Flag]:
    """Return the test of whether a detection may be proposed to this head. Only the head's past has a say."""

    def in_gate(detection: Index) -> Flag:
        log_likelihood = filtered(scene.steps, cache.head[head], scene.scan[head], detection)[1]
        return (cache.rank[head] < _PLACED) | (log_likelihood - scene.log_lone[detection] > -_GATE * scene.layout.gate)

    return in_gate
