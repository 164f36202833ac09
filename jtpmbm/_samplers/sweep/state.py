"""What a forward pass keeps, and what it holds fixed."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float, Int, Real

from jtpmbm._arrays.draws import pick_in_range, uniform
from jtpmbm._arrays.loops import fetch, switch
from jtpmbm._arrays.types import (
    Array,
    Flag,
    Flags,
    Index,
    Indices,
    Packed,
    Stream,
)
from jtpmbm._gaussian.messages import pack, predict, unpack
from jtpmbm._hypotheses.association import Association, mode_at
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.lineage import Kin
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._samplers.kernel import ANY, ASLEEP
from jtpmbm._samplers.sweep.tails import Tails


class ActiveSet(NamedTuple):
    """The `Effort` of one sweep."""

    usual: Int[Array, " detection"]
    resting: Bool[Array, " detection"]  # settled, and not drawn to look anyway

    def sleeps(self, detection: Indices) -> Flags:
        return self.usual[detection] == ASLEEP

    def passes_over(self, head: Index, previous: Index) -> Flag:
        return (self.resting[head] & (self.usual[head] == previous)) | self.sleeps(head)

    def withholds(self, head: Index, detection: Indices) -> Flags:
        """What sleeps; and from a head in doubt, which looks in every sweep, the ends of other heads' resting links."""
        owner = self.usual[detection]
        taken = (owner >= 0) & (owner != head) & self.resting[detection] & self.resting[owner]
        return self.sleeps(detection) | (taken & (self.usual[head] == ANY))


class Fixed(NamedTuple):
    """What stays the same through a forward pass."""

    scene: Scene
    tails: Tails
    inverse_temperature: Float[Array, ""]
    growing: Flag
    search_length: Real[Array, " detection"]  # how long it looks for a successor if it has no predecessor
    birth_stream: Stream
    move_streams: Stream
    candidate_streams: Stream
    active_set: ActiveSet | None = None
    kin: Kin | None = None


class Moves(NamedTuple):
    association: Association
    visits: Index
    proposals: Indices
    acceptances: Indices


class Heads(NamedTuple):
    packed: Float[Array, "detection entry block"]  # the filtered state at each detection passed so far
    ghost: Bool[Array, " detection"] | None  # whether its track was born a ghost; only where there are ghosts
    arrived: Int[Array, " detection"] | None  # the mode in which its object got there; only where there are modes
    first: Int[Array, " detection"] | None  # of its track; only where objects divide
    open: Int[Array, " slot"]  # the list of heads that look for a detection at this scan
    listed: Index  # how many of those


class Proposals(NamedTuple):
    """The proposal distribution of one scan."""

    candidates: Int[Array, "detection 2 neighbour"]  # of each open head
    before: Int[Array, " detection"]  # the total weight before each entry in the list of open heads
    total: Index
    made: Index  # sets of candidates so far, over all scans


def is_open(fixed: Fixed, association: Association, head: Index, scan: Index) -> Flag:
    """Whether a head looks for a detection at this scan. Only the head's past has a say, so moves leave it alone."""
    start = fixed.scene.scan[head]
    searching = (association.previous[head] != NONE) | (scan - start <= fixed.search_length[head])
    if fixed.active_set is not None:
        searching &= ~fixed.active_set.passes_over(head, association.previous[head])
    return (scan <= fixed.scene.layout.reach[start]) & searching


def birth_of(fixed: Fixed, detection: Index) -> Index:
    """The birth hypothesis of an object first seen here. Detections that start no track draw it from the prior."""
    births, drawn = fixed.scene.births, fixed.tails.birth[detection]
    low = births.first[detection]
    high = jnp.where(detection == NONE, low, births.first[detection + 1])
    prior = pick_in_range(uniform(fixed.birth_stream, detection), births.log_probability, low, high)
    return jnp.where(drawn == NONE, prior, drawn)


def no_heads(fixed: Fixed, slots: Int[Array, " slot"]) -> Heads:
    scene, zeros = fixed.scene, jnp.zeros_like(fixed.scene.row)
    return Heads(
        packed=jnp.zeros_like(fixed.tails.packed),
        ghost=None if scene.steps.timing.ghosts is None else zeros > 0,
        arrived=zeros if scene.steps.modes else None,
        first=None if fixed.kin is None else zeros,
        open=slots,
        listed=jnp.int32(0),
    )


def head_at(
    scene: Scene, association: Association, heads: Heads, detection: Index, birth: Callable[[], Index], needed: Flag
) -> tuple[Packed, Flag | None, Index | None, Index | None]:
    """The first four fields of `Heads` for one more detection. The state is arbitrary unless linked or `needed`."""
    births, before, ghost, arrived = scene.births, association.previous[detection], None, None

    def filtered() -> Packed:
        step = scene.steps.between(before, detection, mode_at(association.mode, before))
        return pack(scene.steps.update(predict(unpack(heads.packed[before]), step), detection)[0])

    case = jnp.where(before != NONE, 2, needed).astype(jnp.int32)
    state = switch(case, [lambda: births.state[0], lambda: births.state[birth()], filtered])
    if heads.ghost is not None:
        ghost = jnp.where(before == NONE, births.ghost[birth()], fetch(heads.ghost, before))
    if heads.arrived is not None:
        arrived = jnp.where(before == NONE, births.hypotheses.mode[birth()], association._modes[before])
    first = None if heads.first is None else jnp.where(before == NONE, detection, fetch(heads.first, before))
    return state, ghost, arrived, first
