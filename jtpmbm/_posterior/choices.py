"""What each detection may go on to, and roughly how likely that is. Informed sweeps and ripples draw from it."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jtpmbm._base.arrays.draws import pick
from jtpmbm._base.arrays.numerics import namespace, total
from jtpmbm._base.arrays.sparse import segment_max, segment_sum
from jtpmbm._base.arrays.types import Array, Flag, Floats, Index, Ints, Scalar
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.neighbours import NEIGHBOURS

ALONE, END, FIRST_LINK = range(3)
"""The places of a detection's choices: to stand alone, to end a track, and from there on its likeliest links."""

# The probabilities are rough and mostly too sure, so the weights are a root of them.
_POWER = 0.6
_LEAST = 1e-4  # the probability of having no successor
_UNSEEN_END = 0.1  # of those in which it has none, or has a predecessor
_ATTENTION, _LISTED = 30.0, 0.1  # for the weight of all choices but the first; and the least that counts as doubt
_RIPPLES = 0.08  # at most, for each link
# Passing over so many lone detections costs as much as a proposal. Where they outweigh the doubts, more of those pay.
_LONE, _FASTEST = 40.0, 3.0
_AT_AN_END = 4.0  # the urge there


class Choices(NamedTuple):
    target: Int[Array, "detection choice"]  # itself, NONE, and then successors; NONE for none
    weight: Float[Array, "detection choice"]  # they sum to 1
    latest: Int[Array, " detection"]  # of its successors, or NONE
    attention: Float[Array, " detection"]  # from 0 to 1, as its successor is in doubt
    urge: Float[Array, " detection"]  # at least 1: a factor on how often it looks beyond its choices
    listed: Int[Array, " detection"]  # first come those that are `doubted`
    count_listed: Index
    pace: Scalar  # a factor on all proposals from these
    first_steps: Scalar  # how many of those to draw for the ripples after a sweep

    def doubted(self, detection: Index) -> Flag:
        return self.attention[detection] > _LISTED

    def chance(self, detection: Index, target: Index) -> Scalar:
        return total(jnp.where(self.target[detection] == target, self.weight[detection], 0))

    def other_than(self, detection: Index, target: Index) -> Float[Array, " choice"]:
        return jnp.where(self.target[detection] == target, 0, self.weight[detection])

    def drawn(self, detection: Index, weight: Float[Array, " choice"], chance: Scalar) -> Index:
        return self.target[detection, pick(chance, list(weight))]

    def has_link(self, start: Index, end: Index) -> Flag:
        return total(jnp.int32(self.target[start, FIRST_LINK:] == end)) > 0


class RoughLinks(NamedTuple):
    """Links with rough probabilities. A start of NONE is no link."""

    start: Ints
    end: Ints
    probability: Floats

    def ranked(self) -> tuple["RoughLinks", Ints]:
        """Return them in order, with each one's rank among those of its start. That is NONE beyond the first few."""
        xp = namespace(self)
        order = xp.lexsort((-self.probability, self.start))
        links = RoughLinks(*(column[order] for column in self))
        rank = xp.arange(len(order)) - xp.searchsorted(links.start, links.start)
        return links, xp.where((rank < NEIGHBOURS) & (links.start != NONE), rank, NONE)


def summed(parts: Sequence[RoughLinks]) -> RoughLinks:
    """Return each link once, with the sum of its probabilities."""
    xp = namespace(parts)
    start, end, probability = (xp.concatenate(columns) for columns in zip(*parts, strict=True))
    order = xp.lexsort((end, start))
    start, end = start[order], end[order]
    is_first = (xp.diff(start, prepend=-2) != 0) | (xp.diff(end, prepend=-2) != 0)
    link = xp.cumsum(is_first) - 1
    return RoughLinks(xp.where(is_first, start, NONE), end, segment_sum(probability[order], link, len(link))[link])


def choices_of(size: int, detections: Index, links: RoughLinks) -> Choices:
    """Return the choices in a scene of this padded size, which has so many detections."""
    xp = namespace(links)
    (start, end, probability), rank = links.ranked()
    probability = xp.where(start == NONE, 0, probability)
    leaving, arriving = (segment_sum(probability, xp.maximum(ends, 0), size) for ends in (start, end))
    unlinked = xp.maximum(1 - leaving, _LEAST)
    ending = xp.minimum(xp.maximum(arriving - leaving, 0) + _UNSEEN_END * xp.minimum(arriving, unlinked), unlinked)
    alone = xp.maximum(unlinked - ending, _UNSEEN_END * unlinked)
    kept = (rank != NONE) & (probability > 0)
    entry = xp.where(kept, start * NEIGHBOURS + rank, size * NEIGHBOURS - 1)
    successor = segment_max(xp.where(kept, end, NONE).astype(np.int32), entry, size * NEIGHBOURS)
    of_links = segment_sum(probability * kept, entry, size * NEIGHBOURS).reshape(size, -1)
    weight = xp.column_stack([alone, ending + _LEAST**2, of_links]) ** _POWER
    target = xp.column_stack([np.arange(size), np.full(size, NONE), xp.maximum(successor, NONE).reshape(size, -1)])
    weight /= weight.sum(1, keepdims=True)
    attention = xp.minimum(_ATTENTION * (1 - weight.max(1)), 1) * (leaving + arriving > 0)
    usual_attention = (attention * arriving).sum() / (arriving.sum() + 1) + 1e-9
    urge = xp.maximum(attention / usual_attention, xp.maximum(_AT_AN_END * weight[:, END], 1))
    attention = attention.astype(np.float32)
    listed = attention > _LISTED
    ripples = ((1 - (weight**2).sum(1)) * listed).sum()  # if each of them draws once
    pace = xp.clip((detections - leaving.sum()) / (_LONE * ripples + 1e-9), 1, _FASTEST)
    first_steps = pace * listed.sum() * xp.minimum(_RIPPLES * leaving.sum() / (ripples + 1e-9), 1)
    return Choices(
        target=target.astype(np.int32),
        weight=weight.astype(np.float32),
        latest=target[:, FIRST_LINK:].max(1).astype(np.int32),
        attention=attention,
        urge=urge.astype(np.float32),
        listed=xp.argsort(~listed, stable=True).astype(np.int32),
        count_listed=xp.asarray(listed.sum(dtype=np.int32)),
        pace=xp.asarray(pace, np.float32),
        first_steps=xp.asarray(first_steps, np.float32),
    )
