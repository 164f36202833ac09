"""Drawing the detections of given objects, and clutter."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jtpmbm._arrays.grouping import groups
from jtpmbm._checks.errors import InputError
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._model.jolts import model_jolts, shifting
from jtpmbm._model.matrices import position_matrix
from jtpmbm._model.measuring import each_source, visibilities
from jtpmbm._model.model import Model
from jtpmbm._simulation.process import Truth, covered, in_region, look


class Observed(NamedTuple):
    """Detections, in no order within a scan."""

    scan: np.ndarray
    columns: dict[str, np.ndarray]  # the position's, and any that the model reads
    row: np.ndarray  # for each entry of the truth
    state: np.ndarray  # the truth's, moved by its jolts


def _detected(
    rng: np.random.Generator, model: Model, truth: Truth, time: np.ndarray, source: np.ndarray | None
) -> np.ndarray:
    if truth.seen is not None:
        return truth.seen
    chance = np.where(covered(model, source, truth.scan, truth.state), rng.random(len(truth.scan)), 1.0)
    if len(states := visibilities(model, time, source)) == 1:
        return look(states, truth.scan, np.zeros(len(chance), bool), chance, chance)[0]
    hiding, seen = rng.random(len(chance)), np.zeros(len(chance), bool)
    hidden = np.zeros(truth.track.max(initial=0) + 1, bool)
    for own in groups(truth.scan):
        track = truth.track[own]
        seen[own], hidden[track] = look(states, truth.scan[own], hidden[track], chance[own], hiding[own])
    return seen


def _false_positions(rng: np.random.Generator, model: Model, count: int) -> np.ndarray:
    clutter, position = model.clutter, model.sensor._draw_clutter(rng, count)
    position = in_region(rng, model, count) if position is None else position
    if clutter.spot_share is not None:
        spot = np.searchsorted(np.cumsum(clutter.spot_share), rng.random(count))
        inside = spot < len(clutter.spot_share)
        position[inside] = rng.normal(clutter.spot_position[spot[inside]], clutter.spot_std[spot[inside]])
    return position


def _with_echoes(
    rng: np.random.Generator, model: Model, scan: np.ndarray, position: np.ndarray, scans: int
) -> tuple[np.ndarray, np.ndarray]:
    """Echoes have echoes of their own. Sensors scan in turn, and each has its own."""
    generations, step = [(scan, position)], len(model.source) or 1
    while len(scan):
        source = np.repeat(np.arange(len(scan)), rng.poisson(model.clutter.echo_rate * (scan < scans - step)))
        scan, position = scan[source] + step, rng.normal(position[source], model.clutter.echo_std)
        generations.append((scan, position))
    return np.concatenate([each[0] for each in generations]), np.concatenate([each[1] for each in generations])


def _sensor_columns(
    rng: np.random.Generator, model: Model, position: np.ndarray, state: np.ndarray | None
) -> dict[str, np.ndarray]:
    """Those that are no feature's."""
    wanted = [name for name in model.sensor.columns if name not in ("time", *(each.column for each in model.feature))]
    drawn = model.sensor.draw_columns(rng, position, state) if wanted else {}
    if wrong := [name for name in wanted if np.shape(drawn.get(name, ())) != (len(position),)]:
        raise InputError(f"{type(model.sensor).__name__}.draw_columns must give a {wrong[0]} for each detection")
    return {name: np.asarray(drawn[name], float) for name in wanted}


def _features(
    rng: np.random.Generator, model: Model, first: np.ndarray, time: np.ndarray, false: int
) -> dict[str, np.ndarray]:
    return {each.column: each._written(each._draw(rng, first, time, false)) for each in model.feature}


def _jolted(rng: np.random.Generator, model: Model, truth: Truth, seen: np.ndarray, real: pd.DataFrame) -> np.ndarray:
    """The states, where the `seen` entries have these features. An object keeps each jolt from its detection on."""
    if (jolts := model_jolts(model, [real[each.column].to_numpy() for each in shifting(model).values()])) is None:
        return truth.state
    start, jumps = np.flatnonzero(np.diff(truth.track[seen]) == 0), np.zeros_like(truth.state)
    variance = jolts.variance(start, start + 1, truth.mode[seen[start]]).reshape(len(start), model.dimensions)
    jumps[seen[start + 1], : model.dimensions] = rng.normal(0, np.sqrt(variance))
    return truth.state + pd.DataFrame(jumps).groupby(truth.track).cumsum().to_numpy()


def observe(
    rng: np.random.Generator,
    model: Model,
    truth: Truth,
    time: np.ndarray,
    source: np.ndarray | None,
    false: np.ndarray | None = None,
) -> Observed:
    """`source` has each scan's sensor, and `false` the scans of the false detections if those are drawn already."""
    seen, models = np.flatnonzero(_detected(rng, model, truth, time, source)), each_source(model)
    whose = np.zeros(len(time), int) if source is None else source
    if false is None:
        false = np.repeat(np.arange(len(time)), rng.poisson(np.array([each.clutter.rate for each in models])[whose]))
    real = pd.DataFrame(
        _features(rng, model, np.diff(truth.track[seen], prepend=-1) != 0, time[truth.scan[seen]], 0), range(len(seen))
    )
    for each in (each for each in model.feature if each._marks_ghosts):
        real.loc[truth.ghost[seen], each.column] = each._draw_ghosts(rng, truth.ghost[seen].sum())
    moved, parts = _jolted(rng, model, truth, seen, real), []
    scan, state = np.r_[truth.scan[seen], false], moved[seen]
    position = np.r_[state @ position_matrix(model).T, np.zeros((len(false), model.dimensions))]
    for i, own in enumerate(models):
        at, others = np.flatnonzero(whose[truth.scan[seen]] == i), len(seen) + np.flatnonzero(whose[false] == i)
        parts.append(real.iloc[at].assign(**_sensor_columns(rng, own, position[at], state[at, : model.state_size])))
        columns = {name: values.to_numpy() for name, values in parts[-1].items()} | {"time": time[scan[at]]}
        position[at] += own.sensor.draw_errors(rng, position[at], columns)
        position[others] = _false_positions(rng, own, len(others))
    if model.clutter.echo_rate is not None:
        scan, position = _with_echoes(rng, model, scan, position, len(time))
    for i, own in enumerate(models):
        at = len(seen) + np.flatnonzero(whose[scan[len(seen) :]] == i)
        drawn = _features(rng, model, np.zeros(0, bool), np.zeros(0), len(at)) | _sensor_columns(
            rng, own, position[at], None
        )
        parts.append(pd.DataFrame(drawn, at))
    members = [np.flatnonzero(whose[scan] == i) for i in range(len(models))]
    places = [pd.DataFrame(own.sensor._as_columns(position[at]), at) for own, at in zip(models, members, strict=True)]
    table = pd.concat(places).join(pd.concat([part for part in parts if len(part)] or parts)).sort_index()
    order, row = np.lexsort((rng.random(len(scan)), scan)), np.full(len(truth.scan), NONE)
    row[seen] = np.argsort(order)[: len(seen)]
    return Observed(
        scan=scan[order],
        columns={str(name): own.to_numpy()[order] for name, own in table.items()},
        row=row,
        state=moved,
    )
