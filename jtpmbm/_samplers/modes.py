"""The moves on motion modes alone, which all samplers share.

For one track, a backward pass weighs it as it is and with two modes swapped throughout, and one of the two is drawn.
That moves an object from one population to another at once. A forward pass then redraws each link's mode from its
head and its tail.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jtpmbm._arrays.draws import integer, pick, quick_streams, uniform
from jtpmbm._arrays.loops import fetch, native, put, select, while_active
from jtpmbm._arrays.types import (
    Array,
    Flag,
    Index,
    Indices,
    Key,
    Packed,
    Scalar,
    Stream,
)
from jtpmbm._gaussian.messages import join, pack, predict, unpack
from jtpmbm._hypotheses.association import Association
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._hypotheses.weights import Span, faintness, tail_after, tail_at, tail_from
from jtpmbm._samplers.accept import accepts
from jtpmbm._samplers.births import draw_birth

_Tails = Float[Array, "detection 2 entry block"]
_Behind = tuple[Int[Array, ""], Float[Array, "2 entry block"], Float[Array, "2"], _Tails]
_Ahead = tuple[Index, Index, Packed, Int[Array, " detection"]]
_Between = tuple[Int[Array, ""], Int[Array, " detection"], _Tails]


def mode_pair(scene: Scene, seeds: Stream, track: Indices) -> Int[Array, "2 ..."]:
    """Two different modes for each of these tracks."""
    count = scene.steps.modes
    one = integer(seeds[0], track, count)
    return jnp.stack([one, (one + 1 + integer(seeds[1], track, count - 1)) % count])


def swapped(mode: Indices, pair: Int[Array, "2 ..."]) -> Indices:
    return jnp.where(mode == pair[0], pair[1], jnp.where(mode == pair[1], pair[0], mode))


def _weigh_both(
    scene: Scene, association: Association, last: Int[Array, ""], pair: Int[Array, "2"], tails: _Tails, active: Flag
) -> _Behind:
    """The track's first detection, what follows that and its log factor for both versions, and the filled tails."""

    def both(detection: Index) -> Int[Array, "2"]:
        mode = jnp.where(detection == NONE, NONE, association._modes[detection])
        return jnp.stack([mode, swapped(mode, pair)])

    def retreat(active: Flag, state: _Behind) -> _Behind:
        following, after, log_factor, tails = state
        tail, log_own = tail_from(scene, following[None], after)
        detection = association.previous[following]
        earlier, log_link = tail_after(scene, detection[None], following[None], tail, both(detection), both(following))
        moved = detection, earlier, log_factor + log_own + log_link
        return *select(active, moved, state[:3]), put(tails, following, tail, active)

    start: _Behind = last, jnp.zeros(tails.shape[1:], tails.dtype), jnp.zeros(2, tails.dtype), tails
    return while_active(lambda state: active & (association.previous[state[0]] != NONE), retreat, start)


def _redraw(
    scene: Scene,
    association: Association,
    faint: Float[Array, " detection"] | None,
    inverse_temperature: Scalar,
    share: Scalar,
    seeds: Stream,
) -> Int[Array, " detection"]:
    steps, births, options = scene.steps, scene.births, jnp.arange(scene.steps.modes, dtype=jnp.int32)

    def last_from(detection: Int[Array, ""]) -> Int[Array, ""]:
        def passed_over(i: Index) -> Flag:
            ends = (association.next[i] == NONE) & (association.previous[i] != NONE)
            return (i < scene.layout.detections) & ~(ends & (uniform(seeds[0], i) < share))

        return lax.while_loop(passed_over, lambda i: i + 1, detection)

    def track(active: Flag, state: _Between) -> _Between:
        last, redrawn, tails = state
        pair = mode_pair(scene, seeds[1:3], last)
        first, after, log_factor, tails = _weigh_both(scene, association, last, pair, tails, active)
        span = Span(last=last, log_faint=0.0 if faint is None else faint[first])
        modes = jnp.stack([association._modes[first], swapped(association._modes[first], pair)])
        drawn = draw_birth(scene, seeds[3], first, active, after, span, modes)
        (kept, other), (log_kept, log_other) = map(jnp.asarray, drawn)
        log_odds = log_factor[1] + log_other - log_factor[0] - log_kept
        swap = accepts(uniform(seeds[4], last), inverse_temperature * log_odds)
        birth = jnp.where(swap, other, kept)

        def link(active: Flag, state: _Ahead) -> _Ahead:
            detection, arrived, head, redrawn = state
            following = association.next[detection]
            onward = jnp.where(swap, swapped(association._modes[following], pair), association._modes[following])
            predicted = predict(unpack(head), steps.between(detection, following, options))
            tail = tail_at(scene, following, fetch(tails, following)[jnp.int32(swap)])
            log_weight = join(predicted, tail) + steps.log_switch(arrived, options) + steps.log_switch(options, onward)
            mode = pick(
                uniform(seeds[5], detection), list(jnp.exp(inverse_temperature * (log_weight - jnp.max(log_weight))))
            )
            head = pack(steps.update(unpack(pack(predicted)[mode]), following)[0])
            return jnp.where(active, following, detection), mode, head, put(redrawn, detection, mode, active)

        start: _Ahead = first, births.hypotheses.mode[birth], births.state[birth], redrawn
        redrawn = while_active(lambda state: active & (association.next[state[0]] != NONE), link, start)[3]
        return last_from(last + 1), redrawn, tails

    tails = jnp.zeros((len(scene.row), 2, *births.state.shape[1:]), births.state.dtype)
    start: _Between = last_from(jnp.int32(0)), association._modes, tails
    return while_active(lambda state: state[0] < scene.layout.detections, track, start)[1]


def redraw_modes(
    key: Key, scene: Scene, association: Association, inverse_temperature: Scalar, share: Scalar = 1.0
) -> Association:
    """Draw the modes afresh for a random share of the tracks. Only links may have modes."""
    faint = faintness(scene, association)
    mode = native(_redraw)(scene, association, faint, inverse_temperature, jnp.float32(share), quick_streams(key, 6))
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
