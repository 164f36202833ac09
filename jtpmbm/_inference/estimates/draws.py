"""Draws of whole state sequences, by sampling backward from filtered states."""

from collections.abc import Sequence

import numpy as np

from jtpmbm._base.arrays.grouping import groups, ranges
from jtpmbm._base.gaussian.dense import dense_covariance, dense_matrix, dense_mean, draw_noise
from jtpmbm._base.gaussian.messages import Affine
from jtpmbm._inference.estimates.smoothing import Entries, filter_tracks, step_of
from jtpmbm._inference.estimates.trajectories import Estimate, Lives, Smoother, onward_modes, pooled
from jtpmbm._inference.estimates.undetected import Undetected
from jtpmbm._model.dynamics import transitions
from jtpmbm._model.matrices import full_size
from jtpmbm._posterior.layout import NONE
from jtpmbm._scenes.simulation.process import draw_births, moved, switched

_Transitions = tuple[np.ndarray, np.ndarray]


def _detected(rng: np.random.Generator, smoother: Smoother, entries: Entries) -> np.ndarray:
    packed = filter_tracks(smoother.placed.steps, entries)
    mean = dense_mean(packed)
    covariance = dense_covariance(packed)
    last = np.roll(entries.restart, -1)
    state = mean.copy()
    state[last] += draw_noise(rng, covariance[last], last.sum())
    inner = np.flatnonzero(~last)
    step = step_of(smoother.scene.steps, entries.scan[inner], Entries(*(column[inner + 1] for column in entries)))
    steps = [dense_matrix(part, len(inner), packed.shape[-1]) for part in step[:2]]
    shift = np.zeros((len(inner), mean.shape[1], 1))
    if isinstance(step, Affine):
        shift[:, : entries.shift[0].size, 0] = entries.shift[inner + 1].reshape(len(inner), entries.shift[0].size)
    for members in groups(-entries.scan[inner]):
        at = inner[members]
        matrix, noise, spread = *(part[members] for part in steps), covariance[at]
        gain = spread @ matrix.mT @ np.linalg.pinv(matrix @ spread @ matrix.mT + noise, 1e-15, hermitian=True)
        kept = np.eye(mean.shape[1]) - gain @ matrix
        state[at] += (gain @ (state[at + 1, :, None] - matrix @ mean[at, :, None] - shift[members]))[..., 0]
        state[at] += draw_noise(rng, kept @ spread @ kept.mT + gain @ noise @ gain.mT, len(at))
    return state


def _unseen(
    rng: np.random.Generator, smoother: Smoother, intensity: Undetected, chosen: np.ndarray, steps: _Transitions
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    track, scan = ranges(intensity.start[chosen], intensity.end[chosen] + 1)
    born = np.diff(track, prepend=-1) != 0
    origin = smoother.scene.layout.origin
    state = np.zeros((len(scan), full_size(smoother.model)))
    later = np.flatnonzero(~born)
    state[born], mode = draw_births(rng, smoother.model, intensity.component[chosen])
    for members in groups(scan[later]):
        at = later[members]
        state[at] = moved(rng, state[at - 1], mode[track[at]], *(part[scan[at[0]] - 1] for part in steps))
    state[:, : len(origin)] -= origin
    return track, scan, mode[track], state


def _with_last_modes(rng: np.random.Generator, smoother: Smoother, lives: Lives) -> Lives:
    """The mode that each object takes at its last detection is in no hypothesis."""
    if not smoother.model.mode:
        return lives
    entries = smoother.entries(lives)
    mode = lives.mode.copy()
    last = np.flatnonzero((entries.detection != NONE) & (mode[entries.detection] == NONE))
    mode[entries.detection[last]] = switched(rng, smoother.model, entries.mode[last])
    return lives._replace(mode=mode)


def draw_trajectories(
    rng: np.random.Generator, smoother: Smoother, draws: Sequence[Lives], intensity: Undetected
) -> tuple[Estimate, np.ndarray]:
    """States for the lives of all draws, then trajectories that were never detected; and the draw of each track.

    Covariances are empty.
    """
    lives = pooled([_with_last_modes(rng, smoother, drawn) for drawn in draws])
    layout = smoother.scene.layout
    entries = smoother.entries(lives)
    steps = transitions(smoother.model, layout.time[: layout.scans], float(layout.period))
    state = _detected(rng, smoother, entries)
    chosen = [np.repeat(np.arange(len(intensity.weight)), rng.poisson(intensity.weight)) for _ in draws]
    track, scan, mode, unseen = _unseen(rng, smoother, intensity, np.concatenate(chosen), steps)
    draw = np.repeat(np.tile(np.arange(len(draws)), 2), [*(len(life.end) for life in draws), *map(len, chosen)])
    estimate = Estimate(
        track=np.r_[np.cumsum(entries.restart) - 1, len(lives.end) + track],
        scan=np.r_[entries.scan, scan],
        detection=np.r_[entries.detection, np.full(len(scan), NONE)],
        existence=np.ones(len(state) + len(scan)),
        mode=np.r_[onward_modes(entries), mode],
        mean=np.r_[state, unseen][:, : smoother.model.state_size],
        covariance=np.zeros(0),
    )
    return estimate, draw
