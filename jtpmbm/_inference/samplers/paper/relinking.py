"""From any few changed links to a weighed proposal, like those of the paper's moves."""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax import lax

from jtpmbm._base.arrays.loops import branch
from jtpmbm._base.arrays.numerics import total
from jtpmbm._base.arrays.types import Flag, Index, Scalar
from jtpmbm._inference.samplers.paper.cache import Cache, Change
from jtpmbm._inference.samplers.paper.local_moves import Relink
from jtpmbm._inference.samplers.paper.moves import Proposal
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.ledgers import Route
from jtpmbm._posterior.scene import Scene


def _any(flags: Iterable[Flag]) -> Any:
    return reduce(jnp.logical_or, flags, jnp.bool(False))


def _among(detection: Index, others: Iterable[Index]) -> Flag:
    return (detection != NONE) & _any(detection == other for other in others)


def _distinct(detections: Sequence[Index]) -> list[Index]:
    return [jnp.where(_among(detection, detections[:i]), NONE, detection) for i, detection in enumerate(detections)]


def as_change(scene: Scene, cache: Cache, links: Relink) -> tuple[Change, Flag]:
    """Return the links as a change without idle entries, and whether it changes something and is valid."""
    used = (links.source != NONE) & (links.target != cache.next[links.source])
    source, target, cut = (list(jnp.where(used, ends, NONE)) for ends in (*links[:2], cache.next[links.source]))
    count = scene.layout.detections
    faults: list[Flag] = []
    for i, (start, end) in enumerate(zip(source, target, strict=True)):
        taken = (cache.previous[end] != NONE) & ~_among(cache.previous[end], source)
        faults += [(jnp.minimum(start, end) < NONE) | (jnp.maximum(start, end) >= count)]
        faults += [_among(start, source[:i]), _among(end, target[:i])]
        faults += [(end != NONE) & (taken | (scene.scan[end] <= scene.scan[start]))]
    removed = _distinct(
        [jnp.where(detection == NONE, NONE, cache.first[detection]) for detection in (*source, *target)]
    )
    # A target's block begins anew only where a source in it is cut.
    added = [jnp.where(_among(detection, target), NONE, detection) for detection in (*removed[: len(source)], *cut)]
    return Change._make(map(jnp.stack, (source, target, removed, added))), _any(used) & ~_any(faults)


def _weigh_block(scene: Scene, cache: Cache, change: Change, first: Index) -> tuple[Scalar, Index, Flag]:
    """Return the log weight of the new block that begins here, how many detections were filtered, and whether it is a
    track.

    Only those between two of its changes must be.
    """

    def successor(detection: Index) -> Index:
        links = zip(change.source, change.target, strict=True)
        return reduce(
            lambda so_far, link: jnp.where(link[0] == detection, link[1], so_far), links, cache.next[detection]
        )

    def changes_from(detection: Index) -> list[Flag]:
        return [(source >= detection) & (cache.first[source] == cache.first[detection]) for source in change.source]

    def of_track() -> tuple[Scalar, Index]:
        cut = cache.previous[first] != NONE
        ahead = zip(changes_from(first), change.source, strict=True)
        earliest = reduce(jnp.minimum, (jnp.where(changed, source, len(cache.next)) for changed, source in ahead))
        route = Route(jnp.where(cut, first, earliest), cut, successor, lambda later: _any(changes_from(later)))
        return cache.ledger.weighed(scene, cache, route)

    track = successor(first) != NONE
    log_weight, filtered = branch(track, of_track, lambda: (scene.log_lone[first], jnp.int32(0)))
    return log_weight, filtered, track


_Sums = tuple[Index, Scalar, Index, Index]


def relinked(scene: Scene, cache: Cache, links: Relink, inverse_temperature: Scalar) -> Proposal:
    change, valid = as_change(scene, cache, links)
    valid &= links.log_ratio > -jnp.inf

    def add(state: _Sums) -> _Sums:
        first = change.added[state[0]]
        nothing = (jnp.zeros_like(state[1]), jnp.int32(-1), jnp.bool(False))
        log_weight, filtered, track = branch(
            first == NONE, lambda: nothing, lambda: _weigh_block(scene, cache, change, first)
        )
        return state[0] + 1, state[1] + log_weight, state[2] + 1 + filtered, state[3] + track

    real = change.removed != NONE
    old = jnp.where(real, cache.log_block[change.removed], 0.0)
    tracks = real & (cache.next[change.removed] != NONE)
    start: _Sums = jnp.int32(0), -total(old), jnp.int32(0), -total(tracks.astype(jnp.int32))
    _, log_gain, weighed, new_tracks = lax.while_loop(
        lambda state: valid & (state[0] < len(change.added)) & (state[1] > -jnp.inf), add, start
    )
    return Proposal(
        change=change,
        log_gain=log_gain,
        log_ratio=jnp.where(valid, inverse_temperature * log_gain + links.log_ratio, -jnp.inf),
        new_tracks=new_tracks,
        weighed=weighed,
        searched=jnp.int32(0),
    )
