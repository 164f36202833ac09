"""Sensors that disagree: each may report positions, ranges, bearings and times that are off by a constant.

Offsets are taken out of the detections before anything is tracked, so no kernel knows of them.
"""

from dataclasses import replace

import numpy as np

from jtpmbm._base.arrays.grouping import groups
from jtpmbm._model.detections import Detections
from jtpmbm._model.measuring import each_source, source_index
from jtpmbm._model.model import Model
from jtpmbm._model.sensors.angles import Angles
from jtpmbm._model.sensors.range_bearing import RangeBearingSensor
from jtpmbm._model.sensors.sensor import Readings, Sensor
from jtpmbm._model.source import Source


def _swung(source: Source, sensor: Sensor, position: np.ndarray, columns: Readings, sign: int) -> np.ndarray:
    """Return the positions with the offsets in range and bearing added, or taken away."""
    if source.range_offset is None and source.bearing_offset is None:
        return position
    assert isinstance(sensor, RangeBearingSensor)
    angles = Angles.of(vars(sensor))
    offset = np.asarray(sensor._offset(position, columns))
    polar = angles.to_polar(offset)
    polar[:, :2] += sign * np.array([source.range_offset or 0.0, source.bearing_offset or 0.0])
    return position + angles.to_offset(polar) - offset


def displaced(source: Source, sensor: Sensor, position: np.ndarray) -> np.ndarray:
    """Return where a sensor that stands still reports these positions."""
    return _swung(source, sensor, position, {}, 1) + (0.0 if source.offset is None else source.offset)


def time_offsets(model: Model) -> np.ndarray:
    return np.array([source.time_offset or 0.0 for source in model.source])


def to_stamped_times(model: Model, source: np.ndarray) -> np.ndarray:
    """Return the matrices that take a state from the true time of these sensors' scans to their stamped time.

    The object is taken to keep its velocity meanwhile.
    """
    size = model.state_size
    axes = model.dimensions
    onward = np.eye(size, k=axes) * (np.arange(size) < axes)[:, None] * (model.motion.quantities[1:2] == ("velocity",))
    return np.eye(size) + time_offsets(model)[source, None, None] * onward


def sources_of(detections: Detections, model: Model) -> np.ndarray:
    """Return each detection's place in `model.source`."""
    return source_index(model, detections.text("sensor"))


def true_positions(detections: Detections, model: Model) -> np.ndarray:
    position = np.array(detections.position, float)
    whose = sources_of(detections, model)
    columns = {name: detections.numbers(name) for name in model.sensor.columns}
    for i, (source, view) in enumerate(zip(model.source, each_source(model), strict=True)):
        at = np.flatnonzero(whose == i)
        moved = position[at] - (0.0 if source.offset is None else source.offset)
        position[at] = _swung(source, view.sensor, moved, {name: column[at] for name, column in columns.items()}, -1)
    return position


def _scans_in_order(detections: Detections, model: Model, delay: np.ndarray, group: np.ndarray) -> Detections:
    assert detections.sensor is not None
    scan_delay = delay[source_index(model, detections.sensor.names)[detections.sensor.index]]
    order = np.lexsort((time := detections.time + scan_delay + group * delay.max(), group))
    return replace(
        detections,
        scan=np.argsort(order)[detections.scan],
        time=time[order] - time.min(),
        label=detections.label[order],
        sensor=replace(detections.sensor, index=detections.sensor.index[order]),
    )


def _in_new_bins(detections: Detections, model: Model, delay: np.ndarray, group: np.ndarray) -> Detections:
    """Return the detections in bins of their true times.

    Each group's bins reach from its first true time to its last, and the groups lie end to end again.
    """
    assert detections.stamp is not None
    true = detections.stamp + delay[sources_of(detections, model)]
    width = detections.width
    stamp = 0 * true
    scan = 0 * detections.scan
    start = 0.0
    times = []
    old = [np.zeros(0, int)]
    for members in groups(group[detections.scan]):
        since = true[members] - true[members].min()
        stamp[members] = start + since
        scan[members] = sum(map(len, old)) + since // width
        bins = np.arange(np.ptp(scan[members]) + 1)
        times.append(start + width * bins)
        old.append(np.minimum(detections.scan[members].min() + bins, detections.scan[members].max()))
        start = times[-1][-1] + max(detections.period, width)
    like = np.concatenate(old)  # the bin whose label and group each new one takes
    named = detections.group and replace(detections.group, index=detections.group.index[like])
    return replace(
        detections, scan=scan, time=np.concatenate(times), label=detections.label[like], stamp=stamp, group=named
    )


def corrected(detections: Detections, model: Model) -> Detections:
    """The detections as sensors without offsets would have given them. Their labels stay the table's."""
    if not (len(detections.row) and any(source._offsets for source in model.source)):
        return detections
    detections = replace(detections, position=true_positions(detections, model))
    late = time_offsets(model)
    if not np.ptp(late):
        return detections
    group = np.unique(detections.bounds()[0], return_inverse=True)[1]
    return (_scans_in_order if detections.stamp is None else _in_new_bins)(detections, model, late.max() - late, group)
