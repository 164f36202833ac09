"""One of several sensors whose detections share a table."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jax.tree_util import register_dataclass

from jtpmbm._base.checks.errors import InputError
from jtpmbm._model.clutter import Clutter, check_clutter, check_region
from jtpmbm._model.extent import SOURCE_KEYS, Extent
from jtpmbm._model.keys import (
    Positive,
    PositiveRows,
    PositiveSpread,
    Probability,
    Rows,
    Shares,
    Signed,
    Size,
    Vector,
    check_shape,
    given_keys,
)
from jtpmbm._model.motions.motion import Motion
from jtpmbm._model.sensors.sensor import Sensor

_SPOTS = ("spot_share", "spot_position", "spot_std")
OFFSETS = ("offset", "range_offset", "bearing_offset", "time_offset")
_OWN_KEYS = {"name", "clutter_rate", "region", *_SPOTS, *OFFSETS, *SOURCE_KEYS}


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Source:
    """One of several sensors, by its `name` in the column `sensor`. What it leaves out is the model's.

    Attributes:
        clutter_rate: in one of its scans.
        region: that it covers, and that its clutter fills. By default it covers everything.
        spot_share, spot_position, spot_std: of its clutter, as in `Clutter`.
        offset, range_offset, bearing_offset, time_offset: what it reports, less the truth. Its `region` and its spots
            are in true coordinates.
        extent_rate, extent_std, extent_regularity, extent_elongation, extent_centre_share, extent_single_share,
            extent_clutter_rate: as in `Extent`, which the model must have.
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
    offset: Vector = None
    range_offset: Signed = None
    bearing_offset: Signed = None
    time_offset: Signed = None
    extent_rate: Size = None
    extent_std: PositiveSpread = None
    extent_regularity: Positive = None
    extent_elongation: Positive = None
    extent_centre_share: Size = None
    extent_single_share: Size = None
    extent_clutter_rate: Size = None

    @property
    def _offsets(self) -> dict[str, Any]:
        """The offsets that this source has, by their keys."""
        return {name: getattr(self, name) for name in OFFSETS if getattr(self, name) is not None}


def sensor_of(source: Source, sensor: Sensor) -> Sensor:
    return replace(sensor, **{name: getattr(source, name) for name in given_keys(source) - _OWN_KEYS})


def clutter_of(source: Source, clutter: Clutter) -> Clutter:
    changes = {"rate": source.clutter_rate, "region": source.region} | {name: getattr(source, name) for name in _SPOTS}
    return replace(clutter, **{name: value for name, value in changes.items() if value is not None})


def extent_of(source: Source, extent: Extent | None) -> Extent | None:
    changes = {SOURCE_KEYS[key]: getattr(source, key) for key in given_keys(source) & SOURCE_KEYS.keys()}
    return extent and replace(extent, **changes)


def covers(source: Source, position: np.ndarray) -> np.ndarray:
    region = np.array([[-np.inf, np.inf]]) if source.region is None else source.region
    return np.asarray(((position >= region[:, 0]) & (position <= region[:, 1])).all(-1))


def check_source(source: Source, sensor: Sensor, motion: Motion, clutter: Clutter, where: str) -> None:
    polar = {"range_offset", "bearing_offset"} if "bearing_std" not in sensor._keys() else set()
    if source.offset is not None:
        check_shape(source.offset, f"{where}.offset", (len(clutter.region),))
    if extra := given_keys(source) - (_OWN_KEYS - polar) - set(sensor._keys()):
        raise InputError(f"{where}.{min(extra)} cannot be used where sensor.kind is {sensor.kind}")
    try:
        if source.region is not None and np.shape(source.region) != np.shape(clutter.region):
            raise InputError("clutter.region must have the shape of the model's")
        check_region(clutter_of(source, clutter))
        check_clutter(clutter_of(source, clutter))
        sensor_of(source, sensor).check(motion, len(clutter.region))
    except InputError as error:
        raise InputError(str(error).replace("sensor.", f"{where}.").replace("clutter.", f"{where}.")) from None
