"""Ripples: a detection takes another successor, whose holder must then take another, and so on until none is displaced.

A lone detection counts as its own successor. So one ripple can form or dissolve a short track, lengthen one by several
detections, lead it along another path, or rotate the tails of three. A sweep would pass through unlikely states for
each of these. Every step is drawn from the `Choices`, and the way back is the same ripple from its other end.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jtpmbm._base.arrays.draws import integer, pick, quick_streams, uniform
from jtpmbm._base.arrays.loops import branch, computed_once, fetch, for_range, native, put, select, while_active
from jtpmbm._base.arrays.numerics import total
from jtpmbm._base.arrays.types import Array, Flag, Index, Key, Scalar, Stream
from jtpmbm._inference.samplers.accept import accepts
from jtpmbm._inference.samplers.kernel import Effort
from jtpmbm._posterior.association import Association, mode_at, with_modes
from jtpmbm._posterior.forms import member_in_shared_pool
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.origins import log_born
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.tracks import whole_tail

_MOST_STEPS = 13
_ROOM = _MOST_STEPS + 3  # for the sources, the targets at both ends, and padding
_SHORT = 128  # detections in the blocks that a ripple touches. Beyond that it is weighed only now and then.
_COSTS = 0.03, 1.0, 0.12  # as for the sweep: of a draw, a walk and a detection that is weighed


class _Ripple(NamedTuple):
    """Step i takes its source from `target[i]` to `target[i + 1]`."""

    source: Int[Array, " room"]
    target: Int[Array, " room"]
    mode: Int[Array, "room 2"]  # of the source, before and after
    steps: Index
    odds: Scalar  # the chance of the way back over that of the way there; 0 if it was given up


class Counts(NamedTuple):
    draws: Index
    walks: Index
    proposals: Index
    acceptances: Index
    weighed: Index  # detections

    @property
    def work(self) -> Scalar:
        return _COSTS[0] * self.draws + _COSTS[1] * self.walks + _COSTS[2] * self.weighed


def _assigned(links: Association, source: Index, target: Index, mode: Index, wanted: Flag) -> Association:
    return Association(
        previous=put(links.previous, target, jnp.where(wanted & (target != NONE), source, NONE), wanted),
        next=put(links.next, source, jnp.where(wanted, target, NONE), wanted),
        mode=None if links.mode is None else put(links.mode, source, mode, wanted),
    )


def _freed(links: Association, target: Index, wanted: Flag) -> Association:
    return links._replace(previous=put(links.previous, target, NONE, wanted))


def _new_mode(
    scene: Scene, links: Association, source: Index, old: Index, new: Index, chance: Scalar
) -> tuple[Int[Array, "2"], Scalar]:
    """A source keeps its mode while it has a link, and draws one where it gains one. Also return the odds of that."""
    if links.mode is None:
        return jnp.zeros(2, jnp.int32), jnp.float32(1)
    before = fetch(links.previous, source)
    likely = jnp.exp(scene.steps.log_next_modes(jnp.where(before == NONE, NONE, fetch(links.mode, before))))
    likely /= total(likely)
    held, drawn = fetch(links.mode, source), pick(chance, list(likely))
    had, has = old > source, new > source
    odds = jnp.where(had & ~has, likely[held], 1) / jnp.where(has & ~had, likely[drawn], 1)
    return jnp.stack([held, jnp.where(has & ~had, drawn, held)]), jnp.float32(odds)


def _walk(
    scene: Scene, effort: Effort, links: Association, source: Index, target: Index, seeds: Stream, number: Index
) -> tuple[Association, _Ripple]:
    """Make the ripple that begins with this step."""
    choices = scene._choices

    def step(
        active: Flag, state: tuple[Index, Index, Association, _Ripple]
    ) -> tuple[Index, Index, Association, _Ripple]:
        source, new, links, ripple = state
        at = ripple.steps
        old, displaced = fetch(ripple.target, at), jnp.where(new == NONE, NONE, fetch(links.previous, new))
        chances = uniform(seeds, number * _ROOM + at)
        mode, odds = _new_mode(scene, links, source, old, new, chances[0])
        # The writes must wait for these reads, or else XLA copies the arrays.
        source, displaced, mode, odds = computed_once((source, displaced, mode, odds), at)
        # Only the first source may draw what it has. On the way back that is the last.
        there = choices.chance(source, new) / jnp.where(at == 0, 1, total(choices.other_than(source, old)))
        back = choices.chance(source, old) / jnp.where(displaced == NONE, 1, total(choices.other_than(source, new)))
        is_valid = (new == NONE) | (~effort.asleep[new] & ((new == source) | (scene.scan[new] > scene.scan[source])))
        is_valid &= jnp.where(displaced == NONE, choices.doubted(source), at + 1 < _MOST_STEPS)
        longer = _Ripple(
            source=put(ripple.source, at + 1, displaced),
            target=put(ripple.target, at + 1, new),
            mode=put(ripple.mode, at, mode),
            steps=at + 1,
            odds=jnp.where(is_valid, ripple.odds * odds * back / there, 0),
        )
        onward = choices.drawn(displaced, choices.other_than(displaced, new), chances[1])
        going_on = select(active, (displaced, onward), (source, new))
        return *going_on, _assigned(links, source, new, mode[1], active), select(active, longer, ripple)

    old = fetch(links.next, source)
    empty = jnp.full(_ROOM, NONE, jnp.int32)
    begins = (old != target) & ~effort.asleep[source]
    ripple = _Ripple(
        put(empty, 0, source), put(empty, 0, old), jnp.zeros((_ROOM, 2), jnp.int32), jnp.int32(0), jnp.float32(begins)
    )
    start = source, target, _freed(links, old, begins), ripple
    return while_active(lambda state: (state[0] != NONE) & (state[3].odds > 0), step, start)[2:]


def _replayed(links: Association, ripple: _Ripple, forward: Flag, wanted: Flag) -> Association:
    """Make the ripple again, or undo it."""

    def step(i: Index, active: Flag, links: Association) -> Association:
        at = jnp.where(forward, i, ripple.steps - 1 - i)
        side = jnp.int32(forward)
        return _assigned(links, ripple.source[at], ripple.target[at + side], ripple.mode[at, side], active)

    wanted = wanted & (ripple.steps > 0)
    # One that was given up has left a source displaced.
    target, holder = select(
        forward, (ripple.target[0], NONE), (ripple.target[ripple.steps], ripple.source[ripple.steps])
    )
    links = links._replace(previous=put(links.previous, target, jnp.where(wanted, holder, NONE), wanted))
    return for_range(0, ripple.steps * wanted, step, links)


def _is_an_exchange(scene: Scene, ripple: _Ripple) -> Flag:
    """Whether the sweep makes this change in one step, and for less."""

    def step(i: Index, active: Flag, scans: tuple[Index, Index]) -> tuple[Index, Index]:
        source = ripple.source[i]
        ends = (jnp.where(end > source, scene.scan[end], scans[1]) for end in (ripple.target[i], ripple.target[i + 1]))
        return select(
            active, (jnp.maximum(scans[0], scene.scan[source]), jnp.minimum(scans[1], jnp.minimum(*ends))), scans
        )

    last_source, first_end = for_range(0, ripple.steps, step, (jnp.int32(0), jnp.int32(scene.layout.scans)))
    return (last_source <= first_end) & (ripple.steps <= jnp.where(last_source == first_end, 4, 2))


class _Blocks(NamedTuple):
    last: Int[Array, " room"]
    number: Index
    detections: Index


def _touched(links: Association, ripple: _Ripple, wanted: Flag) -> _Blocks:
    """The blocks that hold the ripple's sources and targets. Before and after it, they have the same detections."""

    def followed(onward: Int[Array, " detection"], sign: int, start: Index) -> tuple[Index, Index]:
        return lax.while_loop(
            lambda at: (onward[at[0]] != NONE) & (sign * (onward[at[0]] - at[0]) > 0),
            lambda at: (onward[at[0]], at[1] + 1),
            (start, jnp.int32(1)),
        )

    def add(i: Index, active: Flag, blocks: _Blocks) -> _Blocks:
        member = jnp.where(i < 0, ripple.target[(i + 2) * ripple.steps], ripple.source[i])
        last = followed(links.next, 1, member)[0]
        is_new = active & (last != NONE) & (total(jnp.int32(blocks.last == last)) == 0)
        size = followed(links.previous, -1, jnp.where(is_new, last, NONE))[1]
        listed = put(blocks.last, blocks.number, jnp.where(is_new, last, NONE), is_new)
        return _Blocks(listed, blocks.number + is_new, blocks.detections + is_new * size)

    nothing = _Blocks(jnp.full(_ROOM, NONE, jnp.int32), jnp.int32(0), jnp.int32(0))
    return for_range(-2, jnp.where(wanted, ripple.steps, -2), add, nothing)


def _log_block(scene: Scene, links: Association, last: Index) -> Scalar:
    """One that is alone must be its own successor, so that each hypothesis has one form."""
    before = links.previous[last]

    def of_track() -> Scalar:
        def previous(detection: Index) -> Index:
            return jnp.where(links.previous[detection] < detection, links.previous[detection], NONE)

        tail, log_tail = whole_tail(scene, last, previous, partial(mode_at, links.mode))
        return log_tail + log_born(scene, tail)

    alone = jnp.where(before == last, scene.log_lone[last], -jnp.inf)
    return branch((before != NONE) & (before != last), of_track, lambda: alone)


class _Chain(NamedTuple):
    links: Association  # in which a lone detection is its own successor
    known: Float[Array, " detection"]  # the log weight of the block that ends here, or NaN
    counts: Counts


class _Weighing(NamedTuple):
    """Of a ripple's two sides: first the new one, and then the old."""

    chain: _Chain
    sides: Index  # that are done
    wanted: Any  # whether it may still be accepted
    log_gain: Scalar
    formed: _Blocks
    log_formed: Float[Array, " room"]


def _weighed(scene: Scene, blocks: _Blocks, state: _Weighing) -> _Weighing:
    """Add one side's blocks to the gain. Those of the old side may be known, and are afterwards."""
    is_new: Any = state.sides == 0
    links = state.chain.links

    def add(i: Index, active: Flag, so_far: tuple[Scalar, Array, Array]) -> tuple[Scalar, Array, Array]:
        log_gain, known, log_formed = so_far
        last = blocks.last[i]
        noted = jnp.where(is_new, jnp.nan, fetch(known, last))
        log_block = branch(jnp.isnan(noted), lambda: _log_block(scene, links, last), lambda: noted)
        return (
            log_gain + jnp.where(active, jnp.where(is_new, log_block, -log_block), 0),
            put(known, last, log_block, active & ~is_new),
            put(log_formed, i, log_block, active & is_new),
        )

    start = state.log_gain, state.chain.known, state.log_formed
    log_gain, known, log_formed = for_range(0, blocks.number * state.wanted, add, start)
    return state._replace(chain=state.chain._replace(known=known), log_gain=log_gain, log_formed=log_formed)


def _decided(
    scene: Scene, inverse_temperature: Scalar, ripple: _Ripple, chances: Float[Array, "2"], chain: _Chain
) -> _Chain:
    """Weigh the ripple that has been made, undo it, weigh what was before, and make it again if it is accepted."""

    def side(active: Any, state: _Weighing) -> _Weighing:
        is_new: Any = state.sides == 0
        blocks = _touched(state.chain.links, ripple, active & state.wanted)
        wanted = active & state.wanted & (chances[0] * blocks.detections < _SHORT)
        state = _weighed(scene, blocks, state._replace(wanted=wanted))
        log_ratio = inverse_temperature * state.log_gain + jnp.log(ripple.odds)
        accepted = wanted & ~is_new & accepts(chances[1], log_ratio)

        def note(i: Index, active: Flag, known: Array) -> Array:
            return put(known, state.formed.last[i], state.log_formed[i], active)

        counts = state.chain.counts
        chain = _Chain(
            links=_replayed(state.chain.links, ripple, ~is_new, active & (is_new | accepted)),
            known=for_range(0, state.formed.number * accepted, note, state.chain.known),
            counts=counts._replace(
                proposals=counts.proposals + (is_new & wanted),
                acceptances=counts.acceptances + accepted,
                weighed=counts.weighed + (is_new & wanted) * blocks.detections,
            ),
        )
        wanted &= state.log_gain > -jnp.inf
        return state._replace(chain=chain, sides=state.sides + active, wanted=wanted, formed=blocks)

    zero = jnp.int32(0)
    zeros = jnp.zeros(_ROOM, chain.known.dtype)
    wanted = (ripple.odds > 0) & ~_is_an_exchange(scene, ripple)
    start = _Weighing(chain, zero, wanted, zeros[0], _Blocks(ripple.source, zero, zero), zeros)
    return while_active(lambda state: state.sides < 1 + state.wanted, side, start).chain


def _ripples(
    scene: Scene, effort: Effort, links: Association, inverse_temperature: Scalar, draws: Index, seeds: Stream
) -> tuple[Association, Counts]:
    choices = scene._choices

    def one(active: Flag, chain: _Chain) -> _Chain:
        def draw(drawn: tuple[Index, Index, Index]) -> tuple[Index, Index, Index]:
            source = choices.listed[integer(seeds[0], drawn[0], choices.count_listed)]
            return drawn[0] + 1, source, choices.drawn(source, choices.weight[source], uniform(seeds[1], drawn[0]))

        nobody = jnp.int32(NONE)
        number, source, target = lax.while_loop(
            lambda drawn: (drawn[0] < draws) & (drawn[2] == chain.links.next[drawn[1]]),
            draw,
            (chain.counts.draws, nobody, nobody),
        )
        links, ripple = _walk(scene, effort, chain.links, source, target, seeds[2:4], number)
        counts = chain.counts._replace(draws=number, walks=chain.counts.walks + active)
        return _decided(
            scene, inverse_temperature, ripple, uniform(seeds[4:], number), _Chain(links, chain.known, counts)
        )

    start = _Chain(links, jnp.full_like(scene.log_lone, jnp.nan), Counts(*jnp.zeros(5, jnp.int32)))
    chain = while_active(lambda chain: chain.counts.draws < draws, one, start)
    return chain.links, chain.counts


def make_ripples(
    key: Key, scene: Scene, association: Association, inverse_temperature: Scalar, effort: Effort
) -> tuple[Association, Counts]:
    """Draw as many first steps as the effort says. Most of those change nothing."""
    seeds = quick_streams(key, 7)
    draws = jnp.int32(effort.kinds.ripple * scene._choices.first_steps + uniform(seeds[0], 0))
    detection = jnp.arange(len(scene.row), dtype=jnp.int32)
    lone = (association.previous == NONE) & (association.next == NONE) & (scene.row != NONE)
    previous, following = (jnp.where(lone, detection, ends) for ends in (association.previous, association.next))
    looped = Association(previous, following, association.mode)
    links, counts = native(_ripples, member_of=member_in_shared_pool)(
        scene, effort, looped, inverse_temperature, draws, seeds[1:]
    )
    previous, following = (jnp.where(ends == detection, NONE, ends) for ends in (links.previous, links.next))
    return with_modes(scene, Association(previous, following, links.mode)), counts
