"""A track's past as a function of its state at its first detection.

The filtered density of a track is a mixture over its birth hypotheses. All its components pass
through the same Kalman steps, so one such function stands for them all, and the mixture is met only once, at the end.
"""

from typing import NamedTuple

from jaxtyping import Float

from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import (
    Array,
    Floats,
)
from jtpmbm._base.gaussian.matrix import Matrix
from jtpmbm._base.gaussian.messages import (
    Gaussian,
    Likelihood,
    Linear,
    Step,
    absorb,
    combine,
    entries_of,
    packed_length,
    predict,
    retreat,
    unpack,
    update,
)


class Conditional(NamedTuple):
    """With u the first state less `past.centre`, the present state is N(state.mean + gain u, state.covariance)."""

    state: Gaussian
    gain: Matrix
    past: Likelihood  # the likelihood of the detections after the first


def start(centre: Matrix) -> Conditional:
    size = len(centre)
    zero = Matrix.build(size, 1, lambda *_: 0.0)
    zeros = Matrix.build(size, size, lambda *_: 0.0)
    return Conditional(Gaussian(centre, zeros), Matrix.eye(size, size), Likelihood(zero, zeros, centre))


def advance(conditional: Conditional, step: Step) -> Conditional:
    return Conditional(predict(conditional.state, step), step.matrix @ conditional.gain, conditional.past)


def observe(conditional: Conditional, sensor: Linear, detection: Matrix) -> tuple[Conditional, Floats]:
    """The conditional with one more detection, and its log constant factor."""
    expected = predict(conditional.state, sensor)
    seen = sensor.matrix @ conditional.gain
    past, log_factor = absorb(
        conditional.past, Linear(seen, expected.covariance), detection - expected.mean + seen @ conditional.past.centre
    )
    # The gain is a mean like any other, whose detection is zero.
    gain = update(Gaussian(conditional.gain, conditional.state.covariance), sensor, seen * 0)[0].mean
    return Conditional(update(conditional.state, sensor, detection)[0], gain, past), log_factor


def close(conditional: Conditional, tail: Likelihood) -> tuple[Likelihood, Floats]:
    """The likelihood, in the first state, of its detections and the later ones, and its log constant factor."""
    later, log_factor = retreat(
        tail, Linear(conditional.gain, conditional.state.covariance), conditional.past.centre, conditional.state.mean
    )
    return Likelihood(
        conditional.past.slope + later.slope, conditional.past.curvature + later.curvature, later.centre
    ), log_factor


def filtered(conditional: Conditional, first: Gaussian) -> Gaussian:
    """The present state, from one Gaussian for the first."""
    known = combine(first, conditional.past)
    moved = predict(
        known._replace(mean=known.mean - conditional.past.centre),
        Linear(conditional.gain, conditional.state.covariance),
    )
    return moved._replace(mean=moved.mean + conditional.state.mean)


def compose(conditional: Conditional, later: Conditional) -> tuple[Conditional, Floats]:
    """It, followed by one that starts at its last detection; and the log constant factor. This is associative."""
    size = len(conditional.gain)
    past, log_factor = close(conditional, later.past)
    gain = (Matrix.eye(size, size) + conditional.state.covariance @ later.past.curvature).solve(conditional.gain)[0]
    return Conditional(filtered(later, conditional.state), later.gain @ gain, past), log_factor


def pack_conditional(conditional: Conditional) -> Float[Array, "... conditional_entry block"]:
    xp = namespace(conditional)
    entries = [
        *entries_of(conditional.state),
        *entries_of(conditional.past),
        *(entry for row in conditional.gain.rows for entry in row),
    ]
    return xp.stack(xp.broadcast_arrays(*entries), axis=-2)


def unpack_conditional(packed: Float[Array, "... conditional_entry block"], centre: Matrix) -> Conditional:
    size = len(centre)
    part = packed_length(size)
    gain = Matrix.build(size, size, lambda i, j: packed[..., 2 * part + i * size + j, :])
    return Conditional(
        unpack(packed[..., :part, :]), gain, Likelihood(*unpack(packed[..., part : 2 * part, :]), centre)
    )
