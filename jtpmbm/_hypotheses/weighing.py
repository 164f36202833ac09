"""A hypothesis's blocks weighed on the host: how heavy each is, and whether it is an object, a ghost or clutter."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jtpmbm._arrays.devices import on_host
from jtpmbm._arrays.grouping import ranges
from jtpmbm._arrays.lanes import along_lanes
from jtpmbm._arrays.loops import native, put
from jtpmbm._arrays.numerics import segment_logsumexp
from jtpmbm._arrays.promotion import in_precision
from jtpmbm._arrays.types import Floats, Index, Ints, Packed, Scalars
from jtpmbm._hypotheses.association import Association, first_detections, mode_at
from jtpmbm._hypotheses.filtering import filtered_birth_log_weights
from jtpmbm._hypotheses.gathering import gathered
from jtpmbm._hypotheses.layout import NONE, pad
from jtpmbm._hypotheses.lineage import block_kinships, kin_of, without_false_kin
from jtpmbm._hypotheses.scene import Scene, for_kernels, on_device
from jtpmbm._hypotheses.weights import Span, faintness, link_back, log_born_so
from jtpmbm._storage.programs import call_stored

_Afters = tuple[Packed, Floats]


class Weighed(NamedTuple):
    """A hypothesis's blocks, each at its first detection."""

    association: Association
    log_birth: np.ndarray  # (birth hypothesis,) of the block having been born so; only where one begins
    existence: np.ndarray  # (detection,) the probability of being an object; 0 where no block begins
    ghostly: np.ndarray  # (detection,) and of being a ghost
    log_block: np.ndarray  # (detection,)

    @property
    def log_weight(self) -> float:
        """The log weight of the whole hypothesis."""
        return float(self.log_block.sum())


@jax.jit
def tails_after(scene: Scene, association: Association, order: Ints, count: Index, nothing: Packed) -> _Afters:
    """Return the tail after each of the first `count` detections of `order`, and its factor.

    The order goes back along each track.
    """

    def run(scene: Scene, association: Association, order: Ints, count: Index, nothing: Packed) -> _Afters:
        def step(i: Index, state: tuple[_Afters, _Afters]) -> tuple[_Afters, _Afters]:
            carry, entry = link_back(scene, association, state[0], (order[i], association.next[order[i]]))
            return carry, (put(state[1][0], i, entry[0]), put(state[1][1], i, entry[1]))

        carry: _Afters = nothing, jnp.zeros((), nothing.dtype)
        empty = jax.tree.map(lambda leaf: jnp.zeros((len(order), *leaf.shape), leaf.dtype), carry)
        return lax.fori_loop(np.int32(0), count, step, (carry, empty))[1]

    return native(run)(scene, association, order, count, nothing)


def _birth_log_weights(scene: Scene, placed: Scene, association: Association, used: np.ndarray) -> np.ndarray:
    """Return those of `birth_log_weights` that are `used`. Only the tracks are passed through."""
    previous, following = association.previous, association.next
    if scene.steps.filtering is not None:
        with in_precision(), on_host():
            of_tracks = np.asarray(
                filtered_birth_log_weights(jax.tree.map(np.asarray, for_kernels(scene)), previous, following)
            )
        start = scene.births.hypotheses.detection[used]
        once = scene.log_birth[start] + scene.births.log_probability[used] + scene.steps.timing.log_end(start)
        return np.where(following[start] == NONE, once, of_tracks[used])
    block, members = first_detections(association), np.flatnonzero((previous != NONE) | (following != NONE))
    order, size = members[np.argsort(block[members], kind="stable")][::-1], len(block)
    place, last = np.zeros(size, int), np.arange(size)
    place[order], last[block[order][following[order] == NONE]] = np.arange(len(order)), order[following[order] == NONE]
    nothing = np.zeros(scene.births.state.shape[1:])
    if placed is scene:
        links = order, following[order]
        after, log_after = along_lanes(partial(link_back, scene, association), (nothing, 0.0), links, links[1] == NONE)
    else:
        with in_precision(), on_host():
            arguments = pad(order, size, 0), np.int32(len(order)), nothing
            after, log_after = jax.device_get(call_stored(tails_after, placed, association, *arguments))

    births, timing, faint = scene.births, scene.steps.timing, faintness(scene, association)
    start = births.hypotheses.detection[used]
    log_faint, tracks = 0.0 * start if faint is None else faint[start], np.flatnonzero(following[start] != NONE)
    log_weight = births.log_probability[used] + timing.log_end(start)
    log_weight += timing.log_ghostly(births.ghost[used], start, start, log_faint)
    first, span = start[tracks], Span(last[start[tracks]], log_faint[tracks])
    log_born = log_born_so(scene, used[tracks], after[place[first]], span, mode_at(association.mode, first))
    log_weight[tracks] = log_born + log_after[place[first]]
    return np.asarray(scene.log_birth[start] + log_weight)


def weigh_blocks(scene: Scene, placed: Scene, association: Association) -> Weighed:
    """`placed` is the scene `on_device`, or the scene itself if nothing is to be compiled."""
    if association.lead is not None:
        whole = gathered(scene, association.lead)
        weighed = weigh_blocks(whole, whole if placed is scene else on_device(whole), association._replace(lead=None))
        return weighed._replace(association=association)
    first, owner = (association.previous == NONE) & (scene.row != NONE), scene.births.hypotheses.detection
    starts = np.flatnonzero(first)
    used = ranges(scene.births.first[starts], scene.births.first[starts + 1])[1]
    log_birth = np.zeros(len(owner))
    log_birth[used] = _birth_log_weights(scene, placed, association, used)
    log_ghost, log_object = (
        segment_logsumexp(log_birth[kind], owner[kind], len(first))
        for kind in (used[scene.births.ghost[used]], used[~scene.births.ghost[used]])
    )
    log_lone = scene.log_lone
    log_kinship: Scalars = 0.0
    if association.division is not None:
        kin = kin_of(scene, association)
        log_lone, log_kinship = without_false_kin(scene, kin).log_lone, block_kinships(scene, association, kin)
    log_block = np.where(first & (association.next != NONE), np.logaddexp(log_ghost, log_object), log_lone)
    # A block that pruning rules out has no weight, and is left out.
    shares = (np.exp(np.minimum(log_kind - np.maximum(log_block, -1e300), 0)) for log_kind in (log_object, log_ghost))
    return Weighed(association, log_birth, next(shares), next(shares), np.where(first, log_block + log_kinship, 0.0))
