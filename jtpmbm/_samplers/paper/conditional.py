"""The blocked Gibbs step: which detection a Bernoulli holds at one scan, given everything else.

    p(j) is proportional to w(the track with detection j) / w(j alone),   p(miss) to w(the track without one)

where j is the detection that it holds, or any that stands alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jtpmbm._arrays.draws import pick_in_range, uniform
from jtpmbm._arrays.numerics import Array
from jtpmbm._gaussian import heads
from jtpmbm._gaussian.messages import predict, squared_distance, unpack
from jtpmbm._hypotheses.association import mode_at
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._samplers.paper.cache import Cache, Change, Piece, head_at, price


class Redraw(NamedTuple):
    change: Change
    held: Array
    chosen: Array
    tail: Array
    log_gain: Array
    priced: Array  # how many outcomes


def redraw(scene: Scene, cache: Cache, head: Array, scan: Array, heat: Array, stream: Array) -> Redraw:
    """For the Bernoulli whose last detection before `scan` is `head`. Uses the stream's numbers from 1024 up."""
    steps, births, following = scene.steps, scene.births, cache.next[head]
    held = jnp.where((following != NONE) & (scene.scan[following] == scan), following, NONE)
    tail, first = cache.next[jnp.where(held == NONE, head, held)], cache.first[head]
    # The gate is that of one birth drawn from the prior. It depends on the head alone, so the step stays exact.
    way = pick_in_range(uniform(stream, 1024), births.log_probability, births.first[first], births.first[first + 1])
    state = heads.filtered(head_at(scene, cache, head), unpack(births.state[way]))
    step = steps.transition(scene.scan[head], scan, mode_at(cache.mode, head))
    expected = predict(predict(state, step), steps.sensor)
    reachable = scan - scene.scan[head] <= scene.layout.longest_gap
    low, high = scene.layout.first[scan], scene.layout.first[scan + reachable]

    def gated(detection: Array) -> Array:
        return squared_distance(expected, steps.measured(detection)) <= scene.layout.gate

    def candidate_from(detection: Array) -> Array:
        def passed_over(i: Array) -> Array:
            lone = (cache.previous[i] == NONE) & (cache.next[i] == NONE)
            return (i < high) & ~(gated(i) & lone)

        return lax.while_loop(passed_over, lambda i: i + 1, detection)

    def weigh(state: tuple[Array, ...]) -> tuple[Array, ...]:
        at, chosen, log_gain, log_total, priced = state
        detection = jnp.where(at < low, NONE, at)
        gain = price(scene, cache, Piece(head, jnp.bool(False), detection, tail)) - present
        gain -= jnp.where(detection == NONE, 0.0, scene.log_lone[detection])
        log_total = jnp.logaddexp(log_total, heat * gain)
        taken = uniform(stream, 1026 + at) < jnp.exp(heat * gain - log_total)
        chosen, log_gain = jnp.where(taken, detection, chosen), jnp.where(taken, gain, log_gain)
        return candidate_from(at + 1), chosen, log_gain, log_total, priced + 1

    # The present outcome has weight 1. The place before the scan's first detection stands for a miss.
    present, zero = cache.log_block[first] - jnp.where(held == NONE, 0.0, scene.log_lone[held]), jnp.zeros_like(heat)
    start = jnp.where(held == NONE, candidate_from(low), jnp.where(gated(held), low - 1, high))
    _, chosen, log_gain, _, priced = lax.while_loop(
        lambda state: state[0] < high, weigh, (start, held, zero, zero, jnp.int32(0))
    )
    change = Change(
        source=jnp.stack([head, chosen, held]),
        target=jnp.stack([jnp.where(chosen == NONE, tail, chosen), tail, jnp.int32(NONE)]),
        removed=jnp.stack([first, chosen]),
        added=jnp.stack([first, held]),
    )
    return Redraw(change, held, chosen, tail, log_gain, priced)
