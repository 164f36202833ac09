"""The likelihood of drawn paths, summed over their modes, under several models at once.

As in the beliefs, each mode carries one Gaussian. That is exact for one mode, and for modes that never switch.
Arrays are (piece, mode, model, block), and all pieces move together.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jtpmbm._arrays.types import Array
from jtpmbm._fitting.climbing import Terms
from jtpmbm._fitting.paths import Paths
from jtpmbm._gaussian import messages
from jtpmbm._gaussian.blocks import matrix_blocks, vector_blocks
from jtpmbm._gaussian.matrix import Matrix
from jtpmbm._gaussian.messages import Gaussian, Linear
from jtpmbm._hypotheses.sensing import Sensing
from jtpmbm._hypotheses.steps import layout_jolts, model_sensing
from jtpmbm._model.dynamics import dynamics
from jtpmbm._model.jolts import jolted
from jtpmbm._model.matrices import birth_covariances, birth_mixture
from jtpmbm._model.model import Model
from jtpmbm._model.modes import mode_shares, switching_matrix


class Filtered(NamedTuple):
    """The counts are the expected ones under the first of the models."""

    terms: Terms  # of each link's end, given the piece so far
    switches: Float[np.ndarray, "mode mode"]
    births: Float[Array, " mode"]


def typical_component(model: Model) -> int:
    """Return the birth component whose state a piece starts from: the first uniform one, or else the heaviest."""
    mixture = birth_mixture(model)
    return int(np.argmax(mixture.uniform if mixture.uniform.any() else mixture.weight))


def _position(paths: Paths, detection: Array, sensing: Sensing) -> Matrix:
    return Matrix.column(vector_blocks(paths.layout.position[detection], sensing.blocks))


def _first_states(paths: Paths, model: Model, sensing: Sensing) -> Gaussian:
    """The state at each piece's first position, which could have been anywhere."""
    first, component = paths.start[: paths.widths[0], None], typical_component(model)
    prior = Gaussian(
        Matrix.column(vector_blocks(birth_mixture(model).mean[component], sensing.blocks)),
        Matrix.of(matrix_blocks(birth_covariances(model)[component], sensing.blocks)),
    )
    lift, locator = sensing.lift, sensing.locator(first)
    rest = Linear(Matrix.eye(len(lift), len(lift)) - lift @ locator.matrix, lift.sandwich(locator.noise))
    mean, covariance = messages.predict(prior, rest)
    return Gaussian(mean + lift @ _position(paths, first, sensing), covariance)


def _side_by_side(trees: Sequence[Any], shape: tuple[int, int], blocks: int) -> Any:
    """Each model's (row, mode, block) entries as one array, laid out by column."""

    def stacked(*entries: Any) -> Any:
        if all(type(entry) is int for entry in entries):
            return entries[0]
        whole = np.empty((*shape, len(entries), blocks), order="F")
        for i, entry in enumerate(entries):
            whole[:, :, i] = entry
        return whole

    return jax.tree.map(stacked, *trees)


def _terms(paths: Paths, models: Sequence[Model]) -> tuple[Gaussian, tuple[Linear, Linear, Matrix, Matrix]]:
    """The first states; and for each link its transition, its measurement and a state at its start."""
    layout, start, end = paths.layout, paths.start[:, None], paths.end[:, None]
    modes = np.arange(len(models[0].mode) or 1)
    scan, elapsed = layout.scan[start], layout.time_of(end) - layout.time_of(start)
    usual = model_sensing(layout, replace(models[0], feature=()))
    firsts, steps, sensors = [], [], []
    for model in models:
        alike = model.sensor is models[0].sensor and model.source is models[0].source
        sensing = usual if alike else model_sensing(layout, replace(model, feature=()))
        step = dynamics(model, layout.intervals, len(layout.gaps)).transition(
            scan, layout.scan[end] - scan, elapsed, modes
        )
        firsts.append(_first_states(paths, model, sensing))
        steps.append(jolted(step, layout_jolts(layout, model), start, end, modes))
        sensors.append((sensing.sensor(end), sensing.measured(end, _position(paths, end, sensing))))
    centre = usual.lift @ _position(paths, start, usual)
    return _side_by_side(firsts, (paths.widths[0], len(modes)), usual.blocks), (
        _side_by_side(steps, (len(start), len(modes)), usual.blocks),
        *_side_by_side(sensors, (len(start), 1), usual.blocks),
        _side_by_side([centre], (len(start), 1), usual.blocks),
    )


def _rows(tree: Any, low: int, high: int) -> Any:
    return jax.tree.map(lambda entry: entry if type(entry) is int else entry[low:high], tree)


def _with_axis(tree: Any, axis: int) -> Any:
    at = (slice(None),) * axis + (None,)
    return jax.tree.map(lambda entry: entry if type(entry) is int else entry[at], tree)


def filtered(paths: Paths, models: Sequence[Model]) -> Filtered:
    """Return the likelihoods of the links. The models must have one form, and the same shares and switching."""
    (state, terms), switching, low = _terms(paths, models), switching_matrix(models[0]), 0
    chance = np.asfortranarray(np.tile(mode_shares(models[0])[:, None], (paths.widths[0], 1, len(models))))
    probes, log_terms, widths, history = messages.chained(*terms[:2]), [], [], []
    for width in paths.widths:
        step, sensor, measured, centre, probe = _rows((*terms, probes), low, low + width)
        state, low = _rows(state, 0, width), low + width
        # From here on, the axes are (piece, mode, next mode, model).
        expected = messages.predict(_with_axis(state, 2), _with_axis(probe, 1))
        log_likelihood = messages.log_density(expected, _with_axis(measured, 1))
        top = log_likelihood.max((1, 2), keepdims=True)
        joint = np.exp(log_likelihood - top) * chance[:width, :, None] * switching[..., None] + 1e-200
        total = joint.sum((1, 2), keepdims=True)
        joint /= total
        chance = joint.sum(1)
        flow = joint / chance[:, None]
        log_terms.append((np.log(total) + top)[:, 0, 0])
        weight = np.sqrt(joint[..., :1] * (2 * paths.unit / models[0].dimensions))
        widths.append((messages.log_peak(expected.covariance) * weight).T.reshape(len(models), -1))
        history.append((flow[..., 0], chance[..., 0]))
        if len(switching) > 1:
            moments = messages.raw_moments(state, centre)
            mixed: Any = sum(moments[:, i, None] * flow[:, i, ..., None, None] for i in range(len(switching)))
            state = messages.from_moments(mixed, centre)
        state = messages.update(messages.predict(state, step), sensor, measured)[0]

    # Kim's smoother, back along the pieces.
    switches, later = np.zeros_like(switching), np.zeros((0, len(switching)))
    for flow, chance in reversed(history):
        joint = flow * np.r_[later, chance[len(later) :]][:, None]
        switches, later = switches + joint.sum(0), joint.sum(2)
    found = Terms(np.concatenate(log_terms).T, paths.weight, np.concatenate(widths, 1))
    return Filtered(found, paths.unit * switches, paths.unit * (paths.born @ later))
