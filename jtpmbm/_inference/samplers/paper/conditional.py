"""The blocked Gibbs step, equation (22): which detection a Bernoulli holds at one scan, given everything else.

    p(j) is proportional to w(the track with detection j) / w(j alone),   p(miss) to w(the track without one)

where j is the detection that it holds, or any that stands alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jtpmbm._base.arrays.draws import uniform
from jtpmbm._base.arrays.types import (
    Flag,
    Index,
    Scalar,
    Stream,
)
from jtpmbm._inference.samplers.paper.cache import Cache, Change, Piece, weigh_piece
from jtpmbm._posterior.association import cut
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene


class Redraw(NamedTuple):
    change: Change
    held: Index
    chosen: Index
    tail: Index
    log_gain: Scalar
    weighed: Index  # how many outcomes


class _Search(NamedTuple):
    """Reservoir sampling over the outcomes."""

    at: Index  # the next candidate
    chosen: Index
    log_gain: Scalar
    log_total: Scalar
    weighed: Index


def replacing(first: Index, head: Index, held: Index, chosen: Index, tail: Index) -> Change:
    return Change(
        source=jnp.stack([head, chosen, held]),
        target=jnp.stack([jnp.where(chosen == NONE, tail, chosen), tail, jnp.int32(NONE)]),
        removed=jnp.stack([first, chosen]),
        added=jnp.stack([first, held]),
    )


def redraw(scene: Scene, cache: Cache, head: Index, scan: Index, inverse_temperature: Scalar, stream: Stream) -> Redraw:
    """Make the Gibbs step for the Bernoulli whose last detection before `scan` is `head`.

    Uses the stream's numbers from 1024 up.
    """
    first = cache.first[head]
    held, tail = cut(scene, cache.next, head, scan)
    in_gate = cache.ledger.gate(scene, cache, head, scan, uniform(stream, 1024))
    reachable = scan <= scene.layout.reach[scene.scan[head]]
    low = scene.layout.first[scan]
    high = scene.layout.first[scan + reachable]

    def candidate_from(detection: Index) -> Index:
        def passed_over(i: Index) -> Flag:
            lone = (cache.previous[i] == NONE) & (cache.next[i] == NONE)
            return (i < high) & ~(in_gate(i) & lone)

        return lax.while_loop(passed_over, lambda i: i + 1, detection)

    def weigh(search: _Search) -> _Search:
        detection = jnp.where(search.at < low, NONE, search.at)
        gain = weigh_piece(scene, cache, Piece(head=head, cut=jnp.bool(False), middle=detection, tail=tail)) - present
        gain -= jnp.where(detection == NONE, 0.0, scene.log_lone[detection])
        log_total = jnp.logaddexp(search.log_total, inverse_temperature * gain)
        taken = uniform(stream, 1026 + search.at) < jnp.exp(inverse_temperature * gain - log_total)
        return _Search(
            at=candidate_from(search.at + 1),
            chosen=jnp.where(taken, detection, search.chosen),
            log_gain=jnp.where(taken, gain, search.log_gain),
            log_total=log_total,
            weighed=search.weighed + 1,
        )

    # The present outcome has weight 1. The place before the scan's first detection stands for a miss.
    present = cache.log_block[first] - jnp.where(held == NONE, 0.0, scene.log_lone[held])
    start = jnp.where(held == NONE, candidate_from(low), jnp.where(in_gate(held), low - 1, high))
    zero = jnp.zeros_like(present)
    search = _Search(at=start, chosen=held, log_gain=zero, log_total=zero, weighed=jnp.int32(0))
    _, chosen, log_gain, _, weighed = lax.while_loop(lambda search: search.at < high, weigh, search)
    change = replacing(first, head, held, chosen, tail)
    return Redraw(change=change, held=held, chosen=chosen, tail=tail, log_gain=log_gain, weighed=weighed)
