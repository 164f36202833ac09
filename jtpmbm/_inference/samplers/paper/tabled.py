"""The paper's four moves in one fixed shape, for a batch in which each chain makes another.

Every move filters two rows afresh, in parallel over time. An update's are a head
and a tail, and the other moves' are the new blocks. Accepting then only writes the rows.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Int

from jtpmbm._base.arrays.draws import pick, uniform
from jtpmbm._base.arrays.loops import select, select_rows
from jtpmbm._base.arrays.numerics import total
from jtpmbm._base.arrays.types import Array, Flag, Index, Scalar, Stream
from jtpmbm._base.gaussian.messages import unpack
from jtpmbm._inference.samplers.paper.cache import Piece
from jtpmbm._inference.samplers.paper.conditional import Redraw, replacing
from jtpmbm._inference.samplers.paper.informed import informed_place, informed_updated
from jtpmbm._inference.samplers.paper.move_set import MoveSet
from jtpmbm._inference.samplers.paper.moves import MOVES, Proposal, log_undone, rejoined, update_place, updated
from jtpmbm._inference.samplers.paper.table import BlockTable, Rewrite, accepting, settled, tabulate
from jtpmbm._posterior.association import Association, cut, mode_at
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.neighbours import leaf_at
from jtpmbm._posterior.origins import draw_birth_at_once
from jtpmbm._posterior.prefixes import Prefix, as_head, as_tail, completed, grown, prefix_of_row
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.tracks import Tail, extend, join
from jtpmbm._posterior.weights import Summed


def _row_of(scene: Scene, table: BlockTable, piece: Piece) -> Int[Array, " scans"]:
    early, late = (table.row(scene, table.first[detection]) for detection in (piece.head, piece.tail))
    early = jnp.where(jnp.where(piece.cut, early == piece.head, early <= piece.head), early, NONE)
    return jnp.maximum(early, jnp.where((late >= piece.tail) & (piece.tail != NONE), late, NONE))


def _weigh_block(
    scene: Scene, table: BlockTable, rest: Summed, stream: Stream, prefix: Prefix, middle: Index
) -> Scalar:
    prefix = select(middle == NONE, prefix, grown(scene, table.mode, prefix, middle))
    whole, log_whole = completed(scene, table.mode, prefix, *rest)
    lone = (rest[0].detection == NONE) & (prefix.detection == prefix.first)
    return jnp.where(lone, scene.log_lone[prefix.first], log_whole + draw_birth_at_once(scene, whole, stream)[1])


def _choice(
    scene: Scene,
    table: BlockTable,
    prefix: Prefix,
    tail: Tail,
    scan: Index,
    held: Index,
    inverse_temperature: Scalar,
    stream: Stream,
) -> tuple[Index, Scalar, Index]:
    """The Gibbs step (22) as a proposal: what is chosen, log q(back) - log q(there), and how many others there were.

    It weighs a miss and the free detections nearest to where the head is expected, under the likeliest birth alone.
    """
    steps = scene.steps
    layout = scene.layout
    mode = partial(mode_at, table.mode)
    head = as_head(scene, table.mode, prefix, scene.births.first[prefix.first])
    predicted = steps.ahead(unpack(head.state), head.detection, scan, mode(head.detection))
    low = layout.first[scan]
    high = layout.first[scan + 1]
    mean = steps.expected(predicted(low), low).mean
    centre = jnp.concatenate([mean[i, 0] for i in range(len(mean))])
    near = layout.neighbours.nearest[leaf_at(layout.neighbours, low, high, centre, len(scene._widths.scan))]
    options = jnp.append(jnp.int32(NONE), near)
    missed = options == NONE
    free = (options == held) | (table.first[options] == table.last[options])
    open = (jnp.arange(len(options)) == 0) | (
        ~missed & (low < high) & free & steps.in_gate(predicted(options), options)
    )

    longer, log_step = extend(scene, head, options, mode(head.detection))
    middle = select_rows(missed, jax.tree.map(lambda leaf: leaf[None], head), longer)
    log_weight = join(scene, middle, tail, mode(middle.detection))
    log_weight += jnp.where(missed, 0.0, log_step - scene.log_lone[options])
    log_weight = jnp.where(open, inverse_temperature * log_weight, -jnp.inf)
    drawn = pick(uniform(stream, 1024), list(jnp.exp(log_weight - log_weight.max())))
    is_held = open & (options == held)
    log_odds = jnp.where(is_held, log_weight, -jnp.inf).max() - log_weight[drawn]
    return jnp.where(is_held.any(), options[drawn], held), log_odds, is_held.any() * (open.sum(dtype=jnp.int32) - 1)


@dataclass(frozen=True)
class Tabled(MoveSet):
    """On a `BlockTable`. The update looks at eight detections, where a `Cache`'s looks at all in the gate."""

    def store(self, scene: Scene, association: Association) -> BlockTable:
        return tabulate(scene, association)

    def filled(self, scene: Scene, table: BlockTable) -> BlockTable:
        return table

    def settled(self, scene: Scene, table: BlockTable) -> BlockTable:
        return settled(scene, table)

    def apply(self, scene: Scene, table: BlockTable, change: Rewrite, wanted: Flag) -> BlockTable:
        return accepting(scene, table, change, wanted)

    def propose(
        self, move: Index, scene: Scene, table: BlockTable, inverse_temperature: Scalar, stream: Stream
    ) -> Proposal:
        updating = move == 0
        head, scan = update_place(scene, table, stream)
        if self.informed:
            guided = move == len(MOVES)
            *place, suits = informed_place(scene, table, stream)
            updating = updating | guided
            head, scan = select(guided, place, [head, scan])
        held, tail = cut(scene, table.next, head, scan)
        drawn = self.rejoin(move, scene, table, stream)
        around = (
            jnp.stack([head, tail]),
            jnp.array([False, True]),
            drawn.pieces.middle,
            jnp.stack([jnp.int32(NONE), table.next[tail]]),
        )
        rows = jax.vmap(partial(_row_of, scene, table))(select(updating, Piece(*around), drawn.pieces))
        prefixes = jax.vmap(partial(prefix_of_row, scene, table.mode))(rows)
        one, other = (jax.tree.map(lambda both, i=i: both[i], prefixes) for i in (0, 1))

        rest, log_rest = as_tail(scene, table.mode, other)
        rest = rest._replace(detection=jnp.where(updating, tail, NONE))
        chosen, log_odds, others = _choice(scene, table, one, rest, scan, held, inverse_temperature, stream)

        # An update's second block is the detection that it gave up.
        here = jnp.arange(rows.shape[1]) == scan
        first = jnp.array([True, False])
        rows = jnp.where(updating, jnp.stack([jnp.where(here, chosen, rows.max(0)), jnp.where(here, held, NONE)]), rows)
        change = select(updating, replacing(one.first, head, held, chosen, tail), drawn.change)
        log_block = jax.vmap(partial(_weigh_block, scene, table, (rest, log_rest), stream))(
            prefixes, jnp.where(updating & first, chosen, NONE)
        )
        log_block = jnp.where(updating & ~first, scene.log_lone[held], log_block)
        log_gain = total(jnp.where(change.added == NONE, 0.0, log_block)) - log_undone(table, change)

        redrawn = Redraw(change, held, chosen, tail, log_gain, others)
        update = updated(scene, table, head, scan, redrawn, self.uncorrected)
        if self.informed:
            update = select(guided, informed_updated(table, head, suits, redrawn), update)
        corrected = jnp.where(
            log_gain > -jnp.inf, update.log_ratio + inverse_temperature * log_gain + log_odds, -jnp.inf
        )
        proposal = select(
            updating,
            update._replace(log_ratio=corrected),
            rejoined(drawn, log_gain, drawn.to_weigh, inverse_temperature),
        )
        return proposal._replace(change=Rewrite(*change, rows, log_block))  # type: ignore[arg-type]
