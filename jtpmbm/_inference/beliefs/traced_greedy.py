"""Global nearest neighbour in fixed shapes, with the weights of `greedy`. Only the most promising heads stay open."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jtpmbm._base.arrays.loops import for_range, put_all
from jtpmbm._base.arrays.types import Array, Flag, Index
from jtpmbm._inference.beliefs.graph import Candidates, mode_count
from jtpmbm._inference.beliefs.greedy import Open, continued, link_gains, new_tracks
from jtpmbm._inference.beliefs.searching import origins_of_every_kind
from jtpmbm._posterior.association import Association, code_of, from_next, modes_in, successors, with_modes
from jtpmbm._posterior.honouring import with_accepted
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.widths import members


def _best_pairs(gain: Float[Array, "row column"]) -> Int[Array, " row"]:
    """Return each row's column, or NONE, with the largest sum of positive gains."""
    from optax.assignment import hungarian_algorithm  # optax takes a while to import

    rows, columns = gain.shape
    # Each row has a spare column, so that no search meets a tie.
    cost = jnp.concatenate([jnp.where(gain > 0, -gain, 1.0), 1 - jnp.eye(rows, dtype=gain.dtype)], axis=1)
    row, column = hungarian_algorithm(cost)
    return jnp.zeros(rows, jnp.int32).at[row].set(jnp.where(column < columns, column, NONE).astype(jnp.int32))


def traced_greedy(scene: Scene) -> Association:
    widths = scene._widths
    new = new_tracks(scene, origins_of_every_kind(scene))
    kinds = len(new.detection) // len(scene.row)
    slots = kinds * (len(widths.heads) + 2 * len(widths.scan))
    rows = min(len(widths.heads), len(widths.scan))

    def step(scan: Index, active: Flag, state: tuple[Array, Open]) -> tuple[Array, Open]:
        code, heads = state
        of_scan = jnp.where(active, members(scene.layout.first, scan, len(widths.scan)), NONE)
        place, head, mode = jnp.indices((len(of_scan), slots, mode_count(scene)), jnp.int32).reshape(3, -1)
        links = Candidates(heads.detection[head], of_scan[place], mode, heads.ghost[head])
        gain = jnp.where(
            (links.start != NONE) & (links.end != NONE), link_gains(scene, heads, scan, head, links), -jnp.inf
        )
        gain = gain.reshape(len(of_scan), slots, -1)

        # The heads of one track share a column, which is the first of theirs.
        wanted = lax.top_k(gain.max((1, 2)).astype(jnp.float32), rows)[1]
        column = jnp.argmax(heads.detection[:, None] == heads.detection, 1)
        chosen = _best_pairs(jax.ops.segment_max(gain[wanted].max(-1).T, column, slots).T)
        best = jnp.where((column == chosen[:, None])[..., None], gain[wanted], -jnp.inf).reshape(rows, -1).argmax(1)
        link = wanted * slots * mode_count(scene) + best
        made = links.at(link)
        made = made._replace(
            start=jnp.where(chosen == NONE, NONE, made.start), end=jnp.where(chosen == NONE, NONE, made.end)
        )
        code = put_all(code, made.start, code_of(made.end, made.mode))

        is_free = (of_scan != NONE) & ~(of_scan[:, None] == made.end).any(1)
        born = new.at((of_scan[:, None] * kinds + jnp.arange(kinds)).ravel())
        born = born._replace(detection=jnp.where(jnp.repeat(is_free, kinds), born.detection, NONE))
        heads = jax.tree.map(
            lambda *parts: jnp.concatenate(parts), heads, continued(scene, heads, head[link], made), born
        )
        last = heads.detection
        is_open = (last != NONE) & (code[last] == NONE) & (scan < scene.layout.reach[scene.scan[last]])
        promise = jnp.maximum(heads.log_share + scene.steps.timing.log_overdue(last, scan + 1), -1e30)
        top, kept = lax.top_k(jnp.where(is_open, promise, -jnp.inf).astype(jnp.float32), slots)
        return code, heads.at(kept)._replace(detection=jnp.where(top > -jnp.inf, last[kept], NONE))

    nobody = new.at(jnp.full(slots, NONE))._replace(detection=jnp.full(slots, NONE, jnp.int32))
    unlinked: tuple[Array, Open] = jnp.full_like(scene.row, NONE), nobody
    code = for_range(0, scene.layout.scans, step, unlinked)[0]
    return with_modes(scene, from_next(with_accepted(scene, successors(code)), modes_in(code)))
