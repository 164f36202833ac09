"""Traced programs kept on disk, beside JAX's compilations.

JAX's cache spares the compiler, but a new process must still trace a function to look it up, which takes longer than
sampling a small scene.
"""

import hashlib
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
from jax import export

from jtpmbm._base.arrays.loops import on_cpu
from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.storage.atomic import remove_leftovers, write_file
from jtpmbm._base.storage.compilations import evict

# Taken at import, so that it describes the code that is running.
_SOURCES = [
    (str(path), status.st_size, status.st_mtime_ns)
    for path in sorted(Path(__file__).parents[2].rglob("*.py"))
    for status in [path.stat()]
]
_DIGEST_SIZE = hashlib.sha256().digest_size
# Each of these shortens the compilation by about a third, and none slows the programs.
_QUICK = {"xla_cpu_use_fusion_emitters": False}
_ONE_CORE = {"xla_cpu_parallel_codegen_split_count": 1}
_SCALAR = {"xla_backend_optimization_level": 1}  # except this one, those that compute on long vectors


@cache
def quick_options(vectorised: bool, alone: bool = False) -> dict[str, Any]:
    """Return the options that shorten a compilation, as far as XLA knows them. One made `alone` takes all cores."""

    def accepts(options: dict[str, Any]) -> bool:
        with suppress(jax.errors.JaxRuntimeError):
            return bool(jax.jit(lambda: 0, compiler_options=options).lower().compile())
        return False

    options = _QUICK | ({} if alone else _ONE_CORE) | ({} if vectorised else _SCALAR)
    return options if accepts(options) else {name: value for name, value in options.items() if accepts({name: value})}


def _read(path: Path) -> bytes | None:
    """None if the file is missing or damaged."""
    with suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[_DIGEST_SIZE:]).digest() == content[:_DIGEST_SIZE]:
            return content[_DIGEST_SIZE:]
    return None


def _stored(flat: Any, identity: object, types: tuple[Any, ...], folder: str) -> Any:
    options = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    digest = hashlib.sha256(repr((_SOURCES, jax.__version__, options, identity, types)).encode()).hexdigest()
    if (program := _read(path := Path(folder, f"jtpmbm-{digest}.program"))) is None:
        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, weak_type=leaf.weak_type) for leaf in types]
        program = bytes(export.export(jax.jit(flat))(*shapes).serialize())
        with suppress(InputError):
            write_file(path, hashlib.sha256(program).digest() + program)
        remove_leftovers(path.parent.glob(".*"))
        evict(path.parent.glob("jtpmbm-*.program"))
    return export.deserialize(bytearray(program)).call


_making = threading.RLock()  # so that threads that want one program trace it once


@cache
def _program(
    functions: tuple[Any, ...], structure: Any, types: tuple[Any, ...], double: bool, folder: str, vectorised: bool
) -> Any:
    def flat(*leaves: Any) -> Any:
        return functions[0](*functions[1:], *jax.tree.unflatten(structure, leaves))

    names = [(function.__module__, function.__qualname__) for function in functions]
    call = _stored(flat, (double, names, structure), types, folder) if folder else flat
    return jax.jit(call, compiler_options=quick_options(vectorised))


def call_stored(function: Callable[..., Any], *arguments: Any, vectorised: bool = False) -> Any:
    """Call one of the package's jitted functions, outside any transformation. Only a first argument may be static.

    Nothing is stored unless that is a plain function of the package, since other code could change unseen.
    A function that is not `vectorised` spends its time in loops of tiny steps.
    """
    static = 1 if callable(arguments[0]) else 0
    functions = (function, *arguments[:static])
    folder = str(jax.config.values["jax_compilation_cache_dir"] or "")
    ours = all(hasattr(part, "__qualname__") and part.__module__.startswith("jtpmbm.") for part in functions)
    if not (ours and on_cpu()):
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments[static:])
    storing = jax.config.values["jax_enable_compilation_cache"] and "://" not in folder
    types = tuple(map(jax.typeof, leaves))
    folder = folder if storing else ""
    with _making:
        program = _program(functions, structure, types, jax.enable_x64.value, folder, vectorised)
    return program(*leaves)
