"""One scan as a filter reads it: the arrays that the sensor has filled."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jtpmbm._base.arrays.numerics import floored_log, namespace
from jtpmbm._base.arrays.types import (
    Array,
)
from jtpmbm._base.checks.errors import InputError
from jtpmbm._model.clutter import echo_intensity
from jtpmbm._model.measuring import Visibility, log_background, log_faintness, visibilities
from jtpmbm._model.model import Model
from jtpmbm._model.sensors.sensor import Readings
from jtpmbm._posterior.sensing import Sensing, sense


class Scan(NamedTuple):
    position: Float[Array, "detection axis"]
    sensing: Sensing  # as one block
    log_clutter: Float[Array, " detection"]
    log_faint: Float[Array, " detection"] | None
    visibilities: list[Visibility]


def read_scan(
    model: Model,
    position: Float[Array, "detection axis"],
    columns: Readings,
    earlier: Float[Array, "earlier axis"],
    times: Float[np.ndarray, " scan"] | None,
) -> Scan:
    """`earlier` has the positions of the scan before, and `times` those of all scans up to this one."""
    xp = namespace(model, position)
    sensing = sense(model, position, columns, np.zeros(model.dimensions), 1)
    log_false = log_background(model, position, columns)
    if model.clutter.echo_rate is not None:
        log_false = xp.logaddexp(
            log_false, floored_log(echo_intensity(model.clutter, position[:, None] - earlier).sum(1))
        )
    return Scan(
        position=position,
        sensing=sensing,
        log_clutter=log_false if sensing.log_ratio is None else log_false - sensing.log_ratio,
        log_faint=log_faintness(model, columns),
        visibilities=[Visibility(share, xp.ravel(seen)[-1]) for share, seen in visibilities(model, times)],
    )


def as_scan(model: Model, detections: Any, earlier: Float[Array, "earlier axis"]) -> Scan:
    """Bare positions will do, unless the sensor needs more."""
    if isinstance(detections, Scan):
        return detections
    if (
        model.feature
        or model.source
        or model.sensor.columns
        or model.sensor._weighs_links
        or model.sensor._varies_by_scan
    ):
        raise InputError("this model needs more than a scan's positions; use kernels.MurtyFilter")
    return read_scan(model, detections * 1.0, {}, earlier, None)
