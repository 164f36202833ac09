"""The general path, on which a block's weight comes from running a filter along it.

Each birth hypothesis of the block's first detection has a filter of its own, through the block's *opening*. The
likeliest then goes on alone with the weight of all. So the weight is a function of the block alone, and there is one
posterior. Beliefs are stored flat, as (entry, 1).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jtpmbm._base.arrays.fusing import obstacle
from jtpmbm._base.arrays.loops import native, put
from jtpmbm._base.arrays.numerics import segment_logsumexp
from jtpmbm._base.arrays.types import Array, Index, Packed, Scalar, Scalars
from jtpmbm._base.gaussian.matrix import Matrix
from jtpmbm._model.filters.filter import Covariance, State
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.steps import Steps

OPENING = 8  # detections
RULED_OUT = -1e6  # the log weight of a block with a detection far outside its gate


def _dense(matrix: Matrix) -> Array:
    return jnp.array([[entry + jnp.zeros(1) for entry in row] for row in matrix.rows])[..., 0]


def step_after(steps: Steps, scan: Index) -> tuple[Callable[[State], State], Covariance]:
    """Return f and Q from this scan to the next."""
    motion = steps._filtering.motion
    layout = steps.layout
    if motion is None:
        matrix, noise = map(_dense, steps.transition(scan, scan + 1))
        return lambda state: matrix @ state, noise
    elapsed = layout.time[scan + 1] - layout.time[scan]
    return lambda state: motion.f(state, elapsed), motion.process_noise(elapsed, layout.position.shape[1])


def reading_of(steps: Steps, detection: Index) -> tuple[Callable[[State], Array], Array]:
    """Return the residual of this detection as a function of the state, and R."""
    _, _, sensor, measured, variance, columns, *_ = steps._filtering
    if sensor is None:
        (matrix, noise), value = steps.measurement(detection)
        return lambda state: _dense(value)[:, 0] - _dense(matrix) @ state, _dense(noise)
    row_values = {name: values[detection] for name, values in columns.items()}
    return lambda state: sensor._wrapped(
        measured[detection] - jnp.ravel(jnp.asarray(sensor.h(state, row_values)))
    ), jnp.diag(variance[detection])


def flat(belief: Any) -> Packed:
    return ravel_pytree(belief)[0][:, None]


def unflat(steps: Steps, packed: Packed) -> Any:
    example = steps._filtering.example
    return ravel_pytree(jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, packed.dtype), example))[1](
        jnp.asarray(packed)[:, 0]
    )


def predicted(steps: Steps, packed: Packed, scan: Index, later: Index) -> Any:
    """Return the belief at a later scan, from that at this one."""

    def predict(scan: Index, belief: Any) -> Any:
        return steps._filtering.filter.predict(belief, *step_after(steps, scan))

    return lax.fori_loop(jnp.int32(scan), jnp.int32(later), predict, unflat(steps, packed))


def filtered(steps: Steps, packed: Packed, scan: Index, detection: Index) -> tuple[Packed, Scalar]:
    """Return the belief after a detection, from that at this scan, and the detection's log likelihood."""
    prior = predicted(steps, packed, scan, steps.layout.scan[detection])
    belief, log_likelihood = steps._filtering.filter.update(prior, *reading_of(steps, detection))
    return flat(belief), jnp.where(log_likelihood > RULED_OUT, log_likelihood, RULED_OUT)  # also in place of NaN


class Filtered(NamedTuple):
    """A filter that has come as far as a detection of a block."""

    detection: Any  # None in a table
    state: Packed
    log_weight: Scalars  # of the block so far, without its end


def onward(scene: Scene, run: Filtered, following: Index) -> Filtered:
    """Return the run after one more detection."""
    state, log_likelihood = filtered(scene.steps, run.state, scene.scan[run.detection], following)
    gated = log_likelihood - scene.log_lone[following] > -scene.layout.gate
    verdicts = scene.layout.verdicts
    possible = (run.log_weight > RULED_OUT) & (
        gated | (verdicts is not None and verdicts.accepts(run.detection, following))
    )
    log_weight = run.log_weight + log_likelihood + scene.steps.log_link(run.detection, following)
    return Filtered(following, state, jnp.where(possible, jnp.maximum(log_weight, RULED_OUT), RULED_OUT))


class Opening(NamedTuple):
    """For each of a block's first detections, its birth hypotheses given the block up to there."""

    state: Float[Array, "opening entry 1"]  # of the likeliest
    log_best: Float[Array, " opening"]
    log_total: Float[Array, " opening"]
    log_each: Float[Array, " birth"] | None  # at the end of the opening, if wanted

    def log_weight(self, rank: Index) -> Scalar:
        return jnp.where(self.log_best[rank] > RULED_OUT, self.log_total[rank], RULED_OUT)


def opening_of(
    scene: Scene, first: Index, following: Callable[[Index], Index], wanted: Any = True, log_each: Any = None
) -> Opening:
    """Return the opening of the block that begins here. A birth that falls far behind an earlier one is dropped."""
    births = scene.births
    lag = scene.steps._filtering.lag

    def follow(birth: Index, opening: Opening) -> Opening:
        def note(opening: Opening, rank: Index, run: Filtered) -> Opening:
            best = opening.log_best[rank]
            log_total = jnp.logaddexp(opening.log_total[rank], run.log_weight)
            state = put(opening.state, rank, jnp.where(run.log_weight > best, run.state, opening.state[rank]))
            return Opening(
                state,
                put(opening.log_best, rank, jnp.maximum(best, run.log_weight)),
                put(opening.log_total, rank, log_total),
                opening.log_each,
            )

        def unfinished(rank: Index, run: Filtered) -> Any:
            return (rank < OPENING - 1) & (following(run.detection) != NONE)

        def step(state: tuple[Index, Filtered, Opening]) -> tuple[Index, Filtered, Opening]:
            run = onward(scene, state[1], following(state[1].detection))
            return state[0] + 1, run, note(state[2], state[0] + 1, run)

        def hopeful(state: tuple[Index, Filtered, Opening]) -> Any:
            return unfinished(*state[:2]) & (
                state[1].log_weight > jnp.maximum(state[2].log_best[state[0]] - lag, RULED_OUT)
            )

        run = Filtered(jnp.int32(first), births.state[birth], scene.log_birth[first] + births.log_probability[birth])
        rank, run, opening = lax.while_loop(hopeful, step, (jnp.int32(0), run, note(opening, jnp.int32(0), run)))
        if opening.log_each is None:
            return opening
        return opening._replace(
            log_each=put(opening.log_each, birth, jnp.where(unfinished(rank, run), RULED_OUT, run.log_weight))
        )

    nothing = jnp.full(OPENING, RULED_OUT, scene.log_lone.dtype)
    start = Opening(jnp.stack([births.state[0]] * OPENING), nothing, nothing, log_each)
    return lax.fori_loop(births.first[first], jnp.where(wanted, births.first[first + 1], 0), follow, start)


def after_opening(first: Index, following: Callable[[Index], Index], opening: Opening) -> Filtered:
    """Return the one run that goes on from the end of an opening."""

    def unfinished(state: tuple[Index, Index]) -> Any:
        return (state[0] < OPENING - 1) & (following(state[1]) != NONE)

    rank, last = lax.while_loop(
        unfinished, lambda state: (state[0] + 1, following(state[1])), (jnp.int32(0), jnp.int32(first))
    )
    return Filtered(last, opening.state[rank], opening.log_weight(rank))


def log_finished(scene: Scene, run: Filtered, following: Callable[[Index], Index]) -> Scalar:
    """Return the log weight of the whole block, as an object's, from a run that is past its opening."""

    def unfinished(run: Filtered) -> Any:
        return (following(run.detection) != NONE) & (run.log_weight > RULED_OUT)

    run = lax.while_loop(unfinished, lambda run: onward(scene, run, following(run.detection)), run)
    return jnp.where(run.log_weight > RULED_OUT, run.log_weight + scene.steps.timing.log_end(run.detection), RULED_OUT)


def _weigh_tracks(scene: Scene, previous: Array, following: Array) -> tuple[Array, ...]:
    def weigh(first: Index, openings: Any) -> Any:
        begins = (previous[first] == NONE) & (following[first] != NONE)
        opening = opening_of(scene, first, following.__getitem__, begins, openings[1])
        run = after_opening(first, following.__getitem__, opening)
        log_weight = log_finished(scene, run, following.__getitem__)
        return put(openings[0], first, log_weight, begins), opening.log_each

    nothing = jnp.zeros_like(scene.log_lone), jnp.zeros_like(scene.births.log_probability)
    return tuple(lax.fori_loop(jnp.int32(0), scene.detections, weigh, nothing))


@jax.jit
def filtered_birth_log_weights(scene: Scene, previous: Array, following: Array) -> Float[Array, " birth"]:
    """Return, for each birth hypothesis of a track's first detection, the log weight of the track born so."""
    scene, owner = jax.tree.map(jnp.asarray, scene), scene.births.hypotheses.detection
    log_block, log_each = compiled(_weigh_tracks, scene.steps)(scene, previous, following)
    return log_block[owner] + log_each - segment_logsumexp(log_each, owner, len(log_block))[owner]


def compiled(function: Callable[..., Any], steps: Steps) -> Callable[..., Any]:
    """Return the function, as `native` if the filter and the model's functions are simple enough for that."""
    return function if filter_obstacle(steps) else native(function)


def filter_obstacle(steps: Steps) -> str | None:
    """Return an operation of the filter or of the model's functions that is not known to be so simple, if any."""
    steps = jax.tree.map(jnp.asarray, steps)

    def step(steps: Steps, packed: Packed, index: Index) -> Any:
        return steps._filtering.filter.moments(unflat(steps, packed))[0], filtered(steps, packed, index, index)

    return obstacle(step, steps, flat(steps._filtering.example), jnp.int32(0))
