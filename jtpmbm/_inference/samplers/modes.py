"""The moves on motion modes alone, which all samplers share.

For one track, a backward pass weighs it as it is and with two modes swapped throughout, and one of the two is drawn.
That moves an object from one population to another at once. A forward pass then redraws each link's mode from its
head and its tail.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jtpmbm._base.arrays.draws import integer, pick, quick_streams, uniform
from jtpmbm._base.arrays.loops import native, put, select, while_active
from jtpmbm._base.arrays.types import (
    Array,
    Flag,
    Index,
    Indices,
    Key,
    Scalar,
    Stream,
)
from jtpmbm._inference.samplers.accept import accepts
from jtpmbm._posterior.association import Association
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.origins import draw_birth
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.tracks import Head, Tail, close, extend, join, reread, retreat, start, table_of, written


class _Behind(NamedTuple):
    """A backward pass along one track, in both of its versions."""

    tail: Tail
    log_tail: Float[Array, "2"]
    table: Tail


_Ahead = tuple[Head, Int[Array, " detection"]]
_Between = tuple[Int[Array, ""], Int[Array, " detection"], Tail]


def mode_pair(scene: Scene, seeds: Stream, track: Indices) -> Int[Array, "2 ..."]:
    """Two different modes for each of these tracks."""
    count = scene.steps.modes
    one = integer(seeds[0], track, count)
    return jnp.stack([one, (one + 1 + integer(seeds[1], track, count - 1)) % count])


def swapped(mode: Indices, pair: Int[Array, "2 ..."]) -> Indices:
    return jnp.where(mode == pair[0], pair[1], jnp.where(mode == pair[1], pair[0], mode))


def _closed_twice(scene: Scene, last: Index) -> Tail:
    tail = close(scene, last, jnp.full(2, NONE, jnp.int32))[0]
    return tail._replace(later=jnp.stack([tail.later] * 2))


def _weigh_both(
    scene: Scene, association: Association, last: Index, pair: Int[Array, "2"], table: Tail, active: Flag
) -> _Behind:
    """Go back along the track that ends here, and note its tails in the table."""

    def step(active: Flag, state: _Behind) -> _Behind:
        detection = association.previous[state.tail.detection]
        mode = association._modes[detection]
        tail, log_step = retreat(scene, state.tail, detection, jnp.stack([mode, swapped(mode, pair)]))
        tail, log_tail = select(active, (tail, state.log_tail + log_step), (state.tail, state.log_tail))
        return _Behind(tail, log_tail, written(state.table, state.tail, active))

    ending = _Behind(_closed_twice(scene, last), jnp.zeros(2, table.later.dtype), table)
    return while_active(lambda state: active & (association.previous[state.tail.detection] != NONE), step, ending)


def _redraw(
    scene: Scene,
    association: Association,
    inverse_temperature: Scalar,
    share: Scalar,
    seeds: Stream,
) -> Int[Array, " detection"]:
    options = jnp.arange(scene.steps.modes, dtype=jnp.int32)

    def last_from(detection: Int[Array, ""]) -> Int[Array, ""]:
        def passed_over(i: Index) -> Flag:
            ends = (association.next[i] == NONE) & (association.previous[i] != NONE)
            return (i < scene.layout.detections) & ~(ends & (uniform(seeds[0], i) < share))

        return lax.while_loop(passed_over, lambda i: i + 1, detection)

    def track(active: Flag, state: _Between) -> _Between:
        last, redrawn, table = state
        pair = mode_pair(scene, seeds[1:3], last)
        whole, log_tail, table = _weigh_both(scene, association, last, pair, table, active)
        birth, log_born = map(jnp.asarray, draw_birth(scene, whole, seeds[3], active))
        log_kept, log_swapped = log_tail + log_born
        version = jnp.int32(accepts(uniform(seeds[4], last), inverse_temperature * (log_swapped - log_kept)))

        def link(active: Flag, state: _Ahead) -> _Ahead:
            head, redrawn = state
            following = association.next[head.detection]
            both = reread(table, following)
            tail = both._replace(later=both.later[version], mode=jnp.asarray(both.mode)[version])
            log_weight = inverse_temperature * join(scene, head, tail, options)
            mode = pick(uniform(seeds[5], head.detection), list(jnp.exp(log_weight - jnp.max(log_weight))))
            longer = extend(scene, head, following, mode)[0]
            return select(active, longer, head), put(redrawn, head.detection, mode, active)

        def has_link(state: _Ahead) -> Flag:
            return active & (association.next[state[0].detection] != NONE)

        redrawn = while_active(has_link, link, (start(scene, birth[version]), redrawn))[1]
        return last_from(last + 1), redrawn, table

    table = table_of(_closed_twice(scene, jnp.int32(NONE)), len(scene.row))
    first: _Between = last_from(jnp.int32(0)), association._modes, table
    return while_active(lambda state: state[0] < scene.layout.detections, track, first)[1]


def redraw_modes(
    key: Key, scene: Scene, association: Association, inverse_temperature: Scalar, share: Scalar = 1.0
) -> Association:
    """Draw the modes afresh for a random share of the tracks. Only links may have modes."""
    mode = native(_redraw)(scene, association, inverse_temperature, jnp.float32(share), quick_streams(key, 6))
    return association._replace(mode=mode.at[NONE].set(NONE))


def with_all_modes(
    key: Key, scene: Scene, association: Association, inverse_temperature: Scalar
) -> tuple[Scene, Association]:
    """The problem for moves that keep every mode as it is: the links' are redrawn, and all other detections get one.

    A last detection's follows the switching. A lone one's is uniform, which is a factor on its weight.
    """
    if not scene.steps.modes:
        return scene, association
    links, ends = jax.random.split(key)
    mode = redraw_modes(links, scene, association, inverse_temperature)._modes
    arrived = jnp.where(association.previous == NONE, NONE, mode[association.previous])
    drawn = jax.random.categorical(ends, scene.steps.log_next_modes(arrived)).astype(jnp.int32)
    lone = scene.log_lone - jnp.log(scene.steps.modes)
    return scene._replace(log_lone=lone), association._replace(mode=jnp.where(mode == NONE, drawn, mode))
