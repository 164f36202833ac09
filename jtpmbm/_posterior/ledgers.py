"""Messages at every detection of a hypothesis, from which a track with a few other links is weighed quickly.

There is one kind of ledger for each path. `ledger_of` chooses, and nothing that uses one needs to know which it has.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jtpmbm._base.arrays.loops import branch, fetch, put, select, while_active
from jtpmbm._base.arrays.types import Array, Flag, Index, Ints, Scalar
from jtpmbm._base.gaussian.messages import unpack
from jtpmbm._posterior.association import mode_at
from jtpmbm._posterior.filtering import (
    OPENING,
    RULED_OUT,
    Filtered,
    after_opening,
    filter_obstacle,
    filtered,
    log_finished,
    onward,
    opening_of,
)
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.origins import log_born, prior_birth
from jtpmbm._posterior.prefixes import Modes, Prefix, as_head, begun, completed, grown
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.tracks import Tail, close, read, retreat, table_of, written

_PLACED = 2  # the rank from which a filter knows well enough where it is to have a gate
_GATE = 0.25  # of the scene's, as a log likelihood below that of standing alone


class Chained(Protocol):
    """The tracks that a ledger is of."""

    @property
    def previous(self) -> Ints: ...
    @property
    def next(self) -> Ints: ...
    @property
    def mode(self) -> Modes: ...
    @property
    def first(self) -> Ints: ...
    @property
    def rank(self) -> Ints: ...


class Route(NamedTuple):
    """A track to be, of two or more detections."""

    head: Index  # a detection, with all that is before it now
    cut: Flag  # or else without
    successor: Callable[[Index], Index]
    is_new: Callable[[Index], Flag]  # whether what follows a later detection differs from what does now

    def after(self, detection: Index) -> Index:
        """The successor. In lockstep, routes that are not wanted are followed too, and must not lead in a circle."""
        following = self.successor(detection)
        return jnp.where(following > detection, following, NONE)


class LinearLedger(NamedTuple):
    """A prefix and a tail at each detection. Weighing takes a time that does not depend on a track's length."""

    prefixes: Prefix
    tails: Tail
    log_tail: Float[Array, " detection"]

    def weighed(self, scene: Scene, links: Chained, route: Route) -> tuple[Scalar, Index]:
        """Return the route's log weight, and through how many detections it had to be filtered."""

        def goes_on(state: tuple[Prefix, Index]) -> Flag:
            following = route.after(state[0].detection)
            return (following != NONE) & route.is_new(following)

        def step(state: tuple[Prefix, Index]) -> tuple[Prefix, Index]:
            return grown(scene, links.mode, state[0], route.after(state[0].detection)), state[1] + 1

        head = jnp.int32(route.head)
        prefix = select(route.cut, begun(scene, head), read(self.prefixes, head))
        prefix, count = lax.while_loop(goes_on, step, (prefix, jnp.int32(0)))
        rest = route.after(prefix.detection)
        whole, log_whole = completed(scene, links.mode, prefix, read(self.tails, rest), self.log_tail[rest])
        return log_whole + log_born(scene, whole), count

    def rewritten(
        self, scene: Scene, links: Chained, first: Index, last: Index, wanted: Flag
    ) -> tuple["LinearLedger", Scalar]:
        """Return the ledger with the messages of this block made afresh, and the block's log weight as a track."""

        def forward(active: Flag, state: tuple[Prefix, Prefix]) -> tuple[Prefix, Prefix]:
            prefix, table = state
            following = jnp.where(active, links.next[prefix.detection], NONE)
            return grown(scene, links.mode, prefix, following), written(table, prefix, active)

        def backward(active: Flag, state: _Behind) -> _Behind:
            detection, tail, log_tail, ledger = state
            longer, log_step = retreat(scene, tail, detection, mode_at(links.mode, detection))
            ledger = ledger._replace(
                tails=written(ledger.tails, longer, active),
                log_tail=put(ledger.log_tail, detection, log_tail + log_step, active),
            )
            tail, log_tail = select(active, (longer, log_tail + log_step), (tail, log_tail))
            return jnp.where(active, links.previous[detection], NONE), tail, log_tail, ledger

        none = jnp.int32(NONE)
        beginning = begun(scene, jnp.where(wanted, first, none)), self.prefixes
        ledger = self._replace(prefixes=while_active(lambda state: state[0].detection != NONE, forward, beginning)[1])
        ending: _Behind = jnp.where(wanted, last, none), close(scene, none, none)[0], 0 * scene.log_lone[0], ledger
        _, whole, log_whole, ledger = while_active(lambda state: state[0] != NONE, backward, ending)
        return ledger, log_whole + log_born(scene, whole, wanted & (first != last))

    def gate(self, scene: Scene, links: Chained, head: Index, scan: Index, chance: Scalar) -> Callable[[Index], Flag]:
        """Return the test of whether a detection of this scan may be proposed to a head. Only its past has a say."""
        birth = prior_birth(scene, links.first[head], chance)
        state = unpack(as_head(scene, links.mode, read(self.prefixes, head), birth).state)
        predicted = scene.steps.ahead(state, head, scan, mode_at(links.mode, head))
        return lambda detection: scene.steps.in_gate(predicted(detection), detection)


_Behind: TypeAlias = tuple[Index, Tail, Scalar, LinearLedger]


class FilterLedger(NamedTuple):
    """The filter's run at each detection. There are no tails, so a track is filtered from its changed link on."""

    runs: Filtered

    def weighed(self, scene: Scene, links: Chained, route: Route) -> tuple[Scalar, Index]:
        first = jnp.where(route.cut, route.head, links.first[route.head])
        known = ~route.cut & (links.rank[route.head] >= OPENING - 1)
        run = branch(
            known,
            lambda: read(self.runs, jnp.int32(route.head)),
            lambda: after_opening(first, route.after, opening_of(scene, first, route.after, ~known)),
        )
        return log_finished(scene, run, route.after), jnp.int32(0)

    def rewritten(
        self, scene: Scene, links: Chained, first: Index, last: Index, wanted: Flag
    ) -> tuple["FilterLedger", Scalar]:
        opening = opening_of(scene, first, links.next.__getitem__, wanted & (first != last))

        def forward(active: Flag, state: tuple[Filtered, Filtered]) -> tuple[Filtered, Filtered]:
            run, table = state
            following = jnp.where(active, links.next[run.detection], NONE)
            rank = links.rank[run.detection] + 1
            place = jnp.minimum(rank, OPENING - 1)
            opened = Filtered(following, opening.state[place], opening.log_weight(place))
            is_later = (rank >= OPENING) & (following != NONE)
            return branch(is_later, lambda: onward(scene, run, following), lambda: opened), written(table, run, active)

        run = Filtered(jnp.where(wanted, first, jnp.int32(NONE)), opening.state[0], 0 * scene.log_lone[0])
        runs = while_active(lambda state: state[0].detection != NONE, forward, (run, self.runs))[1]
        log_track = fetch(runs.log_weight, last) + scene.steps.timing.log_end(last)
        return FilterLedger(runs), jnp.maximum(log_track, RULED_OUT)

    def gate(self, scene: Scene, links: Chained, head: Index, scan: Index, chance: Scalar) -> Callable[[Index], Flag]:
        def in_gate(detection: Index) -> Flag:
            log_likelihood = filtered(scene.steps, self.runs.state[head], scene.scan[head], detection)[1]
            is_near = log_likelihood - scene.log_lone[detection] > -_GATE * scene.layout.gate
            return (links.rank[head] < _PLACED) | is_near

        return in_gate


Ledger: TypeAlias = LinearLedger | FilterLedger


def ledger_of(scene: Scene, modes: Modes) -> Ledger:
    """Return the ledger in which every detection stands alone."""
    detection = jnp.arange(len(scene.row), dtype=jnp.int32)
    if scene.steps.filtering is not None:
        return FilterLedger(table_of(Filtered(NONE, scene.births.state[0], scene.log_lone[0]), len(detection)))
    tails, log_tail = close(scene, detection, mode_at(modes, detection))
    prefixes = begun(scene, detection)
    return LinearLedger(prefixes._replace(detection=None), tails._replace(detection=None), jnp.asarray(log_tail))


def slowness(scene: Scene) -> str | None:
    """Return what keeps the ledger's work from being `native`, if anything does."""
    what = scene.steps.filtering and filter_obstacle(scene.steps)
    return f"the filter or the model's functions use {what}" if what else None
