"""A model's values by their dotted keys, such as `sensor.noise_std`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.checks.sections import listed
from jtpmbm._model.model import Model
from jtpmbm._model.schema import from_dict, to_dict


def dotted(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested tables as one table of dotted keys."""
    flat: dict[str, Any] = {}
    for name, value in values.items():
        flat |= dotted(value, f"{prefix}{name}.") if isinstance(value, Mapping) else {prefix + name: value}
    return flat


def dotted_model(values: Mapping[str, Any]) -> dict[str, Any]:
    """The tables of a model file as one, with keys like `sensor.noise_std` and `birth[0].weight`."""
    tables = {name: value for name, value in values.items() if isinstance(value, Mapping)}
    listed_tables = ((name, value) for name, value in values.items() if isinstance(value, list))
    return dotted(
        tables | {f"{name}[{i}]": table for name, entries in listed_tables for i, table in enumerate(entries)}
    )


def with_values(model: Model, changes: Mapping[str, Any]) -> Model:
    """The checked model with these values. A key of `birth`, `initial` or `mode` sets every one of them."""
    values: dict[str, Any] = {"scans": {}} | to_dict(model)
    for key, value in changes.items():
        section, _, name = key.partition(".")
        if section not in values.keys() - {"format"} or not name:
            raise InputError(f"{key} is not a key of this model; write them like sensor.noise_std")
        for table in listed(values[section]):
            table[name] = value
    return from_dict(values)


def with_traced_values(model: Model, changes: Mapping[str, Any]) -> Model:
    """`with_values` for numbers that may be traced, and so are not checked."""
    for key, value in changes.items():
        section, _, name = key.partition(".")
        old = getattr(model, section, None)
        parts = old if isinstance(old, tuple) else (old,)
        if not parts or any(getattr(part, name, None) is None for part in parts):
            raise InputError(f"{key} is not a key of this model; write them like sensor.noise_std")
        new = tuple(replace(part, **{name: value}) for part in parts)
        changed: dict[str, Any] = {section: new if isinstance(old, tuple) else new[0]}
        model = replace(model, **changed)
    return model
