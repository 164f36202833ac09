"""Dealing a list of detections to one track or two, each in turn by how well it continues them (Dahl, 2003).

Two tracks overlap in a *window*: from the first detection of the later one to the last of that which ends sooner. Only
the links that end in the window, or right after it, are dealt. All others stay as they are.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jtpmbm._arrays.draws import pick, uniform
from jtpmbm._arrays.loops import fetch, put
from jtpmbm._arrays.numerics import total
from jtpmbm._arrays.types import Array, Flag, Index, Packed, Scalar, Stream
from jtpmbm._gaussian.messages import pack, predict, unpack
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._hypotheses.weights import Span, tail_after, tail_from
from jtpmbm._samplers.births import draw_birth

_WARMING = 12  # detections before the window, from which a filter learns where the track is going
_CLOSING = 0.03  # the chance that the window ends at a detection


class Braid(NamedTuple):
    """Some detections in order of time, both as one track and as two. Only the first `length` places count."""

    detection: Int[Array, " detection"]
    side: Int[Array, " detection"]  # as two: 0 for the track that begins first. It counts up to the window's end.
    arrival: Int[Array, " twice"]  # the mode of the link to each place: as one track, and then as two
    length: Index
    opening: Index  # the first place of the window
    closing: Index  # and its last

    def side_at(self, place: Index, two: Flag) -> Index:
        return two * jnp.where(place > self.closing, 1 - self.side[self.closing], self.side[place])

    def arrival_place(self, place: Index, two: Flag) -> Index:
        return place + two * len(self.detection)


class _Dealing(NamedTuple):
    place: Index
    braid: Braid
    heads: Float[Array, "2 entry block"]
    last: Int[Array, "2"]
    arrived: Int[Array, "2"]
    log_chance: Scalar


def _continued(scene: Scene, state: _Dealing, detection: Index) -> tuple[Float[Array, "2 mode"], Packed]:
    """The log rate at which each track gives this detection in each mode, and its state then."""
    steps, last, modes = scene.steps, state.last[:, None], jnp.arange(scene.steps.modes or 1, dtype=jnp.int32)
    updated, log_likelihood = steps.update(
        predict(unpack(state.heads[:, None]), steps.between(last, detection, modes)), detection
    )
    log_silence = jnp.logaddexp(steps.timing.log_overdue(last, scene.scan[detection]), steps.timing.log_end(last))
    log_rate = steps.log_link(last, detection) - log_silence + steps.log_switch(state.arrived[:, None], modes)
    return jnp.maximum(log_rate + log_likelihood, -1e30), pack(updated)


def dealt(scene: Scene, braid: Braid, two: Flag, draws: Flag, seeds: Stream) -> tuple[Braid, Scalar]:
    """Return the braid with one of its two forms drawn afresh if it `draws`, and the log chance of drawing that form.

    If the window of a split never closes, its end is the braid's length.
    """
    births, modes, first = scene.births, scene.steps.modes or 1, jnp.maximum(braid.opening - _WARMING, 0)

    def deal(state: _Dealing) -> _Dealing:
        place, braid = state.place, state.braid
        detection, at = braid.detection[place], braid.arrival_place(place, two)
        log_rate, updated = _continued(scene, state, detection)
        begins = (place == first) | (two & (place == braid.opening))
        free, inside = (place >= braid.opening) & ~begins, two & (place >= braid.opening) & (place <= braid.closing)
        known = jnp.where(place > braid.closing, 1 - fetch(braid.side, braid.closing), fetch(braid.side, place)) * two
        log_rate = jnp.where(inside | (jnp.arange(2) == known)[:, None], log_rate, -jnp.inf).ravel()
        weight = jnp.exp(log_rate - jnp.max(log_rate))
        option = jnp.where(
            draws & free, pick(uniform(seeds[0], place), list(weight)), known * modes + fetch(braid.arrival, at)
        )
        side, mode = jnp.divmod(option, modes)
        closes = inside & jnp.where(draws, uniform(seeds[1], place) < _CLOSING, place == braid.closing)
        log_chance = jnp.where(free, log_rate[option] - jnp.max(log_rate) - jnp.log(total(weight)), 0.0)
        log_chance += jnp.where(inside, jnp.log(jnp.where(closes, _CLOSING, 1 - _CLOSING)), 0.0)
        birth, is_side = births.first[detection], jnp.arange(2) == side
        braid = braid._replace(
            side=put(braid.side, place, side, inside),
            arrival=put(braid.arrival, at, mode),
            closing=jnp.where(closes, place, braid.closing),
        )
        return _Dealing(
            place=place + 1,
            braid=braid,
            heads=jnp.where(
                is_side[:, None, None], jnp.where(begins, births.state[birth], updated[side, mode]), state.heads
            ),
            last=jnp.where(is_side, detection, state.last),
            arrived=jnp.where(is_side, jnp.where(begins, births.hypotheses.mode[birth], mode), state.arrived),
            log_chance=state.log_chance + log_chance,
        )

    heads, anyone = jnp.stack([births.state[0]] * 2), jnp.full(2, braid.detection[first])
    start = _Dealing(first, braid, heads, anyone, 0 * anyone, jnp.zeros((), heads.dtype))
    end = lax.while_loop(lambda state: state.place < jnp.minimum(state.braid.closing + 2, braid.length), deal, start)
    return end.braid, end.log_chance


class _Retreat(NamedTuple):
    following: Index
    mode: Index  # of the link that leaves it
    arrival: Index  # and of the one that reaches it
    after: Packed
    log_factor: Scalar
    span: Span


def log_track(scene: Scene, braid: Braid, two: Flag, side: Index, stream: Stream) -> Scalar:
    """Return the log weight of the braid as one track, or of one of its two. That of a single detection is -inf."""
    timing, none = scene.steps.timing, jnp.int32(NONE)

    def retreat(place: Index, state: _Retreat) -> _Retreat:
        detection, last = braid.detection[place], state.following == NONE
        tail, log_own = tail_from(scene, state.following, state.after)
        after, log_link = tail_after(scene, detection, state.following, tail, jnp.maximum(state.arrival, 0), state.mode)
        return _Retreat(
            following=detection,
            mode=state.arrival,
            arrival=braid.arrival[braid.arrival_place(place, two)],
            after=after,
            log_factor=log_link + jnp.where(last, 0.0, state.log_factor + log_own),
            span=Span(jnp.maximum(state.span.last, detection), state.span.log_faint + timing.log_faint(detection)),
        )

    def step(i: Index, state: _Retreat) -> _Retreat:
        place = braid.length - 1 - i
        return lax.cond(braid.side_at(place, two) == side, lambda: retreat(place, state), lambda: state)

    zero = jnp.zeros((), scene.log_lone.dtype)
    start = _Retreat(none, none, none, jnp.zeros_like(scene.births.state[0]), zero, Span(none, zero))
    first, mode, _, after, log_factor, span = lax.fori_loop(jnp.int32(0), braid.length, step, start)
    log_born = draw_birth(scene, stream, first, first != span.last, after, span, mode)[1]
    return scene.log_birth[first] + log_born + log_factor
