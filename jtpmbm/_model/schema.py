"""The model as nested plain values, and the one place where a model is checked."""

import dataclasses
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from jtpmbm._checks.errors import InputError
from jtpmbm._checks.sections import Section, listed, validate
from jtpmbm._model import model as parts
from jtpmbm._model.consistency import check_consistency
from jtpmbm._model.model import POPULATIONS, Model
from jtpmbm._storage.formats import check_format

_Real = Annotated[float, Field(allow_inf_nan=False, ge=-1e100, le=1e100)]
_Size = Annotated[_Real, Field(ge=0)]
_Positive = Annotated[_Real, Field(gt=0)]
_Probability = Annotated[float, Field(gt=0, le=1)]
_Vector = Annotated[list[_Real], BeforeValidator(listed)]
_Spread = Annotated[list[_Size], BeforeValidator(listed)]
_Table = list[list[_Real]]


class _Scans(Section):
    first_frame: int | None = None
    last_frame: int | None = None
    period: _Positive | None = None


class _Kinematic(Section):
    noise_std: _Spread
    survival_probability: _Probability


class _ConstantVelocity(_Kinematic):
    wander_std: _Spread | None = None


class _LinearMotion(Section):
    transition: _Table
    noise_covariance: _Table
    survival_probability: _Probability


class _Mode(Section):
    share: _Probability
    switching: list[Annotated[float, Field(ge=0, le=1)]] | None = None
    kind: Literal["constant_velocity", "random_walk", "linear"] | None = None
    noise_std: _Spread | None = None
    wander_std: _Spread | None = None
    velocity_std: _Spread | None = None
    turn_rate: _Real | None = None
    transition: _Table | None = None
    noise_covariance: _Table | None = None


class _Sensor(Section):
    detection_probability: _Probability
    occlusion_probability: _Probability | None = None
    reappearance_probability: _Probability | None = None


class _PositionSensor(_Sensor):
    noise_std: Annotated[list[_Positive], BeforeValidator(listed)]
    bias_std: _Spread | None = None
    bias_duration: _Positive | None = None


class _LinearSensor(_Sensor):
    observation: _Table
    noise_covariance: _Table


class _Clutter(Section):
    rate: _Size
    region: _Table
    spot_share: list[_Probability] | None = None
    spot_position: _Table | None = None
    spot_std: list[list[_Positive]] | None = None
    ghost_survival_probability: _Probability | None = None
    echo_rate: Annotated[float, Field(ge=0, lt=1)] | None = None
    echo_std: Annotated[list[_Positive], BeforeValidator(listed)] | None = None


class _UniformBirth(Section):
    weight: _Size
    velocity: _Vector | None = None
    velocity_std: _Spread | None = None
    mean: _Vector | None = None
    covariance: _Table | None = None


class _GaussianBirth(_UniformBirth):
    position: _Vector | None = None
    position_std: _Spread | None = None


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


# In each table the first kind is the default.
_Kinds = dict[str, tuple[type[Section], type]]
_MOTIONS: _Kinds = {
    "constant_velocity": (_ConstantVelocity, parts.ConstantVelocity),
    "random_walk": (_Kinematic, parts.RandomWalk),
    "linear": (_LinearMotion, parts.LinearMotion),
}
_SENSORS: _Kinds = {"position": (_PositionSensor, parts.PositionSensor), "linear": (_LinearSensor, parts.LinearSensor)}
_BIRTHS: _Kinds = {"gaussian": (_GaussianBirth, parts.GaussianBirth), "uniform": (_UniformBirth, parts.UniformBirth)}
_KIND_OF = {part: kind for kinds in (_MOTIONS, _SENSORS, _BIRTHS) for kind, (_, part) in kinds.items()}


def _part(schema: type[Section], part: type, values: Mapping[str, Any], where: str) -> Any:
    fields = validate(schema, values, where)
    for name, value in fields.items():
        if isinstance(value, list):
            if len({np.shape(row) for row in value}) != 1:
                raise InputError(f"{where}.{name} must not be empty, and its rows must have equal length")
            fields[name] = value[0] if name.endswith("_std") and np.shape(value) == (1,) else np.array(value, float)
    return part(**fields)


def _part_of_kind(kinds: _Kinds, values: Mapping[str, Any], where: str) -> Any:
    kind = values.get("kind", next(iter(kinds)))
    if not isinstance(kind, str) or kind not in kinds:
        raise InputError(f"{where}.kind must be one of {', '.join(kinds)}, not {kind!r}")
    return _part(*kinds[kind], {name: value for name, value in values.items() if name != "kind"}, where)


def read_sections(values: Mapping[str, Any]) -> tuple[dict[str, Any], parts.Scans]:
    """The tables of a model file, of which only `scans` is checked yet."""
    check_format(values.get("format", 1), 1, "the model")
    sections = validate(_File, values, "")
    return sections, _part(_Scans, parts.Scans, sections["scans"], "scans")


def from_dict(values: Mapping[str, Any]) -> Model:
    """A checked model from the nested values of a model file."""
    sections, scans = read_sections(values)
    birth, initial, ghost = (
        tuple(_part_of_kind(_BIRTHS, entry, f"{name}[{i}]") for i, entry in enumerate(sections[name]))
        for name in POPULATIONS
    )
    model = Model(
        motion=_part_of_kind(_MOTIONS, sections["motion"], "motion"),
        sensor=_part_of_kind(_SENSORS, sections["sensor"], "sensor"),
        clutter=_part(_Clutter, parts.Clutter, sections["clutter"], "clutter"),
        birth=birth,
        initial=initial,
        scans=scans,
        ghost=ghost,
        mode=tuple(_part(_Mode, parts.Mode, entry, f"mode[{i}]") for i, entry in enumerate(sections["mode"])),
    )
    check_consistency(model)
    return model


def to_dict(model: Model) -> dict[str, Any]:
    """The nested values of the model's file."""

    def plain(part: Any, where: str) -> Any:
        if isinstance(part, list | tuple):
            return [plain(entry, where) for entry in part]
        if not dataclasses.is_dataclass(part):
            raise InputError(f"{where} must be one of jtpmbm's model classes, not {type(part).__name__}")
        kind = {"kind": _KIND_OF[type(part)]} if type(part) in _KIND_OF else {}
        return kind | {name: _plain_value(value) for name, value in vars(part).items() if value is not None}

    names = ("scans", "motion", "mode", "sensor", "clutter", *POPULATIONS)
    sections = {name: plain(getattr(model, name), name) for name in names}
    return {"format": 1} | {name: section for name, section in sections.items() if section}


def _plain_value(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain_value(entry) for entry in value]
    return value.tolist() if hasattr(value, "tolist") else value


def checked(model: Model) -> Model:
    """The same model with NumPy leaves, or an error that names the key at fault."""
    return from_dict(to_dict(model))
