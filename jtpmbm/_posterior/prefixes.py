"""Heads that are not yet tied to a birth hypothesis, for moves that sum over all of them.

A *prefix* is a track's past as a function of its state at its first detection. Its operations are those of `tracks`.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jtpmbm._base.arrays.loops import select_rows
from jtpmbm._base.arrays.types import Array, Index, Indices, Scalar, Scalars
from jtpmbm._base.gaussian import conditional
from jtpmbm._base.gaussian.conditional import Conditional
from jtpmbm._base.gaussian.messages import Likelihood, pack, unpack
from jtpmbm._posterior.association import mode_at
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.lives import Life, followed, life_of, lives_of_groups
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.tracks import Head, Tail, start, whole_likelihood
from jtpmbm._posterior.weights import Summed

_STRETCH = 8  # scans


class Prefix(NamedTuple):
    first: Indices
    detection: Any  # its last; None in a table
    packed: Float[Array, "... conditional_entry block"]
    log_weight: Scalars  # the sum of its factors
    life: Life | None


Modes: TypeAlias = Int[Array, " detection"] | None
"""In which each detection goes on. Moves on prefixes keep those fixed."""


def begun(scene: Scene, detection: Indices) -> Prefix:
    packed = conditional.pack_conditional(conditional.start(scene.steps.centre(detection)))
    log_weight = jnp.zeros(jnp.shape(detection), packed.dtype)
    return Prefix(detection, detection, packed, log_weight, life_of(scene, detection))


def _unpacked(scene: Scene, prefix: Prefix) -> Conditional:
    return conditional.unpack_conditional(prefix.packed, scene.steps.centre(prefix.first))


def _advanced(scene: Scene, modes: Modes, prefix: Prefix, following: Indices) -> tuple[Conditional, Scalars]:
    """The prefix moved on to a later detection, and the log of the link's other factors."""
    steps = scene.steps
    mode = mode_at(modes, prefix.detection)
    advanced = conditional.advance(_unpacked(scene, prefix), steps.between(prefix.detection, following, mode))
    return advanced, steps.log_link(prefix.detection, following) + steps.log_switch(mode, mode_at(modes, following))


def grown(scene: Scene, modes: Modes, prefix: Prefix, detection: Indices) -> Prefix:
    advanced, log_link = _advanced(scene, modes, prefix, detection)
    observed, log_likelihood = conditional.observe(advanced, *scene.steps.measurement(detection))
    return Prefix(
        first=prefix.first,
        detection=detection,
        packed=conditional.pack_conditional(observed),
        log_weight=prefix.log_weight + log_link + log_likelihood,
        life=followed(prefix.life, life_of(scene, detection)),
    )


def completed(scene: Scene, modes: Modes, prefix: Prefix, tail: Tail, log_tail: Scalar) -> Summed:
    """Return the tail of the whole track that the two make, and the sum of its log factors."""
    ends = tail.detection == NONE
    following = jnp.where(ends, prefix.detection, tail.detection)
    advanced, log_link = _advanced(scene, modes, prefix, following)
    likelihood, log_own = whole_likelihood(scene, tail._replace(detection=following))
    likelihood = Likelihood(*unpack(jnp.where(ends, 0.0, pack(likelihood))), likelihood.centre)
    later, log_join = conditional.close(advanced, likelihood)
    log_rest = jnp.where(ends, scene.steps.timing.log_end(prefix.detection), log_link + log_own + log_tail)
    whole = Tail(prefix.first, pack(later), mode_at(modes, prefix.first), followed(prefix.life, tail.life, ~ends))
    return whole, prefix.log_weight + log_join + log_rest


def as_tail(scene: Scene, modes: Modes, prefix: Prefix) -> Summed:
    """Return the same for a track that ends with the prefix."""
    tail = Tail(prefix.first, pack(_unpacked(scene, prefix).past), mode_at(modes, prefix.first), prefix.life)
    return tail, jnp.add(prefix.log_weight, scene.steps.timing.log_end(prefix.detection))


def as_head(scene: Scene, modes: Modes, prefix: Prefix, birth: Index) -> Head:
    """Return the prefix under this birth hypothesis. Its mode is that in which it goes on."""
    newborn = start(scene, birth)
    state = conditional.filtered(_unpacked(scene, prefix), unpack(newborn.state))
    mode = None if modes is None else modes[prefix.detection]
    return Head(prefix.detection, pack(state), mode, newborn.birth, prefix.life)


def prefix_of_row(scene: Scene, modes: Modes, row: Int[Array, " scans"]) -> Prefix:
    """Return the prefix of a row that has a detection or NONE for each scan, in parallel over time.

    All its stretches are filtered at once, each from the detection before it, and then joined in pairs (Särkkä and
    García-Fernández, 2021).
    """
    stretches = row.reshape(-1, _STRETCH)
    first = jnp.where(row == NONE, len(scene.row) - 1, row).min()
    ends = stretches.max(1)
    place = jnp.arange(len(stretches), dtype=jnp.int32)
    since = jnp.where((place < place[:, None]) & (ends != NONE), ends, first).max(1)

    def onward(prefixes: Prefix, detection: Int[Array, " stretch"]) -> tuple[Prefix, None]:
        linked = detection > first
        longer = grown(scene, modes, prefixes, jnp.where(linked, detection, prefixes.detection))
        return select_rows(linked, longer, prefixes), None

    def join_pairs(prefixes: Prefix, _: None) -> tuple[Prefix, None]:
        """The joined ones come twice, to keep the shape."""
        early, late = (jax.tree.map(lambda leaf, i=i: leaf[i::2], prefixes) for i in (0, 1))
        both, log_factor = conditional.compose(_unpacked(scene, early), _unpacked(scene, late))
        log_weight = early.log_weight + late.log_weight + log_factor
        joined = early._replace(packed=conditional.pack_conditional(both), log_weight=log_weight)
        return jax.tree.map(lambda leaf: jnp.concatenate([leaf, leaf]), joined), None

    prefixes = lax.scan(onward, begun(scene, since)._replace(life=None), stretches.T)[0]
    if len(since) > 1:
        prefixes = lax.scan(join_pairs, prefixes, length=(len(since) - 1).bit_length())[0]
    prefixes = prefixes._replace(life=lives_of_groups(scene, row, jnp.zeros_like(row), 1))
    return jax.tree.map(lambda leaf: leaf[0], prefixes)._replace(first=first, detection=row.max())
