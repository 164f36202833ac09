"""A hypothesis as a forest, and the small edits of it.

In the forest a detection has at most one parent and two children. One child is a link, and two are a division. So an
edit that only moves a few detections to other parents may make a division, undo one or shift one.

Each edit is known by a detection and a number, and applying it twice changes nothing. It therefore needs no Hastings
ratio. It changes the children of at most four detections, its *nodes*, and the same four on the way back.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jtpmbm._base.arrays.types import Array, Flag, Index
from jtpmbm._posterior.divisions import Divisions, option_of
from jtpmbm._posterior.layout import NONE

# The kinds of edit. Each is about a detection and a partner, which is of the same scan for the three in the middle.
REGRAFT = 0  # the partner becomes its parent; without a partner, it has none
PARENTS, CHILDREN, PLACES = 1, 2, 3  # the two exchange their parents, their children, or both
SPLICE = 4  # a lone partner comes between it and its parent, or leaves from there
TAKE_OVER = 5  # it is lone, and comes between the partner and the partner's children, or leaves from there


class Forest(NamedTuple):
    parent: Int[Array, " detection"]
    children: Int[Array, "detection 2"]  # in rising order, so an only child is the second


class Choice(NamedTuple):
    kind: Index
    detection: Index
    partner: Index


class Edit(NamedTuple):
    """A few entries that are laid over a forest."""

    nodes: Int[Array, "... 4"]  # which may repeat, or be NONE
    parent: Int[Array, "... 4"]
    children: Int[Array, "... 4 2"]

    def children_of(self, forest: Forest, detection: Index) -> Int[Array, "2"]:
        children = forest.children[detection]
        for i in range(4):
            children = jnp.where(self.nodes[i] == detection, self.children[i], children)
        return children

    def parent_of(self, forest: Forest, detection: Index) -> Index:
        parent = forest.parent[detection]
        for i in range(4):
            held = (self.children[i, 0] == detection) | (self.children[i, 1] == detection)
            parent = jnp.where(held, self.nodes[i], jnp.where(self.nodes[i] == detection, self.parent[i], parent))
        return parent


def _regrafts(divisions: Divisions) -> int:
    """Parents are numbered from 0 for none, and a regraft flips some bits of that number."""
    return (1 << divisions.before.shape[1].bit_length()) - 1


def edit_count(divisions: Divisions) -> int:
    """Return the number of edits that each detection has."""
    return _regrafts(divisions) + 3 * divisions.beside.shape[1] + 2 * divisions.before.shape[1]


def _divides(forest: Forest, detection: Index) -> Flag:
    return forest.children[detection, 0] != NONE


def chosen(divisions: Divisions, forest: Forest, detection: Index, number: Index) -> tuple[Choice, Flag]:
    """The edit of this number, and whether it can be made and bears on a division. The sweep makes all others."""
    before = divisions.before[detection]
    beside = divisions.beside[detection]
    parent = forest.parent[detection]
    (earlier,) = before.shape
    (level,) = beside.shape

    def regraft() -> tuple[Choice, Flag]:
        place = jnp.where((before == parent) & (parent != NONE), np.arange(1, earlier + 1, dtype=np.int32), 0).max()
        new_place = place ^ (number + 1)
        partner = jnp.where(new_place == 0, NONE, before[jnp.minimum(new_place, earlier) - 1])
        listed = ((place > 0) | (parent == NONE)) & ((new_place == 0) | ((new_place <= earlier) & (partner != NONE)))
        sister = forest.children[partner, 1]
        pair = jnp.stack([jnp.minimum(sister, detection), jnp.maximum(sister, detection)])
        makes = option_of(divisions.daughters, partner, pair) != NONE
        possible = jnp.where(sister == NONE, _divides(forest, parent), makes & ~_divides(forest, partner))
        return Choice(jnp.int32(REGRAFT), detection, partner), listed & possible

    def other() -> tuple[Choice, Flag]:
        edit = number - _regrafts(divisions)
        later = edit - 3 * level
        kind = jnp.where(later < 0, PARENTS + edit // level, SPLICE + later // earlier)
        partner = jnp.where(later < 0, beside[edit % level], before[later % earlier])
        nodes = detection, partner, parent, forest.parent[partner]
        near_one = _divides(forest, nodes[0]) | _divides(forest, nodes[1])
        near_one |= _divides(forest, nodes[2]) | _divides(forest, nodes[3])
        lone, lone_partner = ((forest.parent[node] == NONE) & (forest.children[node, 1] == NONE) for node in nodes[:2])
        follows = (parent == partner) & ~_divides(forest, partner)
        splices = (lone_partner & (parent != NONE)) | (follows & (nodes[3] != NONE))
        takes_over = jnp.where(lone, _divides(forest, partner), follows & _divides(forest, detection))
        other_parents = parent != nodes[3]
        any_child = jnp.maximum(*(forest.children[node, 1] for node in nodes[:2])) != NONE
        possible = jnp.stack([other_parents, any_child, other_parents & any_child, splices, takes_over])[kind - PARENTS]
        return Choice(kind, detection, partner), (partner != NONE) & near_one & possible

    return jax.lax.cond(number < _regrafts(divisions), regraft, other)


def _new_parents(forest: Forest, choice: Choice) -> tuple[Index, Index, Index, Index]:
    """Return the new parents of the detection and of its partner, and of the children of each."""
    kind, detection, partner = choice
    parent = forest.parent[detection]
    partners_parent = forest.parent[partner]
    leaves = forest.parent[detection] == partner
    by_kind = [
        (partner, partners_parent, detection, partner),
        (partners_parent, parent, detection, partner),
        (parent, partners_parent, partner, detection),
        (partners_parent, parent, partner, detection),
        (jnp.where(leaves, partners_parent, partner), jnp.where(leaves, NONE, parent), detection, partner),
        (jnp.where(leaves, NONE, partner), partners_parent, partner, detection),
    ]
    return tuple(jnp.array(by_kind)[kind])  # type: ignore[return-value]


def both_sides(forest: Forest, choice: Choice) -> Edit:
    """The nodes' entries as they are and as they would be, stacked."""
    kind, moved, partner = choice
    for_own, for_partner, for_children, for_partners_children = _new_parents(forest, choice)
    above = jnp.where(kind == REGRAFT, NONE, forest.parent[partner])
    nodes = jnp.stack([moved, partner, forest.parent[moved], above])

    def new_parent(detection: Int[Array, "..."]) -> Int[Array, "..."]:
        old = forest.parent[detection]
        kept = jnp.where(old == moved, for_children, jnp.where(old == partner, for_partners_children, old))
        return jnp.where(detection == moved, for_own, jnp.where(detection == partner, for_partner, kept))

    # Every child of a node was a child of one before, or is the detection or its partner.
    pool = jnp.concatenate([nodes[:2], forest.children[nodes].ravel()])
    held = (new_parent(pool) == nodes[:, None]) & (nodes[:, None] != NONE)
    second = jnp.where(held, pool, NONE).max(1)
    first = jnp.where(held & (pool != second[:, None]), pool, NONE).max(1)
    old = Edit(nodes, forest.parent[nodes], forest.children[nodes])
    new = Edit(nodes, jnp.where(nodes == NONE, NONE, new_parent(nodes)), jnp.stack([first, second], 1))
    return jax.tree.map(lambda *sides: jnp.stack(sides), old, new)
