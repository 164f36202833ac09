"""Prints api.md from the public names' signatures and docstrings. `make docs` writes it."""

import inspect
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import jtpmbm
from jtpmbm import kernels

INTRODUCTION = """# API reference

Every public name, from its docstring; `help()` on it says more, and [the guide](python.md) has examples. These keep
working in later releases. `make docs` writes this page.
"""
SEAMS = (jtpmbm.NonlinearSensor, jtpmbm.NonlinearMotion, jtpmbm.Filter)
PRIVATE_CONSTRUCTORS = (jtpmbm.Result, jtpmbm.Posterior, kernels.Scene, kernels.Density, kernels.State, kernels.Draws)


def signature(function: Any) -> str:
    declared = inspect.signature(function)
    bare = [
        parameter.replace(annotation=parameter.empty)
        for name, parameter in declared.parameters.items()
        if name not in ("self", "cls")
    ]
    bare = [
        parameter.replace(default=Shown(parameter.default)) if parameter.default is not parameter.empty else parameter
        for parameter in bare
    ]
    return str(declared.replace(parameters=bare, return_annotation=declared.empty))


class Shown:
    """A default value, short and without a memory address."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __repr__(self) -> str:
        if callable(self.value) and hasattr(self.value, "__name__"):
            return self.value.__name__
        if isinstance(self.value, tuple) and self.value and isinstance(self.value[0], float):
            return f"({', '.join(f'{number:.3g}' for number in self.value)})"
        return "Scans()" if isinstance(self.value, jtpmbm.Scans) else repr(self.value)


def entry(name: str, value: Any, called: bool, indent: str = "") -> str:
    if not (words := inspect.getdoc(value)) or words.startswith(f"{name}("):
        raise ValueError(f"{name} has no docstring")
    line = " ".join(words.split("\n\n")[0].split())
    return f"{indent}- `{name}{signature(value) if called else ''}`  \n{indent}  {line}"


def members(kind: type) -> Iterator[str]:
    """Those that it defines, and those that it takes from a private class."""
    bases = [base for base in kind.__mro__ if base is kind or base.__name__ == "Part"]
    if kind not in (jtpmbm.Sensor, jtpmbm.Motion):
        is_built_in = issubclass(kind, jtpmbm.Sensor | jtpmbm.Motion | jtpmbm.Filter) and kind not in SEAMS
        bases = [] if is_built_in else [kind]
    for name, value in ((name, value) for base in bases for name, value in vars(base).items() if name[0] != "_"):
        if isinstance(value, property | cached_property):
            if value.__doc__:
                yield entry(f".{name}", value, False, "  ")
        elif inspect.isfunction(value) or isinstance(value, classmethod):
            yield entry(f".{name}", getattr(kind, name), True, "  ")


def page() -> str:
    lines = [INTRODUCTION]
    for module in (jtpmbm, kernels):
        for title, classes in (("Functions", False), ("Classes", True)):
            lines.append(f"## {title} of `{module.__name__}`\n")
            for name in sorted(module.__all__):
                if inspect.isclass(value := getattr(module, name)) == classes:
                    made = value not in (*PRIVATE_CONSTRUCTORS, jtpmbm.Sensor, jtpmbm.Motion)
                    lines.append(entry(name, value, made and not (classes and issubclass(value, Exception))))
                    lines += members(value) if classes else ()
            lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    print(page(), end="")
