"""The keys of a model file are the fields of the parts' classes. A field's annotation says what it may hold."""

from collections.abc import Mapping
from dataclasses import MISSING, fields
from functools import cache
from typing import Annotated, Any, NamedTuple, TypeAlias, TypeVar, get_args, get_type_hints

import numpy as np
from pydantic import BeforeValidator, Field, create_model

from jtpmbm._base.checks.errors import InputError, MissingKeyError
from jtpmbm._base.checks.sections import Section, listed, validate
from jtpmbm._model.trees import read_value


class _InFile(NamedTuple):
    """What a file may say. In a model, the value is then a number, an array or a tracer, or None if left out."""

    schema: Any


_Real = Annotated[float, Field(allow_inf_nan=False, ge=-1e100, le=1e100)]
_Size = Annotated[_Real, Field(ge=0)]
_Positive = Annotated[_Real, Field(gt=0)]
_Probability = Annotated[float, Field(gt=0, le=1)]

Signed: TypeAlias = Annotated[Any, _InFile(_Real)]
Size: TypeAlias = Annotated[Any, _InFile(_Size)]
Positive: TypeAlias = Annotated[Any, _InFile(_Positive)]
Fraction: TypeAlias = Annotated[Any, _InFile(Annotated[float, Field(ge=0, lt=1)])]
Probability: TypeAlias = Annotated[Any, _InFile(_Probability)]
Shares: TypeAlias = Annotated[Any, _InFile(list[_Probability])]
Distribution: TypeAlias = Annotated[Any, _InFile(list[Annotated[float, Field(ge=0, le=1)]])]
Vector: TypeAlias = Annotated[Any, _InFile(Annotated[list[_Real], BeforeValidator(listed)])]
Spread: TypeAlias = Annotated[Any, _InFile(Annotated[list[_Size], BeforeValidator(listed)])]
PositiveSpread: TypeAlias = Annotated[Any, _InFile(Annotated[list[_Positive], BeforeValidator(listed)])]
Rows: TypeAlias = Annotated[Any, _InFile(list[list[_Real]])]
PositiveRows: TypeAlias = Annotated[Any, _InFile(list[list[_Positive]])]

Names: TypeAlias = Annotated[Any, _InFile(list[str])]

_BY_ENDING = {"_std": Spread, "_probability": Probability, "_covariance": Rows}
_Part = TypeVar("_Part")
_remembered: Any = cache  # mypy takes classes for unhashable


@_remembered
def annotated_keys(part: Any) -> dict[str, Any]:
    annotations = get_type_hints(part, include_extras=True)
    return {field.name: annotations[field.name] for field in fields(part)}


@_remembered
def static_keys(part: Any) -> frozenset[str]:
    """Return the keys that hold text, flags or whole numbers."""
    kinds = ((name, (annotation, *get_args(annotation)[:1])) for name, annotation in annotated_keys(part).items())
    return frozenset(
        name for name, options in kinds if any(option in (str, bool, int) or option is Names for option in options)
    )


def _schema_of(name: str, annotation: Any) -> Any:
    """The numbers of a user's class go by their names."""
    for known in (annotation, *(schema for ending, schema in _BY_ENDING.items() if name.endswith(ending))):
        if found := [marker.schema for marker in getattr(known, "__metadata__", ()) if isinstance(marker, _InFile)]:
            return found[0]
    return Any


@_remembered
def free_keys(part: Any) -> frozenset[str]:
    """Return the keys of a user's class that may hold any tree of numbers."""
    keys = annotated_keys(part).items()
    return frozenset(name for name, annotation in keys if _schema_of(name, annotation) is Any) - static_keys(part)


def _default(part: Any, name: str) -> Any:
    field = next(field for field in fields(part) if field.name == name)
    return field.default if field.default_factory is MISSING else field.default_factory()


@_remembered
def _section(part: Any) -> type[Section]:
    keys = {}
    for field, annotation in zip(fields(part), annotated_keys(part).values(), strict=True):
        plain = field.name in static_keys(part) and annotation is not Names
        schema = annotation if plain else _schema_of(field.name, annotation)
        required = field.default is MISSING and field.default_factory is MISSING
        keys[field.name] = (schema, ...) if required else (schema | None, None)
    return create_model(part.__name__, __base__=Section, **keys)  # type: ignore[call-overload]


def read_part(part: type[_Part], values: Mapping[str, Any], where: str) -> _Part:
    """Read a part from one table of a model file, with each value checked by itself."""
    trees = {name: value for name, value in values.items() if name in free_keys(part) and value is not None}
    validated = validate(_section(part), {**values, **dict.fromkeys(trees, 0.0)}, where)
    given = {name: value for name, value in validated.items() if value is not None}
    for name, value in given.items():
        if name in trees:
            given[name] = read_value(trees[name], f"{where}.{name}", _default(part, name))
        elif name in static_keys(part):
            given[name] = tuple(value) if isinstance(value, list) else value
        elif isinstance(value, list):
            if len({np.shape(row) for row in value}) != 1:
                raise InputError(f"{where}.{name} must not be empty, and its rows must have equal length")
            given[name] = value[0] if name.endswith("std") and np.shape(value) == (1,) else np.array(value, float)
    return part(**given)


def given_keys(part: object) -> set[str]:
    return {name for name, value in vars(part).items() if value is not None}


def check_shape(value: Any, key: str, shape: tuple[int, ...]) -> None:
    """One standard deviation may stand for all."""
    if np.shape(value) != shape and not (key.endswith("std") and np.ndim(value) == 0):
        wanted, actual = (" by ".join(map(str, sizes)) for sizes in (shape, np.shape(value)))
        raise InputError(f"{key} must have {wanted} entries to fit the rest of the model, not {actual}")


def check_covariances(values: Any, key: str, definite: bool = False) -> None:
    """Refuse matrices (..., row, column) that are no covariances."""
    if not np.isfinite(values).all():
        raise InputError(f"{key} must be finite")
    variance = np.diagonal(values, axis1=-2, axis2=-1)
    if (variance > 0).all() and np.count_nonzero(values) == variance.size:
        return
    scale = np.sqrt(np.where(variance > 0, variance, 1.0))
    correlation = values / (scale[..., None] * scale[..., None, :])
    if not np.allclose(correlation, correlation.mT, rtol=0, atol=1e-8):
        raise InputError(f"{key} must be symmetric")
    if (np.linalg.eigvalsh(correlation)[..., 0] < (1e-12 if definite else -1e-8)).any():
        raise InputError(f"{key} must be positive {'definite' if definite else 'semidefinite'}")


def check_covariance(value: Any, key: str, size: int, definite: bool = False) -> None:
    check_shape(value, key, (size, size))
    check_covariances(value, key, definite)


def check_sum(values: Any, key: str) -> None:
    """Rounded values, like three of 0.333, are near enough, and are scaled to add up to 1."""
    if abs(np.sum(values) - 1) > 0.005:
        raise InputError(f"{key} must add up to 1, not {np.sum(values):.4g}")


def all_or_none(part: object, where: str, names: tuple[str, ...]) -> bool:
    """Whether all of these keys are given. Some without the others are an error."""
    absent = [name for name in names if getattr(part, name) is None]
    if 0 < len(absent) < len(names):
        raise MissingKeyError(f"{where}.{absent[0]} is missing; {', '.join(names)} come together")
    return not absent
