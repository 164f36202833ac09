"""The weight of a track that is put together from a beginning and a rest."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Float, Int

from jtpmbm._arrays.types import Array, Index, Indices, Packed, Scalar, Scalars
from jtpmbm._gaussian import heads
from jtpmbm._gaussian.heads import Head
from jtpmbm._gaussian.messages import pack
from jtpmbm._hypotheses.association import mode_at
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._hypotheses.weights import Span, tail_at

PackedHead: TypeAlias = Float[Array, "... head_entry block"]
_Modes: TypeAlias = Int[Array, " detection"] | None


class Prefix(NamedTuple):
    """The beginning of a block to be."""

    first: Index
    last: Index
    packed: PackedHead
    log_head: Scalar
    log_faint: Scalar


class Rest(NamedTuple):
    """A detection with all after it. If that is NONE, the other fields do not count."""

    first: Index
    packed: Packed  # its tail
    log_tail: Scalar
    span: Span


def fresh(scene: Scene, detection: Indices) -> PackedHead:
    return heads.pack_head(heads.start(scene.steps.centre(detection)))


def _onward(
    scene: Scene, mode: _Modes, packed: PackedHead, first: Indices, last: Indices, following: Indices
) -> tuple[Head, Scalars]:
    """The head from `first` to `last`, moved on to `following`, and the log of the link's other factors."""
    steps, last_mode = scene.steps, mode_at(mode, last)
    head = heads.advance(heads.unpack_head(packed, steps.centre(first)), steps.between(last, following, last_mode))
    return head, steps.log_link(last, following) + steps.log_switch(last_mode, mode_at(mode, following))


def extend(
    scene: Scene, mode: _Modes, packed: PackedHead, first: Indices, last: Indices, detection: Indices
) -> tuple[PackedHead, Scalars]:
    head, log_link = _onward(scene, mode, packed, first, last, detection)
    head, log_factor = heads.observe(head, *scene.steps.measurement(detection))
    return heads.pack_head(head), log_factor + log_link


def grown(scene: Scene, mode: _Modes, prefix: Prefix, detection: Index) -> Prefix:
    packed, log_factor = extend(scene, mode, prefix.packed, prefix.first, prefix.last, detection)
    log_faint = prefix.log_faint + scene.steps.timing.log_faint(detection)
    return prefix._replace(
        last=jnp.int32(detection), packed=packed, log_head=prefix.log_head + log_factor, log_faint=log_faint
    )


def log_closed(
    scene: Scene,
    mode: _Modes,
    prefix: Prefix,
    rest: Rest,
    log_born: Callable[[Scene, Index, Packed, Span, Index], Scalar],
) -> Scalar:
    """Return the log weight of a block of two or more detections.

    `log_born` sums over the first one's birth hypotheses, with their intensity.
    """
    ends = rest.first == NONE
    tail = jnp.where(ends, prefix.last, rest.first)
    head, log_link = _onward(scene, mode, prefix.packed, prefix.first, prefix.last, tail)
    after, log_join = heads.close(head, tail_at(scene, tail, jnp.where(ends, 0.0, rest.packed)))
    log_rest = jnp.where(ends, scene.steps.timing.log_end(prefix.last), log_link + rest.log_tail)
    log_faint = prefix.log_faint + jnp.where(ends, 0.0, rest.span.log_faint)
    span = Span(last=jnp.where(ends, prefix.last, rest.span.last), log_faint=log_faint)
    return (
        prefix.log_head
        + log_join
        + log_rest
        + log_born(scene, prefix.first, pack(after), span, mode_at(mode, prefix.first))
    )
