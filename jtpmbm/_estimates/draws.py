"""Draws of whole state sequences, by sampling backward from filtered states."""

import numpy as np

from jtpmbm._estimates.smoothing import Entries, filter_tracks
from jtpmbm._estimates.trajectories import Estimate, Lives, Smoother
from jtpmbm._estimates.undetected import Undetected
from jtpmbm._gaussian.dense import dense_covariance, dense_mean, draw_noise
from jtpmbm._grouping import groups, ranges
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._model.dynamics import transitions
from jtpmbm._model.matrices import full_size
from jtpmbm._simulation.process import draw_births

_Transitions = tuple[np.ndarray, np.ndarray]


def _detected(rng: np.random.Generator, smoother: Smoother, entries: Entries, steps: _Transitions) -> np.ndarray:
    packed = filter_tracks(smoother.placed.steps, entries)
    mean, covariance, last = dense_mean(packed), dense_covariance(packed), np.roll(entries.restart, -1)
    state = mean.copy()
    state[last] += draw_noise(rng, covariance[last], last.sum())
    inner = np.flatnonzero(~last)
    for members in groups(-entries.scan[inner]):
        at = inner[members]
        matrix, noise, spread = *(each[entries.scan[at[0]]] for each in steps), covariance[at]
        gain = spread @ matrix.T @ np.linalg.pinv(matrix @ spread @ matrix.T + noise, 1e-15, hermitian=True)
        kept = np.eye(len(matrix)) - gain @ matrix
        state[at] += (gain @ (state[at + 1] - mean[at] @ matrix.T)[..., None])[..., 0]
        state[at] += draw_noise(rng, kept @ spread @ kept.mT + gain @ noise @ gain.mT, len(at))
    return state


def _unseen(
    rng: np.random.Generator, smoother: Smoother, intensity: Undetected, steps: _Transitions
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    chosen = np.repeat(np.arange(len(intensity.weight)), rng.poisson(intensity.weight))
    track, scan = ranges(intensity.start[chosen], intensity.end[chosen] + 1)
    born, origin = np.diff(track, prepend=-1) != 0, smoother.scene.layout.origin
    state, later = np.zeros((len(scan), full_size(smoother.model))), np.flatnonzero(~born)
    state[born] = draw_births(rng, smoother.model, intensity.component[chosen])
    for members in groups(scan[later]):
        at = later[members]
        matrix, noise = (each[scan[at[0]] - 1] for each in steps)
        state[at] = state[at - 1] @ matrix.T + draw_noise(rng, noise, len(at))
    state[:, : len(origin)] -= origin
    return track, scan, state


def draw_trajectories(rng: np.random.Generator, smoother: Smoother, lives: Lives, intensity: Undetected) -> Estimate:
    """States for these lives, and then the trajectories that were never detected. Covariances are empty."""
    layout, entries = smoother.scene.layout, smoother.entries(lives)
    steps = transitions(smoother.model, layout.time[: layout.scans], float(layout.period))
    state = _detected(rng, smoother, entries, steps)
    track, scan, unseen = _unseen(rng, smoother, intensity, steps)
    return Estimate(
        track=np.r_[np.cumsum(entries.restart) - 1, len(lives.end) + track],
        scan=np.r_[entries.scan, scan],
        detection=np.r_[entries.detection, np.full(len(scan), NONE)],
        existence=np.ones(len(state) + len(scan)),
        mean=np.r_[state, unseen][:, : smoother.model.state_size],
        covariance=np.zeros(0),
    )
