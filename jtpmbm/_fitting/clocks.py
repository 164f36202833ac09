"""The choice between scans and own times, by the evidence of a short fit under each reading."""

from dataclasses import replace

import numpy as np

from jtpmbm._base.arrays.devices import on_host, single_blas_thread
from jtpmbm._base.checks.errors import log
from jtpmbm._base.checks.notes import noting
from jtpmbm._fitting.given import read_given
from jtpmbm._fitting.guess import first_model, with_first_modes
from jtpmbm._fitting.region import Space, in_use
from jtpmbm._fitting.rounds import Fitter
from jtpmbm._model.clutter import region_volume
from jtpmbm._model.detections import Detections
from jtpmbm._model.model import Scans

_ROUNDS = 5
_MARGIN, _LEAST_GAIN = 1.5, 14.0  # by which own times must lead, since their intervals can mimic those of scans


def _gain(detections: Detections, space: Space) -> float:
    """Return the log of how much likelier objects make these detections than clutter alone does.

    One reading takes the times as given and the other explains them, so only such ratios can be compared.
    """
    given = read_given(None)
    if detections.stamp is not None:
        given = replace(given, scans=Scans(period=detections.period, shortest_interval=detections.width))
    scale = space.scale_of([detections])
    fitter = Fitter(detections, given, scale, space.widened(scale), _ROUNDS, lambda: True)
    first = with_first_modes(first_model([detections], given, fitter.space, scale), [detections], given, scale)
    state = fitter.converged(fitter.start(first))
    timing = state.web.scene.steps.timing
    count = len(detections.row)
    intensity = count / np.sum(timing.looks(state.model)) / region_volume(state.model.clutter)
    return state.evidence - count * float(np.log(intensity) + timing.log_per_look - 1)


@on_host()
@single_blas_thread()
@noting(lambda *_: None)
@np.errstate(under="ignore")
def prefers_own_times(in_scans: Detections, with_own_times: Detections) -> bool:
    """Return whether the second of these readings of the same rows explains them plainly better."""
    varies = np.ptp(in_scans.position, axis=0) > 0
    if not varies.any():
        return False
    readings = [replace(reading, position=reading.position[:, varies]) for reading in (in_scans, with_own_times)]
    space = in_use(readings[1:])
    scans, own = (_gain(reading, space) for reading in readings)
    log.debug("own times: gain %.1f against %.1f", own, scans)
    return own > _MARGIN * max(scans, 0) + _LEAST_GAIN
