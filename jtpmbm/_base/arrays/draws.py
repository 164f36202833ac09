"""Random numbers inside loops whose length is not known beforehand."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int, UInt32

from jtpmbm._base.arrays.types import (
    Array,
    Floats,
    Index,
    Indices,
    Key,
    Scalar,
    Stream,
)


def streams(key: Key, count: int) -> UInt32[Array, "count 2"]:
    """Seeds for `uniform`, one for each independent use."""
    return jax.random.bits(key, (count, 2), jnp.uint32)


def _scramble(bits: UInt32[Array, "*batch"]) -> UInt32[Array, "*batch"]:
    """The 32-bit finaliser of MurmurHash3."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


def _bits(stream: Stream, counter: Indices) -> UInt32[Array, "..."]:
    """Numbers cannot be drawn in bulk for such a loop, and a `jax.random` call would cost more than a step of it."""
    return _scramble(_scramble(jnp.asarray(counter).astype(jnp.uint32) ^ stream[..., 0]) + stream[..., 1])


def quick_streams(key: Key, count: int) -> UInt32[Array, "count 2"]:
    """Return what `streams` does, at no cost, for a key that serves a single step."""
    data = jax.random.key_data(key)
    return _bits(jnp.stack([data[0], data[-1]]), np.arange(2 * count).reshape(count, 2))


def key_of(stream: Stream) -> Key:
    return jax.random.wrap_key_data(jnp.asarray(stream), impl="threefry2x32")


def substream(pair: UInt32[Array, "2 2"], counter: Index) -> Stream:
    """A stream of its own for each counter, from two streams."""
    return _bits(pair, counter)


def integer(stream: Stream, counter: Indices, count: Index) -> Indices:
    """The stream's number at `counter`, in [0, count); 0 if the count is."""
    return lax.rem(_bits(stream, counter), jnp.maximum(count, 1).astype(jnp.uint32)).astype(jnp.int32)


def uniform(stream: Stream, counter: Indices) -> Floats:
    """The stream's number at `counter`, strictly between 0 and 1, in float32."""
    return ((_bits(stream, counter) >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def below(chance: Scalar, count: Index) -> Index:
    """A whole number in [0, count) from a uniform one; 0 if the count is."""
    return jnp.maximum(jnp.minimum(jnp.int32(chance * count), count - 1), 0)


def pick(chance: Scalar, weights: list[Scalar]) -> Index:
    """An index drawn in proportion to a short list of weights; 0 if they are all zero."""
    sums = [weights[0]]
    for weight in weights[1:]:
        sums.append(sums[-1] + weight)
    return sum((jnp.int32(partial < chance * sums[-1]) for partial in sums[:-1]), jnp.int32(0))


def pick_in_range(chance: Scalar, log_probability: Float[Array, " option"], low: Index, high: Index) -> Index:
    """An index in [low, high), over which the probabilities sum to one. Quick when the large ones come first."""

    def advance(state: tuple[Index, Scalar]) -> tuple[Index, Scalar]:
        return state[0] + 1, state[1] - jnp.exp(log_probability[state[0] + 1])

    start: tuple[Index, Scalar] = low, chance - jnp.exp(log_probability[low])
    return lax.while_loop(lambda state: (state[1] > 0) & (state[0] < high - 1), advance, start)[0]


def last_at_most(ordered: Int[Array, " option"], low: Index, high: Index, value: Index) -> Index:
    """The last index in [low, high) whose entry is at most `value`; `low` if there is none."""

    def halve(bounds: tuple[Index, Index]) -> tuple[Index, Index]:
        middle = jnp.right_shift(bounds[0] + bounds[1], 1)
        left = value < ordered[middle]
        return jnp.where(left, bounds[0], middle), jnp.where(left, middle, bounds[1])

    return lax.while_loop(lambda bounds: bounds[1] - bounds[0] > 1, halve, (jnp.int32(low), jnp.int32(high)))[0]
