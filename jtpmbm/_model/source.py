"""One of several sensors whose detections share a table."""

from dataclasses import dataclass, field, replace

import numpy as np
from jax.tree_util import register_dataclass

from jtpmbm._checks.errors import InputError
from jtpmbm._model.clutter import Clutter, check_clutter, check_region
from jtpmbm._model.keys import (
    Positive,
    PositiveRows,
    PositiveSpread,
    Probability,
    Rows,
    Shares,
    Size,
    Vector,
    given_keys,
)
from jtpmbm._model.motions.motion import Motion
from jtpmbm._model.sensors.sensor import Sensor

_SPOTS = ("spot_share", "spot_position", "spot_std")
_OWN_KEYS = {"name", "clutter_rate", "region", *_SPOTS}


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Source:
    """One of several sensors, by its `name` in the column `sensor`. What it leaves out is the model's.

    Attributes:
        clutter_rate: in one of its scans.
        region: that it covers, and that its clutter fills. By default it covers everything.
        spot_share, spot_position, spot_std: of its clutter, as in `Clutter`.
    """

    name: str = field(metadata={"static": True})
    detection_probability: Probability = None
    clutter_rate: Size = None
    region: Rows = None
    noise_std: PositiveSpread = None
    range_std: Positive = None
    bearing_std: Positive = None
    elevation_std: Positive = None
    position: Vector = None
    field_of_view: Rows = None
    spot_share: Shares = None
    spot_position: Rows = None
    spot_std: PositiveRows = None


def sensor_of(source: Source, sensor: Sensor) -> Sensor:
    return replace(sensor, **{name: getattr(source, name) for name in given_keys(source) - _OWN_KEYS})


def clutter_of(source: Source, clutter: Clutter) -> Clutter:
    own = {"rate": source.clutter_rate, "region": source.region} | {name: getattr(source, name) for name in _SPOTS}
    return replace(clutter, **{name: value for name, value in own.items() if value is not None})


def covers(source: Source, position: np.ndarray) -> np.ndarray:
    region = np.array([[-np.inf, np.inf]]) if source.region is None else source.region
    return np.asarray(((position >= region[:, 0]) & (position <= region[:, 1])).all(-1))


def check_source(source: Source, sensor: Sensor, motion: Motion, clutter: Clutter, where: str) -> None:
    if extra := given_keys(source) - _OWN_KEYS - set(sensor._keys()):
        raise InputError(f"{where}.{min(extra)} cannot be used where sensor.kind is {sensor.kind}")
    try:
        if source.region is not None and np.shape(source.region) != np.shape(clutter.region):
            raise InputError("clutter.region must have the shape of the model's")
        check_region(clutter_of(source, clutter))
        check_clutter(clutter_of(source, clutter))
        sensor_of(source, sensor).check(motion, len(clutter.region))
    except InputError as error:
        raise InputError(str(error).replace("sensor.", f"{where}.").replace("clutter.", f"{where}.")) from None
