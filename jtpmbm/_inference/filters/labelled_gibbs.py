"""The multi-scan Gibbs sampler of Vo and Vo (2019) for the trajectory MBM01 posterior.

For each scan and label in turn it redraws whether the object is absent, missed, or holds a free detection. Absence
is possible only where the object is absent afterwards, and presence only where it was present before or is born.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int

from jtpmbm._base.arrays.draws import streams, substream, uniform
from jtpmbm._base.arrays.loops import fetch, for_range, native, put, select
from jtpmbm._base.arrays.numerics import floored_log
from jtpmbm._base.arrays.types import (
    Array,
    Flag,
    Index,
    Key,
    Packed,
    Scalar,
    Stream,
)
from jtpmbm._base.gaussian.messages import Gaussian, join, pack, predict, unpack
from jtpmbm._model.matrices import birth_mixture
from jtpmbm._model.model import Model
from jtpmbm._posterior.births import BirthHypotheses, birth_prior
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.tracks import Tail, close, read, reread, retreat, table_of, whole_likelihood, written

_ABSENT = -2


class LabelBirths(NamedTuple):
    """The labels, in order of birth, padded."""

    scan: Int[Array, " label"]
    component: Int[Array, " label"]
    log_odds: Float[Array, " label"]
    first: Int[Array, " scan"]  # its first label; the next entry ends the range


class Labelling(NamedTuple):
    next: Int[Array, " detection"]
    used: Bool[Array, " detection"]
    first: Int[Array, " label"]  # detection, or NONE
    end: Int[Array, " label"]  # its last scan; before its birth if it never exists
    log_gain: Scalar  # log weight over that of the start


class _Pass(NamedTuple):
    lives: Labelling
    head: Int[Array, " label"]  # its last detection so far
    state: Float[Array, "label entry block"]  # filtered there
    present: Int[Array, " label"]  # the list of those that were present at the last scan
    listed: Index
    visits: Index


_Search = tuple[Index, Scalar, Scalar, Index, Scalar, Packed]


def _tails(scene: Scene, following: Int[Array, " detection"]) -> Tail:
    def step(i: Index, active: Flag, table: Tail) -> Tail:
        at = scene.layout.detections - 1 - i
        later = reread(table, following[at])
        linked = active & (following[at] != NONE)
        return written(table, lax.cond(linked, lambda: retreat(scene, later, at)[0], lambda: later), linked)

    return for_range(0, scene.layout.detections, step, table_of(close(scene, jnp.int32(NONE))[0], len(following)))


def _redraw(
    scene: Scene,
    model: Model,
    births: LabelBirths,
    tails: Tail,
    so_far: _Pass,
    label: Index,
    scan: Index,
    stream: Stream,
) -> tuple[Index, Index, Index, Scalar, Packed]:
    """The old and the new choice, the tail, the change in log weight, and the state under the new choice."""
    steps = scene.steps
    timing = scene.steps.timing
    layout = scene.layout
    lives = so_far.lives
    head = so_far.head[label]
    upcoming = jnp.where(head == NONE, lives.first[label], lives.next[head])
    detected = (upcoming != NONE) & (scene.scan[upcoming] == scan)
    held = jnp.where(detected, upcoming, jnp.where(lives.end[label] < scan, _ABSENT, NONE))
    tail = jnp.where(detected, lives.next[upcoming], upcoming)

    def predicted(first: Index) -> tuple[Gaussian, Scalar]:
        birth = BirthHypotheses(
            detection=jnp.asarray(first), component=births.component[label], scan=births.scan[label], mode=jnp.int32(0)
        )
        born, log_factor = birth_prior(steps, model, birth)
        since = jnp.where(head == NONE, births.scan[label], scene.scan[head])
        state = predict(select(head == NONE, born, unpack(so_far.state[label])), steps.transition(since, scan))
        return state, jnp.where((head == NONE) & (first != NONE), log_factor, 0.0)

    def log_death(scan: Index) -> Scalar:
        return floored_log(-jnp.expm1(timing.log_alive(scan - 1, scan)))

    log_stay = timing.log_alive(scan - 1, scan) - log_death(scan)
    log_present = jnp.where(births.scan[label] == scan, births.log_odds[label], log_stay) + jnp.where(
        scan + 1 < layout.scans, log_death(scan + 1), 0.0
    )
    log_absent = jnp.where(lives.end[label] > scan, -jnp.inf, -log_present)

    def log_ratio(start: Index, end: Index) -> Scalar:
        return jnp.where((start >= 0) & (end >= 0), steps.log_link_ratio(start, end), 0.0)

    def outcome(choice: Index) -> tuple[Scalar, Packed]:
        state, log_weight = predicted(jnp.where(choice >= 0, choice, tail))
        seen, log_likelihood = steps.update(state, choice)
        state = select(choice >= 0, seen, state)
        log_seen = log_likelihood + timing.misses.log_hit(scan) - scene.log_clutter[choice]
        log_weight += jnp.where(choice >= 0, log_seen, timing.misses.log_missed(scan, scan + 1, None))
        log_weight += log_ratio(head, choice) + log_ratio(jnp.where(choice >= 0, choice, head), tail)
        onward = predict(state, steps.transition(scan, jnp.maximum(scene.scan[tail], scan)))
        log_weight += jnp.where(tail == NONE, 0.0, join(onward, whole_likelihood(scene, read(tails, tail))[0]))
        return jnp.where(choice == _ABSENT, log_absent, log_weight), pack(state)

    expected = predicted(jnp.int32(NONE))[0]
    anywhere = (head == NONE) & jnp.asarray(birth_mixture(model).uniform)[births.component[label]]
    low = layout.first[scan]
    high = layout.first[scan + 1]

    def gated(at: Index) -> Flag:
        return anywhere | steps.in_gate(expected, at)

    def weigh(state: _Search) -> _Search:
        at, log_total, log_held, best = *state[:3], state[3:]
        choice = jnp.where(at < low, at - low, at)
        log_weight, packed = outcome(choice)
        log_total = jnp.logaddexp(log_total, log_weight)
        best = select(uniform(stream, at) < jnp.exp(log_weight - log_total), (choice, log_weight, packed), best)
        at = lax.while_loop(
            lambda i: (i >= low) & (i < high) & (i != held) & (lives.used[i] | ~gated(i)), lambda i: i + 1, at + 1
        )
        return jnp.where(stuck, high, at), log_total, jnp.where(choice == held, log_weight, log_held), *best

    # A detection that is held outside the gate could not be drawn again, so it stays.
    stuck = detected & ~gated(held)
    never = jnp.array(-jnp.inf)
    start: _Search = jnp.where(stuck, held, low + _ABSENT), never, never, held, never, so_far.state[label]
    _, _, log_held, chosen, log_chosen, packed = lax.while_loop(lambda state: state[0] < high, weigh, start)
    return held, chosen, tail, jnp.where(chosen == held, 0.0, log_chosen - log_held), packed


def _iterate(scene: Scene, model: Model, births: LabelBirths, lives: Labelling, seeds: Stream) -> Labelling:
    tails = _tails(scene, lives.next)

    def visit_scan(scan: Index, active: Flag, state: _Pass) -> _Pass:
        old = state.listed

        def visit(i: Index, active: Flag, state: _Pass) -> _Pass:
            label = jnp.where(i < old, fetch(state.present, jnp.where(i < old, i, NONE)), births.first[scan] + i - old)
            lives = state.lives
            head = fetch(state.head, label)
            stream = substream(seeds, state.visits)
            held, chosen, tail, log_gain, packed = _redraw(scene, model, births, tails, state, label, scan, stream)
            seen = active & (chosen >= 0)
            present = active & (chosen != _ABSENT)
            upcoming = jnp.where(chosen >= 0, chosen, tail)
            lives = Labelling(
                next=put(put(put(lives.next, held, NONE, active), head, upcoming, active), chosen, tail, seen),
                used=put(put(lives.used, held, False, active), chosen, True, seen),
                first=put(lives.first, label, upcoming, active & (head == NONE)),
                end=put(lives.end, label, scan - 1 + present, active & ((held == _ABSENT) | (chosen == _ABSENT))),
                log_gain=lives.log_gain + jnp.where(active, log_gain, 0.0),
            )
            return _Pass(
                lives=lives,
                head=put(state.head, label, chosen, seen),
                state=put(state.state, label, packed, seen),
                present=put(state.present, state.listed, label, present),
                listed=state.listed + present,
                visits=state.visits + active,
            )

        visits = active * (old + births.first[scan + 1] - births.first[scan])
        return for_range(0, visits, visit, state._replace(listed=jnp.int32(0)))

    nothing = jnp.full_like(lives.first, NONE)
    zero = jnp.int32(0)
    states = jnp.zeros((len(nothing), *tails.later.shape[1:]))
    start = _Pass(lives=lives, head=nothing, state=states, present=nothing, listed=zero, visits=zero)
    return for_range(0, scene.layout.scans, visit_scan, start).lives


@jax.jit
def iterate(key: Key, scene: Scene, model: Model, births: LabelBirths, lives: Labelling) -> Labelling:
    """One iteration over all scans and labels."""
    lives = native(_iterate)(scene, model, births, lives, streams(key, 2))
    return lives._replace(next=lives.next.at[NONE].set(NONE))
