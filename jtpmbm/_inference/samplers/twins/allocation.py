"""Dealing a list of detections to one track or two, each in turn by how well it continues them (Dahl, 2003).

Two tracks overlap in a *window*: from the first detection of the later one to the last of that which ends sooner. Only
the links that end in the window, or right after it, are dealt. All others stay as they are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jtpmbm._base.arrays.draws import pick, uniform
from jtpmbm._base.arrays.loops import fetch, put, select_rows
from jtpmbm._base.arrays.numerics import total
from jtpmbm._base.arrays.types import Array, Flag, Index, Scalar, Stream
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.origins import log_born
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.tracks import Head, Tail, close, extend, retreat, start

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
    heads: Head  # one for each side
    log_chance: Scalar


def _continued(scene: Scene, heads: Head, detection: Index) -> tuple[Head, Float[Array, "2 mode"]]:
    """Return each track's head at this detection in each mode, and the log rate at which it goes there."""
    timing = scene.steps.timing
    heads = jax.tree.map(lambda leaf: leaf[:, None], heads)
    longer, log_step = extend(scene, heads, detection, jnp.arange(scene.steps.modes or 1, dtype=jnp.int32))
    log_overdue = timing.log_overdue(heads.detection, scene.scan[detection])
    log_silence = jnp.logaddexp(log_overdue, timing.log_end(heads.detection))
    return longer, jnp.maximum(log_step - log_silence, -1e30)


def dealt(scene: Scene, braid: Braid, two: Flag, draws: Flag, seeds: Stream) -> tuple[Braid, Scalar]:
    """Return the braid with one of its two forms drawn afresh if it `draws`, and the log chance of drawing that form.

    If the window of a split never closes, its end is the braid's length.
    """
    modes = scene.steps.modes or 1
    first = jnp.maximum(braid.opening - _WARMING, 0)

    def deal(state: _Dealing) -> _Dealing:
        place = state.place
        braid = state.braid
        detection = braid.detection[place]
        at = braid.arrival_place(place, two)
        longer, log_rate = _continued(scene, state.heads, detection)
        begins = (place == first) | (two & (place == braid.opening))
        free = (place >= braid.opening) & ~begins
        inside = two & (place >= braid.opening) & (place <= braid.closing)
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
        newborn = start(scene, scene.births.first[detection])
        head = jax.tree.map(
            lambda born, options: jnp.where(
                begins, born, jnp.broadcast_to(options, (2, modes, *born.shape))[side, mode]
            ),
            newborn,
            longer,
        )
        braid = braid._replace(
            side=put(braid.side, place, side, inside),
            arrival=put(braid.arrival, at, mode),
            closing=jnp.where(closes, place, braid.closing),
        )
        heads = select_rows(jnp.arange(2) == side, jax.tree.map(lambda leaf: leaf[None], head), state.heads)
        return _Dealing(place + 1, braid, heads, state.log_chance + log_chance)

    anyone = start(scene, jnp.full(2, scene.births.first[braid.detection[first]]))
    undealt = _Dealing(first, braid, anyone, jnp.zeros((), anyone.state.dtype))
    end = lax.while_loop(lambda state: state.place < jnp.minimum(state.braid.closing + 2, braid.length), deal, undealt)
    return end.braid, end.log_chance


_Behind = tuple[Tail, Index, Scalar]  # with the mode of the link that reaches it, and its summed log factors


def log_track(scene: Scene, braid: Braid, two: Flag, side: Index) -> Scalar:
    """Return the log weight of the braid as one track, or of one of its two. That of a single detection is -inf."""

    def longer(place: Index, behind: _Behind) -> _Behind:
        tail, arrival, log_tail = behind
        tail, log_step = retreat(scene, tail, braid.detection[place], arrival)
        return tail, braid.arrival[braid.arrival_place(place, two)], log_tail + log_step

    def step(i: Index, state: tuple[_Behind, Index]) -> tuple[_Behind, Index]:
        behind, length = state
        place = braid.length - 1 - i
        is_ours = braid.side_at(place, two) == side
        return lax.cond(is_ours, lambda: longer(place, behind), lambda: behind), length + is_ours

    none = jnp.int32(NONE)
    empty = close(scene, none, none)[0], none, jnp.zeros((), scene.log_lone.dtype)
    (tail, _, log_tail), length = lax.fori_loop(jnp.int32(0), braid.length, step, (empty, jnp.int32(0)))
    return log_born(scene, tail, length > 1) + log_tail
