"""Plots in range and bearing, from a fixed or a moving sensor, as positions."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jtpmbm._base.checks.errors import InputError
from jtpmbm._io.reading.numbers import read_numbers
from jtpmbm._io.reading.table import Table
from jtpmbm._model.detections import AXES
from jtpmbm._model.sensors.angles import UNITS, Angles
from jtpmbm._model.sensors.range_bearing import PLACE

_RADIANS = {
    "rad": 1.0,
    "radian": 1.0,
    "mrad": 1e-3,
    "deg": UNITS["degrees"],
    "degree": UNITS["degrees"],
    "°": UNITS["degrees"],
} | UNITS
_METRES = {
    name: size
    for names, size in (
        ("m meter meters metre metres", 1.0),
        ("km kilometer kilometers kilometre kilometres", 1000.0),
        ("nm nmi", 1852.0),  # beside a bearing, these are nautical miles
        ("ft feet", 0.3048),
        ("yd yds yards", 0.9144),
        ("mi miles", 1609.344),
        ("cm", 0.01),
        ("mm", 0.001),
    )
    for name in names.split()
}
_SECONDS = {"s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0, "hr": 3600.0}
_NAMED_SPEEDS = dict.fromkeys(["kt", "kts", "kn", "knot", "knots"], "nmi/h")
_NAMED_SPEEDS |= {"mps": "m/s", "kph": "km/h", "kmh": "km/h", "mph": "mi/h"}


def _column(table: Table, part: str, filled: np.ndarray) -> np.ndarray:
    (values,) = read_numbers(table, [table.column(part)])
    table.require(~(filled & np.isnan(values)), table.column(part), "is not a number")
    return values


def _angle(table: Table, part: str, values: np.ndarray, angles: Angles) -> np.ndarray:
    """Return angles in the model's unit, from the header's if it names one."""
    unit = table.unit(table.column(part))
    table.require(
        np.isnan(values) | (not unit or unit in _RADIANS), table.column(part), f"is in {unit}; use deg or rad"
    )
    return values * (_RADIANS.get(unit, angles.unit) / angles.unit)


def _in_range_units(table: Table, part: str, unit: str) -> float:
    """How many of the range's units make one of this. Where either column names none, they are taken as alike."""
    wanted = table.unit(table.column("range"))
    if not unit or not wanted or unit == wanted:
        return 1.0
    if not {unit, wanted} <= _METRES.keys():
        raise InputError(f"{table.source}: {part} in {unit} cannot be compared with a range in {wanted}; use m or km")
    return _METRES[unit] / _METRES[wanted]


def _length(table: Table, part: str, values: np.ndarray) -> np.ndarray:
    """Return lengths in the unit of the range."""
    return values * _in_range_units(table, part, table.unit(table.column(part)))


def _speed(table: Table, part: str, values: np.ndarray) -> np.ndarray:
    """Return speeds in the unit of the range for each second."""
    if not (unit := table.unit(table.column(part))):
        return values
    length, _, time = _NAMED_SPEEDS.get(unit, unit).replace(" ", "").partition("/")
    if time not in _SECONDS:
        raise InputError(f"{table.source}: {part} is in {unit}, which is no known speed; use m/s, km/h or kt")
    if time not in ("s", "sec") and not table.unit(table.column("range")):
        raise InputError(f"{table.source}: {part} is in {unit}, so the range needs a unit too, as in range [m]")
    return values * _in_range_units(table, part, length) / _SECONDS[time]


def _own_velocity(
    table: Table, place: np.ndarray, time: np.ndarray, filled: np.ndarray, sensor: np.ndarray
) -> np.ndarray:
    """Return the sensor's velocity, from its columns, or else from its path."""
    parts = [f"sensor_v{axis}" for axis in AXES[: place.shape[1]]]
    if any(part in table.found for part in parts):
        return np.stack(
            [_speed(table, part, _column(table, part, filled)) if part in table.found else 0 * time for part in parts],
            axis=1,
        )
    velocity = np.zeros_like(place)
    for rows in (np.flatnonzero(filled & (sensor == name)) for name in np.unique(sensor)):
        times, example, which = np.unique(time[rows], return_index=True, return_inverse=True)
        velocity[rows] = np.gradient(place[rows[example]], times, axis=0)[which] if len(times) > 1 else 0
    return velocity


def from_bearings(table: Table, filled: np.ndarray, tables: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The columns that a bearing sensor reads, with any heading added."""
    angles = Angles.of(tables.get("sensor", {}))
    parts = (part for part in ("bearing", "sensor_heading") if part in table.found)
    bearing = sum(_angle(table, part, _column(table, part, filled), angles) for part in parts)
    return {"bearing": np.asarray(bearing)} | {part: _column(table, part, filled) for part in PLACE[:2]}


def from_polar(
    table: Table, polar: np.ndarray, time: np.ndarray, sensor: np.ndarray, tables: Mapping[str, Any]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The positions, and the columns that the sensor reads: its place, and the range rate as if it stood still.

    `sensor` has each row's name for it, and `tables` are those of the model file.
    """
    angles = Angles.of(tables.get("sensor", {}))
    filled = ~np.isnan(polar[:, 0])
    axes = polar.shape[1]
    table.require(~(polar[:, 0] < 0), table.column("range"), "is negative")
    polar = np.stack(
        [
            polar[:, 0],
            *(
                _angle(table, part, values, angles)
                for part, values in zip(("bearing", "elevation"), polar.T[1:], strict=False)
            ),
        ],
        1,
    )
    if "sensor_heading" in table.found:
        polar[:, 1] += _angle(table, "sensor_heading", _column(table, "sensor_heading", filled), angles)
    place = np.zeros_like(polar)
    offset = angles.to_offset(polar)
    for section in (tables.get("sensor", {}), *tables.get("source", ())):
        if np.shape(section.get("position")) == (axes,):
            place[sensor == section["name"] if "name" in section else slice(None)] = section["position"]
    given = [i for i, part in enumerate(PLACE[:axes]) if part in table.found]
    for i in given:
        place[:, i] = _length(table, PLACE[i], _column(table, PLACE[i], filled))
    columns = dict(zip(PLACE, place.T, strict=False)) if given else {}
    if "doppler" in table.found and (rate := read_numbers(table, [table.column("doppler")])[0])[filled].size:
        towards = angles.to_offset(np.c_[np.ones(len(polar)), polar[:, 1:]])
        columns["doppler"] = _speed(table, "doppler", rate) + (
            _own_velocity(table, place, time, filled, sensor) * towards
        ).sum(1)
    return place + offset, columns
