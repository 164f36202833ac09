"""The paper's four moves in one fixed shape, for a batch in which each chain makes another.

Every move filters two rows afresh, in parallel over time (Särkkä and García-Fernández 2021). An update's are a head
and a tail, and the other moves' are the new blocks. Accepting then only writes the rows.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jtpmbm._arrays.draws import pick, uniform
from jtpmbm._arrays.loops import select
from jtpmbm._arrays.numerics import total
from jtpmbm._arrays.types import Array, Flag, Index, Packed, Scalar, Stream
from jtpmbm._gaussian import heads
from jtpmbm._gaussian.messages import join, pack, predict, unpack
from jtpmbm._hypotheses.association import Association, cut, mode_at
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.neighbours import leaf_at
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._hypotheses.weights import Span, tail_at, tail_from
from jtpmbm._samplers.births import weigh_births
from jtpmbm._samplers.paper.cache import Piece
from jtpmbm._samplers.paper.conditional import Redraw, replacing
from jtpmbm._samplers.paper.informed import informed_place, informed_updated
from jtpmbm._samplers.paper.move_set import MoveSet
from jtpmbm._samplers.paper.moves import MOVES, Proposal, log_undone, rejoined, update_place, updated
from jtpmbm._samplers.paper.prefixes import PackedHead, Prefix, Rest, extend, fresh, grown, log_closed
from jtpmbm._samplers.paper.table import Rewrite, Table, accepting, settled, tabulate

_STRETCH = 8  # scans
_Stretches = tuple[PackedHead, Float[Array, " stretch"], Int[Array, " stretch"]]


def _row_of(scene: Scene, table: Table, piece: Piece) -> Int[Array, " scans"]:
    early, late = (table.row(scene, table.first[detection]) for detection in (piece.head, piece.tail))
    early = jnp.where(jnp.where(piece.cut, early == piece.head, early <= piece.head), early, NONE)
    return jnp.maximum(early, jnp.where((late >= piece.tail) & (piece.tail != NONE), late, NONE))


def _filtered(scene: Scene, table: Table, row: Int[Array, " scans"]) -> Prefix:
    """All stretches of the row are filtered at once, each from the detection before it, and then joined in pairs."""
    steps, stretches = scene.steps, row.reshape(-1, _STRETCH)
    first, ends = jnp.where(row == NONE, len(scene.row) - 1, row).min(), stretches.max(1)
    place = jnp.arange(len(stretches), dtype=jnp.int32)
    since = jnp.where((place < place[:, None]) & (ends != NONE), ends, first).max(1)

    def onward(state: _Stretches, detection: Int[Array, " stretch"]) -> tuple[_Stretches, None]:
        (packed, log_head, last), linked = state, detection > first
        detection = jnp.where(linked, detection, last)
        longer, log_factor = extend(scene, table.mode, packed, since, last, detection)
        packed = jnp.where(linked[:, None, None], longer, packed)
        return (packed, log_head + jnp.where(linked, log_factor, 0.0), detection), None

    def join_pairs(state: _Stretches, _: None) -> tuple[_Stretches, None]:
        """The joined ones come twice, to keep the shape."""
        packed, log_head, since = (leaf.reshape(-1, 2, *leaf.shape[1:]) for leaf in state)
        both, log_factor = heads.compose(*(heads.unpack_head(packed[:, i], steps.centre(since[:, i])) for i in (0, 1)))
        joined = heads.pack_head(both), log_head[:, 0] + log_head[:, 1] + log_factor, since[:, 0]
        return jax.tree.map(lambda leaf: jnp.concatenate([leaf, leaf]), joined), None

    start: _Stretches = fresh(scene, since), jnp.zeros(len(since), scene.log_lone.dtype), since
    packed, log_head, _ = lax.scan(onward, start, stretches.T)[0]
    filtered: _Stretches = packed, log_head, since
    if len(since) > 1:
        packed, log_head, _ = lax.scan(join_pairs, filtered, length=(len(since) - 1).bit_length())[0]
    log_faint = jnp.sum(steps.timing.log_faint(row), dtype=log_head.dtype)
    return Prefix(first=first, last=row.max(), packed=packed[0], log_head=log_head[0], log_faint=log_faint)


def _as_rest(scene: Scene, prefix: Prefix, exists: Flag) -> Rest:
    past = heads.unpack_head(prefix.packed, scene.steps.centre(prefix.first)).past
    tail, log_own = tail_from(scene, prefix.first, pack(past))
    log_tail = prefix.log_head + log_own + scene.steps.timing.log_end(prefix.last)
    return Rest(jnp.where(exists, prefix.first, NONE), tail, log_tail, Span(prefix.last, prefix.log_faint))


def _log_born(scene: Scene, first: Index, after: Packed, span: Span, mode: Index) -> Scalar:
    return scene.log_birth[first] + jax.nn.logsumexp(weigh_births(scene, first, after, span, mode)[1])


def _weigh_block(scene: Scene, table: Table, rest: Rest, prefix: Prefix, middle: Index) -> Scalar:
    prefix = select(middle == NONE, prefix, grown(scene, table.mode, prefix, middle))
    lone = (rest.first == NONE) & (prefix.last == prefix.first)
    return jnp.where(lone, scene.log_lone[prefix.first], log_closed(scene, table.mode, prefix, rest, _log_born))


def _choice(
    scene: Scene,
    table: Table,
    prefix: Prefix,
    rest: Rest,
    scan: Index,
    held: Index,
    inverse_temperature: Scalar,
    stream: Stream,
) -> tuple[Index, Scalar, Index]:
    """The Gibbs step (22) as a proposal: what is chosen, log q(back) - log q(there), and how many others there were.

    It weighs a miss and the free detections nearest to where the head is expected, under the likeliest birth alone.
    """
    steps, layout, head, mode = scene.steps, scene.layout, prefix.last, partial(mode_at, table.mode)
    born = unpack(scene.births.state[scene.births.first[prefix.first]])
    state = heads.filtered(heads.unpack_head(prefix.packed, steps.centre(prefix.first)), born)
    predicted, low, high = steps.ahead(state, head, scan, mode(head)), layout.first[scan], layout.first[scan + 1]
    mean = steps.expected(predicted(low), low).mean
    centre = jnp.concatenate([mean[i, 0] for i in range(len(mean))])
    near = layout.neighbours.nearest[leaf_at(layout.neighbours, low, high, centre, len(scene._widths.scan))]
    options = jnp.append(jnp.int32(NONE), near)
    missed, free = options == NONE, (options == held) | (table.first[options] == table.last[options])
    open = (jnp.arange(len(options)) == 0) | (
        ~missed & (low < high) & free & steps.in_gate(predicted(options), options)
    )

    seen, log_likelihood = steps.update(predicted(options), options)
    last, state = jnp.where(missed, head, options), select(missed[:, None], state, seen)
    onward = join(predict(state, steps.between(last, rest.first, mode(last))), tail_at(scene, rest.first, rest.packed))
    log_weight = jnp.where(rest.first == NONE, steps.timing.log_end(last), steps.log_link(last, rest.first) + onward)
    log_weight += jnp.where(missed, 0.0, steps.log_link(head, options) + log_likelihood - scene.log_lone[options])
    log_weight = jnp.where(open, inverse_temperature * log_weight, -jnp.inf)
    drawn, is_held = pick(uniform(stream, 1024), list(jnp.exp(log_weight - log_weight.max()))), open & (options == held)
    log_odds = jnp.where(is_held, log_weight, -jnp.inf).max() - log_weight[drawn]
    return jnp.where(is_held.any(), options[drawn], held), log_odds, is_held.any() * (open.sum(dtype=jnp.int32) - 1)


@dataclass(frozen=True)
class Tabled(MoveSet):
    """On a `Table`. The update looks at eight detections, where a `Cache`'s looks at all in the gate."""

    def store(self, scene: Scene, association: Association) -> Table:
        return tabulate(scene, association)

    def filled(self, scene: Scene, table: Table) -> Table:
        return table

    def settled(self, scene: Scene, table: Table) -> Table:
        return settled(scene, table)

    def apply(self, scene: Scene, table: Table, change: Rewrite, wanted: Flag) -> Table:
        return accepting(scene, table, change, wanted)

    def propose(self, move: Index, scene: Scene, table: Table, inverse_temperature: Scalar, stream: Stream) -> Proposal:
        updating, (head, scan) = move == 0, update_place(scene, table, stream)
        if self.informed:
            guided, (*place, suits) = move == len(MOVES), informed_place(scene, table, stream)
            updating, (head, scan) = updating | guided, select(guided, place, [head, scan])
        (held, tail), drawn = cut(scene, table.next, head, scan), self.rejoin(move, scene, table, stream)
        around = (
            jnp.stack([head, tail]),
            jnp.array([False, True]),
            drawn.pieces.middle,
            jnp.stack([jnp.int32(NONE), table.next[tail]]),
        )
        rows = jax.vmap(partial(_row_of, scene, table))(select(updating, Piece(*around), drawn.pieces))
        prefixes = jax.vmap(partial(_filtered, scene, table))(rows)
        one, other = (jax.tree.map(lambda both, i=i: both[i], prefixes) for i in (0, 1))

        rest = _as_rest(scene, other, updating & (tail != NONE))
        chosen, log_odds, others = _choice(scene, table, one, rest, scan, held, inverse_temperature, stream)

        # An update's second block is the detection that it gave up.
        here, first = jnp.arange(rows.shape[1]) == scan, jnp.array([True, False])
        rows = jnp.where(updating, jnp.stack([jnp.where(here, chosen, rows.max(0)), jnp.where(here, held, NONE)]), rows)
        change = select(updating, replacing(one.first, head, held, chosen, tail), drawn.change)
        log_block = jax.vmap(partial(_weigh_block, scene, table, rest))(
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
