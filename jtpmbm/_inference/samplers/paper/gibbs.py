"""Algorithm 1 of the paper: a Gibbs step for every scan and every Bernoulli that may be alive there."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jtpmbm._base.arrays.draws import streams, substream, uniform
from jtpmbm._base.arrays.loops import for_range, native, while_active
from jtpmbm._base.arrays.types import (
    Array,
    Flag,
    Index,
    Key,
    Scalar,
    Stream,
)
from jtpmbm._inference.samplers.kernel import Round, RoundInfo
from jtpmbm._inference.samplers.modes import with_all_modes
from jtpmbm._inference.samplers.paper.cache import Cache, apply, filter_all, unfiltered
from jtpmbm._inference.samplers.paper.conditional import redraw
from jtpmbm._inference.samplers.paper.mh_kernel import mh
from jtpmbm._posterior.association import Association, with_modes
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.weights import log_weight

# The paper drops a Bernoulli that is less likely than this to be alive. We visit it rarely, and so stay exact.
_ALWAYS_VISITED = 1e-4


_Counts = Int[Array, "3"]  # steps, changes, links changed


def _next_bernoulli(
    scene: Scene, cache: Cache, least: Float[Array, " detection"], scan: Index, low: Index, high: Index
) -> Index:
    """The first in [low, high) that may be alive at this scan, named by its last detection before it; or `high`.

    One that was seen only once is visited while the log probability of its run of misses is above `least`.
    """

    def passed_over(i: Index) -> Flag:
        earlier = (cache.next[i] != NONE) & (scene.scan[cache.next[i]] < scan)
        unlikely = (cache.previous[i] == NONE) & (scene.steps.timing.log_unseen(i, scan - 1) < least[i])
        return (i < high) & (earlier | unlikely)

    return lax.while_loop(passed_over, lambda i: i + 1, low)


def blocked_gibbs(
    scene: Scene, cache: Cache, inverse_temperature: Scalar, seeds: Stream
) -> tuple[Association, RoundInfo]:
    """One iteration of Algorithm 1."""
    layout = scene.layout
    cache = filter_all(scene, cache)
    chance = uniform(seeds[2], jnp.arange(len(scene.row), dtype=jnp.int32))
    least = jnp.log(chance * _ALWAYS_VISITED) - (scene.log_birth - scene.log_lone).astype(chance.dtype)

    # For k = 1 to K, which samples (19).
    def each_scan(scan: Index, active: Flag, state: tuple[Cache, _Counts]) -> tuple[Cache, _Counts]:
        low = layout.first[jnp.maximum(scan - layout.longest_gap, layout.opening[scan])]
        high = layout.first[scan] * (active & (layout.first[scan + 1] > layout.first[scan]))

        # For i = 1 to n(k | k - 1), which samples (20).
        def each_bernoulli(active: Flag, state: tuple[Index, Cache, _Counts]) -> tuple[Index, Cache, _Counts]:
            head, cache, counts = state
            # Sample theta_k(i), and with it the new Bernoullis, by (22).
            drawn = redraw(scene, cache, head, scan, inverse_temperature, substream(seeds[:2], counts[0]))
            changed = active & (drawn.chosen != drawn.held)
            cache = apply(scene, cache, drawn.change, changed)
            links = changed * (1 + (drawn.tail != NONE) * (jnp.int32(drawn.held != NONE) + (drawn.chosen != NONE)))
            counts += jnp.stack([active, changed, links]).astype(jnp.int32)
            return _next_bernoulli(scene, cache, least, scan, head + 1, high), cache, counts

        first = _next_bernoulli(scene, state[0], least, scan, low, high)
        return while_active(lambda state: state[0] < high, each_bernoulli, (first, *state))[1:]

    start: tuple[Cache, _Counts] = cache, jnp.zeros(3, jnp.int32)
    moved, counts = for_range(1, layout.scans, each_scan, start)
    info = RoundInfo(
        start_log_weight=cache.log_weight, proposals=counts[:1], acceptances=counts[1:2], links_changed=counts[2:]
    )
    return Association(previous=moved.previous, next=moved.next), info


def gibbs_kernel(
    key: Key, scene: Scene, association: Association, round: Round, _: None
) -> tuple[Association, RoundInfo]:
    inverse_temperature = jnp.asarray(round.inverse_temperature, scene.log_lone.dtype)
    association = with_modes(scene, association)
    extended, start = with_all_modes(jax.random.fold_in(key, 1), scene, association, inverse_temperature)
    moved, info = native(blocked_gibbs)(extended, unfiltered(extended, start), inverse_temperature, streams(key, 3))
    if scene.steps.modes:
        info = info._replace(start_log_weight=log_weight(scene, association))
    moved = with_modes(scene, moved._replace(mode=start.mode))
    if scene.steps.binds_links:  # These steps move single detections, and so never the two of such a link.
        rejoins = (0.0, 1.0, 1.0, 1.0) + (0.0,) * 4 * (scene.guide is not None)
        moved = mh(
            jax.random.fold_in(key, 2), scene, moved, rejoins, scene.detections, heat=inverse_temperature, progress=1.0
        )[0]
    return moved, info
