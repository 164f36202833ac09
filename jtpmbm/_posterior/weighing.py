"""A hypothesis's blocks weighed on the host: how heavy each is, and whether it is an object, a ghost or clutter."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jtpmbm._base.arrays.devices import on_host
from jtpmbm._base.arrays.grouping import ranges
from jtpmbm._base.arrays.lanes import along_lanes
from jtpmbm._base.arrays.loops import native, put
from jtpmbm._base.arrays.numerics import segment_logsumexp
from jtpmbm._base.arrays.promotion import in_precision
from jtpmbm._base.arrays.types import Floats, Index, Ints, Packed
from jtpmbm._base.storage.programs import call_stored
from jtpmbm._posterior.association import Association, first_detections, mode_at
from jtpmbm._posterior.filtering import filtered_birth_log_weights
from jtpmbm._posterior.forms import for_kernels, on_device
from jtpmbm._posterior.gathering import gathered
from jtpmbm._posterior.layout import NONE, pad
from jtpmbm._posterior.lineage import holding_divisions
from jtpmbm._posterior.lives import lives_of_groups, log_born_and_lost
from jtpmbm._posterior.origins import log_born_so
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.tracks import Tail, close
from jtpmbm._posterior.weights import Summed, link_back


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


def _pass_back(scene: Scene, association: Association, order: Ints, count: Index) -> tuple[Packed, Floats]:
    def step(i: Index, state: tuple[Summed, Packed, Floats]) -> tuple[Summed, Packed, Floats]:
        summed, later, log_tails = state
        tail, log_tail = link_back(scene, association, summed, order[i])[0]
        return (tail, log_tail), put(later, i, tail.later), put(log_tails, i, log_tail)

    nothing = close(scene, jnp.int32(NONE), jnp.int32(NONE))
    room = jnp.zeros((len(order), *nothing[0].later.shape)), jnp.zeros(len(order))
    return lax.fori_loop(np.int32(0), count, step, (nothing, *room))[1:]


@jax.jit
def likelihoods_in_order(scene: Scene, association: Association, order: Ints, count: Index) -> tuple[Packed, Floats]:
    """Return the likelihood and the summed log factors of the tails of the first `count` detections of `order`."""
    return native(_pass_back)(scene, association, order, count)


def _whole_tails(scene: Scene, placed: Scene, association: Association, first: Ints) -> Summed:
    """Return the tails of the tracks that begin with these detections."""
    block = first_detections(association)
    size = len(block)
    members = np.flatnonzero((association.previous != NONE) | (association.next != NONE))
    order = members[np.argsort(block[members], kind="stable")][::-1]  # back along each track
    if placed is scene:
        step = partial(link_back, scene, association)
        tails, log_tail = along_lanes(step, close(scene, NONE), order, association.next[order] == NONE)
        later = tails.later
    else:
        with in_precision(), on_host():
            arguments = placed, association, pad(order, size, 0), np.int32(len(order))
            later, log_tail = jax.device_get(call_stored(likelihoods_in_order, *arguments))
    place = np.zeros(size, int)
    place[order] = np.arange(len(order))
    life = jax.tree.map(lambda column: column[first], lives_of_groups(scene, members, block[members], size))
    return Tail(first, later[place[first]], mode_at(association.mode, first), life), log_tail[place[first]]


def _birth_log_weights(scene: Scene, placed: Scene, association: Association, used: np.ndarray) -> np.ndarray:
    """Return those of `birth_log_weights` that are `used`."""
    first = scene.births.hypotheses.detection[used]
    of_tracks = np.flatnonzero(association.next[first] != NONE)
    log_weight = np.array(log_born_and_lost(scene, used))
    if scene.steps.filtering is None:
        tail, log_tail = _whole_tails(scene, placed, association, first[of_tracks])
        log_weight[of_tracks] = log_born_so(scene, used[of_tracks], tail) + log_tail
    else:
        with in_precision(), on_host():
            arguments = jax.tree.map(np.asarray, for_kernels(scene)), association.previous, association.next
            log_weight[of_tracks] = np.asarray(filtered_birth_log_weights(*arguments))[used[of_tracks]]
    return log_weight


def weigh_blocks(scene: Scene, placed: Scene, association: Association) -> Weighed:
    """`placed` is the scene `on_device`, or the scene itself if nothing is to be compiled."""
    if association.lead is not None:
        whole = gathered(scene, association.lead)
        weighed = weigh_blocks(whole, whole if placed is scene else on_device(whole), association._replace(lead=None))
        return weighed._replace(association=association)
    is_placed = placed is not scene
    scene = holding_divisions(scene, association)
    placed = placed if is_placed else scene
    first = (association.previous == NONE) & (scene.row != NONE)
    owner = scene.births.hypotheses.detection
    starts = np.flatnonzero(first)
    used = ranges(scene.births.first[starts], scene.births.first[starts + 1])[1]
    log_birth = np.zeros(len(owner))
    log_birth[used] = _birth_log_weights(scene, placed, association, used)
    log_ghost, log_object = (
        segment_logsumexp(log_birth[kind], owner[kind], len(first))
        for kind in (used[scene.births.ghost[used]], used[~scene.births.ghost[used]])
    )
    log_block = np.where(first & (association.next != NONE), np.logaddexp(log_ghost, log_object), scene.log_lone)
    # A block that pruning rules out has no weight, and is left out.
    shares = (np.exp(np.minimum(log_kind - np.maximum(log_block, -1e300), 0)) for log_kind in (log_object, log_ghost))
    return Weighed(association, log_birth, next(shares), next(shares), np.where(first, log_block, 0.0))
