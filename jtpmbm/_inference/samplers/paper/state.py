"""A chain's state with its cache, as a user's loop carries it and a user's move reads it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from jtpmbm._base.arrays.edge import public
from jtpmbm._base.arrays.loops import native
from jtpmbm._base.arrays.types import Array, Index, Indices, Key, Scalar
from jtpmbm._base.checks.errors import InputError
from jtpmbm._inference.samplers.modes import with_all_modes
from jtpmbm._inference.samplers.paper.cache import Cache, filter_all, unfiltered
from jtpmbm._posterior.association import Association, with_modes
from jtpmbm._posterior.checking import checked_pair
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.ledgers import slowness
from jtpmbm._posterior.scene import Scene


class State(NamedTuple):
    """An association, and what it takes to weigh a move from it in constant time. Get it from `init`.

    It is a pytree whose fields are private. A *block* is a track, or a detection that stands alone.
    """

    cache: Cache
    log_lone: Float[Array, " detection"] | None = None  # in place of the scene's, where all detections have modes

    @property
    def previous(self) -> Int[Array, " detection"]:
        """Each detection's predecessor, as in an `Association`. Its entry at -1 is -1."""
        return self.cache.previous

    @property
    def next(self) -> Int[Array, " detection"]:
        """Each detection's successor, as in an `Association`. Its entry at -1 is -1."""
        return self.cache.next

    @property
    def first(self) -> Int[Array, " detection"]:
        """For each detection, the first of its block."""
        return self.cache.first

    @property
    def last(self) -> Int[Array, " detection"]:
        """For each detection, the last of its block."""
        return self.cache.last

    @property
    def rank(self) -> Int[Array, " detection"]:
        """For each detection, how many come before it in its block."""
        return self.cache.rank

    @property
    def tracks(self) -> Index:
        """How many blocks have two or more detections."""
        return self.cache.blocks.tracks.size

    def track(self, number: Indices) -> Indices:
        """The first detection of each of those, numbered from 0 in no order."""
        return self.cache.blocks.tracks.items[number]

    @property
    def log_weight(self) -> Scalar:
        """The association's log weight.

        Under a model with modes, it includes those that `init` drew for last and lone detections.
        """
        return self.cache.log_weight

    @property
    def association(self) -> Association:
        """The association, without the cache."""
        mode = None if self.cache.mode is None else jnp.where(self.next == NONE, NONE, self.cache.mode)
        return Association(previous=self.previous, next=self.next, mode=mode)


@jax.jit
@public
def init(scene: Scene, association: Association, key: Key | None = None) -> State:
    """The state for `step`, at the cost of one pass over the tracks.

    A model with modes needs a `key`. They are redrawn here and kept by `step`, so call it again now and then.
    """
    scene, association = checked_pair(scene, association)
    scene._refuse_extent("init")
    if scene.steps.modes and key is None:
        raise InputError("init needs a key, since the model has modes")
    extended, association = with_all_modes(key, scene, with_modes(scene, association), 1.0)  # type: ignore[arg-type]
    fill = filter_all if slowness(extended) else native(filter_all)
    cache = fill(extended, unfiltered(extended, association))
    return State(cache=cache, log_lone=extended.log_lone if scene.steps.modes else None)
