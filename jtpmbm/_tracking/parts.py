"""What a table has beyond positions decides which parts its model gets, unless the user has spoken of them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jtpmbm._base.checks.errors import InputError, warn
from jtpmbm._base.checks.limits import SENSORS
from jtpmbm._fitting.features import EDGE_SHIFT
from jtpmbm._fitting.given import Given
from jtpmbm._io.reading.further import column_for
from jtpmbm._io.reading.names import split_name
from jtpmbm._io.reading.numbers import is_number
from jtpmbm._io.reading.recording import Recording
from jtpmbm._model.schema import sensor_class
from jtpmbm._model.sensors.bearing import BearingSensor
from jtpmbm._model.sensors.range_bearing import RangeBearingSensor

_MOST_CLASSES = 200  # in a column that was not asked for


def _varies(recordings: Sequence[Recording], name: str) -> bool:
    values = [recording.further.known(name) for recording in recordings]
    return all(map(len, values)) and len(np.unique(np.concatenate(values))) > 1


def _has_doppler(recordings: Sequence[Recording]) -> bool:
    if not _varies(recordings, "doppler"):
        return False
    if lacking := sum(
        len(recording.detections.row) - len(recording.further.known("doppler")) for recording in recordings
    ):
        warn(f"{lacking} detections have no doppler, so it is not used; fill those cells, or leave their rows out")
    return not lacking


def _sizes(recordings: Sequence[Recording], given: Given) -> Iterator[dict[str, Any]]:
    shifts = given.motion._closed_form and not (given.one_motion or given.is_filtered)
    for name, along in zip(("width", "height"), np.eye(2, recordings[0].detections.position.shape[1]), strict=True):
        if _varies(recordings, name):
            yield {"column": name, "log": True} | ({"shift_std": (EDGE_SHIFT * along).tolist()} if shifts else {})


def _recognised(recordings: Sequence[Recording], given: Given) -> list[dict[str, Any]]:
    tables: list[dict[str, Any]] = []
    if all(recording.has_boxes for recording in recordings):
        tables += _sizes(recordings, given)
    if _varies(recordings, "score"):
        tables.append({"kind": "score", "column": "score"})
    if all(len(recording.table.found.get("class", ())) == 1 for recording in recordings):
        names = {name for recording in recordings for name in recording.detections.text("class")}
        tables += [{"kind": "class", "column": "class"}] * (1 < len(names) <= _MOST_CLASSES)
    return tables


def _feature(table: dict[str, Any], recordings: Sequence[Recording]) -> dict[str, Any]:
    """Text is a class, and so are numbers in a column that is named like one."""
    if not isinstance(column := table.get("column"), str):
        raise InputError("feature.column is missing")
    if "kind" not in table and len(table) == 1:
        values = recordings[0].table
        at = (
            column_for(recordings[0].table, column, "features") if column not in recordings[0].further.derived else None
        )
        part = next((part for part in ("class", "score") if at is not None and values.found.get(part) == [at]), None)
        text = at is not None and not any(map(is_number, values.cells[at][:100].astype(str)))
        if part or text or split_name(column)[0] in ("type", "kind", "species"):
            table = table | {"kind": part or "class"}
    if table.get("kind") == "class" and "names" not in table:
        return table | {
            "names": sorted({name for recording in recordings for name in recording.detections.text(column)}) or [""]
        }
    return table


def _features(given: Given, recordings: Sequence[Recording]) -> list[dict[str, Any]]:
    tables = list(given.values["feature"] or ([] if given.features is None else _recognised(recordings, given)))
    first = recordings[0]

    def place(name: Any) -> Any:
        return (
            name
            if name in first.further.derived or not isinstance(name, str)
            else column_for(first.table, name, "features")
        )

    taken = {place(table.get("column")) for table in tables}
    tables += [{"column": name} for name in given.features or () if place(name) not in taken]
    return [_feature(table, recordings) for table in tables]


def _sensor(given: Given, recordings: Sequence[Recording]) -> dict[str, Any]:
    """Values that are added here are only placeholders."""
    table = given.values["sensor"]
    if any(recording.placeless for recording in recordings):
        return {"kind": BearingSensor.kind} | table
    if (
        all(recording.polar for recording in recordings)
        and "kind" not in table
        and table.keys() <= set(RangeBearingSensor._keys())
    ):
        table = table | {"kind": RangeBearingSensor.kind}
    if sensor_class(table) is RangeBearingSensor:
        table = {"moving": all("sensor_x" in recording.further.derived for recording in recordings)} | table
        moves = "velocity" in given.motion.quantities
        return ({"doppler_std": 1.0} if moves and _has_doppler(recordings) else {}) | table
    if (
        "error_column" in sensor_class(table)._keys()
        and given.features is not None
        and given.open("sensor", "noise_std", "error_column")
    ):
        for name, wanted in (("uncertainty", True), ("height", all(recording.has_boxes for recording in recordings))):
            if wanted and _varies(recordings, name):
                return table | {"error_column": name}
    return table


def with_columns(given: Given, recordings: Sequence[Recording]) -> Given:
    """A whole model keeps its form."""
    first = recordings[0].detections
    if first.stamp is not None:
        given = replace(
            given, scans=replace(given.scans, period=first.period, own_times=True, shortest_interval=first.width)
        )
    if given.model is not None:
        return given
    known = {table.get("name") for table in given.values["source"]}
    sources = [
        *given.values["source"],
        *({"name": name} for name in sorted({name for recording in recordings for name in recording.sensors} - known)),
    ]
    if len(sources) > SENSORS:
        raise InputError(f"the column sensor has {len(sources)} names; the limit is {SENSORS}")
    values = {"feature": _features(given, recordings), "sensor": _sensor(given, recordings), "source": sources}
    return replace(given, values=given.values | values, sensor=sensor_class(values["sensor"]))  # type: ignore[arg-type]
