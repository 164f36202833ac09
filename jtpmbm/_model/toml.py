"""TOML files as people type and save them, and the model file."""

import re
import tomllib
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import tomli_w

from jtpmbm._base.checks.errors import InputError, naming
from jtpmbm._base.storage.atomic import write_file
from jtpmbm._base.storage.outputs import is_ours
from jtpmbm._base.storage.text import PathLike, decode, read_bytes, without_fences
from jtpmbm._model.model import Model
from jtpmbm._model.schema import checked, from_dict, to_dict

ModelLike: TypeAlias = Model | Mapping[str, Any] | PathLike


def _lower_keys(value: Any, where: str = "") -> Any:
    """Within a key of a sensor or a motion, the names are those of a user's tree, and stay as they are."""
    if isinstance(value, list):
        return [_lower_keys(entry) for entry in value]
    if not isinstance(value, dict):
        return value
    in_a_part = where in ("sensor", "motion")
    lowered = {key.lower(): entry if in_a_part else _lower_keys(entry, key.lower()) for key, entry in value.items()}
    if len(lowered) < len(value):
        twice = next(key for key in lowered if sum(spelt.lower() == key for spelt in value) > 1)
        raise InputError(f"{twice} is given twice, in different letter case")
    if isinstance(lowered.get("kind"), str):
        lowered["kind"] = unicodedata.normalize("NFKC", lowered["kind"]).strip().lower()
    return lowered


def read_toml(path: PathLike) -> dict[str, Any]:
    """The file's values, with keys in lower case."""
    text = without_fences(re.sub(r"\r\n?", "\n", decode(read_bytes(path), str(path))[0]))
    text = text.replace("\N{NO-BREAK SPACE}", " ").replace("\N{MINUS SIGN}", "-")
    with naming(path):
        try:
            return _lower_keys(tomllib.loads(text))
        except (ValueError, RecursionError) as error:
            if isinstance(error, InputError):
                raise
            place = re.search(r"line (\d+)", str(error))
            line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
            hint = "; write decimals with a point" if re.search(r"=\s*-?\d+,\d", line) else ""
            raise InputError(f"not valid TOML: {error}{f' in {line[:80]!r}' if line else ''}{hint}") from None


def read_model(source: ModelLike) -> Model:
    """A checked model from a model file, or from its nested values as a dictionary."""
    if isinstance(source, Model):
        return checked(source)
    if isinstance(source, Mapping):
        return from_dict(source)
    values = read_toml(checked_path(source, "a model"))
    with naming(source):
        return from_dict(values)


def checked_path(source: Any, what: str) -> PathLike:
    if not isinstance(source, str) and not hasattr(source, "__fspath__"):
        raise InputError(f"{what} cannot be read from a {type(source).__name__}")
    return source


def model_text(model: Model) -> str:
    """Return the model as TOML. Each component is written as a table and each list on one line, which is easier to edit
    than tomli-w's form.
    """
    values = to_dict(model)
    parts = [f"format = {values.pop('format')}\n"]
    for name, section in values.items():
        for table in section if isinstance(section, list) else [section]:
            text = f"[[{name}]]\n{tomli_w.dumps(table)}" if isinstance(section, list) else tomli_w.dumps({name: table})
            parts.append(re.sub(r",\n\s*", ", ", re.sub(r",?\n\s*\]", "]", re.sub(r"\[\n\s*", "[", text))))
    return "\n".join(parts)


def write_model(model: Model, path: PathLike) -> None:
    """Write a model file that `read_model` reads back exactly."""
    write_file(path, model_text(checked(model)))


def model_files(folder: PathLike, model: Model) -> dict[str, str | bytes]:
    """What to write so that the folder's model.toml holds this model.

    A file that is there stays if it has the same values. Otherwise it is kept as a copy, which `write_outputs` makes
    by itself of a user's file.
    """
    path = Path(folder, "model.toml")
    text = model_text(model)
    if not path.is_file():
        return {path.name: text}
    with suppress(InputError):
        if model_text(read_model(path)) == text:
            return {}
    return {path.name: text} | ({"model.previous.toml": read_bytes(path)} if is_ours(path) else {})
