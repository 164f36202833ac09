"""The moves on motion modes alone, which all samplers share.

For one track, a backward pass weighs it as it is and with two modes swapped throughout, and one of the two is drawn.
That moves an object from one population to another at once. A forward pass then redraws each link's mode from its
head and its tail.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jtpmbm._arrays.draws import integer, pick, streams, uniform
from jtpmbm._arrays.loops import fetch, native, put, while_active
from jtpmbm._arrays.numerics import Array
from jtpmbm._gaussian.messages import join, pack, predict, unpack, update
from jtpmbm._hypotheses.association import Association
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._hypotheses.weights import tail_after, tail_at, tail_from
from jtpmbm._samplers.ways import draw_way


def _swapped(mode: Array, pair: Array) -> Array:
    return jnp.where(mode == pair[0], pair[1], jnp.where(mode == pair[1], pair[0], mode))


def _weigh_both(
    scene: Scene, association: Association, last: Array, pair: Array, tails: Array, active: Array
) -> tuple[Array, Array, Array, Array]:
    """The track's first detection, what follows that and its log factor for both versions, and the filled tails."""

    def both(detection: Array) -> Array:
        mode = jnp.where(detection == NONE, NONE, association.mode[detection])
        return jnp.stack([mode, _swapped(mode, pair)])

    def retreat(active: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        following, after, log_factor, tails = state
        tail, log_own = tail_from(scene, following[None], after)
        detection = association.previous[following]
        earlier, log_link = tail_after(scene, detection[None], following[None], tail, both(detection), both(following))
        moved = detection, earlier, log_factor + log_own + log_link
        kept = (jnp.where(active, new, old) for new, old in zip(moved, state, strict=False))
        return *kept, put(tails, following, tail, active)

    start = last, jnp.zeros(tails.shape[1:], tails.dtype), jnp.zeros(2, tails.dtype), tails
    return while_active(lambda state: active & (association.previous[state[0]] != NONE), retreat, start)  # type: ignore[return-value]


def _redraw(scene: Scene, association: Association, heat: Array, share: Array, seeds: Array) -> Array:
    steps, births, options = scene.steps, scene.births, jnp.arange(scene.steps.modes, dtype=jnp.int32)

    def last_from(detection: Array) -> Array:
        def passed_over(i: Array) -> Array:
            ends = (association.next[i] == NONE) & (association.previous[i] != NONE)
            return (i < scene.layout.detections) & ~(ends & (uniform(seeds[0], i) < share))

        return lax.while_loop(passed_over, lambda i: i + 1, detection)

    def track(active: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        last, redrawn, tails = state
        one = integer(seeds[1], last, steps.modes)
        pair = jnp.stack([one, (one + 1 + integer(seeds[2], last, steps.modes - 1)) % steps.modes])
        first, after, log_factor, tails = _weigh_both(scene, association, last, pair, tails, active)
        modes = association.mode[first], _swapped(association.mode[first], pair)
        ways, log_ways = zip(
            *(draw_way(scene, seeds[3], first, active, after[i], scene.scan[last], modes[i]) for i in (0, 1)),
            strict=True,
        )
        log_odds = log_factor[1] + log_ways[1] - log_factor[0] - log_ways[0]
        swap = jnp.log(uniform(seeds[4], last)) < heat * log_odds
        way = jnp.where(swap, ways[1], ways[0])

        def link(active: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            detection, arrived, head, redrawn = state
            following = association.next[detection]
            onward = jnp.where(swap, _swapped(association.mode[following], pair), association.mode[following])
            predicted = predict(unpack(head), steps.transition(scene.scan[detection], scene.scan[following], options))
            tail = tail_at(scene, following, fetch(tails, following)[jnp.int32(swap)])
            log_weight = join(predicted, tail) + steps.log_switch(arrived, options) + steps.log_switch(options, onward)
            mode = pick(uniform(seeds[5], detection), list(jnp.exp(heat * (log_weight - log_weight.max()))))
            head = pack(update(unpack(pack(predicted)[mode]), steps.sensor, steps.measured(following))[0])
            return jnp.where(active, following, detection), mode, head, put(redrawn, detection, mode, active)

        start = first, births.ways.mode[way], births.state[way], redrawn
        redrawn = while_active(lambda state: active & (association.next[state[0]] != NONE), link, start)[3]
        return last_from(last + 1), redrawn, tails

    tails = jnp.zeros((len(scene.row), 2, *births.state.shape[1:]), births.state.dtype)
    start = last_from(jnp.int32(0)), association.mode, tails
    return while_active(lambda state: state[0] < scene.layout.detections, track, start)[1]


def redraw_modes(key: Array, scene: Scene, association: Association, heat: Array, share: float = 1.0) -> Association:
    """For a random share of the tracks. Only links may have modes."""
    mode = native(_redraw)(scene, association, heat, jnp.float32(share), streams(key, 6))
    return association._replace(mode=mode.at[NONE].set(NONE))


def with_all_modes(key: Array, scene: Scene, association: Association, heat: Array) -> tuple[Scene, Association]:
    """The problem for moves that keep every mode as it is: the links' are redrawn, and all other detections get one.

    A last detection's follows the switching. A lone one's is uniform, which is a factor on its weight.
    """
    if not scene.steps.modes:
        return scene, association
    links, ends = jax.random.split(key)
    mode = redraw_modes(links, scene, association, heat).mode
    arrived = jnp.where(association.previous == NONE, NONE, mode[association.previous])
    drawn = jax.random.categorical(ends, scene.steps.log_switching[arrived, :-1]).astype(jnp.int32)  # type: ignore[index]
    lone = scene.log_lone - jnp.log(scene.steps.modes)
    return scene._replace(log_lone=lone), association._replace(mode=jnp.where(mode == NONE, drawn, mode))
