"""The forward pass: at each scan all cells exchange at once, and then the heads for the next scan take the slots."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Int

from jtpmbm._base.arrays.loops import for_range, put_all
from jtpmbm._base.arrays.types import Array, Flag, Index
from jtpmbm._inference.samplers.parallel.cells import ROUNDS, Cells, draw_cells
from jtpmbm._inference.samplers.sweep.deciding import Meeting, decide
from jtpmbm._inference.samplers.sweep.exchange import Pair, new_links
from jtpmbm._inference.samplers.sweep.state import Exchanges, Fixed, Front, head_at, no_heads
from jtpmbm._posterior.association import Association, cut
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.tracks import written_all
from jtpmbm._posterior.widths import members

# A head's claim to a slot, as a logarithm: what having a past adds, and how much a run of misses then counts.
_LINKED, _LINKED_DECAY = 3.0, 0.4


def _meeting(fixed: Fixed, association: Association, scan: Index, cell: Cells) -> Meeting:
    """A head on its own pairs with that of its options which it does not hold, unless another head holds it."""
    previous = association.previous
    following = association.next
    one, other = cell.options
    paired = cell.rival != NONE
    (held, tail), (theirs, their_tail) = (cut(fixed.scene, following, head, scan) for head in (cell.head, cell.rival))
    chosen = jnp.where((held == one) | ((held != other) & (one == NONE)), other, one)
    free = previous[chosen] == NONE
    chosen = jnp.where(paired, theirs, jnp.where(free, chosen, NONE))
    detection = jnp.stack([held, chosen])
    # It could not take back a detection that is not among its options.
    swaps = paired | (free & ((held == one) | (held == other)))
    return Meeting(
        pair=Pair(
            head=jnp.stack([cell.head, cell.rival]),
            detection=detection,
            tail=jnp.stack([tail, jnp.where(paired, their_tail, following[chosen])]),
        ),
        birth=fixed.tails.birth[detection],
        picked=jnp.broadcast_to(jnp.stack([jnp.int32(1), jnp.int32(swaps)])[:, None], (2, 2)),
        log_unjoined=jnp.full(2, -jnp.inf, fixed.scene.log_lone.dtype),
    )


def _exchange_all(fixed: Fixed, heads: Front, scan: Index, moves: Exchanges, cells: Cells) -> Exchanges:
    association = moves.association
    used = cells.head != NONE

    def one(cell: Cells, number: Index) -> tuple[Index, Flag, list[Int[Array, "4 2"]]]:
        meeting = _meeting(fixed, association, scan, cell)
        outcome, modes = decide(fixed, heads, association, scan, meeting, number)
        held, chosen = meeting.pair.detection
        outcome = jnp.where(held == chosen, outcome & 1, outcome)
        writes: list[Array] = [jnp.array(writes) for writes in new_links(meeting.pair, outcome, modes)]
        return outcome, (held != chosen) | (cell.rival != NONE), writes

    def written(links: Array | None, writes: Int[Array, "slot 4 2"]) -> Any:
        return None if links is None else put_all(links, jnp.where(used[:, None], writes[..., 0], NONE), writes[..., 1])

    outcome, proposed, writes = jax.vmap(one)(cells, moves.visits + jnp.arange(len(used), dtype=jnp.int32))
    return Exchanges(
        association=Association(*map(written, (association.previous, association.next, association.mode), writes)),
        visits=moves.visits + len(used),
        proposals=moves.proposals + (used & proposed),
        acceptances=moves.acceptances + (used & (outcome != 0)),
    )


def _advance(
    fixed: Fixed, association: Association, heads: Front, scan: Index, detections: Int[Array, " in_scan"]
) -> Front:
    """Filter the scan's detections. The slots go to the heads whose past promises most."""
    scene = fixed.scene
    advanced = jax.vmap(lambda at: head_at(scene, association, heads, at, lambda: fixed.tails.birth[at]))(detections)
    table = written_all(heads.table, detections, advanced)
    missed = cut(scene, association.next, heads.open, scan)[0] == NONE
    head = jnp.concatenate([jnp.where(missed, heads.open, NONE), detections])
    overdue = scene.steps.timing.log_overdue(head, scan + 1)
    odds = (scene.log_birth - scene.log_lone)[head]
    claim = jnp.where(association.previous[head] == NONE, overdue + 0.5 * odds, _LINKED + _LINKED_DECAY * overdue)
    eligible = (head != NONE) & (scan < scene.layout.reach[scene.scan[head]])
    claim = jnp.where(eligible, jnp.maximum(claim + fixed.first_look[head], -1e30), -jnp.inf).astype(jnp.float32)
    top, place = lax.top_k(claim, len(heads.open))
    return heads._replace(table=table, open=jnp.where(top > -jnp.inf, head[place], NONE))


def forward_pass(fixed: Fixed, association: Association, unrolled: bool) -> Exchanges:
    """Make the exchanges of all scans in turn. The counts that it returns have an entry for each slot.

    If it is `unrolled`, a scan holds no loop, and so is one CUDA graph. That takes longer to compile.
    """
    scene = fixed.scene
    widths = fixed.scene._widths

    def step(scan: Index, active: Flag, state: tuple[Exchanges, Front]) -> tuple[Exchanges, Front]:
        moves, heads = state
        detections = members(scene.layout.first, scan, len(widths.scan))
        cells = draw_cells(fixed, moves.association, heads, scan, detections)
        cells = cells._replace(head=jnp.where(active, cells.head, NONE))

        def exchange(moves: Exchanges, cells: Cells) -> tuple[Exchanges, None]:
            return _exchange_all(fixed, heads, scan, moves, cells), None

        moves = lax.scan(exchange, moves, cells, ROUNDS, unroll=unrolled)[0]
        return moves, _advance(fixed, moves.association, heads, scan, detections)

    zeros = jnp.zeros(len(widths.heads), jnp.int32)
    start = Exchanges(association, jnp.int32(0), zeros, zeros), no_heads(scene, zeros + NONE)
    return for_range(0, scene.layout.scans, step, start)[0]
