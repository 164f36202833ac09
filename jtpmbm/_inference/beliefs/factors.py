"""The model's factors on a graph, and the Gaussian state that each head carries.

A head's state is the Kalman filter's, mixed over all pasts that lead to it and reduced to one Gaussian. Each call of
`advanced` lets it remember one more detection. A track's weight is then the product of its origin's weight, its joins'
weights and its last head's end. That is the model's own weight wherever no state had to be reduced.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jtpmbm._base.arrays.numerics import floored_log, namespace, segment_logsumexp
from jtpmbm._base.arrays.sparse import by_column, in_chunks, segment_sum, sparse_product, take_rows
from jtpmbm._base.arrays.types import Array, Floats, Ints, Packed
from jtpmbm._base.gaussian import messages
from jtpmbm._base.gaussian.dense import dense_matrix
from jtpmbm._base.gaussian.matrix import Matrix
from jtpmbm._base.gaussian.messages import Gaussian, Linear, Step, pack, unpack
from jtpmbm._inference.beliefs.filtered import FilteredMoves
from jtpmbm._inference.beliefs.graph import Candidates, Graph, Origins
from jtpmbm._posterior.lives import log_end_share, log_first_share, log_link_share
from jtpmbm._posterior.scene import Scene


class Born(NamedTuple):
    """The origins under a model."""

    log_weight: Float[Array, " origin"]
    state: Float[Array, "origin entry block"]
    share: Float[Array, " hypothesis"]  # of its origin's weight


class Moves(NamedTuple):
    """What the model says of each candidate, whichever head it continues."""

    step: Step
    sensor: Linear
    measured: Matrix
    log_factor: Float[Array, " candidate"]


def _mixed(scene: Scene, moments: Packed, weight: Floats, source: Ints, target: Ints, detection: Ints) -> Gaussian:
    """Return, for each target, the moment match of its sources. Moments are about the target's `detection`."""
    xp = namespace(moments, weight)
    shape = (len(detection), len(moments))
    total = segment_sum(weight, target, shape[0])
    share = weight / xp.where(total > 0, total, 1.0)[target]
    flat = moments.reshape(shape[1], moments.shape[1] * moments.shape[2])
    mixed = sparse_product(share, target, source, shape)(flat).reshape(shape[0], *moments.shape[1:])
    return messages.from_moments(by_column(mixed), by_column(scene.steps.centre(detection)))


def _moments(scene: Scene, state: Packed, detection: Ints) -> Packed:
    return messages.raw_moments(unpack(state), by_column(scene.steps.centre(detection)))


def born(scene: Scene, origins: Origins) -> Born:
    """Return the weight and the state of each origin."""
    xp = namespace(scene, origins)
    births = scene.births
    detection = origins.heads.detection
    log_probability = births.log_probability[origins.hypothesis]
    log_total = segment_logsumexp(log_probability, origins.head, len(detection))
    log_total = xp.where(xp.isfinite(log_total), log_total, floored_log(0.0))  # where it stands for nothing
    share = xp.exp(log_probability - log_total[origins.head])
    if scene.steps.filtering is not None:  # each origin is then one hypothesis
        return Born(scene.log_birth[detection] + log_total, births.state[origins.hypothesis], share)
    moments = _moments(scene, take_rows(births.state, origins.hypothesis), detection[origins.head])
    state = _mixed(scene, moments, share, xp.arange(len(share)), origins.head, detection)
    log_share = log_first_share(scene, origins.heads.ghost, detection)
    return Born(scene.log_birth[detection] + log_total + log_share, pack(state), share)


def moves(scene: Scene, candidates: Candidates) -> Moves | FilteredMoves:
    """Return the transition, the measurement and the other factors of each candidate."""
    steps = scene.steps
    start, end, mode, ghost = candidates
    log_factor: Any = steps.log_link(start, end) + log_link_share(scene, ghost, start, end)
    if steps.filtering is not None:
        return FilteredMoves(scene, candidates, log_factor)
    return Moves(*by_column((steps.between(start, end, mode), *steps.measurement(end))), log_factor)


def expected_positions(scene: Scene, state: Packed, detection: Ints, mode: Ints, scan: Ints) -> np.ndarray:
    """Return, as (head, axis), where heads with these states at these detections would be seen in these scans."""
    steps = scene.steps
    step = steps.carried(steps.transition(scene.scan[detection], scan, mode), detection, scan)
    seen = steps.sensing.locator(detection).applied(step.applied(unpack(state).mean))
    return np.asarray(dense_matrix(seen, len(detection), steps.sensing.blocks).sum(-1))


def log_ends(scene: Scene, graph: Graph) -> Float[Array, " head"]:
    """Return the log probability that nothing follows each head."""
    detection, _, ghost = graph.heads
    return namespace(scene.steps, detection).asarray(
        scene.steps.timing.log_end(detection) + log_end_share(scene, ghost, detection)
    )


def log_continued(state: Packed, moves: Moves | FilteredMoves, head: Ints, candidate: Ints) -> Floats:
    """Return the log weight with which each of these heads goes on along its candidate, apart from the mode's."""
    if isinstance(moves, FilteredMoves):
        return moves.continued(state, head, candidate)[1]
    probe = messages.chained(moves.step, moves.sensor)

    def log_density(head: Ints, candidate: Ints) -> Floats:
        step, measured = take_rows((probe, moves.measured), candidate)
        return messages.log_density(messages.predict(unpack(take_rows(state, head)), step), measured)

    return in_chunks(namespace(state, head), log_density, head, candidate) + moves.log_factor[candidate]


def _followed(before: Gaussian, moves: Moves) -> Packed:
    """Return the state at each candidate's end, from that at its start."""
    return pack(messages.update(messages.predict(before, moves.step), moves.sensor, moves.measured)[0])


def along(state: Packed, moves: Moves | FilteredMoves, head: Ints, candidate: Ints) -> Packed:
    """Return the state at the end of each of these candidates, from that of its one head."""
    if isinstance(moves, FilteredMoves):
        return moves.continued(state, head, candidate)[0]
    return _followed(unpack(take_rows(state, head)), take_rows(moves, candidate))


def advanced(scene: Scene, graph: Graph, moves: Moves | FilteredMoves, state: Packed, weight: Floats) -> Packed:
    """Return the candidates' states from those of all heads, which are mixed by this weight for each join."""
    if isinstance(moves, FilteredMoves):
        return moves.advanced(graph, state, weight)
    moments = _moments(scene, state, graph.heads.detection)
    return _followed(
        _mixed(scene, moments, weight, graph.join_head, graph.join_candidate, graph.candidates.start), moves
    )


def log_units(scene: Scene) -> Float[Array, " detection"]:
    """Return the log density of a perfect prediction of each detection, which is the unit of its weights."""
    if scene.steps.filtering is not None:
        return scene.log_lone
    noise = scene.steps.sensing.sensor(np.arange(len(scene.row))).noise
    log_peak = messages.log_peak(noise) + namespace(scene).zeros(len(scene.row))
    extents = scene.steps.extents
    return log_peak if extents is None else log_peak + np.maximum(extents.log_object, extents.log_false)
