"""What every sampler takes and reports, so that one runner serves them all."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Bool, Int

from jtpmbm._base.arrays.types import (
    Array,
    Flag,
    Floats,
    Index,
    Key,
    Scalar,
)
from jtpmbm._posterior.association import Association
from jtpmbm._posterior.scene import Scene


class Info(NamedTuple):
    """What one call of a sampler saw. Each count has one entry for each of the sampler's moves.

    Attributes:
        log_weight: of the association that the call returns.
        proposals: how often the move was tried.
        acceptances: how often it changed the association.
        links_changed: how many detections got another successor through it.
    """

    log_weight: Floats
    proposals: Int[Array, "... move"]
    acceptances: Int[Array, "... move"]
    links_changed: Int[Array, "... move"]


class RoundInfo(NamedTuple):
    """The counts of `Info`, with the log weight that a round starts from, which its backward pass yields for free."""

    start_log_weight: Floats
    proposals: Int[Array, "... move"]
    acceptances: Int[Array, "... move"]
    links_changed: Int[Array, "... move"]

    def _followed_by(self, *counts: Index) -> "RoundInfo":
        """Return this with the three counts of one more move."""
        return RoundInfo(self.start_log_weight, *map(jnp.append, self[1:], counts))

    def ending_at(self, log_weight: Scalar) -> Info:
        """Return what a user is told. Under `jit`, a log weight that is not read costs nothing."""
        return Info(jnp.asarray(log_weight), *self[1:])


class Kinds(NamedTuple):
    """How often a sweep makes each kind of proposal, as a factor on the usual. It is exact for any.

    A head looks blindly, around its prediction, or else among its `Choices`. Without those, all look blindly.
    """

    detection: Scalar = 1.0  # a blind head takes another detection
    end: Scalar = 1.0  # it drops its track's last one
    handover: Scalar = 1.0  # it gives its own to a track that begins later
    start: Scalar = 1.0  # a lone detection looks blindly; above 1, for more scans
    blind: Scalar = 1.0  # one with a predecessor does
    informed: Scalar = 1.0  # any other takes one of its choices
    ripple: Scalar = 1.0  # a detection in doubt begins a ripple


class Effort(NamedTuple):
    """Where a sweep spends its work. A detection that is `asleep` must stand alone, and stays so."""

    kinds: Kinds
    asleep: Bool[Array, " detection"]


def asleep_in(scene: Scene, settings: Any) -> Bool[Array, " detection"]:
    """Return which detections must be left alone, under a chain's settings for any kernel."""
    return jnp.broadcast_to(isinstance(settings, Effort) and settings.asleep, scene.row.shape)


class Round(NamedTuple):
    """What a chain is to do in one call."""

    inverse_temperature: Scalar  # the factor on log weights
    iterations: Index  # for samplers that make many iterations in a call
    progress: Scalar  # through the run, from 0 to 1
    growing: Flag = False  # whether the round may give up exactness to lengthen tracks quickly


Kernel: TypeAlias = Callable[[Key, Scene, Association, Round, Any], tuple[Association, RoundInfo]]
"""(key, scene, association, round, the chain's own settings). Equal kernels share their compilation."""
