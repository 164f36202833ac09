"""What a forward pass keeps, and what it holds fixed."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float, Int, Real

from jtpmbm._base.arrays.draws import uniform
from jtpmbm._base.arrays.loops import switch
from jtpmbm._base.arrays.types import (
    Array,
    Flag,
    Flags,
    Index,
    Indices,
    Scalar,
    Stream,
)
from jtpmbm._inference.samplers.kernel import ANY, ASLEEP
from jtpmbm._inference.samplers.sweep.tails import Tails
from jtpmbm._posterior.association import Association, mode_at
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.origins import prior_birth
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.tracks import Head, extend, read, start, table_of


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


class Kinds(NamedTuple):
    """How often a sweep makes each kind of proposal, as a factor on the usual."""

    detection: Scalar = 1.0  # a head takes another detection
    end: Scalar = 1.0  # a track drops its last one
    handover: Scalar = 1.0  # a head gives its own to a track that begins later
    start: Scalar = 1.0  # a lone detection looks for a successor; this is a factor on how many scans it does so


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
    kinds: Kinds = Kinds()


class Exchanges(NamedTuple):
    association: Association
    visits: Index
    proposals: Indices
    acceptances: Indices


class Front(NamedTuple):
    """The heads of a forward pass."""

    table: Head  # at each detection passed so far
    open: Int[Array, " slot"]  # the list of heads that look for a detection at this scan
    listed: Index  # how many of those


class Proposals(NamedTuple):
    """The candidates of one scan."""

    candidates: Int[Array, "detection 2 neighbour"]  # of each open head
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
    drawn = fixed.tails.birth[detection]
    prior = prior_birth(fixed.scene, detection, uniform(fixed.birth_stream, detection))
    return jnp.where(drawn == NONE, prior, drawn)


def no_heads(scene: Scene, slots: Int[Array, " slot"]) -> Front:
    return Front(table_of(start(scene, jnp.int32(0)), len(scene.row)), open=slots, listed=jnp.int32(0))


def head_at(
    scene: Scene, association: Association, heads: Front, detection: Index, birth: Callable[[], Index], needed: Flag
) -> Head:
    """Return the head of one more detection. It is arbitrary unless that is linked or `needed`."""
    before = association.previous[detection]

    def extended() -> Head:
        return extend(scene, read(heads.table, before), detection, mode_at(association.mode, before))[0]

    case = jnp.where(before != NONE, 2, needed).astype(jnp.int32)
    head = switch(case, [lambda: start(scene, jnp.int32(0)), lambda: start(scene, birth()), extended])
    return head._replace(detection=detection)
