"""Which frames were scanned. One without rows was, and saw nothing, unless chance cannot explain that."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import entr

from jtpmbm._base.arrays.grouping import ranges

_BEYOND_CHANCE = 14.0  # in nats: about one in a million
_VANISHING = 3  # in nats, for an object to be missed in any number of scans. One miss counts 1.


class FrameSteps(NamedTuple):
    """From each frame that has rows to the next."""

    length: np.ndarray
    rows: np.ndarray  # the fewer of the two frames'


def steps_of(frames: np.ndarray) -> FrameSteps:
    seen, rows = np.unique(frames, return_counts=True)
    return FrameSteps(np.diff(seen), np.minimum(rows[:-1], rows[1:]))


def stride_of(recordings: Sequence[FrameSteps]) -> float:
    """Return the usual number of frames from one scan to the next. It is 1 unless the frames were plainly sampled.

    Rows that keep to a few frames are unlikely where all were scanned. That must outweigh what it takes to describe
    which frames were sampled, which is nothing for a strict stride and much for steps of any length.
    """
    length, rows = map(np.concatenate, zip(*recordings, strict=True))
    if len(length) < 2:
        return 1.0
    median = np.quantile(length, 0.5, method="higher")
    single = length <= max(1.5 * median, 2)
    counts = np.unique(length[single], return_counts=True)[1]
    description = counts.sum() * entr(counts / counts.sum()).sum() + (len(counts) - 1) * np.log(median)
    is_sampled = rows[single] @ np.log(length[single]) - description > _BEYOND_CHANCE
    return float(length[single].mean()) if is_sampled else 1.0


def scanned_frames(frames: np.ndarray, stride: float, skipping: bool) -> tuple[np.ndarray, int]:
    """Return the scanned frames from the first of these to the last, and how many scans at this stride are lacking."""
    seen = np.unique(frames)
    steps = steps_of(frames)
    due = np.maximum(np.round(steps.length / stride), 1).astype(np.int64)
    skipped = skipping & (steps.rows * np.minimum(due - 1, _VANISHING) > _BEYOND_CHANCE)
    scans = np.where(skipped, 1, due)
    step, place = ranges(0 * scans, scans)
    between = seen[step] + np.round(place * (steps.length / scans)[step]).astype(np.int64)
    return np.r_[between, seen[-1:]], int((due - scans).sum())
