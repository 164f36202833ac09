"""Users' functions in an experiment. They are known by their names, so that another process finds their runs."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from jtpmbm._inference.samplers.paper.local_moves import LocalMove
from jtpmbm._studies.sweeps.digests import code_digests


def _inner(function: Any) -> Any:
    if isinstance(function, partial):
        return _inner(function.func)
    return _inner(function.function) if isinstance(function, LocalMove) else inspect.unwrap(function)


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, str | int | float) or hasattr(value, "tolist")


def _shown(value: Any) -> str:
    if callable(value):
        return name_of(value)
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_shown, value))}]"
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{key}: {_shown(entry)}' for key, entry in value.items())}}}"
    if hasattr(value, "tolist"):
        return str(np.asarray(value).tolist())
    return type(value).__name__ if " at 0x" in repr(value) else repr(value)


def code_of(function: Callable[..., Any]) -> str:
    """A digest of its own code, but not of what it calls."""
    return code_digests(getattr(_inner(function), "__code__", None)).lasting


def former_codes(value: Any) -> dict[str, str]:
    """Return, for each function's `code_of` in this value, the digest by which runs of earlier releases know it."""
    found: dict[str, str] = {}
    for function in functions_in(value):
        digests = code_digests(getattr(_inner(function), "__code__", None))
        found |= {digests.lasting: digests.of_bytecode}
        found |= former_codes([function.args, function.keywords]) if isinstance(function, partial) else {}
    return found


def _closed_over(function: Any) -> Iterator[str]:
    """Return a function's defaults, and the numbers and text that it took from where it was made."""
    with suppress(TypeError, ValueError):
        defaults = {name: parameter.default for name, parameter in inspect.signature(function).parameters.items()}
        values = defaults | dict(inspect.getclosurevars(function).nonlocals)
        yield from (f"{name}={_shown(value)}" for name, value in values.items() if _is_plain(value))


def name_of(function: Callable[..., Any], fully: bool = False) -> str:
    """Return a function's name, with the arguments of a `partial`.

    A lambda goes by its code. `fully` tells apart those of one factory.
    """
    inner = _inner(function)
    details = []
    if isinstance(function, partial):
        details = [
            *map(_shown, function.args),
            *(f"{key}={_shown(argument)}" for key, argument in function.keywords.items()),
        ]
    name = getattr(inner, "__name__", None) or _shown_object(inner)
    details += _closed_over(inner) if fully or name == "<lambda>" else ()
    name = f"lambda-{code_of(function)}" if name == "<lambda>" else name
    return f"{name}({', '.join(details)})" if details else name


def _shown_object(function: Any) -> str:
    values = (
        f"{key}={_shown(attribute)}"
        for key, attribute in getattr(function, "__dict__", {}).items()
        if _is_plain(attribute)
    )
    return f"{type(function).__name__}({', '.join(values)})"


def functions_in(value: Any) -> Iterator[Callable[..., Any]]:
    if callable(value):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for entry in value.values() if isinstance(value, Mapping) else value:
            yield from functions_in(entry)


class Names:
    """Of all functions in one experiment. Those that share a name get their values after it, and then their code."""

    def __init__(self, experiment: Any) -> None:
        functions = list({id(function): function for function in functions_in(experiment)}.values())
        self._names: dict[int, str] = {}
        for function in functions:
            rivals = [other for other in functions if name_of(other) == name_of(function)]
            name = name_of(function, len({name_of(rival, True) for rival in rivals}) > 1)
            self._names[id(function)] = name + (f"-{code_of(function)}" if len(set(map(code_of, rivals))) > 1 else "")

    def plain(self, value: Any) -> Any:
        """Return the value with each function's name in its place."""
        if callable(value):
            return self._names[id(value)]
        if isinstance(value, Mapping):
            return {key: self.plain(entry) for key, entry in value.items()}
        return list(map(self.plain, value)) if isinstance(value, list) else value
