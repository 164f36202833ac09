"""Summing over the ways in which a track may have been born, and drawing one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Int

from jtpmbm._base.arrays.draws import pick_in_range, uniform
from jtpmbm._base.arrays.types import Array, Flag, Floats, Index, Indices, Scalar, Scalars, Stream
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.tracks import Tail, meet
from jtpmbm._posterior.widths import members


def log_born_so(scene: Scene, birth: Indices, tail: Tail) -> Floats:
    """Return the log weight of the track with this birth hypothesis, apart from the tail's own factors."""
    return scene.log_birth[tail.detection] + scene.births.log_probability[birth] + meet(scene, birth, tail)


class _Reservoir(NamedTuple):
    drawn: Indices
    log_largest: Scalars
    total: Scalars  # in units of the largest


def draw_birth(scene: Scene, tail: Tail, stream: Stream, wanted: Flag = True) -> tuple[Indices, Scalars]:
    """Return a birth hypothesis drawn given the whole track, and the log of the sum of `log_born_so` over all.

    The tail may hold several versions of the track, which differ in their modes.
    """
    first = scene.births.first

    def offer(birth: Index, so_far: _Reservoir) -> _Reservoir:
        log_weight = log_born_so(scene, birth, tail)
        is_largest = log_weight > so_far.log_largest
        ratio = jnp.exp(-jnp.abs(log_weight - so_far.log_largest))
        total = jnp.where(is_largest, so_far.total * ratio + 1, so_far.total + ratio)
        chance = uniform(stream, birth - first[0])  # the same wherever the scene's pool lies in a batch's
        drawn = jnp.where(chance * total < jnp.where(is_largest, 1, ratio), birth, so_far.drawn)
        return _Reservoir(drawn, jnp.maximum(log_weight, so_far.log_largest), total)

    low = first[tail.detection]
    high = jnp.where(wanted, first[tail.detection + 1], low)
    zeros = jnp.zeros(tail.later.shape[:-2], tail.later.dtype)
    empty = _Reservoir(jnp.full(zeros.shape, low), zeros + jnp.finfo(zeros.dtype).min, zeros)
    drawn, log_largest, total = lax.fori_loop(low, high, offer, empty)
    return drawn, log_largest + jnp.log(total)


def log_born(scene: Scene, tail: Tail, wanted: Flag = True) -> Scalars:
    """Return that sum alone."""
    return draw_birth(scene, tail, np.zeros(2, np.uint32), wanted)[1]


def draw_birth_at_once(scene: Scene, tail: Tail, stream: Stream) -> tuple[Index, Scalar]:
    """`draw_birth` in a fixed shape."""
    birth = members(scene.births.first, tail.detection, len(scene._widths.births))
    log_weight = jnp.where(birth == NONE, -jnp.inf, log_born_so(scene, birth, tail))
    gumbel = -jnp.log(-jnp.log(uniform(stream, birth)))
    return birth[jnp.argmax(log_weight + gumbel)], jax.nn.logsumexp(log_weight)


def prior_birth(scene: Scene, detection: Index, chance: Scalar) -> Index:
    """Draw a birth hypothesis of this detection, as if no other followed it."""
    births = scene.births
    low = births.first[detection]
    high = jnp.where(detection == NONE, low, births.first[detection + 1])
    return pick_in_range(chance, births.log_probability, low, high)


def prior_births(scene: Scene, stream: Stream) -> Int[Array, " detection"]:
    """`prior_birth` for every detection, in a fixed shape."""
    births = scene.births
    steps = [1 << i for i in range((len(scene._widths.births) - 1).bit_length())]
    low = births.first[births.hypotheses.detection]
    sums = jnp.exp(births.log_probability)
    for step in steps:  # the sums so far, within each detection's range
        sums += jnp.where(jnp.arange(len(sums)) - step >= low, jnp.roll(sums, step), 0.0)
    drawn = births.first
    high = jnp.roll(births.first, -1)
    chance = uniform(stream, jnp.arange(len(drawn), dtype=jnp.int32))
    for step in reversed(steps):
        drawn += step * ((drawn + step < high) & (sums[drawn + step - 1] < chance))
    return drawn
