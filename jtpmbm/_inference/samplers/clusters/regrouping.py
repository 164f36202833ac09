"""One forward pass in which the detections of each patch change clusters, while all tracks keep their scans.

There are two moves. In a *transfer*, a further or a lone detection joins a neighbour's cluster, or leaves to stand
alone. In an *exchange*, two neighbours take each other's places, also as leads. As in the sweep, the heads only depend
on the past and the tails on the future, so a move weighs two clusters and nothing else.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Int

from jtpmbm._base.arrays.draws import integer, quick_streams, substream, uniform
from jtpmbm._base.arrays.loops import fetch, native, put, select
from jtpmbm._base.arrays.numerics import total
from jtpmbm._base.arrays.types import Array, Flag, Index, Key, Scalar, Stream
from jtpmbm._inference.samplers.accept import accepts
from jtpmbm._inference.samplers.sweep.tails import Tails, backward_pass
from jtpmbm._posterior.association import Association, mode_at, owners, with_modes
from jtpmbm._posterior.clustered import Placed, as_first, as_later, cluster_of, for_regrouping, log_false, may_join
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.tracks import read, retreat, start, table_of

_TO_STAND_ALONE = 0.25  # the share of the transfers that propose it


class _Fixed(NamedTuple):
    scene: Scene  # in which every detection is single
    whole: Scene  # gathered as the pass began. The tails are centred in it.
    tails: Tails
    asleep: Bool[Array, " detection"]
    inverse_temperature: Scalar
    seeds: Stream


class _Pass(NamedTuple):
    association: Association
    owner: Int[Array, " detection"]
    leads: Placed  # with a row for each detection; only those of leads count
    tries: Index
    proposals: Index
    acceptances: Index


class _Move(NamedTuple):
    """Two clusters change. Each is known by its present lead, or by the detection that is to stand alone."""

    cluster: Int[Array, "2"]
    lead: Int[Array, "2"]  # that each is to have
    joining: Int[Array, "2"]  # the detection that each gains, or NONE

    def cluster_after(self, owner: Int[Array, " detection"], detection: Index) -> Index:
        other = jnp.where(detection == self.joining[1], self.cluster[1], owner[detection])
        return jnp.where(detection == self.joining[0], self.cluster[0], other)


def _weighed(fixed: _Fixed, state: _Pass, move: _Move, side: Index, counter: Index) -> Placed:
    """One of the move's clusters as it would be."""
    scene = fixed.scene
    association = state.association
    name = move.cluster[side]
    lead = move.lead[side]
    cluster = cluster_of(scene, lead, lambda detection: move.cluster_after(state.owner, detection) == name)
    previous = association.previous[name]
    following = association.next[name]
    tail, log_step = retreat(fixed.whole, read(fixed.tails.table, following), lead, mode_at(association.mode, name))
    nothing = Placed(0 * log_step, start(scene, jnp.int32(0)))

    def first() -> Placed:
        stream = substream(fixed.seeds[:2], 2 * counter + side)
        log_born, head = as_first(scene, fixed.whole, cluster, tail, stream)
        log_object = log_born + log_step
        log_lone = jnp.logaddexp(log_object, log_false(scene, lead, cluster))
        return Placed(jnp.where(following == NONE, log_lone, log_object), head)

    def linked() -> Placed:
        before = read(state.leads.head, previous)
        log_weight, head = as_later(scene, fixed.whole, cluster, before, mode_at(association.mode, previous), tail)
        return Placed(log_weight + log_step, head)

    alone = (previous == NONE) & (following == NONE) & (cluster.size == 1)
    case = jnp.where(cluster.size == 0, 0, jnp.where(alone, 1, 2 + (previous != NONE))).astype(jnp.int32)
    placed = lax.switch(
        case, [lambda: nothing, lambda: nothing._replace(log_weight=scene.log_lone[lead]), first, linked]
    )
    return placed._replace(head=placed.head._replace(detection=None))


def _is_allowed(fixed: _Fixed, state: _Pass, move: _Move) -> Flag:
    links = jnp.stack([state.association.previous[move.cluster], state.association.next[move.cluster]], 1)
    one, other = (may_join(fixed.scene, move.joining[side], state.owner, links[side]) for side in (0, 1))
    return (one & other) | (move.cluster[0] == move.cluster[1])


def _proposed(fixed: _Fixed, state: _Pass, detection: Index, counter: Index) -> tuple[_Move, Flag, Scalar]:
    """A move, whether it changes anything, and the log of its chance in reverse over its chance now."""
    neighbours = fixed.scene._patches.neighbours[detection]
    owner = state.owner
    association = state.association
    count = total(jnp.int32(neighbours != NONE))
    other = neighbours[integer(fixed.seeds[2], counter, count)]
    lead = owner[detection]

    def company(name: Index) -> Index:
        return total(jnp.int32((neighbours != NONE) & (owner[neighbours] == name)))

    def swapped(pair: Int[Array, "2"]) -> Int[Array, "2"]:
        return jnp.where(pair == detection, other, jnp.where(pair == other, detection, pair))

    def chance_of(name: Index) -> Scalar:
        return jnp.where(name == detection, _TO_STAND_ALONE, (1 - _TO_STAND_ALONE) * company(name) / count)

    both = jnp.stack([lead, owner[other]])
    exchange = _Move(cluster=both, lead=swapped(both), joining=jnp.stack([other, detection]))
    exchanges = (lead != both[1]) | (lead == detection) | (lead == other)

    leaves = uniform(fixed.seeds[3], counter) < _TO_STAND_ALONE
    both = jnp.stack([lead, jnp.where(leaves, detection, owner[other])])
    transfer = _Move(cluster=both, lead=both, joining=jnp.stack([jnp.int32(NONE), detection]))
    unlinked = (association.previous[detection] == NONE) & (association.next[detection] == NONE)
    size = cluster_of(fixed.scene, detection, lambda member: owner[member] == detection).size
    transfers = unlinked & (size <= 1) & (both[0] != both[1])
    log_hastings = jnp.log(chance_of(both[0]) / chance_of(both[1]))

    # In a fixed order, two exchanges that are sure to be accepted would always undo each other.
    is_transfer = uniform(fixed.seeds[6], counter) < 0.5
    move = select(is_transfer, transfer, exchange)
    possible = (
        (count > 0) & ~fixed.asleep[detection] & ~fixed.asleep[other] & jnp.where(is_transfer, transfers, exchanges)
    )
    return move, possible & _is_allowed(fixed, state, move), jnp.where(is_transfer, log_hastings, 0.0)


class _Found(NamedTuple):
    tries: Index
    proposals: Index
    accepted: Flag
    move: _Move
    sides: Placed  # stacked


def _next_accepted(fixed: _Fixed, state: _Pass, stop: Index, placing: Index) -> _Found:
    """Try moves until one is accepted, or `stop` is reached. This only reads the state, so it copies nothing.

    Each detection of the patch has three tries. Before `placing`, a try weighs a lead as it is, and is always accepted.
    """
    patches = fixed.scene._patches
    leads = state.leads

    def attempt(before: _Found) -> _Found:
        tries = before.tries
        size = (stop - placing) // 2
        settles = tries < placing
        place = (
            lax.div(stop, jnp.int32(3))
            - size
            + jnp.where(settles, tries - placing + size, jnp.right_shift(tries - placing, 1))
        )
        detection = patches.member[place]
        move, possible, log_hastings = _proposed(fixed, state, detection, tries)
        staying = _Move(*(jnp.stack([entry, entry]) for entry in (detection, detection, jnp.int32(NONE))))
        move = select(settles, staying, move)
        possible = jnp.where(settles, state.owner[detection] == detection, possible)

        def weigh(side: Index, sides: Placed) -> Placed:
            weighed = _weighed(fixed, state, move, side, tries)
            return jax.tree.map(lambda both, one: both.at[1].set(one).at[side].set(one), sides, weighed)

        count = possible * (1 + jnp.int32(move.cluster[0] != move.cluster[1]))
        sides = lax.fori_loop(jnp.int32(0), count, weigh, before.sides)
        old = jnp.where(state.owner[move.cluster] == move.cluster, leads.log_weight[move.cluster], 0.0)
        gain = total((sides.log_weight - old) * (jnp.arange(2) < count))
        wins = accepts(uniform(fixed.seeds[4], tries), fixed.inverse_temperature * gain + log_hastings)
        return _Found(tries + 1, before.proposals + (possible & ~settles), possible & (settles | wins), move, sides)

    nobody = jnp.full(2, NONE, jnp.int32)
    sides = jax.tree.map(lambda rows: jnp.zeros((2, *rows.shape[1:]), rows.dtype), leads)
    untried = _Found(state.tries, state.proposals, jnp.bool(False), _Move(nobody, nobody, nobody), sides)
    return lax.while_loop(lambda outcome: ~outcome.accepted & (outcome.tries < stop), attempt, untried)


def _written(fixed: _Fixed, state: _Pass, outcome: _Found, patch: Index) -> _Pass:
    move = outcome.move
    wanted = outcome.accepted
    patches = fixed.scene._patches
    association = state.association
    moves = wanted & (move.joining[1] != NONE)

    def relabel(place: Index, owner: Int[Array, " detection"]) -> Int[Array, " detection"]:
        detection = patches.member[place]
        name = lax.cond(detection >= 0, lambda: move.cluster_after(owner, detection), lambda: detection)
        return put(
            owner,
            detection,
            jnp.where(name == move.cluster[0], move.lead[0], jnp.where(name == move.cluster[1], move.lead[1], name)),
        )

    owner = lax.fori_loop(patches.first[patch], patches.first[patch + 1] * moves, relabel, state.owner)
    # The links of both clusters go to their new leads.
    arrays = jax.tree.leaves(association)
    leads = state.leads
    held = [[fetch(array, name) for array in arrays] for name in move.cluster]
    for name in move.cluster:
        arrays = [put(array, name, NONE, moves) for array in arrays]
    for side, (lead, holding) in enumerate(zip(move.lead, held, strict=True)):
        arrays = [put(array, lead, value, moves) for array, value in zip(arrays, holding, strict=True)]
        arrays[:2] = put(arrays[0], holding[1], lead, moves), put(arrays[1], holding[0], lead, moves)
        leads = jax.tree.map(
            lambda rows, both, side=side, lead=lead: put(rows, lead, both[side], wanted), leads, outcome.sides
        )
    relinked: Any = jax.tree.unflatten(jax.tree.structure(association), [put(array, NONE, NONE) for array in arrays])
    return _Pass(relinked, owner, leads, outcome.tries, outcome.proposals, state.acceptances + moves)


def _regroup(
    scene: Scene,
    whole: Scene,
    association: Association,
    owner: Int[Array, " detection"],
    asleep: Bool[Array, " detection"],
    inverse_temperature: Scalar,
    seeds: Stream,
) -> _Pass:
    fixed = _Fixed(scene, whole, backward_pass(whole, association, seeds[5]), asleep, inverse_temperature, seeds)
    patches = scene._patches
    zero = jnp.int32(0)

    def step(state: _Pass) -> _Pass:
        patch = patches.patch[patches.member[lax.div(state.tries, jnp.int32(3))]]
        low = patches.first[patch]
        high = patches.first[patch + 1]
        return _written(fixed, state, _next_accepted(fixed, state, 3 * high, 2 * low + high), patch)

    leads = Placed(jnp.zeros_like(scene.log_lone), table_of(start(scene, jnp.int32(0)), len(scene.row)))
    unmoved = _Pass(association, owner, leads, zero, zero, zero)
    return lax.while_loop(lambda state: state.tries < 3 * scene.detections, step, unmoved)


def regroup(
    key: Key,
    scene: Scene,
    whole: Scene,
    association: Association,
    inverse_temperature: Scalar,
    asleep: Bool[Array, " detection"],
) -> tuple[Association, Index, Index]:
    """Return the association after one pass, and how many moves were proposed and accepted.

    `whole` is the scene gathered by the association's leads.
    """
    assert association.lead is not None
    frame = for_regrouping(whole)
    links = association._replace(lead=None)
    owner = owners(association.lead)
    done = native(_regroup)(scene, frame, links, owner, asleep, inverse_temperature, quick_streams(key, 7))
    lead = jnp.where(done.owner == jnp.arange(len(owner)), NONE, done.owner)
    return with_modes(scene, done.association)._replace(lead=lead), done.proposals, done.acceptances
