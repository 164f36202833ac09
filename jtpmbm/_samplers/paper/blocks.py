"""The bookkeeping that lets a move pick a block uniformly, and know how many there were to pick from."""

from typing import NamedTuple

import jax.numpy as jnp

from jtpmbm._arrays.loops import fetch, put
from jtpmbm._arrays.numerics import Array
from jtpmbm._hypotheses.association import Association
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene


class Members(NamedTuple):
    """A set of detections."""

    items: Array  # the first `size` are the members
    place: Array  # (detection,) in `items`
    size: Array

    @classmethod
    def where(cls, wanted: Array) -> "Members":
        place, own = jnp.cumsum(wanted, dtype=jnp.int32) - 1, jnp.arange(len(wanted), dtype=jnp.int32)
        return cls(jnp.zeros_like(own).at[jnp.where(wanted, place, NONE)].set(own), place, place[-1] + 1)

    def add(self, item: Array, wanted: Array) -> "Members":
        return Members(
            put(self.items, self.size, item, wanted), put(self.place, item, self.size, wanted), self.size + wanted
        )

    def remove(self, item: Array, wanted: Array) -> "Members":
        moved, place = fetch(self.items, self.size - 1), fetch(self.place, item)
        return Members(put(self.items, place, moved, wanted), put(self.place, moved, place, wanted), self.size - wanted)


class Blocks(NamedTuple):
    """Blocks are named by their first detections."""

    every: Members
    tracks: Members  # of two or more detections: the paper's r = 1
    possible: Array  # () how many may be objects: the paper's r > 0
    start_after: Array  # (scan,) how many have their first detection after it
    end_before: Array  # (scan,)

    def disjoint(self, start: Array, end: Array) -> Array:
        """How many lie wholly before or after these scans."""
        return self.end_before[start] + self.start_after[end]

    def changed(self, scene: Scene, first: Array, last: Array, adding: Array, removing: Array) -> "Blocks":
        scans, sign = jnp.arange(len(self.start_after), dtype=jnp.int32), jnp.int32(adding) - removing
        track = first != last
        return Blocks(
            self.every.remove(first, removing).add(first, adding),
            self.tracks.remove(first, removing & track).add(first, adding & track),
            self.possible + sign * scene.births.allowed[first],
            self.start_after + sign * (scene.scan[first] > scans),
            self.end_before + sign * (scene.scan[last] < scans),
        )


def list_blocks(scene: Scene, association: Association) -> Blocks:
    first, last = ((links == NONE) & (scene.row != NONE) for links in association)
    starts, ends = (jnp.zeros_like(scene.layout.first).at[scene.scan].add(jnp.int32(at)) for at in (first, last))
    return Blocks(
        Members.where(first),
        Members.where(first & ~last),
        (first & scene.births.allowed).sum(dtype=jnp.int32),
        starts.sum(dtype=jnp.int32) - jnp.cumsum(starts),
        jnp.cumsum(ends) - ends,
    )
