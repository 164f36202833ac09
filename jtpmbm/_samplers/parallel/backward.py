"""The backward pass, a whole scan at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jtpmbm._arrays.draws import uniform
from jtpmbm._arrays.loops import any_in_batch, put_all, while_active
from jtpmbm._arrays.types import Array, Flag, Index, Packed, Scalar, Stream
from jtpmbm._hypotheses.association import Association, mode_at
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._hypotheses.weights import Span, tail_after, tail_from
from jtpmbm._hypotheses.widths import members
from jtpmbm._samplers.births import weigh_births
from jtpmbm._samplers.sweep.tails import Tails, no_tails

# Few tracks begin at any one scan. If it has more than one for so many slots, it is taken again for the rest.
_SLOTS_A_BIRTH = 8


class Behind(NamedTuple):
    tails: Tails  # without `log_gain`
    log_tail: Float[Array, " detection"]  # the tail's log factor
    log_block: Float[Array, " detection"]  # at a block's first detection


_Going = tuple[Index, Index, Behind]  # the scan, and the turns taken at it


def _born(scene: Scene, stream: Stream, first: Index, after: Packed, span: Span, mode: Index) -> tuple[Index, Scalar]:
    """A birth hypothesis drawn given the track, and the log total of all."""
    birth, log_weight = weigh_births(scene, first, after, span, mode)
    gumbel = -jnp.log(-jnp.log(uniform(stream, birth)))
    return birth[jnp.argmax(log_weight + gumbel)], jax.nn.logsumexp(log_weight)


def _retreat(
    scene: Scene, association: Association, stream: Stream, scan: Index, done: Index, known: Behind
) -> tuple[Behind, Flag]:
    """Add this scan's tails and its next few births after `done` turns. Also return whether births are left."""
    previous, following, tails = association.previous, association.next, known.tails
    lanes = max(len(scene._widths.heads) // _SLOTS_A_BIRTH, 1)
    of_scan = jnp.where(scan >= 0, members(scene.layout.first, scan, len(scene._widths.scan)), NONE)
    onward, mode = following[of_scan], mode_at(association.mode, of_scan) + 0 * of_scan
    after, log_after = tail_after(scene, of_scan, onward, tails.packed[onward], mode, mode_at(association.mode, onward))
    log_after += jnp.where(onward == NONE, 0.0, known.log_tail[onward])
    tail, log_own = tail_from(scene, of_scan, after)
    later = tails.span(onward)
    span = Span(jnp.maximum(of_scan, later.last), scene.steps.timing.log_faint(of_scan) + later.log_faint + 0 * log_own)

    begins = (of_scan != NONE) & (previous[of_scan] == NONE) & (onward != NONE)
    counted, wanted = jnp.cumsum(begins, dtype=jnp.int32), done * lanes + jnp.arange(lanes, dtype=jnp.int32)
    place = (counted <= wanted[:, None]).sum(1, dtype=jnp.int32)
    first = jnp.where(place < len(of_scan), of_scan[place], NONE)
    rest = jax.tree.map(lambda leaf: leaf[place], (after, span, mode))
    birth, log_born = jax.vmap(_born, (None, None, 0, 0, 0, 0))(scene, stream, first, *rest)

    tails = tails._replace(
        packed=put_all(tails.packed, of_scan, tail),
        birth=put_all(tails.birth, first, birth),
        last=None if tails.last is None else put_all(tails.last, of_scan, span.last),
        log_faint=None if tails.log_faint is None else put_all(tails.log_faint, of_scan, span.log_faint),
    )
    log_block = put_all(known.log_block, first, scene.log_birth[first] + log_born + log_after[place])
    return Behind(tails, put_all(known.log_tail, of_scan, log_after + log_own), log_block), counted[-1] > wanted[-1] + 1


def backward_pass(scene: Scene, association: Association, stream: Stream) -> Behind:
    def step(_: Flag, state: _Going) -> _Going:
        known, left = _retreat(scene, association, stream, *state)
        again = any_in_batch(left)
        return state[0] - ~again, (state[1] + 1) * again, known

    lone = (association.previous == NONE) & (association.next == NONE) & (scene.row != NONE)
    nothing = Behind(no_tails(scene), jnp.zeros_like(scene.log_lone), jnp.where(lone, scene.log_lone, 0.0))
    start: _Going = scene.layout.scans - 1, jnp.int32(0), nothing
    return while_active(lambda state: state[0] >= 0, step, start)[2]
