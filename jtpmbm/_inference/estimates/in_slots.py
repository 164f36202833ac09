"""The smoothed tracks of one hypothesis in fixed shapes, by the steps of `_inference.estimates.smoothing`."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jtpmbm._base.arrays.numerics import segment_logsumexp
from jtpmbm._base.arrays.types import Array, Flag, Index, Ints
from jtpmbm._base.gaussian.dense import dense_mean
from jtpmbm._base.gaussian.messages import pack
from jtpmbm._inference.estimates.bernoullis import log_ending
from jtpmbm._inference.estimates.smoothing import Entries, filter_step, smooth_step
from jtpmbm._posterior.association import Association, last_detections
from jtpmbm._posterior.births import state_at_birth
from jtpmbm._posterior.capacity import Capacity
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.weights import birth_log_weights
from jtpmbm._scenes.slots import Trajectories, taken


def _likeliest(chance: Any, count: Index, like: Array) -> tuple[Ints, Array, Array]:
    """Return which of `chance(0)` to `chance(count)` is the largest, that value, and their sum."""

    def compare(i: Index, state: Any) -> Any:
        value = chance(i)
        return jnp.where(value > state[1], i, state[0]), jnp.maximum(value, state[1]), state[2] + value

    zeros = jnp.zeros_like(like)
    return lax.fori_loop(jnp.int32(0), count + 1, compare, (zeros.astype(jnp.int32), zeros, zeros))


def _births(scene: Scene, association: Association) -> tuple[Bool[Array, " detection"], Int[Array, " detection"]]:
    """Which detections begin an object, more likely than not; and the likeliest hypothesis of its likeliest scan."""
    size = len(scene.row)
    hypotheses = scene.births.hypotheses
    owner = hypotheses.detection
    log_birth = birth_log_weights(scene, association)
    of_objects = jnp.where(scene.births.ghost, -jnp.inf, log_birth)
    log_object = segment_logsumexp(of_objects, owner, size)
    log_block = jnp.where(association.next == NONE, scene.log_lone, segment_logsumexp(log_birth, owner, size))
    exists = (association.previous == NONE) & (scene.row != NONE) & (log_object - log_block > np.log(0.5))
    chance = jnp.where(exists[owner], jnp.exp(of_objects - log_object[owner]), 0.0)
    age = (scene.scan[owner] - hypotheses.scan) * exists[owner]
    best = _likeliest(lambda i: jax.ops.segment_sum(chance * (age == i), owner, size), age.max(), log_block)[0]
    chance = jnp.where(age == best[owner], chance, -1.0)
    chosen = jnp.where(chance == jax.ops.segment_max(chance, owner, size)[owner], jnp.arange(len(owner)), 0)
    return exists, jnp.maximum(jax.ops.segment_max(chosen, owner, size), 0).astype(jnp.int32)


def _ends(scene: Scene) -> Int[Array, " detection"]:
    """The likeliest last scan of an object whose last detection this is."""
    last = jnp.arange(len(scene.row), dtype=jnp.int32)
    seen = scene.scan

    def chance(gap: Index) -> Float[Array, " detection"]:
        return jnp.where(seen + gap <= scene.layout.reach[seen], jnp.exp(log_ending(scene, last, seen + gap)), 0.0)

    gap, most, total = _likeliest(chance, scene.layout.longest_gap, scene.log_lone)
    # What lies beyond the longest gap belongs to objects that last to the end.
    return jnp.where(1 - total > most, scene.layout.closing[seen], seen + gap)


class _Slots(NamedTuple):
    first: Ints  # the track's first detection, or NONE
    before: Ints  # its latest so far
    coming: Ints
    mode: Ints


def _entries(scene: Scene, association: Association, capacity: Capacity) -> tuple[Entries, Ints, Flag]:
    """Return the smoother's entries by scan and slot, each one's first detection, and whether a track found no slot."""
    steps = scene.steps
    time = scene.layout.time
    assert scene.priors is not None
    exists, birth = _births(scene, association)
    hypotheses = scene.births.hypotheses.at(birth)
    end = _ends(scene)[last_detections(association)]
    prior = pack(state_at_birth(steps, scene.priors, hypotheses)[0])
    born = jnp.where(exists, hypotheses.scan, len(time))
    order = jnp.argsort(born).astype(jnp.int32)
    earlier = jnp.searchsorted(born[order], np.arange(capacity.scans + 1)).astype(jnp.int32)

    def step(slots: _Slots, scan: Index) -> tuple[_Slots, Any]:
        slots = slots._replace(first=jnp.where((slots.first != NONE) & (end[slots.first] >= scan), slots.first, NONE))
        new, rank, full = taken(slots.first == NONE, earlier[scan + 1] - earlier[scan])
        first = order[earlier[scan] + rank]
        first, before, coming, mode = (
            jnp.where(new, *choices)
            for choices in zip((first, NONE, first, hypotheses.mode[first]), slots, strict=True)
        )
        restart = new | (first == NONE)
        seen = (first != NONE) & (coming != NONE) & (scene.scan[coming] == scan)
        added_variance: Array = jnp.zeros((len(first), 0))
        if steps.link_noise is not None:  # each link's, evenly over its steps
            share = ((before != NONE) & (coming != NONE)) / jnp.maximum(scene.scan[coming] - scene.scan[before], 1)
            added_variance = steps.link_noise.variance(before, coming, mode) * share[:, None, None]
        entries = Entries(
            scan=jnp.full_like(first, scan),
            detection=jnp.where(seen, coming, NONE),
            restart=restart,
            mode=mode,
            elapsed=jnp.where(restart, 0.0, time[scan] - time[scan - 1]),
            added_variance=added_variance,
            shift=jnp.zeros((len(first), 0)),
            state=prior[first],
        )
        if association.mode is not None:
            mode = jnp.where(seen & (association.next[coming] != NONE), association.mode[coming], mode)
        moved = jnp.where(seen, coming, before), jnp.where(seen, association.next[coming], coming)
        return _Slots(first, *moved, mode), (entries, first, full)

    nobody = jnp.full(capacity.objects, NONE, jnp.int32)
    scans = np.arange(capacity.scans, dtype=np.int32)
    entries, first, full = lax.scan(step, _Slots(nobody, nobody, nobody, 0 * nobody), scans)[1]
    return entries, first, full.any()


def smoothed(scene: Scene, association: Association, capacity: Capacity) -> Trajectories:
    scene._refuse_filter("smooth")
    scene._refuse_extent("smooth")
    steps = scene.steps
    sensing = scene.steps.sensing
    entries, first, full = _entries(scene, association, capacity)
    nothing = entries.state[0]
    filtered = lax.scan(partial(filter_step, steps), nothing, entries)[1]
    later = {name: jnp.roll(getattr(entries, name), -1, 0) for name in ("restart", "mode", "elapsed", "added_variance")}
    backward = entries._replace(**later, state=filtered)
    state = dense_mean(lax.scan(partial(smooth_step, steps), (0 * nothing, nothing), backward, reverse=True)[1])
    origin = scene.layout.origin
    state = state[..., : state.shape[-1] - len(origin) * sensing.biased]
    if sensing.position_matrix is None:
        state = state.at[..., : len(origin)].add(origin)
    state = jnp.where(first[..., None] == NONE, 0.0, state)
    matrix = (
        jnp.eye(len(origin), state.shape[-1]) if sensing.position_matrix is None else sensing.position_matrix[..., 0]
    )
    return Trajectories(
        track=first,
        position=state @ matrix.T,
        state=state,
        row=scene.row[entries.detection],
        overflow=full | (scene.layout.scans > capacity.scans),
    )
