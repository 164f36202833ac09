"""The detections that a fit learns from: some stretches of each recording, laid end to end as groups of one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jtpmbm._model.detections import Detections, Named

_STRETCHES, _FEWEST_SCANS = 3, 12  # of a long recording; and in each
_SHORTEST_PAUSE = 100  # periods
_SCANS_A_DETECTION = 4  # that cost as much


class _Columns(NamedTuple):
    """The further columns of several recordings, by the place of each detection among them all."""

    parts: Sequence[Detections]

    def numbers(self, name: str, gaps: bool = False) -> np.ndarray:
        return np.concatenate([part.numbers(name, gaps) for part in self.parts])

    def text(self, name: str) -> np.ndarray:
        return np.concatenate([part.text(name) for part in self.parts])


def without_pauses(detections: Detections) -> list[Detections]:
    """Return the parts of a recording between its pauses, which would dilute every rate that is learned.

    A pause has no detections, and is longer than all shorter intervals together. A part that holds next to nothing,
    like a row with a mistyped frame, is left out.
    """
    filled = np.unique(detections.scan)
    intervals = np.diff(detections.time[filled])
    ordered = np.sort(intervals)
    stands_out = ordered > np.maximum(np.cumsum(ordered) - ordered, _SHORTEST_PAUSE * detections.period)
    stands_out[:_FEWEST_SCANS] = False
    if not stands_out.any():
        return [detections]
    spans = np.split(filled, np.flatnonzero(intervals >= ordered[stands_out.argmax()]) + 1)
    longest = max(map(len, spans))
    return [detections.of_scans(np.arange(span[0], span[-1] + 1)) for span in spans if len(span) > min(2, longest - 1)]


def stretches(detections: Detections, most: int) -> list[Detections]:
    """Return the recording whole, or a few stretches of it that hold about so many detections."""
    order = np.sort(detections.scan)
    size = max(len(detections.scan), len(detections.time) / _SCANS_A_DETECTION)
    length = max(_FEWEST_SCANS, int(len(detections.time) * most / _STRETCHES / size))
    if not len(order) or size <= most or _STRETCHES * length >= len(detections.time):
        return [detections]
    lows = np.minimum(order[:: -(-len(order) // _STRETCHES)], len(detections.time) - length)
    return [detections.of_scans(np.arange(low, low + length)) for low in np.unique(lows)]


def _sensors(parts: Sequence[Detections]) -> Named | None:
    if any(part.sensor is None for part in parts):
        return None
    names = [np.array(part.sensor.names, object)[part.sensor.index] for part in parts if part.sensor]
    distinct, index = np.unique(np.concatenate(names), return_inverse=True)
    return Named(tuple(distinct), index)


def end_to_end(parts: Sequence[Detections]) -> Detections:
    """Return one recording in which no link leads from one part to another. The parts must have one period."""
    if len(parts) == 1:
        return parts[0]
    first = parts[0]
    rows = np.concatenate([part.row for part in parts])
    scans = np.cumsum([0, *(len(part.time) for part in parts)])
    times = np.cumsum([0, *(part.time[-1] + max(part.period, part.width) for part in parts)])
    opening = np.concatenate([part.bounds()[0] + before for part, before in zip(parts, scans, strict=False)])
    names, group = np.unique(opening, return_inverse=True)
    stamps = [part.numbers("time") + before for part, before in zip(parts, times, strict=False)]
    ratio = first.link_log_ratio
    return replace(
        first,
        position=np.concatenate([part.position for part in parts]),
        scan=np.concatenate([part.scan + before for part, before in zip(parts, scans, strict=False)]),
        row=np.arange(len(rows)),
        time=np.concatenate([part.time + before for part, before in zip(parts, times, strict=False)]),
        label=np.concatenate([part.label for part in parts]),
        further=_Columns(parts),
        stamp=None if first.stamp is None else np.concatenate(stamps),
        group=Named(tuple(names), group),
        sensor=_sensors(parts),
        link_log_ratio=ratio and (lambda start, end: ratio(rows[start], rows[end])),
        corrections=first.corrections and first.corrections.among(rows),
    )
