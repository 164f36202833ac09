"""A track's past as a function of its state at its first detection.

The filtered density of a track is a mixture over its birth hypotheses. All its components pass
through the same Kalman steps, so one such function stands for them all, and the mixture is met only once, at the end.
"""

from typing import NamedTuple

from jaxtyping import Float

from jtpmbm._arrays.numerics import namespace
from jtpmbm._arrays.types import (
    Array,
    Floats,
)
from jtpmbm._gaussian.matrix import Matrix
from jtpmbm._gaussian.messages import (
    Gaussian,
    Linear,
    Step,
    Tail,
    absorb,
    combine,
    entries_of,
    predict,
    retreat,
    unpack,
    update,
)


class Head(NamedTuple):
    """With u the first state less `past.centre`, the present state is N(state.mean + gain u, state.covariance)."""

    state: Gaussian
    gain: Matrix
    past: Tail  # the likelihood of the detections after the first


def start(centre: Matrix) -> Head:
    size = len(centre)
    zero, zeros = Matrix.build(size, 1, lambda *_: 0.0), Matrix.build(size, size, lambda *_: 0.0)
    return Head(Gaussian(centre, zeros), Matrix.eye(size, size), Tail(zero, zeros, centre))


def advance(head: Head, step: Step) -> Head:
    return Head(predict(head.state, step), step.matrix @ head.gain, head.past)


def observe(head: Head, sensor: Linear, detection: Matrix) -> tuple[Head, Floats]:
    """The head with one more detection, and its log constant factor."""
    expected, seen = predict(head.state, sensor), sensor.matrix @ head.gain
    past, log_factor = absorb(
        head.past, Linear(seen, expected.covariance), detection - expected.mean + seen @ head.past.centre
    )
    # The gain is a mean like any other, whose detection is zero.
    gain = update(Gaussian(head.gain, head.state.covariance), sensor, seen * 0)[0].mean
    return Head(update(head.state, sensor, detection)[0], gain, past), log_factor


def close(head: Head, tail: Tail) -> tuple[Tail, Floats]:
    """The likelihood, in the first state, of the head's detections and the tail's, and its log constant factor."""
    later, log_factor = retreat(tail, Linear(head.gain, head.state.covariance), head.past.centre, head.state.mean)
    return Tail(head.past.slope + later.slope, head.past.curvature + later.curvature, later.centre), log_factor


def filtered(head: Head, first: Gaussian) -> Gaussian:
    """The present state, from one Gaussian for the first."""
    known = combine(first, head.past)
    moved = predict(known._replace(mean=known.mean - head.past.centre), Linear(head.gain, head.state.covariance))
    return moved._replace(mean=moved.mean + head.state.mean)


def compose(head: Head, later: Head) -> tuple[Head, Floats]:
    """The head, followed by one that starts at its last detection; and the log constant factor. It is associative."""
    size, (past, log_factor) = len(head.gain), close(head, later.past)
    gain = (Matrix.eye(size, size) + head.state.covariance @ later.past.curvature).solve(head.gain)[0]
    return Head(filtered(later, head.state), later.gain @ gain, past), log_factor


def pack_head(head: Head) -> Float[Array, "... head_entry block"]:
    xp = namespace(head)
    entries = [*entries_of(head.state), *entries_of(head.past), *(entry for row in head.gain.rows for entry in row)]
    return xp.stack(xp.broadcast_arrays(*entries), axis=-2)


def unpack_head(packed: Float[Array, "... head_entry block"], centre: Matrix) -> Head:
    size = len(centre)
    part = size * (size + 3) // 2
    gain = Matrix.build(size, size, lambda i, j: packed[..., 2 * part + i * size + j, :])
    return Head(unpack(packed[..., :part, :]), gain, Tail(*unpack(packed[..., part : 2 * part, :]), centre))
