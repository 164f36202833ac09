"""Drawing the detections of given objects, and clutter."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jtpmbm._base.arrays.grouping import groups
from jtpmbm._base.checks.errors import InputError
from jtpmbm._model.link_noise import model_link_noise, shifting
from jtpmbm._model.matrices import position_matrix
from jtpmbm._model.measuring import each_source, visibilities
from jtpmbm._model.model import Model
from jtpmbm._model.offsets import displaced
from jtpmbm._model.sensors.nonlinear import NonlinearSensor
from jtpmbm._posterior.layout import NONE
from jtpmbm._scenes.simulation.clusters import further_values, scattered
from jtpmbm._scenes.simulation.nonlinear import measured_by
from jtpmbm._scenes.simulation.process import Truth, covered, in_region, look


class Observed(NamedTuple):
    """Detections, in no order within a scan."""

    scan: np.ndarray
    columns: dict[str, np.ndarray]  # the position's, and any that the model reads
    row: np.ndarray  # for each entry of the truth
    state: np.ndarray  # the truth's, moved by its links' further noise
    entry: np.ndarray  # for each detection, the truth's entry that it is of, or NONE


def _detected(
    rng: np.random.Generator, model: Model, truth: Truth, time: np.ndarray, source: np.ndarray | None
) -> np.ndarray:
    if truth.seen is not None:
        return truth.seen
    chance = np.where(covered(model, source, truth.scan, truth.state), rng.random(len(truth.scan)), 1.0)
    if len(states := visibilities(model, time, source)) == 1:
        return look(states, truth.scan, np.zeros(len(chance), bool), chance, chance)[0]
    hiding = rng.random(len(chance))
    seen = np.zeros(len(chance), bool)
    hidden = np.zeros(truth.track.max(initial=0) + 1, bool)
    for members in groups(truth.scan):
        track = truth.track[members]
        seen[members], hidden[track] = look(
            states, truth.scan[members], hidden[track], chance[members], hiding[members]
        )
    return seen


def _false_positions(rng: np.random.Generator, model: Model, count: int) -> np.ndarray:
    clutter = model.clutter
    position = model.sensor.draw_clutter(rng, count)
    position = in_region(rng, model, count) if position is None else position
    if clutter.spot_share is not None:
        spot = np.searchsorted(np.cumsum(clutter.spot_share), rng.random(count))
        inside = spot < len(clutter.spot_share)
        position[inside] = rng.normal(clutter.spot_position[spot[inside]], clutter.spot_std[spot[inside]])
    return position


def _with_company(
    rng: np.random.Generator, model: Model, scan: np.ndarray, position: np.ndarray, real: int, whose: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Add the further detections and the echoes after those given, and return each one's lead. The first are `real`.

    Echoes have company of their own. Sensors scan in turn, and each has its own echoes.
    """
    generations = list[tuple[np.ndarray, ...]]()
    step = len(model.source) or 1
    count = 0
    while True:
        lead = np.arange(len(scan))
        if model.extent is not None:
            position, lead = scattered(rng, model, position, whose[scan], lead < real * (not generations))
            scan = scan[lead]
        generations.append((scan, position, count + lead))
        if model.clutter.echo_rate is None or not len(scan):
            return tuple(map(np.concatenate, zip(*generations, strict=True)))  # type: ignore[return-value]
        source = np.repeat(np.arange(len(scan)), rng.poisson(model.clutter.echo_rate * (scan < len(whose) - step)))
        count = count + len(scan)
        scan = scan[source] + step
        position = rng.normal(position[source], model.clutter.echo_std)


def _sensor_columns(
    rng: np.random.Generator, model: Model, position: np.ndarray, state: np.ndarray | None
) -> dict[str, np.ndarray]:
    """Draw the sensor's columns that are no feature's."""
    wanted = [
        name for name in model.sensor.columns if name not in ("time", *(feature.column for feature in model.feature))
    ]
    drawn = model.sensor.draw_columns(rng, position, state) if wanted else {}
    if wrong := [name for name in wanted if np.shape(drawn.get(name, ())) != (len(position),)]:
        raise InputError(f"{type(model.sensor).__name__}.draw_columns must give a {wrong[0]} for each detection")
    return {name: np.asarray(drawn[name], float) for name in wanted}


def _real_features(
    rng: np.random.Generator, model: Model, truth: Truth, seen: np.ndarray, time: np.ndarray
) -> dict[str, np.ndarray]:
    """Draw the objects' features at the `seen` entries.

    A mother has a lower number than her daughters, so her values are settled first.
    """
    track = truth.track[seen]
    columns = {}
    for feature in model.feature:
        value = feature._draw(rng, np.diff(track, prepend=-1) != 0, time[truth.scan[seen]], 0)
        for sisters in groups(truth.mother[seen]) if truth.mother is not None else ():
            mother = truth.mother[seen[sisters[0]]]  # type: ignore[index]
            if track[last := np.searchsorted(track, mother, "right") - 1] == mother:
                daughters = [value[sisters[members]] for members in groups(track[sisters])]
                value[sisters] = np.concatenate(feature._inherited(rng, value[last], daughters))
        columns[feature.column] = feature._written(value)
    return columns


def _false_features(rng: np.random.Generator, model: Model, count: int) -> dict[str, np.ndarray]:
    return {
        feature.column: feature._written(feature._draw(rng, np.zeros(0, bool), np.zeros(0), count))
        for feature in model.feature
    }


def _with_link_noise(
    rng: np.random.Generator, model: Model, truth: Truth, seen: np.ndarray, real: pd.DataFrame
) -> np.ndarray:
    """Return the states, moved by the noise that these features add to each link. An object stays so moved."""
    if (
        link_noise := model_link_noise(model, [real[feature.column].to_numpy() for feature in shifting(model).values()])
    ) is None:
        return truth.state
    start = np.flatnonzero(np.diff(truth.track[seen]) == 0)
    jumps = np.zeros_like(truth.state)
    variance = link_noise.variance(start, start + 1, truth.mode[seen[start]]).reshape(len(start), model.dimensions)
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
    seen = np.flatnonzero(_detected(rng, model, truth, time, source))
    models = each_source(model)
    whose = np.zeros(len(time), int) if source is None else source
    if false is None:
        false = np.repeat(np.arange(len(time)), rng.poisson(np.array([view.clutter.rate for view in models])[whose]))
    real = pd.DataFrame(_real_features(rng, model, truth, seen, time), range(len(seen)))
    for marker in (feature for feature in model.feature if feature._marks_ghosts):
        real.loc[truth.ghost[seen], marker.column] = marker._draw_ghosts(rng, truth.ghost[seen].sum())
    moved = _with_link_noise(rng, model, truth, seen, real)
    parts = []
    scan = np.r_[truth.scan[seen], false]
    state = moved[seen]
    position = np.r_[state @ position_matrix(model).T, np.zeros((len(false), model.dimensions))]
    for i, source_model in enumerate(models):
        at = np.flatnonzero(whose[truth.scan[seen]] == i)
        others = len(seen) + np.flatnonzero(whose[false] == i)
        parts.append(
            real.iloc[at].assign(**_sensor_columns(rng, source_model, position[at], state[at, : model.state_size]))
        )
        columns = {name: values.to_numpy() for name, values in parts[-1].items()} | {"time": time[scan[at]]}
        if isinstance(source_model.sensor, NonlinearSensor):
            parts[-1] = parts[-1].assign(**measured_by(rng, source_model.sensor, state[at], columns))
        position[at] += source_model.sensor.draw_errors(rng, position[at], columns)
        position[others] = _false_positions(rng, source_model, len(others))
    scan, position, lead = _with_company(rng, model, scan, position, len(seen), whose)
    for i, source_model in enumerate(models):
        at = len(seen) + np.flatnonzero(whose[scan[len(seen) :]] == i)
        drawn = _false_features(rng, model, len(at)) | _sensor_columns(rng, source_model, position[at], None)
        if isinstance(source_model.sensor, NonlinearSensor):
            drawn |= measured_by(rng, source_model.sensor, None, {"time": time[scan[at]]})
        parts.append(pd.DataFrame(drawn, at))
    members = [np.flatnonzero(whose[scan] == i) for i in range(len(models))]
    for its, source_model, at in zip(model.source, models, members, strict=False):
        position[at] = displaced(its, source_model.sensor, position[at])
    places = [
        pd.DataFrame(view.sensor.table_columns(position[at]), at) for view, at in zip(models, members, strict=True)
    ]
    table = pd.concat(places).join(pd.concat([part for part in parts if len(part)] or parts)).sort_index()
    further = np.flatnonzero(lead != np.arange(len(lead)))
    for feature in model.feature if len(further) else ():
        table.loc[further, feature.column] = further_values(
            rng, feature, table[feature.column].to_numpy()[lead[further]]
        )
    order = np.lexsort((rng.random(len(scan)), scan))
    row = np.full(len(truth.scan), NONE)
    row[seen] = np.argsort(order)[: len(seen)]
    return Observed(
        scan=scan[order],
        columns={str(name): column.to_numpy()[order] for name, column in table.items()},
        row=row,
        state=moved,
        entry=np.r_[seen, NONE][np.minimum(lead, len(seen))][order],
    )
