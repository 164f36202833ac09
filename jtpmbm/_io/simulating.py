"""Simulated recordings as tables."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter

import jax
import numpy as np
import pandas as pd

from jtpmbm._base.arrays.grouping import renumber
from jtpmbm._base.checks import limits
from jtpmbm._base.checks.errors import InputError, warn
from jtpmbm._base.checks.options import whole
from jtpmbm._base.storage.outputs import write_outputs
from jtpmbm._base.storage.text import PathLike
from jtpmbm._io.reading.csv_text import csv_text
from jtpmbm._io.reading.states import optional_rows, state_columns
from jtpmbm._model.combinations import Trait, check_combination, traits_of
from jtpmbm._model.measuring import each_source
from jtpmbm._model.model import Model, Scans
from jtpmbm._model.offsets import time_offsets, to_stamped_times
from jtpmbm._model.reports import check_own_times
from jtpmbm._model.schema import checked
from jtpmbm._model.toml import ModelLike, model_files, read_model
from jtpmbm._scenes.simulation.observing import observe
from jtpmbm._scenes.simulation.own_times import draw_reports
from jtpmbm._scenes.simulation.process import Truth, draw_truth
from jtpmbm._scenes.simulation.scenarios import SCENARIOS

_DEFAULT_SCANS = 100


@dataclass(frozen=True)
class Simulation:
    """A simulated recording.

    Attributes:
        detections: `frame` or `time`, the coordinates, and any columns that the model reads.
        truth: `track_id`, `frame` or `time`, the state, and the `row` of the object's detection if it has one.
            Under a model with modes, also the `mode` in which it goes on. Where objects divide, also `parent_id`.
        origin: under a model with an extent, the `track_id` of each row of `detections`, or -1. The truth's `row` is
            then one of the object's detections, and its `count` says how many it has.
    """

    detections: pd.DataFrame
    truth: pd.DataFrame
    model: Model
    origin: np.ndarray | None = None

    def save(self, folder: PathLike) -> None:
        """Write detections.csv, truth.csv and model.toml, and origin.csv if there is an `origin`."""
        tables = {"detections.csv": csv_text(self.detections), "truth.csv": csv_text(self.truth)}
        tables |= {} if self.origin is None else {"origin.csv": csv_text(pd.DataFrame({"track_id": self.origin}))}
        write_outputs(folder, {**tables, **model_files(folder, self.model)})


def _checked_times(times: Sequence[float]) -> np.ndarray:
    try:
        values = np.asarray(times, float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all() or (np.diff(values) <= 0).any():
        raise InputError("times must be a list of increasing numbers")
    return values


def _check_size(model: Model, scans: int, periods: float) -> None:
    births = sum(birth.weight for birth in model.birth + model.ghost) * periods + sum(
        birth.weight for birth in model.initial
    )
    life = min(scans, scans / periods / max(1 - model.motion.survival_probability, 1e-12))
    expected = (sum(view.clutter.rate for view in each_source(model)) * scans + births * max(life, 1)) / (
        1 - (model.clutter.echo_rate or 0)
    )
    extents = (view.extent._filled() for view in each_source(model) if view.extent)
    expected *= 1 + max((max(extent.rate, extent.clutter_rate) for extent in extents), default=0)
    limits.check_limit(expected, limits.DETECTIONS, "expected detections", "lower clutter.rate or the birth weights")


def _for_each_source(truth: Truth, sources: int) -> Truth:
    repeated = jax.tree.map(lambda values: np.repeat(values, sources, axis=0), truth)
    return repeated._replace(scan=repeated.scan * sources + np.arange(len(repeated.scan)) % sources)


def simulate_changed(
    scenario: ModelLike, seed: int, change: Callable[[Model], Model], times: Sequence[float] | None = None
) -> Simulation:
    """`simulate`, with the scenario's model changed before anything is drawn from it."""
    rng = np.random.default_rng(whole("seed", seed, 0))
    if isinstance(scenario, str) and scenario not in SCENARIOS and not os.path.exists(scenario):
        raise InputError(f"{scenario} is neither a model file nor one of the scenarios {', '.join(SCENARIOS)}")
    named = isinstance(scenario, str) and scenario in SCENARIOS
    given, truth = SCENARIOS[str(scenario)](rng) if named else (read_model(scenario), None)
    model = checked(change(given))
    if truth is not None and (times is not None or model.scans != given.scans):
        raise InputError(f"the scans of the scenario {scenario} cannot be changed")
    if truth is not None and (model.division or model.edge):
        raise InputError(f"the objects of the scenario {scenario} are given, so they can neither divide nor leave")
    if model.flow is not None:
        warn("[flow] does not say what the flow is, so the simulated objects have only their own motion")
    label: np.ndarray
    if times is None:
        first = 1 if model.scans.first_frame is None else model.scans.first_frame
        last = first + _DEFAULT_SCANS - 1 if model.scans.last_frame is None else model.scans.last_frame
        limits.check_limit(last - first + 1, limits.SCANS, "scans", "check scans.first_frame and scans.last_frame")
        scans = replace(model.scans, first_frame=first, last_frame=last)
        model, period = checked(replace(model, scans=scans)), model.scans.period or 1.0
        clock = "frame"
        label = np.arange(first, last + 1)
        time = np.arange(last - first + 1) * period
    else:
        clock = "time"
        label = _checked_times(times)
        period = model.scans.period or (float(np.median(np.diff(label))) if len(label) > 1 else 1.0)
        model = replace(model, scans=replace(model.scans, first_frame=None, last_frame=None, period=period))
        time = label - label[0]
    _check_size(model, len(time), 1 + time[-1] / period)
    source = None
    false = None
    if model.scans.own_times or model.scans.shortest_interval:
        check_combination(traits_of(model) | {Trait.OWN_TIMES})
        check_own_times(model.motion, model.sensor)
        shortest = model.scans.shortest_interval or period / 2**0.5
        start = 0 if times is None else label[0]
        model = replace(model, scans=Scans(period=period, own_times=True, shortest_interval=shortest))
        truth, time, source, false = draw_reports(rng, model, time[-1] + period)
        clock = "time"
        label = start + time + (0.0 if source is None else time_offsets(model)[source])
    elif model.source:  # every sensor scans at every time
        at, source = np.divmod(np.arange(len(time) * len(model.source)), len(model.source))
        if truth is not None and time_offsets(model).any():
            raise InputError(f"the scans of the scenario {scenario} cannot be changed by a time_offset")
        order = np.argsort(true_time := time[at] - time_offsets(model)[source], kind="stable")
        label = label[at[order]]
        time = true_time[order] - true_time.min()
        source = source[order]
        truth = truth and _for_each_source(truth, len(model.source))
    truth = truth or draw_truth(rng, model, time, period, source)
    scan, columns, row, state, entry = observe(rng, model, truth, time, source, false)
    if not all(
        (np.abs(coordinate) < limits.COORDINATE).all() for coordinate in list(columns.values())[: model.dimensions]
    ):
        raise InputError("the simulated objects fly off without bound; check motion.transition")

    def when(scan: np.ndarray) -> dict[str, np.ndarray]:
        names = np.array([sensor.name for sensor in model.source], object)
        return {clock: label[scan]} | ({} if source is None else {"sensor": names[source[scan]]})

    # Frames are known from the model, but a time that saw nothing needs a row of its own. So does a silent sensor.
    empty = np.setdiff1d(np.arange(len(time)), scan) if clock == "time" or model.source else np.zeros(0, int)
    detections = pd.DataFrame(when(np.r_[scan, empty])).assign(
        **{name: pd.Series(column) for name, column in columns.items()}
    )
    track_id = np.full(len(row) + 1, -1)
    count = np.bincount(entry[entry >= 0], minlength=len(row))
    track_id[:-1][~truth.ghost] = renumber(truth.track[~truth.ghost]) + 1
    origin = None if model.extent is None else np.r_[track_id[entry], np.full(len(empty), -1)]
    truth, row, count = jax.tree.map(itemgetter(~truth.ghost), (truth._replace(state=state), row, count))
    names, matrix = state_columns(model)
    state = truth.state[:, : model.state_size]
    if source is not None and time_offsets(model).any():
        state = (to_stamped_times(model, source[truth.scan]) @ state[..., None])[..., 0]
    states = dict(zip(names, matrix @ state.T, strict=True))
    table = pd.DataFrame(
        {"track_id": renumber(truth.track) + 1, **when(truth.scan), **states, "row": optional_rows(row)}
    )
    if truth.mother is not None:
        mother = np.searchsorted(np.unique(truth.track), truth.mother) + 1
        table["parent_id"] = optional_rows(np.where(truth.mother < 0, -1, mother))
    table = table if model.extent is None else table.assign(count=count)
    return Simulation(detections, table.assign(mode=truth.mode) if model.mode else table, model, origin)


def simulate(scenario: ModelLike = "crossing", *, seed: int = 0, times: Sequence[float] | None = None) -> Simulation:
    """Draw objects and their detections.

    Args:
        scenario: "crossing" (the paper's), "sparse", "swarm", "crowd", "sample-cells", "sample-boxes",
            "sample-radar", or any model. A model runs from `scans.first_frame` (default 1) to `scans.last_frame`
            (default: 100 in all).
        times: scan at these times in place of the frames.
    """
    return simulate_changed(scenario, seed, lambda model: model, times)
