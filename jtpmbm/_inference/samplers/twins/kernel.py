"""The move that merges two interleaved tracks, and its reverse, which splits one.

Without scans, skipping a detection costs little, so chains grow *twins*: two tracks that share one object's detections
between them. Undoing those one detection at a time takes very long.

A move is known by a detection and one of its earlier neighbours. If the detection begins a track, that is merged into
the neighbour's. If both are in one track, a second track is proposed to begin at the detection.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool

from jtpmbm._base.arrays.draws import integer, quick_streams, substream, uniform
from jtpmbm._base.arrays.loops import fetch, native, put
from jtpmbm._base.arrays.types import Array, Flag, Index, Key, Scalar, Stream
from jtpmbm._inference.samplers.accept import accepts
from jtpmbm._inference.samplers.kernel import Kernel, Round, RoundInfo, asleep_in
from jtpmbm._inference.samplers.twins.allocation import Braid, dealt, log_track
from jtpmbm._posterior.association import Association, mode_at, with_modes
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene

_SPLITS = 2.0  # that a pass tries, on average. It tries a merge for every track.
_ROUNDS = 0.25  # the share of the rounds that have a pass, once the annealing is over


class _Pass(NamedTuple):
    detection: Index  # that is next
    association: Association
    braid: Braid  # only for its memory
    proposals: Index
    acceptances: Index


def _braid_of(
    scene: Scene, association: Association, braid: Braid, anchor: Index, neighbour: Index
) -> tuple[Braid, Index, Flag]:
    """The neighbour's track with any that the anchor begins, the neighbour's place, and whether a move is possible."""
    previous = association.previous
    following = association.next
    merges = previous[anchor] == NONE
    beyond = jnp.int32(len(previous))
    first = lax.while_loop(
        lambda detection: previous[detection] != NONE, lambda detection: previous[detection], neighbour
    )

    def add(state: Any) -> Any:
        braid, (one, other), before, found, possible = state
        detection = jnp.minimum(one, other)
        place = braid.length
        mode = jnp.maximum(mode_at(association.mode, previous[detection]), 0)
        onward = following[detection]
        braid = Braid(
            detection=put(braid.detection, place, detection),
            side=put(braid.side, place, (detection == other) | (detection == anchor)),
            arrival=put(put(braid.arrival, place, mode), braid.arrival_place(place, True), mode),
            length=place + 1,
            opening=jnp.where(detection == anchor, place, braid.opening),
            closing=jnp.where(merges & (onward == NONE), jnp.minimum(place, braid.closing), braid.closing),
        )
        onward = jnp.where(onward == NONE, beyond, onward)
        both = jnp.where(detection == one, onward, one), jnp.where(detection == other, onward, other)
        possible &= (before == NONE) | (scene.scan[detection] > scene.scan[before])
        return braid, both, detection, jnp.where(detection == neighbour, place, found), possible

    none = jnp.int32(NONE)
    empty = braid._replace(length=jnp.int32(0), opening=none, closing=beyond)
    start: Any = empty, (first, jnp.where(merges, anchor, beyond)), none, none, following[first] != NONE
    braid, _, _, place, possible = lax.while_loop(
        lambda state: state[4] & (jnp.minimum(*state[1]) < beyond), add, start
    )
    return braid, place, possible & (braid.opening != NONE) & (braid.closing >= braid.opening)


def _relinked(association: Association, braid: Braid, two: Flag, wanted: Flag) -> Association:
    def link(place: Index, state: tuple[Association, Array]) -> tuple[Association, Array]:
        (previous, following, *_), last = state
        detection = braid.detection[place]
        side = braid.side_at(place, two)
        mode = state[0].mode
        if mode is not None:
            mode = put(put(mode, last[side], braid.arrival[braid.arrival_place(place, two)]), detection, NONE)
        following = put(put(following, last[side], detection), detection, NONE)
        return Association(put(previous, detection, last[side]), following, mode), jnp.where(
            jnp.arange(2) == side, detection, last
        )

    linked = lax.fori_loop(jnp.int32(0), braid.length * wanted, link, (association, jnp.full(2, NONE, jnp.int32)))[0]
    return jax.tree.map(lambda links: put(links, NONE, NONE), linked)


def _merge_and_split(
    scene: Scene, association: Association, asleep: Bool[Array, " detection"], round: Round, wanted: Flag, seeds: Stream
) -> _Pass:
    assert scene.companions is not None
    companions = scene.companions
    count = scene.detections
    # The annealing need not be exact. It splits nothing, and merges whatever gains weight.
    annealing = round.inverse_temperature < 1
    splitting = jnp.minimum(_SPLITS / count, 1.0) * ~annealing

    def neighbour_of(anchor: Index) -> Index:
        return companions[anchor, integer(seeds[0], anchor, companions.shape[1])]

    def attempt(state: _Pass) -> _Pass:
        previous = state.association.previous
        following = state.association.next

        def passed_over(anchor: Index) -> Flag:
            tried = jnp.where(
                previous[anchor] == NONE, following[anchor] != NONE, uniform(seeds[1], anchor) < splitting
            )
            return (anchor < count) & ~(tried & (neighbour_of(anchor) != NONE) & ~asleep[neighbour_of(anchor)])

        anchor = lax.while_loop(passed_over, lambda anchor: anchor + 1, state.detection)
        merges = fetch(previous, anchor) == NONE
        streams = jnp.stack([substream(seeds[2:4], 2 * anchor + i) for i in (0, 1)])
        neighbour = jnp.where(anchor < count, neighbour_of(anchor), NONE)
        braid, place, possible = _braid_of(scene, state.association, state.braid, anchor, neighbour)

        def deal(i: Index, found: tuple[Braid, Scalar]) -> tuple[Braid, Scalar]:
            two = i == 0  # first, since a split chooses the window
            braid, log_chance = dealt(scene, found[0], two, two != merges, streams)
            return braid, found[1] + jnp.where(two, log_chance, -log_chance)

        def weigh(i: Index, gain: Scalar) -> Scalar:
            return gain + log_track(scene, braid, i > 0, jnp.maximum(i - 1, 0)) * jnp.where(i > 0, -1, 1)

        # Both of these are for a merge.
        zero = jnp.zeros((), scene.log_lone.dtype)
        braid, log_hastings = lax.fori_loop(jnp.int32(0), 2 * jnp.int32(possible), deal, (braid, zero))
        possible &= (braid.closing < braid.length - 1) & (braid.side_at(place, True) == 0)
        gain = lax.fori_loop(jnp.int32(0), 3 * jnp.int32(possible), weigh, zero)
        log_ratio = round.inverse_temperature * gain + jnp.where(annealing, 0.0, log_hastings + jnp.log(splitting))
        accepted = possible & accepts(uniform(seeds[4], anchor), jnp.where(merges, log_ratio, -log_ratio))
        relinked = _relinked(state.association, braid, ~merges, accepted)
        return _Pass(anchor + 1, relinked, braid, state.proposals + possible, state.acceptances + accepted)

    zero = jnp.int32(0)
    zeros = jnp.zeros_like(scene.row)
    start = _Pass(zero, association, Braid(zeros, zeros, jnp.tile(zeros, 2), zero, zero, zero), zero, zero)
    return lax.while_loop(lambda state: state.detection < count * wanted, attempt, start)


def merge_and_split(
    key: Key,
    scene: Scene,
    association: Association,
    round: Round,
    asleep: Bool[Array, " detection"],
    wanted: Flag = True,
) -> tuple[Association, Index, Index]:
    """Return the association after one pass, and how many moves were weighed and accepted."""
    round = round._replace(inverse_temperature=jnp.asarray(round.inverse_temperature, scene.log_lone.dtype))
    arguments = with_modes(scene, association), asleep, jax.tree.map(jnp.asarray, round), jnp.asarray(wanted)
    done = native(_merge_and_split)(scene, *arguments, quick_streams(key, 5))
    return with_modes(scene, done.association), done.proposals, done.acceptances


def with_merging(
    kernel: Kernel, key: Key, scene: Scene, association: Association, round: Round, settings: Any
) -> tuple[Association, RoundInfo]:
    """Run the kernel and then, in some rounds, one pass, whose counts follow those of the kernel's own moves."""
    links_key, twins_key, round_key = jax.random.split(key, 3)
    linked, info = kernel(links_key, scene, association, round, settings)
    wanted = (round.inverse_temperature < 1) | (jax.random.uniform(round_key) < _ROUNDS)
    merged, *counts = merge_and_split(twins_key, scene, linked, round, asleep_in(scene, settings), wanted)
    changed = (merged.next != linked.next).sum(dtype=jnp.int32)
    return merged, info._followed_by(*counts, changed)
