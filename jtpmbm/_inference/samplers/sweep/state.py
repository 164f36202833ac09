"""What a forward pass keeps, and what it holds fixed."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float, Int, Real

from jtpmbm._base.arrays.draws import uniform
from jtpmbm._base.arrays.loops import branch
from jtpmbm._base.arrays.types import (
    Array,
    Flag,
    Index,
    Indices,
    Stream,
)
from jtpmbm._inference.samplers.kernel import Kinds
from jtpmbm._inference.samplers.sweep.tails import Tails
from jtpmbm._posterior.association import Association, mode_at
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.origins import prior_birth
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.tracks import Head, extend, read, start, table_of


class Fixed(NamedTuple):
    """What stays the same through a forward pass."""

    scene: Scene
    tails: Tails
    inverse_temperature: Float[Array, ""]
    growing: Flag
    first_look: Real[Array, " detection"]  # the last scan at which it looks if it has no predecessor; or in the
    # parallel sweep, a random claim to a slot
    birth_stream: Stream
    move_streams: Stream
    candidate_streams: Stream
    asleep: Bool[Array, " detection"] | None = None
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
    until: Int[Array, " detection"]  # the last scan at which it looks, which no move changes
    is_blind: Bool[Array, " detection"]  # whether it looks around its prediction, or else among its choices

    def is_open(self, head: Index, scan: Index) -> Flag:
        return scan <= self.until[head]


class Proposals(NamedTuple):
    """The candidates of one scan."""

    candidates: Int[Array, "detection packed_nearby"]  # of each open head, packed
    made: Index  # sets of candidates so far, over all scans


def birth_of(fixed: Fixed, detection: Index) -> Index:
    """The birth hypothesis of an object first seen here. Detections that start no track draw it from the prior."""
    drawn = fixed.tails.birth[detection]
    prior = prior_birth(fixed.scene, detection, uniform(fixed.birth_stream, detection))
    return jnp.where(drawn == NONE, prior, drawn)


def no_heads(scene: Scene, slots: Int[Array, " slot"]) -> Front:
    return Front(
        table_of(start(scene, jnp.int32(0)), len(scene.row)),
        slots,
        jnp.int32(0),
        jnp.zeros_like(scene.row),
        scene.row == NONE,
    )


def head_at(scene: Scene, association: Association, heads: Front, detection: Index, birth: Callable[[], Index]) -> Head:
    """Return the head of one more detection."""
    before = association.previous[detection]

    def extended() -> Head:
        return extend(scene, read(heads.table, before), detection, mode_at(association.mode, before))[0]

    head = branch(before == NONE, lambda: start(scene, birth()), extended)
    return head._replace(detection=detection)
