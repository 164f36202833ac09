"""An association for moves in fixed shapes: each block is a row over all scans, so nothing is found by a loop."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int, UInt8

from jtpmbm._base.arrays.draws import integer
from jtpmbm._base.arrays.loops import put_all, select
from jtpmbm._base.arrays.numerics import total
from jtpmbm._base.arrays.types import Array, Flag, Index, Indices, Ints, Stream
from jtpmbm._inference.samplers.parallel.backward import backward_pass
from jtpmbm._posterior.association import Association, first_detections, from_next, last_detections
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.widths import members

_BEGINS, _ENDS, _POSSIBLE, _TRACK = range(4)


def _marks(scene: Scene, first: Ints, last: Ints, detection: Ints) -> Int[Array, "4 ..."]:
    """Which kinds each detection is of, as a member of the block with this first and last."""
    begins, ends = ((detection == end) & (scene.row[detection] != NONE) for end in (first, last))
    return jnp.stack([begins, ends, begins & scene.births.allowed[detection], begins & ~ends]).astype(jnp.int32)


def _scans(scene: Scene) -> Int[Array, " scans"]:
    return jnp.arange(len(scene._widths.scans), dtype=jnp.int32)


class Counts(NamedTuple):
    """What `Blocks` says, from how many detections of each kind come before each scan. The last scan is padding."""

    before: Int[Array, "4 scans"]

    @property
    def block_count(self) -> Index:
        return self.before[_BEGINS, -1]

    @property
    def track_count(self) -> Index:
        return self.before[_TRACK, -1]

    @property
    def possible(self) -> Index:
        return self.before[_POSSIBLE, -1]

    def disjoint(self, start: Indices, end: Indices) -> Ints:
        return self.before[_ENDS, start] + self.block_count - self.before[_BEGINS, end + 1]

    def changed(self, scene: Scene, first: Int[Array, " n"], last: Int[Array, " n"], sign: tuple[int, ...]) -> "Counts":
        """Return the counts with these blocks added or taken away. NONE is none."""
        before = self.before
        ends = jnp.where(last == first, NONE, last)
        for one, other, end, factor in zip(first, last, ends, sign, strict=True):
            for at in (one, end):
                before += factor * _marks(scene, one, other, at)[:, None] * (scene.scan[at] < _scans(scene))
        return Counts(before)


class Rewrite(NamedTuple):
    """A `Change`, with the two blocks that it forms."""

    source: Int[Array, "3"]
    target: Int[Array, "3"]
    removed: Int[Array, "2"]
    added: Int[Array, "2"]
    rows: Int[Array, "2 scans"]
    log_block: Float[Array, "2"]


class BlockTable(NamedTuple):
    """Its fields and methods are those of a `Cache`, which has messages in place of the rows."""

    next: Int[Array, " detection"]
    mode: Int[Array, " detection"] | None
    first: Int[Array, " detection"]
    last: Int[Array, " detection"]
    rank: Int[Array, " detection"]
    places: UInt8[Array, "detection scans"]  # at a block's first: where in each scan its detection is, from 1; or 0
    log_block: Float[Array, " detection"]
    blocks: Counts
    log_weight: Float[Array, ""]
    pending: Rewrite

    @property
    def previous(self) -> Int[Array, " detection"]:
        return from_next(self.next).previous

    def lengths(self, change: Rewrite) -> Int[Array, "2"]:
        return (change.rows != NONE).sum(1, dtype=jnp.int32)

    def row(self, scene: Scene, first: Index) -> Int[Array, " scans"]:
        """The block's detection at each scan, or NONE."""
        place = self.places[first].astype(jnp.int32)
        return jnp.where(place > 0, scene.layout.first[_scans(scene)] + place - 1, NONE)

    def _numbered(self, scene: Scene, kind: Index, number: Indices) -> Indices:
        """The detections of this kind, in their order."""
        before = self.blocks.before[kind]
        number = jnp.asarray(number)
        scan = (before[1:] <= number[..., None]).sum(-1, dtype=jnp.int32)
        of_scan = members(scene.layout.first, scan, len(scene._widths.scan))
        counted = jnp.cumsum(_marks(scene, self.first[of_scan], self.last[of_scan], of_scan)[kind], -1)
        return scene.layout.first[scan] + (counted <= (number - before[scan])[..., None]).sum(-1, dtype=jnp.int32)

    def track(self, scene: Scene, number: Indices) -> Indices:
        return self._numbered(scene, _TRACK, number)

    def before(self, scene: Scene, first: Index, scan: Index) -> Index:
        return jnp.maximum(jnp.where(_scans(scene) < scan, self.row(scene, first), NONE).max(), first)

    def predecessor(self, scene: Scene, detection: Index) -> Index:
        first = self.first[detection]
        return jnp.where(first == detection, NONE, self.before(scene, first, scene.scan[detection]))

    def ranked(self, scene: Scene, first: Index, rank: Index) -> Index:
        row = self.row(scene, first)
        return jnp.where(self.rank[row] <= rank, row, NONE).max()

    def _passed_over(self, good: Index) -> Index:
        """How many a draw by rejection would on average, so that work is counted alike."""
        return jnp.where(good > 0, self.blocks.block_count // jnp.maximum(good, 1) - 1, 0)

    def any_possible(self, scene: Scene, stream: Stream) -> tuple[Index, Index]:
        count = self.blocks.possible
        return self._numbered(scene, _POSSIBLE, integer(stream, 2, count)), self._passed_over(count)

    def any_disjoint(self, scene: Scene, stream: Stream, start: Index, end: Index, exists: Flag) -> tuple[Index, Index]:
        count = self.blocks.disjoint(start, end)
        earlier = self.blocks.before[_ENDS, start]
        number = integer(stream, 3, count)
        later = number >= earlier
        number += later * (self.blocks.block_count - count)
        return self.first[self._numbered(scene, jnp.where(later, _BEGINS, _ENDS), number)], self._passed_over(count)


def _places(scene: Scene, detection: Ints, scan: Ints) -> UInt8[Array, "..."]:
    return jnp.where(detection == NONE, 0, detection - scene.layout.first[scan] + 1).astype(jnp.uint8)


def _no_rewrite(scans: int, dtype: Any) -> Rewrite:
    source, target, removed, added, rows = (jnp.full(shape, NONE, jnp.int32) for shape in (3, 3, 2, 2, (2, scans)))
    return Rewrite(source, target, removed, added, rows, jnp.zeros(2, dtype))


def tabulate(scene: Scene, association: Association) -> BlockTable:
    detection = jnp.arange(len(scene.row), dtype=jnp.int32)
    scans = len(scene._widths.scans)
    first = first_detections(association)
    last = last_detections(association)
    real = scene.row != NONE
    rank = jnp.int32(association.previous != NONE)
    back = association.previous
    for _ in range((scans - 1).bit_length()):
        rank = rank + rank[back]
        back = back[back]
    marks = jnp.zeros((4, scans), jnp.int32).at[:, scene.scan].add(_marks(scene, first, last, detection))
    places = jnp.zeros((len(detection), scans), jnp.uint8).at[first, scene.scan]
    log_block = backward_pass(scene, association, jnp.zeros(2, jnp.uint32)).log_block
    return BlockTable(
        next=association.next,
        mode=association.mode,
        first=first,
        last=last,
        rank=rank,
        places=places.set(_places(scene, jnp.where(real, detection, NONE), scene.scan)),
        log_block=log_block,
        blocks=Counts(jnp.cumsum(marks, 1) - marks),
        log_weight=log_block.sum(),
        pending=_no_rewrite(scans, log_block.dtype),
    )


def accepting(scene: Scene, table: BlockTable, change: Rewrite, wanted: Flag) -> BlockTable:
    """The counts and the weight change now, and all else at `settled`."""
    change = select(wanted, change, _no_rewrite(table.pending.rows.shape[1], change.log_block.dtype))
    first = jnp.append(change.removed, change.added)
    last = jnp.append(table.last[change.removed], change.rows.max(1))
    weights = jnp.where(first == NONE, 0.0, jnp.append(-table.log_block[change.removed], change.log_block))
    blocks = table.blocks.changed(scene, first, last, (-1, -1, 1, 1))
    return table._replace(pending=change, blocks=blocks, log_weight=table.log_weight + total(weights))


def settled(scene: Scene, table: BlockTable) -> BlockTable:
    """Return the table with the last change written.

    A step begins with this, since XLA would copy what it read before writing.
    """
    change = table.pending
    rows = table.pending.rows

    def written(whole: Int[Array, " detection"], values: Ints) -> Int[Array, " detection"]:
        return put_all(whole, rows, jnp.broadcast_to(values, rows.shape))

    return table._replace(
        next=put_all(table.next, change.source, change.target),
        first=written(table.first, change.added[:, None]),
        last=written(table.last, rows.max(1, keepdims=True)),
        rank=written(table.rank, lax.cumsum(jnp.int32(rows != NONE), 1) - 1),
        places=put_all(table.places, change.added, _places(scene, rows, _scans(scene))),
        log_block=put_all(table.log_block, change.added, change.log_block),
    )
