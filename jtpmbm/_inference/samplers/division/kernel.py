"""One pass of edits over all detections, each accepted in two stages (Christen and Fox, 2005).

Nearly all edits are hopeless, which their nodes alone show. Only the others have their blocks filtered afresh, and the
second stage makes up for the roughness of the first, so the posterior stays invariant.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Int

from jtpmbm._base.arrays.draws import integer, quick_streams, uniform
from jtpmbm._base.arrays.loops import native, put
from jtpmbm._base.arrays.types import Array, Flag, Index, Key, Scalar, Stream
from jtpmbm._inference.samplers.accept import accepts
from jtpmbm._inference.samplers.division.edits import Choice, Edit, Forest, both_sides, chosen, edit_count
from jtpmbm._inference.samplers.division.weighing import exact_gain, rough_gain
from jtpmbm._posterior.association import Association, from_next, with_modes
from jtpmbm._posterior.divisions import option_of
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.lineage import daughters_of, parents_of
from jtpmbm._posterior.scene import Scene

_TRIES = 16  # for each detection
_SLACK = 3.0  # an edit that roughly loses no more than this always reaches the second stage


class _Pass(NamedTuple):
    forest: Forest
    tries: Index
    proposals: Index  # that reached the second stage
    acceptances: Index


class _Found(NamedTuple):
    tries: Index
    accepted: Flag
    sides: Edit
    proposals: Index


def _next_accepted(
    scene: Scene,
    state: _Pass,
    mode: Int[Array, " detection"] | None,
    asleep: Bool[Array, " detection"],
    inverse_temperature: Scalar,
    seeds: Stream,
) -> _Found:
    """Try edits until one is accepted, or none is left. This only reads the forest, so it copies nothing."""
    divisions = scene._divisions
    forest = state.forest
    most = _TRIES * scene.detections

    def drawn(tries: Index) -> tuple[Choice, Flag]:
        number = integer(seeds[0], tries, edit_count(divisions))
        choice, possible = chosen(divisions, forest, lax.div(tries, jnp.int32(_TRIES)), number)
        awake = ~asleep[choice.detection] & ~(asleep[choice.partner] & (choice.partner != NONE))
        return choice, possible & awake

    def attempt(before: _Found) -> _Found:
        def seek(state: tuple[Index, Choice, Flag]) -> tuple[Index, Choice, Flag]:
            return state[0] + 1, *drawn(state[0])

        start: Any = before.tries, Choice(*[jnp.int32(NONE)] * 3), jnp.bool(False)
        tries, choice, possible = lax.while_loop(lambda state: ~state[2] & (state[0] < most), seek, start)
        sides = both_sides(forest, choice)
        rough = inverse_temperature * rough_gain(scene, sides)

        def exactly() -> Flag:
            gain = inverse_temperature * exact_gain(scene, forest, sides, mode)
            log_ratio = gain + jnp.minimum(_SLACK - rough, 0) - jnp.minimum(_SLACK + rough, 0)
            return accepts(uniform(seeds[2], tries), log_ratio)

        promising = possible & accepts(uniform(seeds[1], tries), _SLACK + rough)
        return _Found(tries, lax.cond(promising, exactly, lambda: jnp.bool(False)), sides, before.proposals + promising)

    nothing = Edit(*(jnp.full(shape, NONE, jnp.int32) for shape in ((2, 4), (2, 4), (2, 4, 2))))
    start = _Found(state.tries, jnp.bool(False), nothing, state.proposals)
    return lax.while_loop(lambda outcome: ~outcome.accepted & (outcome.tries < most), attempt, start)


def _written(forest: Forest, edit: Edit, wanted: Flag) -> Forest:
    def write(i: Index, forest: Forest) -> Forest:
        node = edit.nodes[i]
        pair = edit.children[i]
        parent = put(
            put(put(forest.parent, node, edit.parent[i], wanted), pair[0], node, wanted), pair[1], node, wanted
        )
        children = put(forest.children, node, pair, wanted)
        return Forest(put(parent, NONE, NONE), put(children, NONE, jnp.full(2, NONE)))

    return lax.fori_loop(0, 4, write, forest)


def _edit_all(
    scene: Scene,
    forest: Forest,
    mode: Int[Array, " detection"] | None,
    asleep: Bool[Array, " detection"],
    inverse_temperature: Scalar,
    seeds: Stream,
) -> _Pass:
    def step(state: _Pass) -> _Pass:
        outcome = _next_accepted(scene, state, mode, asleep, inverse_temperature, seeds)
        forest = _written(state.forest, jax.tree.map(lambda both: both[1], outcome.sides), outcome.accepted)
        return _Pass(forest, outcome.tries, outcome.proposals, state.acceptances + outcome.accepted)

    zero = jnp.int32(0)
    return lax.while_loop(lambda state: state.tries < _TRIES * scene.detections, step, _Pass(forest, zero, zero, zero))


def edit_divisions(
    key: Key, scene: Scene, association: Association, inverse_temperature: Scalar, asleep: Bool[Array, " detection"]
) -> tuple[Association, Index, Index]:
    """Return the association after one pass, and how many edits were weighed exactly and how many accepted."""
    seeds = quick_streams(key, 4)
    detection = jnp.arange(len(scene.row), dtype=jnp.int32)
    mode = association.mode
    if mode is not None:
        mode = jnp.where(mode == NONE, integer(seeds[3], detection, scene.steps.modes), mode)
    children = jnp.asarray(daughters_of(scene, association))
    forest = Forest(parents_of(scene, association), children.at[:, 1].max(association.next))
    (_, children), _, proposals, acceptances = native(_edit_all)(
        scene, forest, mode, asleep, inverse_temperature, seeds[:3]
    )
    edited = from_next(jnp.where(children[:, 0] == NONE, children[:, 1], NONE), mode)
    edited = edited._replace(division=option_of(scene._divisions.daughters, detection, children))
    return with_modes(scene, edited), proposals, acceptances
