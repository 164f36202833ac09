"""The bookkeeping that lets a move pick a block uniformly, and know how many there were to pick from."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Int

from jtpmbm._base.arrays.draws import integer
from jtpmbm._base.arrays.loops import fetch, put
from jtpmbm._base.arrays.types import (
    Array,
    Flag,
    Index,
    Indices,
    Ints,
    Stream,
)
from jtpmbm._posterior.association import Association
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene


class Members(NamedTuple):
    """A set of detections."""

    items: Int[Array, " detection"]  # the first `size` are the members
    place: Int[Array, " detection"]  # in `items`
    size: Index

    @classmethod
    def where(cls, wanted: Bool[Array, " detection"]) -> "Members":
        place = jnp.cumsum(wanted, dtype=jnp.int32) - 1
        index = jnp.arange(len(wanted), dtype=jnp.int32)
        return cls(
            items=jnp.zeros_like(index).at[jnp.where(wanted, place, NONE)].set(index), place=place, size=place[-1] + 1
        )

    def draw(self, stream: Stream, offset: int, exists: Flag, good: Callable[[Index], Flag]) -> tuple[Index, Index]:
        """Draw uniformly among the good members, by rejection. Also return how many tries failed."""

        def drawn(tries: Index) -> Index:
            return self.items[integer(stream, 2 * tries + offset, self.size)]

        tries = lax.while_loop(lambda tries: exists & ~good(drawn(tries)), lambda tries: tries + 1, jnp.int32(0))
        return drawn(tries), tries

    def add(self, item: Index, wanted: Flag) -> "Members":
        return Members(
            items=put(self.items, self.size, item, wanted),
            place=put(self.place, item, self.size, wanted),
            size=self.size + wanted,
        )

    def remove(self, item: Index, wanted: Flag) -> "Members":
        moved = fetch(self.items, self.size - 1)
        place = fetch(self.place, item)
        return Members(
            items=put(self.items, place, moved, wanted),
            place=put(self.place, moved, place, wanted),
            size=self.size - wanted,
        )


class Blocks(NamedTuple):
    """Blocks are named by their first detections."""

    every: Members
    tracks: Members  # of two or more detections: r = 1, the set (25)
    possible: Index  # how many may be objects: r > 0, the size of the set (29)
    start_after: Int[Array, " scan"]  # how many have their first detection after it
    end_before: Int[Array, " scan"]

    @property
    def block_count(self) -> Index:
        return self.every.size

    @property
    def track_count(self) -> Index:
        return self.tracks.size

    def disjoint(self, start: Indices, end: Indices) -> Ints:
        """How many lie wholly before or after these scans: the size of the set (31)."""
        return self.end_before[start] + self.start_after[end]

    def changed(self, scene: Scene, first: Index, last: Index, adding: Flag, removing: Flag) -> "Blocks":
        scans = jnp.arange(len(self.start_after), dtype=jnp.int32)
        sign = jnp.int32(adding) - removing
        track = first != last
        return Blocks(
            every=self.every.remove(first, removing).add(first, adding),
            tracks=self.tracks.remove(first, removing & track).add(first, adding & track),
            possible=self.possible + sign * scene.births.allowed[first],
            start_after=self.start_after + sign * (scene.scan[first] > scans),
            end_before=self.end_before + sign * (scene.scan[last] < scans),
        )


def list_blocks(scene: Scene, association: Association) -> Blocks:
    first, last = ((links == NONE) & (scene.row != NONE) for links in (association.previous, association.next))
    starts, ends = (jnp.zeros_like(scene.layout.first).at[scene.scan].add(jnp.int32(at)) for at in (first, last))
    return Blocks(
        every=Members.where(first),
        tracks=Members.where(first & ~last),
        possible=(first & scene.births.allowed).sum(dtype=jnp.int32),
        start_after=starts.sum(dtype=jnp.int32) - jnp.cumsum(starts),
        end_before=jnp.cumsum(ends) - ends,
    )
