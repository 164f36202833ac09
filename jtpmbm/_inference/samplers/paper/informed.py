"""The four moves of Algorithm 2, each acting on a link that is drawn from the scene's guide.

The blind moves pick their places among all tracks and scans, so most are rejected. These go where the beliefs are in
doubt (after Zanella, 2020). The guide does not depend on the state, so its chances cancel but for a switch's. A draw
that does not suit the state is no proposal, and costs next to nothing.
"""

import jax.numpy as jnp

from jtpmbm._base.arrays.loops import branch
from jtpmbm._base.arrays.types import Flag, Index, Scalar, Stream
from jtpmbm._inference.samplers.paper.cache import Cache, Change, Piece
from jtpmbm._inference.samplers.paper.conditional import Redraw, redraw, replacing
from jtpmbm._inference.samplers.paper.moves import MOVES, Proposal, Rejoin, Store, indices
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene

INFORMED = tuple(f"informed_{move}" for move in MOVES)


def _is_track(store: Store, detection: Index) -> Index:
    return jnp.int32(store.first[detection] != store.last[detection])


def informed_place(scene: Scene, store: Store, stream: Stream) -> tuple[Index, Index, Flag]:
    """The link's start and the scan of its end; and whether that start is its block's last detection before then."""
    head, end = scene._guide.link(stream)
    following = store.next[head]
    return head, scene.scan[end], (end != NONE) & ((following == NONE) | (scene.scan[following] >= scene.scan[end]))


def informed_updated(store: Store, head: Index, suits: Flag, drawn: Redraw) -> Proposal:
    """Return the proposal that the Gibbs step (22) has drawn. The head may stand alone before or after it."""
    is_track = (store.first[head] != head) | (drawn.chosen != NONE) | (drawn.tail != NONE)
    return Proposal(
        change=drawn.change,
        log_gain=drawn.log_gain,
        log_ratio=jnp.where(suits & (drawn.chosen != drawn.held), jnp.zeros_like(drawn.log_gain), -jnp.inf),
        new_tracks=is_track - _is_track(store, head),
        weighed=drawn.weighed,
        searched=jnp.int32(0),
    )


def informed_update(scene: Scene, cache: Cache, inverse_temperature: Scalar, stream: Stream) -> Proposal:
    head, scan, suits = informed_place(scene, cache, stream)
    nobody = jnp.int32(NONE)
    nothing = Redraw(replacing(*[nobody] * 5), nobody, nobody, nobody, jnp.zeros_like(cache.log_weight), jnp.int32(0))
    drawn = branch(suits, lambda: redraw(scene, cache, head, scan, inverse_temperature, stream), lambda: nothing)
    searched = suits * (scene.layout.first[scan + 1] - scene.layout.first[scan])
    return informed_updated(cache, head, suits, drawn)._replace(searched=searched)


def informed_merge(scene: Scene, store: Store, stream: Stream) -> Rejoin:
    """Make the link, if it joins the end of one block to the beginning of another."""
    head, tail = scene._guide.link(stream)
    suits = (tail != NONE) & (store.next[head] == NONE) & (store.first[tail] == tail)
    first = store.first[head]
    return Rejoin(
        change=Change(indices(head, size=3), indices(tail, size=3), indices(first, tail), added=indices(first)),
        pieces=Piece(head=indices(head), cut=jnp.zeros(2, bool), middle=indices(), tail=indices(tail)),
        odds=jnp.asarray(suits, scene.log_lone.dtype),
        new_tracks=1 - _is_track(store, head) - _is_track(store, tail),
        searched=jnp.int32(0),
    )


def informed_split(scene: Scene, store: Store, stream: Stream) -> Rejoin:
    """Cut the link, if it is there."""
    head, tail = scene._guide.link(stream)
    first = store.first[head]
    later = store.next[tail]
    return Rejoin(
        change=Change(indices(head, size=3), indices(size=3), removed=indices(first), added=indices(first, tail)),
        pieces=Piece(indices(head, tail), cut=jnp.array([False, True]), middle=indices(), tail=indices(NONE, later)),
        odds=jnp.asarray((tail != NONE) & (store.next[head] == tail), scene.log_lone.dtype),
        new_tracks=jnp.int32(head != first) + (later != NONE) - 1,
        searched=jnp.int32(0),
    )


def informed_switch(scene: Scene, store: Store, stream: Stream) -> Rejoin:
    """Make the link between two blocks, and join what its two ends were linked to. One of those may be nothing."""
    guide = scene._guide
    head, tail = guide.link(stream)
    other_head = store.predecessor(scene, tail)
    other_tail = store.next[head]
    headless = other_head == NONE
    tailless = other_tail == NONE
    in_order = jnp.where(headless | tailless, headless != tailless, scene.scan[other_head] < scene.scan[other_tail])
    suits = (tail != NONE) & (store.first[head] != store.first[tail]) & in_order
    there = guide.chance(head, tail) + guide.chance(other_head, other_tail)
    back = guide.chance(head, other_tail) + guide.chance(other_head, tail)
    first = store.first[head]
    rest = jnp.where(headless, store.next[other_tail], other_tail)
    second_head = jnp.where(headless, other_tail, other_head)
    second = jnp.where(headless, other_tail, store.first[tail])
    return Rejoin(
        change=Change(
            source=indices(head, other_head, size=3),
            target=indices(tail, other_tail, size=3),
            removed=indices(first, store.first[tail]),
            added=indices(first, second),
        ),
        pieces=Piece(
            head=indices(head, second_head),
            cut=jnp.stack([jnp.bool(False), headless]),
            middle=indices(),
            tail=indices(tail, rest),
        ),
        odds=jnp.asarray(suits * back, scene.log_lone.dtype) / jnp.maximum(there, 1),
        new_tracks=1 + ((second != second_head) | (rest != NONE)) - _is_track(store, head) - _is_track(store, tail),
        searched=jnp.int32(0),
    )


INFORMED_REJOINS = informed_merge, informed_split, informed_switch
