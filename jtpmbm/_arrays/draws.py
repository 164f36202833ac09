"""Random numbers inside loops whose length is not known beforehand."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jtpmbm._arrays.numerics import Array


def streams(key: Array, count: int) -> Array:
    """Seeds for `uniform`, one for each independent use."""
    return jax.random.bits(key, (count, 2), jnp.uint32)


def _scramble(bits: Array) -> Array:
    """The 32-bit finaliser of MurmurHash3."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


def _bits(stream: Array, counter: Array) -> Array:
    """Numbers cannot be drawn in bulk for such a loop, and a `jax.random` call would cost more than a step of it."""
    return _scramble(_scramble(jnp.asarray(counter).astype(jnp.uint32) ^ stream[..., 0]) + stream[..., 1])


def substream(pair: Array, counter: Array) -> Array:
    """A stream of its own for each counter, from two streams."""
    return _bits(pair, counter)


def integer(stream: Array, counter: Array, count: Array) -> Array:
    """The stream's number at `counter`, in [0, count); 0 if the count is."""
    return lax.rem(_bits(stream, counter), jnp.maximum(count, 1).astype(jnp.uint32)).astype(jnp.int32)


def uniform(stream: Array, counter: Array) -> Array:
    """The stream's number at `counter`, strictly between 0 and 1, in float32."""
    return ((_bits(stream, counter) >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def below(chance: Array, count: Array) -> Array:
    """A whole number in [0, count) from a uniform one; 0 if the count is."""
    return jnp.maximum(jnp.minimum((chance * count).astype(jnp.int32), count - 1), 0)


def pick(chance: Array, weights: list[Array]) -> Array:
    """An index drawn in proportion to a short list of weights; 0 if they are all zero."""
    sums = [weights[0]]
    for weight in weights[1:]:
        sums.append(sums[-1] + weight)
    return sum(((partial < chance * sums[-1]).astype(jnp.int32) for partial in sums[:-1]), np.int32(0))


def pick_in_range(chance: Array, log_probability: Array, low: Array, high: Array) -> Array:
    """An index in [low, high), over which the probabilities sum to one. Quick when the large ones come first."""

    def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return state[0] + 1, state[1] - jnp.exp(log_probability[state[0] + 1])

    start = low, chance - jnp.exp(log_probability[low])
    return lax.while_loop(lambda state: (state[1] > 0) & (state[0] < high - 1), advance, start)[0]


def last_at_most(ordered: Array, low: Array, high: Array, value: Array) -> Array:
    """The last index in [low, high) whose entry is at most `value`; `low` if there is none."""

    def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) >> 1
        left = value < ordered[middle]
        return jnp.where(left, bounds[0], middle), jnp.where(left, middle, bounds[1])

    return lax.while_loop(lambda bounds: bounds[1] - bounds[0] > 1, halve, (jnp.int32(low), jnp.int32(high)))[0]
