"""The model as nested plain values, and the one place where a model is checked."""

import dataclasses
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.checks.options import one_of
from jtpmbm._base.checks.sections import Section, listed, validate
from jtpmbm._base.storage.formats import check_format
from jtpmbm._model.birth import BIRTHS
from jtpmbm._model.clutter import Clutter
from jtpmbm._model.consistency import check_consistency
from jtpmbm._model.division import Division
from jtpmbm._model.edge import Edge
from jtpmbm._model.extent import Extent
from jtpmbm._model.features.continuous import ContinuousFeature
from jtpmbm._model.features.feature import Feature
from jtpmbm._model.filters.extended import ExtendedFilter
from jtpmbm._model.filters.filter import Filter
from jtpmbm._model.flow import Flow
from jtpmbm._model.keys import read_part
from jtpmbm._model.model import CELL_PARTS, POPULATIONS, Model, Scans
from jtpmbm._model.motions.constant_velocity import ConstantVelocity
from jtpmbm._model.motions.mode import Mode
from jtpmbm._model.motions.motion import Motion
from jtpmbm._model.part import Part
from jtpmbm._model.reports import Reports
from jtpmbm._model.sensors.position import PositionSensor
from jtpmbm._model.sensors.sensor import Sensor
from jtpmbm._model.source import Source
from jtpmbm._model.trees import plain_value

_OPTIONAL = ("filter", "extent", "reports", *CELL_PARTS)
_SECTIONS = ("scans", "motion", "mode", "sensor", "source", *_OPTIONAL, "feature", "clutter", *POPULATIONS)


class _File(Section):
    format: Literal[1] = 1
    scans: dict[str, Any] = Field(default={})
    motion: dict[str, Any]
    sensor: dict[str, Any]
    clutter: dict[str, Any]
    birth: Annotated[list[dict[str, Any]], BeforeValidator(listed)] = Field(default=[])
    initial: Annotated[list[dict[str, Any]], BeforeValidator(listed)] = Field(default=[])
    ghost: Annotated[list[dict[str, Any]], BeforeValidator(listed)] = Field(default=[])
    mode: Annotated[list[dict[str, Any]], BeforeValidator(listed)] = Field(default=[])
    feature: Annotated[list[dict[str, Any]], BeforeValidator(listed)] = Field(default=[])
    source: Annotated[list[dict[str, Any]], BeforeValidator(listed)] = Field(default=[])
    reports: dict[str, Any] = Field(default={})
    division: dict[str, Any] = Field(default={})
    flow: dict[str, Any] = Field(default={})
    edge: dict[str, Any] = Field(default={})
    extent: dict[str, Any] = Field(default={})
    filter: dict[str, Any] = Field(default={})


def motion_class(table: Mapping[str, Any]) -> type[Motion]:
    return Motion._of_kind(table.get("kind"), ConstantVelocity, "motion")


def sensor_class(table: Mapping[str, Any]) -> type[Sensor]:
    return Sensor._of_kind(table.get("kind"), PositionSensor, "sensor")


def feature_class(table: Mapping[str, Any], where: str) -> type[Feature]:
    return Feature._of_kind(table.get("kind"), ContinuousFeature, where)  # type: ignore[type-abstract]


def _feature(table: Mapping[str, Any], where: str) -> Feature:
    return _of_class(feature_class(table, where), table, where)


def _of_class(part: Any, table: Mapping[str, Any], where: str) -> Any:
    if not hasattr(part, "__dataclass_fields__"):
        raise InputError(f"{where}: the class {part.__name__} must be a dataclass")
    return read_part(part, {name: value for name, value in table.items() if name != "kind"}, where)


def _filter(table: Mapping[str, Any]) -> Filter:
    return _of_class(Filter._of_kind(table.get("kind"), ExtendedFilter, "filter"), table, "filter")


def _birth(table: Mapping[str, Any], where: str) -> Any:
    return _of_class(BIRTHS[one_of(f"{where}.kind", table.get("kind", "gaussian"), BIRTHS)], table, where)


def read_sections(values: Mapping[str, Any]) -> tuple[dict[str, Any], Scans]:
    """The tables of a model file, of which only `scans` is checked yet."""
    check_format(values.get("format", 1), 1, "the model")
    sections = validate(_File, values, "")
    sections |= {name: dict(values[name]) for name in ("motion", "sensor")}  # whose trees must keep their types
    return sections, read_part(Scans, sections["scans"], "scans")


def from_dict(values: Mapping[str, Any]) -> Model:
    """A checked model from the nested values of a model file."""
    sections, scans = read_sections(values)
    birth, initial, ghost = (
        tuple(_birth(entry, f"{name}[{i}]") for i, entry in enumerate(sections[name])) for name in POPULATIONS
    )
    model = Model(
        motion=_of_class(motion_class(sections["motion"]), sections["motion"], "motion"),
        sensor=_of_class(sensor_class(sections["sensor"]), sections["sensor"], "sensor"),
        clutter=read_part(Clutter, sections["clutter"], "clutter"),
        birth=birth,
        initial=initial,
        scans=scans,
        ghost=ghost,
        mode=tuple(read_part(Mode, entry, f"mode[{i}]") for i, entry in enumerate(sections["mode"])),
        feature=tuple(_feature(entry, f"feature[{i}]") for i, entry in enumerate(sections["feature"])),
        source=tuple(read_part(Source, entry, f"source[{i}]") for i, entry in enumerate(sections["source"])),
        reports=read_part(Reports, sections["reports"], "reports") if sections["reports"] else None,
        division=read_part(Division, sections["division"], "division") if "division" in values else None,
        flow=read_part(Flow, sections["flow"], "flow") if "flow" in values else None,
        edge=read_part(Edge, sections["edge"], "edge") if "edge" in values else None,
        extent=read_part(Extent, sections["extent"], "extent") if "extent" in values else None,
        filter=_filter(sections["filter"]) if "filter" in values else None,
    )
    check_consistency(model)
    return model


def part_table(part: Any, where: str) -> dict[str, Any]:
    """One table of a model file."""
    if not dataclasses.is_dataclass(part) or isinstance(part, type):
        raise InputError(f"{where} must be one of jtpmbm's model classes or a dataclass, not {type(part).__name__}")
    kinds = part._kinds if isinstance(part, Part) else BIRTHS
    kind = next(({"kind": name} for name, known in kinds.items() if known is type(part)), {})
    if isinstance(part, Part) and not kind:
        raise InputError(f"{where} is of a class that another of the kind {part.kind} has replaced; make it again")
    values = ((field.name, getattr(part, field.name)) for field in dataclasses.fields(part))
    return kind | {name: plain_value(value) for name, value in values if value is not None}


def to_dict(model: Model) -> dict[str, Any]:
    """The nested values of the model's file."""

    def plain(part: Any, where: str) -> Any:
        return (
            [part_table(entry, where) for entry in part] if isinstance(part, list | tuple) else part_table(part, where)
        )

    present = (name for name in _SECTIONS if name not in _OPTIONAL or getattr(model, name) is not None)
    sections = {name: plain(getattr(model, name), name) for name in present}
    return {"format": 1} | {name: section for name, section in sections.items() if section}


def checked(model: Model) -> Model:
    """Return the same model with NumPy leaves, or an error that names the key at fault."""
    return from_dict(to_dict(model))
