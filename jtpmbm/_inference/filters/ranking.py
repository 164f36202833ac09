"""The likeliest assignments of a scan under all global hypotheses at once, in fixed shapes.

A beam takes the detections in turn. Each entry gives the next one to a free track or leaves it alone, and the most
promising entries stay. So the result is exact while the beam has room for all, and close to Murty's otherwise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jtpmbm._base.arrays.loops import for_range, select
from jtpmbm._base.arrays.types import Array, Flag, Index
from jtpmbm._posterior.layout import NONE

_WIDENING = 2  # entries of the beam, for each one that is kept


class Ranked(NamedTuple):
    log_weight: Float[Array, " kept"]  # falling; -inf where there are fewer
    parent: Int[Array, " kept"]
    choice: Int[Array, "kept track"]  # each track's detection, or NONE


def ranked(log_weight: Float[Array, " parent"], gain: Float[Array, "parent track detection"], kept: int) -> Ranked:
    """`log_weight` is that of every track being missed, and `gain` what a track's detection adds to it."""
    parents, tracks, _ = gain.shape
    appeal = (gain + log_weight[:, None, None]).max((0, 1))
    order = jnp.argsort(-appeal)
    gain = jnp.moveaxis(gain, 2, 0)[order]

    # What the later detections may add: no more than each one's best track, nor than each free track's best of them.
    hope = jnp.maximum(gain, 0)
    of_detections = lax.cumsum(hope.max(2), reverse=True) - hope.max(2)
    of_tracks = jnp.pad(lax.cummax(hope, reverse=True)[1:], [(0, 1), (0, 0), (0, 0)])

    def step(turn: Index, active: Flag, beam: Ranked) -> Ranked:
        is_free = beam.choice == NONE
        taking = beam.log_weight[:, None] + jnp.where(is_free, gain[turn][beam.parent], -jnp.inf)
        options = jnp.c_[taking, beam.log_weight]
        each = of_tracks[turn][beam.parent] * is_free
        later = jnp.minimum(
            each.sum(1, keepdims=True) - jnp.pad(each, [(0, 0), (0, 1)]), of_detections[turn][beam.parent, None]
        )
        promise = (options + later - beam.log_weight.max()).astype(jnp.float32)
        entry, track = jnp.divmod(lax.top_k(promise.ravel(), len(beam.parent))[1], tracks + 1)
        choice = jnp.where(jnp.arange(tracks) == track[:, None], order[turn].astype(jnp.int32), beam.choice[entry])
        return select(active, Ranked(options[entry, track], beam.parent[entry], choice), beam)

    spare = max(_WIDENING * kept, parents) - parents
    beam = Ranked(
        log_weight=jnp.pad(log_weight, (0, spare), constant_values=-jnp.inf),
        parent=jnp.pad(jnp.arange(parents, dtype=jnp.int32), (0, spare)),
        choice=jnp.full((parents + spare, tracks), NONE, jnp.int32),
    )
    beam = for_range(0, (appeal > -jnp.inf).sum(dtype=jnp.int32), step, beam)
    best = jnp.argsort(-beam.log_weight)[:kept]
    return jax.tree.map(lambda leaf: leaf[best], beam)
