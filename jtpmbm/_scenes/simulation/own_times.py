"""Drawing objects whose detections each have their own time."""

from typing import NamedTuple

import numpy as np

from jtpmbm._base.gaussian.dense import dense_matrix, draw_noise
from jtpmbm._model.dynamics import dynamics
from jtpmbm._model.matrices import birth_mixture, block_count, survival_probabilities
from jtpmbm._model.measuring import each_source
from jtpmbm._model.model import Model
from jtpmbm._model.reports import interval_shares, octaves
from jtpmbm._scenes.simulation.process import Truth, draw_births, switched


class Timed(NamedTuple):
    """Each detection is a scan of its own."""

    truth: Truth
    time: np.ndarray
    source: np.ndarray | None  # every sensor reports objects equally often
    false: np.ndarray  # the scans of the false detections


def draw_reports(rng: np.random.Generator, model: Model, duration: float) -> Timed:
    mixture = birth_mixture(model)
    period = model.scans.period
    shortest = model.scans.shortest_interval
    edges = shortest * 2.0 ** np.arange(1 + (len(model.reports.share) if model.reports else octaves(period, shortest)))
    share = np.asarray(interval_shares(model.reports, model.sensor, edges, period))
    component = np.repeat(
        np.arange(len(mixture.weight)), rng.poisson(mixture.weight * np.where(mixture.initial, 1, duration / period))
    )
    count = len(component)
    survival = np.asarray(survival_probabilities(model))[component]
    # The start falls into an interval in proportion to its length.
    low = edges[rng.choice(len(share), count, p=share * edges[:-1] / (share @ edges[:-1]))]
    time = rng.random(count) * np.where(mixture.initial[component], low * np.sqrt(1 + 3 * rng.random(count)), duration)
    state, mode = draw_births(rng, model, component)
    alive = np.arange(count)
    steps = dynamics(model, None, 2)
    entries = [(alive[:0], time[:0], state[:0], mode[:0])]
    while len(alive := alive[time[alive] < duration]):
        mode[alive] = switched(rng, model, mode[alive])
        entries.append((alive, time[alive], state[alive], mode[alive]))
        elapsed = edges[rng.choice(len(share), len(alive), p=share)] * (1 + rng.random(len(alive)))
        matrix, noise = (
            dense_matrix(part, len(alive), block_count(model)) for part in steps.transition(0, 1, elapsed, mode[alive])
        )
        state[alive] = (matrix @ state[alive, :, None])[..., 0] + draw_noise(rng, noise, len(alive))
        time[alive] += elapsed
        alive = alive[rng.random(len(alive)) < survival[alive] ** (elapsed / period)]
    columns = list(map(np.concatenate, zip(*entries, strict=True)))
    track, times, states, modes = (values[np.argsort(columns[0], kind="stable")] for values in columns)
    rates = np.array([view.clutter.rate for view in each_source(model)])
    whose = np.r_[
        rng.integers(len(rates), size=len(times)),
        np.repeat(np.arange(len(rates)), rng.poisson(rates * duration / period)),
    ]
    times = np.r_[times, duration * rng.random(len(whose) - len(times))]
    order = np.argsort(times)
    scan = np.argsort(order)
    truth = Truth(
        track=track,
        scan=scan[: len(track)],
        state=states,
        ghost=mixture.ghost[component[track]],
        mode=modes,
        seen=np.ones(len(track), bool),
    )
    return Timed(
        truth=truth, time=times[order], source=whose[order] if model.source else None, false=scan[len(track) :]
    )
