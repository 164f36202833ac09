"""Checks of the tables of a TOML file, with messages that name the key."""

import difflib
from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError

from jtpmbm._base.checks.errors import InputError, MissingKeyError


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


def listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def validate(schema: type[Section], values: Mapping[str, Any], where: str) -> dict[str, Any]:
    try:
        return schema.model_validate(values).model_dump()
    except ValidationError as failure:
        # A misspelt key also shows as a missing one, and the misspelling is what the user needs to see.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    name = str(error["loc"][0])
    key = f"{where}.{name}".lstrip(".")
    if error["type"] == "extra_forbidden":
        near = difflib.get_close_matches(name, schema.model_fields, 1)
        hint = f"did you mean {near[0]}?" if near else f"the keys here are {', '.join(schema.model_fields)}"
        raise InputError(f"{key} is not a known key; {hint}")
    if error["type"] == "missing":
        raise MissingKeyError(f"{key} is missing")
    raise InputError(f"{key} {error['msg'].removeprefix('Input ')}, not {error['input']!r}")
