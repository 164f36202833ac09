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
from jtpmbm._arrays.types import Floats, Index, Ints, Packed
from jtpmbm._hypotheses.association import Association, first_detections, mode_at
from jtpmbm._hypotheses.layout import NONE, pad
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._hypotheses.weights import Extent, faintness, link_back, log_born_so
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
        """Of the whole hypothesis."""
        return float(self.log_block.sum())


@jax.jit
def tails_after(scene: Scene, association: Association, order: Ints, count: Index, nothing: Packed) -> _Afters:
    """For the first `count` detections of `order`, which goes back along each track: what follows, and its factor."""

    def run(scene: Scene, association: Association, order: Ints, count: Index, nothing: Packed) -> _Afters:
        def step(i: Index, state: tuple[_Afters, _Afters]) -> tuple[_Afters, _Afters]:
            carry, own = link_back(scene, association, state[0], (order[i], association.next[order[i]]))
            return carry, (put(state[1][0], i, own[0]), put(state[1][1], i, own[1]))

        carry: _Afters = nothing, jnp.zeros((), nothing.dtype)
        empty = jax.tree.map(lambda leaf: jnp.zeros((len(order), *leaf.shape), leaf.dtype), carry)
        return lax.fori_loop(np.int32(0), count, step, (carry, empty))[1]

    return native(run)(scene, association, order, count, nothing)


def _birth_log_weights(scene: Scene, placed: Scene, association: Association, used: np.ndarray) -> np.ndarray:
    """Those of `birth_log_weights` that are `used`. Only the tracks are passed through."""
    previous, following = association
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
    own, extent = start[tracks], Extent(last[start[tracks]], log_faint[tracks])
    log_born = log_born_so(scene, used[tracks], after[place[own]], extent, mode_at(association.mode, own))
    log_weight[tracks] = log_born + log_after[place[own]]
    return np.asarray(scene.log_birth[start] + log_weight)


def weigh_blocks(scene: Scene, placed: Scene, association: Association) -> Weighed:
    """`placed` is the scene `on_device`, or the scene itself if nothing is to be compiled."""
    first, owner = (association.previous == NONE) & (scene.row != NONE), scene.births.hypotheses.detection
    starts = np.flatnonzero(first)
    used = ranges(scene.births.first[starts], scene.births.first[starts + 1])[1]
    log_birth = np.zeros(len(owner))
    log_birth[used] = _birth_log_weights(scene, placed, association, used)
    log_ghost, log_object = (
        segment_logsumexp(log_birth[own], owner[own], len(first))
        for own in (used[scene.births.ghost[used]], used[~scene.births.ghost[used]])
    )
    log_block = np.where(first & (association.next != NONE), np.logaddexp(log_ghost, log_object), scene.log_lone)
    # A block that pruning rules out has no weight, and is left out.
    shares = (np.exp(np.minimum(each - np.maximum(log_block, -1e300), 0)) for each in (log_object, log_ghost))
    return Weighed(association, log_birth, next(shares), next(shares), np.where(first, log_block, 0.0))
