"""The Kalman likelihood of drawn paths in their drawn modes, under several models at once.

Arrays are (link, model, block), and all pieces of track move together.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jtpmbm._base.arrays.types import Array
from jtpmbm._base.gaussian import messages
from jtpmbm._base.gaussian.blocks import matrix_blocks, vector_blocks
from jtpmbm._base.gaussian.matrix import Matrix
from jtpmbm._base.gaussian.messages import Gaussian, Linear, Step
from jtpmbm._fitting.climbing import Likelihoods
from jtpmbm._fitting.paths import Paths
from jtpmbm._model.dynamics import dynamics
from jtpmbm._model.flow import Flow, carried
from jtpmbm._model.link_noise import with_link_noise
from jtpmbm._model.matrices import birth_covariances, birth_mixture
from jtpmbm._model.model import Model
from jtpmbm._posterior.carriage import Carriage, model_carriage
from jtpmbm._posterior.sensing import Sensing
from jtpmbm._posterior.steps import layout_link_noise, model_sensing


def typical_component(model: Model) -> int:
    """Return the birth component whose state a piece starts from: the first uniform one, or else the heaviest."""
    mixture = birth_mixture(model)
    return int(np.argmax(mixture.uniform if mixture.uniform.any() else mixture.weight))


def _position(paths: Paths, detection: Array, sensing: Sensing) -> Matrix:
    return Matrix.column(vector_blocks(paths.layout.position[detection], sensing.blocks))


def _side_by_side(trees: Sequence[Any], rows: int, blocks: int) -> Any:
    """Return each model's (row, block) entries as one array, laid out by column."""

    def stacked(*entries: Any) -> Any:
        if all(type(entry) is int for entry in entries):
            return entries[0]
        whole = np.empty((rows, len(entries), blocks), order="F")
        for i, entry in enumerate(entries):
            whole[:, i] = entry
        return whole

    return jax.tree.map(stacked, *trees)


def _first_states(paths: Paths, models: Sequence[Model], sensings: Sequence[Sensing]) -> Gaussian:
    """The state at each piece's first position, which could have been anywhere."""
    first = paths.start[: paths.widths[0]]
    component = typical_component(models[0])
    usual = sensings[0]
    covariances = np.array([birth_covariances(model)[component] for model in models]).swapaxes(0, 1)
    prior = Gaussian(
        Matrix.column(vector_blocks(birth_mixture(models[0]).mean[component], usual.blocks)),
        Matrix.of(matrix_blocks(covariances, usual.blocks)[paths.first_mode]),
    )
    error = _side_by_side([sensing.locator(first).noise for sensing in sensings], len(first), usual.blocks)
    lift = usual.lift
    rest = Linear(Matrix.eye(len(lift), len(lift)) - lift @ usual.locator(first).matrix, lift.sandwich(error))
    mean, covariance = messages.predict(prior, rest)
    whole = Gaussian(mean + lift @ _position(paths, first[:, None], usual), covariance)
    return jax.tree.map(lambda entry: entry + np.zeros((len(first), len(models), usual.blocks), order="F"), whole)


def _links(paths: Paths, models: Sequence[Model], sensings: Sequence[Sensing]) -> tuple[Step, Linear, Matrix]:
    """Return each link's transition, and the H, R and z of its end."""
    layout = paths.layout
    start = paths.start
    end = paths.end
    scan = layout.scan[start]
    elapsed = layout.time_of(end) - layout.time_of(start)
    gap = layout.scan[end] - scan
    links = []
    whole = models[0].flow and model_carriage(layout, replace(models[0], flow=Flow(share=1.0, velocity_std=0.0)))
    shift = whole.shift(layout, start, layout.scan[end]) if isinstance(whole, Carriage) else 0.0
    for model, sensing in zip(models, sensings, strict=True):
        step = dynamics(model, layout.intervals, len(layout.gaps)).transition(scan, gap, elapsed, paths.mode)
        step = with_link_noise(step, layout_link_noise(layout, model), start, end, paths.mode)
        moved = step if model.flow is None else carried(step, model.flow.share * shift)
        links.append((moved, sensing.sensor(end), sensing.measured(end, _position(paths, end, sensing))))
    return _side_by_side(links, len(start), sensings[0].blocks)


def _sensings(paths: Paths, models: Sequence[Model]) -> list[Sensing]:
    """Most of the models share the first one's sensor."""
    first = models[0]
    usual = model_sensing(paths.layout, replace(models[0], feature=()))
    return [
        usual
        if model.sensor is first.sensor and model.source is first.source and model.extent is first.extent
        else model_sensing(paths.layout, replace(model, feature=()))
        for model in models
    ]


def _rows(tree: Any, low: int, high: int) -> Any:
    return jax.tree.map(lambda entry: entry if type(entry) is int else entry[low:high], tree)


def _whitened(expected: Gaussian) -> np.ndarray:
    """Return the predictions' means and covariances, in units of the first model's covariances."""
    mean, covariance = (np.array([np.broadcast_arrays(*row) for row in part.rows]) for part in expected)
    root = np.linalg.inv(np.linalg.cholesky(covariance[..., 0, :].transpose(2, 3, 0, 1)))
    mean = np.einsum("lbij,jlmb->mlbi", root, mean[:, 0])
    covariance = np.einsum("lbij,jklmb,lbhk->mlbih", root, covariance, root) / 2**0.5
    return np.c_[mean.reshape(len(mean), -1), covariance.reshape(len(mean), -1)]


def path_likelihoods(paths: Paths, models: Sequence[Model]) -> Likelihoods:
    """Return the log likelihood of the paths' detections, given each piece's first. The models must have one form."""
    if not models[0].mode:  # the paths may be from a model that had modes
        paths = paths._replace(mode=0 * paths.mode, first_mode=0 * paths.first_mode)
    sensings = _sensings(paths, models)
    state = _first_states(paths, models, sensings)
    links = _links(paths, models, sensings)
    total = np.zeros(len(models))
    predictions = []
    low = 0
    for width in paths.widths:
        step, sensor, measured = _rows(links, low, low + width)
        state = _rows(state, 0, width)
        predicted = messages.predict(state, step)
        low = low + width
        state, log_likelihood = messages.update(predicted, sensor, measured)
        total += log_likelihood.sum(0)
        predictions.append(messages.predict(predicted, sensor))
    expected = jax.tree.map(lambda *entries: np.concatenate(entries), *predictions)
    return Likelihoods(paths.unit * total, paths.unit**0.5 * _whitened(expected))
