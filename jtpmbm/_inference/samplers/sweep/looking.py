"""Which heads look for another successor in a sweep, how, and for how long. Only a head's past has a say."""

import jax.numpy as jnp
from jaxtyping import Bool, Int

from jtpmbm._base.arrays.draws import uniform
from jtpmbm._base.arrays.types import Array, Flag, Floats, Index, Indices, Scalar, Stream
from jtpmbm._inference.samplers.sweep.state import Fixed
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene


def _search_lengths(scene: Scene, factor: Scalar, stream: Stream) -> Int[Array, " detection"]:
    """Most lone detections are clutter, so each is tried as a start only now and then, and for a few scans."""
    log_odds = (scene.log_birth - scene.log_lone - scene.births.promising_log_odds).astype(jnp.float32)
    chance = uniform(stream, jnp.arange(len(scene.row), dtype=jnp.int32))
    usual = jnp.float32(scene.steps.timing.waits.search_length(scene.layout) * factor)
    longer = jnp.where(log_odds > 0, scene.births.search_length, 1).astype(jnp.float32)
    return jnp.ceil((jnp.log(chance) - 0.5 * jnp.minimum(log_odds, 0)) * usual * longer).astype(jnp.int32)


def _among_choices(fixed: Fixed, head: Indices, chance: Floats) -> Indices:
    """One whose successor is nearly sure seldom looks at all. This takes the other end of the chance to be blind."""
    choices = fixed.scene._choices
    latest = choices.latest[head]
    return jnp.where((latest != NONE) & (1 - chance < choices.attention[head]), fixed.scene.scan[latest], NONE)


def looking_first(fixed: Fixed, stream: Stream) -> tuple[Int[Array, " detection"], Bool[Array, " detection"]]:
    """For each detection as a track's first, return the last scan at which it looks, and whether blindly."""
    scene = fixed.scene
    detection = jnp.arange(len(scene.row), dtype=jnp.int32)
    factor = fixed.kinds.start if scene.choices is None else jnp.maximum(fixed.kinds.start, 1)
    until = jnp.minimum(scene.scan + _search_lengths(scene, factor, stream), scene.layout.reach[scene.scan])
    is_blind: Array = jnp.ones(len(until), bool)
    if scene.choices is not None:
        chance = uniform(fixed.birth_stream, ~detection)
        is_blind = chance < fixed.kinds.start * scene.choices.urge
        until = jnp.where(is_blind, until, _among_choices(fixed, detection, chance))
    return until if fixed.asleep is None else jnp.where(fixed.asleep, NONE, until), is_blind


def looking_on(fixed: Fixed, head: Index, previous: Index) -> tuple[Index, Flag]:
    """The same for one with a predecessor. It is blind after a link that was none of the choices."""
    reach = fixed.scene.layout.reach[fixed.scene.scan[head]]
    if (choices := fixed.scene.choices) is None:
        return reach, jnp.bool(True)
    chance = uniform(fixed.birth_stream, ~head)
    is_blind = (chance < fixed.kinds.blind * choices.urge[head]) | ~choices.has_link(previous, head)
    return jnp.where(is_blind, reach, _among_choices(fixed, head, chance)), is_blind
