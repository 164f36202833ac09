"""The scans through which the page steps, and their times."""

from typing import Any

import numpy as np
import pandas as pd

from jtpmbm._base.arrays.grouping import ranges
from jtpmbm._io.reading.recording import Recording
from jtpmbm._model.detections import Detections
from jtpmbm._model.model import Model
from jtpmbm._model.offsets import time_offsets

_IDLE_SCANS = 100  # that are shown on either side of one with a detection or a track


def shown_scans(detections: Detections, of_tracks: np.ndarray) -> np.ndarray:
    """Return all but the middle of each long run in which there is nothing to see.

    With own times the scans are mere bins, and only those with a detection are shown.
    """
    busy = np.unique(np.r_[detections.scan, of_tracks]).astype(int)
    if detections.stamp is not None and len(busy):
        return busy
    scans = len(detections.time)
    busy = np.unique(np.r_[0, busy, scans - 1])
    ends = np.minimum(busy + _IDLE_SCANS + 1, scans)
    return ranges(np.maximum(busy - _IDLE_SCANS, np.r_[0, ends[:-1]]), ends)[1]


def _as_text(recording: Recording, label: np.ndarray) -> list[str]:
    return list(pd.Index(recording.zoned(label)).astype(str))


def clock_of(recording: Recording, model: Model, scans: np.ndarray, row: np.ndarray) -> dict[str, Any]:
    """Return the time of these scans, as a frame or as seconds since their group began, and as the table writes it.

    `row` has those of the page's detections, which may each have their own time.
    """
    detections = recording.detections
    opening = detections.bounds()[0]
    if detections.clock == "frame":
        times = detections.label[scans].astype(float)
        steps = np.diff(times)[(np.diff(opening[scans]) == 0) & (np.diff(times) > 0)]
        period = float(np.median(steps)) if len(steps) else 1.0
    else:
        times = (detections.time - detections.time[opening])[scans]
        period = float(detections.period)
    return {
        "name": detections.clock,
        "times": times.tolist(),
        "period": period,
        "labels": _as_text(recording, detections.label[scans]),
        "own": None if detections.stamp is None else _as_text(recording, recording.label[row]),
        "shifted": bool(time_offsets(model).any()),  # so the labels of different sensors are not in order
    }


def groups_of(detections: Detections, scans: np.ndarray) -> list[dict[str, Any]]:
    """Return each group's name, and its first and last among these scans."""
    if (group := detections.group) is None:
        return []
    index, first, count = np.unique(group.index[scans], return_index=True, return_counts=True)
    spans = zip(index, first.tolist(), (first + count - 1).tolist(), strict=True)
    return [{"name": str(group.names[i]), "first": low, "last": high} for i, low, high in spans]
