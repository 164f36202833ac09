"""Finding the sensors' offsets, from where one sensor sees the objects that another one tracks.

With an offset above their errors no link joins two sensors, so EM has no slope. But each sensor's own part of a track
is sound. So every detection is compared with the nearest paths of the other sensors at its time, and the differences
are fitted as a mixture of one offset and of chance.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jtpmbm._base.arrays.grouping import groups, ranges, ranks
from jtpmbm._fitting.climbing import penalty
from jtpmbm._fitting.given import Given
from jtpmbm._fitting.values import set_values, value_of
from jtpmbm._inference.beliefs.growing import Web
from jtpmbm._inference.estimates.believed import believed_entries
from jtpmbm._model.clutter import region_volume
from jtpmbm._model.detections import Detections
from jtpmbm._model.model import Model
from jtpmbm._model.offsets import sources_of, time_offsets, true_positions
from jtpmbm._model.sensors.range_bearing import RangeBearingSensor
from jtpmbm._model.source import OFFSETS
from jtpmbm._posterior.association import decode, first_detections

_NEAREST = 3  # paths with which a detection is compared
_LONGEST_GAP = 3.5  # periods, across which a path is still drawn
_FEWEST = 20  # detections that two sensors must have in common
_PASSES, _STEPS = 4, 8  # of comparing afresh; and of EM in each
_MOST_PAIRS, _MOST_MODES = 2_000_000, 2000
_NUDGE = 1e-3


class _Tracks(NamedTuple):
    """The detections of each sensor in each track, in order of time."""

    detection: np.ndarray  # its place among the fitter's
    path: np.ndarray
    source: np.ndarray


class _Meetings(NamedTuple):
    """Detections, each beside a path of another sensor."""

    entry: np.ndarray  # in `_Tracks`
    other: np.ndarray  # the entry at which the path's piece begins
    difference: np.ndarray
    velocity: np.ndarray
    pair: np.ndarray  # of sensors
    rivals: np.ndarray  # how many paths the other sensor has at that time


class _Fit(NamedTuple):
    model: Model
    log_ratio: float  # of the differences, against chance
    shared: float  # of the detections that lie on another sensor's path
    slopes: np.ndarray  # (difference, number of the keys) in units of the differences' spread

    def gain(self, keys: Sequence[str], key: str) -> float:
        """Return about what the log ratio would lose if this key were zero, and the others made up for it."""
        is_key = np.repeat([other == key for other in keys], [np.size(value_of(self.model, other)) for other in keys])
        effect = self.slopes[:, is_key] @ np.ravel(value_of(self.model, key))
        others = self.slopes[:, ~is_key]
        return float(np.square(effect - others @ np.linalg.lstsq(others, effect, rcond=1e-8)[0]).sum() / 2)


def _tracks(detections: Detections, model: Model, web: Web) -> _Tracks:
    scene = web.scene
    block = first_detections(decode(scene, believed_entries(web)))[: scene.detections]
    by_row = np.argsort(detections.row)
    detection = by_row[np.searchsorted(detections.row[by_row], scene.row[: scene.detections])]
    source = sources_of(detections, model)[detection]
    path = block * len(model.source) + source
    order = np.lexsort((detections.numbers("time")[detection], path))
    order = order[np.bincount(path)[path[order]] > 3]
    return _Tracks(detection[order], np.asarray(path[order]), source[order])


class _Comparison:
    def __init__(self, detections: Detections, model: Model, web: Web) -> None:
        self.detections = detections
        self.tracks = _tracks(detections, model, web)
        self.volume = float(region_volume(model.clutter))

    def positions(self, model: Model) -> np.ndarray:
        return true_positions(self.detections, model)[self.tracks.detection]

    def meetings(self, model: Model) -> _Meetings:
        """A piece's velocity comes from the detections around it, so that its errors are not those of the piece."""
        detection, path, source = self.tracks
        position = self.positions(model)
        time = self.detections.numbers("time")[detection] - time_offsets(model)[source]
        piece = np.flatnonzero(path[3:] == path[:-3]) + 1
        length = time[piece + 1] - time[piece]
        piece = piece[(length > 0) & (length < _LONGEST_GAP * self.detections.period)]
        matches = [np.zeros((4, 0), int)]
        for pair, (one, other) in enumerate(combinations(range(len(model.source)), 2)):
            # The sensor that looks more often draws the better path.
            drawing, seeing = sorted((one, other), key=lambda sensor: -np.count_nonzero(source == sensor))
            drawn = piece[source[piece] == drawing]
            seen = np.flatnonzero(source == seeing)
            seen = seen[np.argsort(time[seen], kind="stable")]
            low, high = (np.searchsorted(time[seen], time[drawn + i]) for i in (0, 1))
            step = int((high - low).sum()) // _MOST_PAIRS + 1
            which, at = ranges(-(-low // step), -(-high // step))
            entry = seen[::step][at]
            matches.append(np.array([entry, drawn[which], pair + 0 * entry, np.bincount(entry)[entry]]))
        entry, begin, pairs, rivals = np.concatenate(matches, 1)
        share = ((time[entry] - time[begin]) / (time[begin + 1] - time[begin]))[:, None]
        difference = position[entry] - (1 - share) * position[begin] - share * position[begin + 1]
        velocity = (position[begin + 2] - position[begin - 1]) / (time[begin + 2] - time[begin - 1])[:, None]
        order = np.lexsort((np.square(difference).sum(1), pairs, entry))
        key = (entry * len(model.source) ** 2 + pairs)[order]
        kept = order[ranks(key) < _NEAREST]
        return _Meetings(*(column[kept] for column in (entry, begin, difference, velocity, pairs, rivals)))

    def slopes(self, model: Model, keys: Sequence[str], met: _Meetings) -> np.ndarray:
        """Return, as (meeting, axis, number), how the differences change with each number of these keys."""
        columns = [np.zeros((*met.difference.shape, 0))]
        now = self.positions(model)
        for key in keys:
            value = value_of(model, key)
            for nudge in _NUDGE * np.eye(np.size(value)).reshape(-1, *np.shape(value)):
                other = set_values(model, {key: value + nudge})
                moved = self.positions(other) - now
                late = (time_offsets(other) - time_offsets(model))[self.tracks.source, None]
                change = moved[met.entry] - moved[met.other] + met.velocity * (late[met.entry] - late[met.other])
                columns.append(change[..., None] / _NUDGE)
        return np.concatenate(columns, -1)

    def _stepped(self, model: Model, keys: Sequence[str]) -> _Fit:
        """EM on the meetings under this model, in which the differences are linear in the keys."""
        met = self.meetings(model)
        axes = model.dimensions
        # A detection lies on at most one of another sensor's paths. Each such case begins with its nearest.
        _, first, case = np.unique(
            met.entry * len(model.source) ** 2 + met.pair, return_index=True, return_inverse=True
        )
        if len(first) < _FEWEST:
            return _Fit(model, 0.0, 0.0, np.zeros((0, 0)))
        slopes = self.slopes(model, keys, met)
        square = np.square(met.difference).sum(1)
        share = 0.5
        least = 1e-6 * self.volume ** (2 / axes) / len(first)
        variance = np.zeros(met.pair.max() + 1)
        for part in groups(met.pair[first]):  # each pair of sensors has its own spread
            variance[met.pair[first[part[0]]]] = np.median(square[first[part]]) / axes
        for _ in range(_STEPS):
            spread = variance[met.pair] + least
            density = np.exp(-square / spread / 2) / (2 * np.pi * spread) ** (axes / 2)
            odds = share * density * self.volume / met.rivals
            total = 1 - share + np.bincount(case, odds)
            weight = odds / total[case]
            root = np.sqrt(weight / spread)[:, None]
            rows = (slopes * root[..., None]).reshape(met.difference.size, slopes.shape[-1])
            change = np.linalg.lstsq(rows, -(met.difference * root).ravel(), rcond=1e-8)[0]
            square = np.square(met.difference + slopes @ change).sum(1)
            share = (weight.sum() + 1) / (len(first) + 2)
            variance = np.bincount(met.pair, weight * square / axes) / (np.bincount(met.pair, weight) + 1e-300)
        for key in keys:
            part, change = np.split(change, [np.size(value := value_of(model, key))])
            model = set_values(model, {key: (value + part.reshape(np.shape(value)))[()]})
        return _Fit(model, float(np.log(total).sum()), float(weight.sum()), rows)

    def fitted(self, model: Model, keys: Sequence[str]) -> _Fit:
        """The likeliest values of these keys, from the model's own on."""
        for _ in range(_PASSES):
            model = (found := self._stepped(model, keys)).model
        return found

    def commonest(self, model: Model, source: int) -> np.ndarray:
        """The difference to the sensors before it in the model, around which this one's lie densest."""
        met = self.meetings(model)
        whose = self.tracks.source
        ours = np.maximum(whose[met.entry], whose[met.other]) == source
        difference = (met.difference * np.where(whose[met.entry] == source, 1, -1)[:, None])[ours]
        if len(difference) < _FEWEST:
            return np.zeros(model.dimensions)
        difference = difference[:: len(difference) // _MOST_MODES + 1]
        return np.asarray(difference[KDTree(difference).query(difference, [max(len(difference) // 10, 2)])[0].argmin()])


def _open_keys(model: Model, whose: np.ndarray) -> dict[str, Any]:
    """The keys that may be added, each with its zero.

    The reference for place, and for time, is a sensor whose offset is given, or else the one with most detections.
    """
    zeros: dict[str, Any] = {"offset": np.zeros(model.dimensions), "time_offset": 0.0}
    order = np.argsort(np.bincount(whose, minlength=len(model.source)), kind="stable")
    references = {(order[-1], name) for name in zeros if not any(name in source._offsets for source in model.source)}
    if isinstance(model.sensor, RangeBearingSensor):
        zeros = {"range_offset": 0.0, "bearing_offset": 0.0} | zeros
    return {
        f"source[{i}].{name}": zero
        for i in order
        for name, zero in zeros.items()
        if name not in model.source[i]._offsets and (i, name) not in references
    }


def _on_the_earliest_clock(offsets: dict[str, Any], late: np.ndarray) -> dict[str, Any]:
    """A sensor stamps what it sees after a delay, so the one that is least late is nearest the truth."""
    others = {key: value for key, value in offsets.items() if not key.endswith("time_offset")}
    return others | {f"source[{i}].time_offset": delay for i, delay in enumerate(late - late.min()) if delay}


def found_offsets(detections: Detections, model: Model, web: Web, given: Given) -> dict[str, Any]:
    """The offsets that pay for themselves, by key. The web is of these detections, once the model has corrected them.

    All keys are fitted together, and then those that gain least are dropped one by one.
    """
    zeros = _open_keys(model, sources_of(detections, model)) if len(model.source) > 1 and not given.model else {}
    if not zeros:
        return {}
    comparison = _Comparison(detections, model, web)
    starts = [set_values(model, zeros)] * 2
    for i in range(1, len(model.source)):
        if (key := f"source[{i}].offset") in zeros:
            starts[1] = set_values(starts[1], {key: comparison.commonest(starts[1], i)})
        else:  # this one sets the place, so those before it move the other way
            back = comparison.commonest(starts[1], i)
            earlier = (f"source[{j}].offset" for j in range(i))
            starts[1] = set_values(starts[1], {key: value_of(starts[1], key) - back for key in earlier if key in zeros})
    keys = list(zeros)
    best = max((comparison.fitted(start, keys) for start in starts), key=lambda fit: fit.log_ratio)
    while keys and best.shared >= _FEWEST:
        # Neighbouring differences share a detection of the path, so each counts as half an observation.
        gains = {key: best.gain(keys, key) / 2 - penalty(np.size(zeros[key]), best.shared) for key in reversed(keys)}
        if gains[dropped := min(gains, key=lambda key: round(gains[key], 1))] > 0:
            offsets = {key: value_of(best.model, key) for key in keys}
            timed = any(source.time_offset is not None for source in model.source)
            return offsets if timed else _on_the_earliest_clock(offsets, time_offsets(best.model))
        keys.remove(dropped)
        best = comparison.fitted(set_values(best.model, {dropped: None}), keys)
    return {}


def with_offsets(given: Given, offsets: dict[str, Any]) -> Given:
    """Return what was given, as if these offsets had been too."""
    tables = [dict(table) for table in given.values["source"]]
    for i, name in product(range(len(tables)), OFFSETS):
        if (key := f"source[{i}].{name}") in offsets:
            tables[i][name] = np.asarray(offsets[key]).tolist()
    return replace(given, values=given.values | {"source": tables}, fixed=given.fixed | set(offsets))
