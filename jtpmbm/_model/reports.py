"""The times between an object's detections, where each has its own time."""

from dataclasses import dataclass

import numpy as np
from jax.tree_util import register_dataclass
from jaxtyping import Float

from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import (
    Array,
    Scalar,
)
from jtpmbm._base.checks.errors import InputError
from jtpmbm._model.keys import Shares, Size
from jtpmbm._model.motions.motion import Motion
from jtpmbm._model.sensors.sensor import Sensor

_TURNS = 64


@register_dataclass
@dataclass(frozen=True)
class Reports:
    """How long an object takes to its next detection, where each detection has its own time.

    `share[k]` of these intervals lie evenly between 2^k and 2^(k + 1) times `scans.shortest_interval`.
    Errors in the times put a moving object off its path: under constant velocity, by `jitter_std` in each interval.
    """

    share: Shares
    jitter_std: Size = None


def check_own_times(motion: Motion, sensor: Sensor) -> None:
    for cannot, what in (
        (not motion._closed_form, f"a {motion.kind} motion"),
        (sensor._varies_by_scan, "a detection probability for each scan"),
    ):
        if cannot:
            raise InputError(f"each detection has its own time, which cannot be used with {what}; see scans.own_times")


def octaves(period: float, shortest: float) -> int:
    """Enough for some tens of periods."""
    return int(max(np.ceil(np.log2(_TURNS * period / shortest)), 1))


def interval_shares(
    reports: Reports | None, sensor: Sensor, edges: Float[Array, " edge"], period: Scalar
) -> Float[Array, " octave"]:
    """Return the share of the reports in each octave of intervals.

    Without `reports`, the sensor passes each object once a period, give or take a quarter, and may miss it.
    """
    xp = namespace(reports, sensor, edges)
    turn = np.arange(1, _TURNS + 1)
    if reports is not None:
        return reports.share / xp.sum(reports.share)
    seen = sensor.detection_probability
    hidden = sensor.occlusion_probability
    again = sensor.reappearance_probability
    chance = seen * (1 - seen) ** (turn - 1)
    chance = chance if hidden is None else (1 - hidden) * chance + hidden * again * (1 - again) ** (turn - 1)
    share = xp.diff(xp.clip(2 * (edges[:, None] / period - turn) + 0.5, 0, 1) @ chance) + 1e-12
    return share / share.sum()
