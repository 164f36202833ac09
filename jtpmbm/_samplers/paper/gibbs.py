"""Algorithm 1 of the paper: a Gibbs step for every scan and every Bernoulli that may be alive there."""

import jax
import jax.numpy as jnp
from jax import lax

from jtpmbm._arrays.draws import streams, substream, uniform
from jtpmbm._arrays.loops import for_range, native, while_active
from jtpmbm._arrays.numerics import Array
from jtpmbm._hypotheses.association import Association, with_modes
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._hypotheses.weights import log_weight
from jtpmbm._samplers.kernel import Info, Round
from jtpmbm._samplers.modes import with_all_modes
from jtpmbm._samplers.paper.cache import Cache, apply, association_of, filter_all, unfiltered
from jtpmbm._samplers.paper.conditional import redraw

# The paper drops a Bernoulli that is less likely than this to be alive. We visit it rarely, and so stay exact.
_ALWAYS_VISITED = 1e-4


def _iterate(scene: Scene, cache: Cache, heat: Array, seeds: Array) -> tuple[Association, Info]:
    layout, cache = scene.layout, filter_all(scene, cache)
    chance = uniform(seeds[2], jnp.arange(len(scene.row), dtype=jnp.int32))
    # A first detection is visited while the log probability of its run of misses is above this.
    least = jnp.log(chance * _ALWAYS_VISITED) - (scene.log_birth - scene.log_lone).astype(chance.dtype)

    def visit_scan(scan: Array, active: Array, state: tuple[Cache, Array]) -> tuple[Cache, Array]:
        high = layout.first[scan] * (active & (layout.first[scan + 1] > layout.first[scan]))

        def head_from(cache: Cache, detection: Array) -> Array:
            def passed_over(i: Array) -> Array:
                earlier = (cache.next[i] != NONE) & (scene.scan[cache.next[i]] < scan)
                unlikely = (cache.previous[i] == NONE) & (scene.steps.log_unseen[scan - scene.scan[i] - 1] < least[i])
                return (i < high) & (earlier | unlikely)

            return lax.while_loop(passed_over, lambda i: i + 1, detection)

        def visit(active: Array, state: tuple[Array, Cache, Array]) -> tuple[Array, Cache, Array]:
            head, cache, counts = state
            drawn = redraw(scene, cache, head, scan, heat, substream(seeds[:2], counts[0]))
            changed = active & (drawn.chosen != drawn.held)
            cache = apply(scene, cache, drawn.change, changed)
            links = changed * (1 + (drawn.tail != NONE) * (jnp.int32(drawn.held != NONE) + (drawn.chosen != NONE)))
            return head_from(cache, head + 1), cache, counts + jnp.stack([active, changed, links]).astype(jnp.int32)

        low = layout.first[jnp.maximum(scan - layout.longest_gap, 0)]
        return while_active(lambda state: state[0] < high, visit, (head_from(state[0], low), *state))[1:]

    moved, counts = for_range(1, layout.scans, visit_scan, (cache, jnp.zeros(3, jnp.int32)))
    return Association(moved.previous, moved.next), Info(cache.log_weight, *counts[:, None])


@jax.jit
def gibbs(key: Array, scene: Scene, association: Association, heat: Array = 1.0) -> tuple[Association, Info]:
    """One iteration of the paper's blocked Gibbs sampler. `heat` is the factor on log weights."""
    heat, association = jnp.asarray(heat, scene.log_lone.dtype), with_modes(scene, association)
    extended, start = with_all_modes(jax.random.fold_in(key, 1), scene, association, heat)
    moved, info = native(_iterate)(extended, unfiltered(extended, start), heat, streams(key, 3))
    if scene.steps.modes:
        info = info._replace(log_weight=log_weight(scene, association))
    return with_modes(scene, association_of(moved, start.mode)), info


def gibbs_kernel(key: Array, scene: Scene, association: Association, round: Round, _: None) -> tuple[Association, Info]:
    return gibbs(key, scene, association, round.heat)
