"""Importing large libraries quickly, and those that may not be installed."""

import gc
import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jtpmbm._base.checks.errors import InputError


@contextmanager
def without_collection() -> Iterator[None]:
    """Pause the garbage collector. An import leaves little garbage, and searching for it takes a third of the time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def optional(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"this needs {module.split('.')[0]}; install jtpmbm with its extra [{extra}]") from None
