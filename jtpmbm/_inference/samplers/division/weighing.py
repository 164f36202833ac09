"""What an edit of the forest gains in log weight: roughly, from its nodes alone, and exactly."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Int

from jtpmbm._base.arrays.numerics import floored_log, total
from jtpmbm._base.arrays.types import Array, Index, Scalar
from jtpmbm._inference.samplers.division.edits import Edit, Forest
from jtpmbm._posterior.association import mode_at
from jtpmbm._posterior.divisions import option_of
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.lives import log_kinship
from jtpmbm._posterior.origins import log_born
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.tracks import whole_tail

_SEEDS = 12  # the nodes and their children


def rough_gain(scene: Scene, sides: Edit) -> Scalar:
    """A link to none of the near detections is weighed as the worst of those. What the scene rules out gains -inf."""
    divisions = scene._divisions
    nodes, parent, children = sides
    option = option_of(divisions.daughters, nodes, children)
    child = children[..., 1]
    log_division = divisions.log_weight[nodes, option] + floored_log(divisions.rule.probability)
    log_steps = divisions.log_step[nodes[0]]
    listed = divisions.after[nodes[0]] == child[..., None]
    log_link = jnp.where(listed, log_steps, log_steps.min(-1, keepdims=True)).max(-1)
    log_link = jnp.where(scene.scan[child] > scene.scan[nodes], log_link, -jnp.inf)
    log_onward = jnp.where(
        children[..., 0] != NONE,
        jnp.where(option == NONE, -jnp.inf, log_division),
        jnp.where(child == NONE, scene.steps.timing.log_end(nodes), log_link),
    )
    log_first = jnp.where(child == NONE, scene.log_lone[nodes], scene.log_birth[nodes] + log_onward)
    repeated = jnp.tril(nodes[0, :, None] == nodes[0], -1).any(1) | (nodes[0] == NONE)
    old, new = total(jnp.where(repeated, 0.0, jnp.where(parent == NONE, log_first, log_onward)))
    return new - old


def _log_block(scene: Scene, forest: Forest, edit: Edit, mode: Int[Array, " detection"] | None, last: Index) -> Scalar:
    """The log weight of the block that ends here, from one backward pass."""

    def previous(detection: Index) -> Index:
        parent = edit.parent_of(forest, detection)
        return jnp.where(edit.children_of(forest, parent)[0] == NONE, parent, NONE)

    tail, log_tail = whole_tail(scene, last, previous, partial(mode_at, mode))
    first = tail.detection
    daughter = edit.parent_of(forest, first) != NONE
    option = option_of(scene._divisions.daughters, last, edit.children_of(forest, last))
    log_object = log_born(scene, tail) + log_tail + log_kinship(scene, first, last, daughter, option)
    log_weight = jnp.where((first == last) & ~daughter & (option == NONE), scene.log_lone[first], log_object)
    # A last detection holds a mode in case it gains a link, which is uniform among them.
    return log_weight - jnp.log(scene.steps.modes or 1)


def exact_gain(scene: Scene, forest: Forest, sides: Edit, mode: Int[Array, " detection"] | None) -> Scalar:
    """The blocks that hold a node, and those of the nodes' daughters, are weighed afresh on both sides."""

    def add(i: Index, state: tuple[Int[Array, " seed"], Scalar]) -> tuple[Int[Array, " seed"], Scalar]:
        side, place = jnp.divmod(i, _SEEDS)
        edit = jax.tree.map(lambda both: both[side], sides)
        daughters = jnp.where(edit.children[:, :1] == NONE, NONE, edit.children)
        seed: Index = jnp.concatenate([edit.nodes, daughters.ravel()])[place]
        done = jnp.where(place == 0, NONE, state[0])

        def following(detection: Index) -> Index:
            first, second = edit.children_of(forest, detection)
            return jnp.where(first == NONE, second, NONE)

        last = lax.while_loop(lambda detection: following(detection) != NONE, following, seed)
        new = (seed != NONE) & (done != last).all()
        log_weight = lax.cond(new, lambda: _log_block(scene, forest, edit, mode, last), lambda: 0 * zero)
        return jnp.where(jnp.arange(_SEEDS) == place, last, done), state[1] + jnp.where(side, log_weight, -log_weight)

    zero = jnp.zeros((), scene.log_lone.dtype)
    return lax.fori_loop(jnp.int32(0), jnp.int32(2 * _SEEDS), add, (jnp.full(_SEEDS, NONE, jnp.int32), zero))[1]
