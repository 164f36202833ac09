"""A function over many members, on all cores or all GPUs."""

import math
import threading
import time
from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jtpmbm._base.arrays.devices import Pool, accelerators, cores, default_platform, host_devices
from jtpmbm._base.arrays.loops import on_cpu
from jtpmbm._base.arrays.numerics import is_traced
from jtpmbm._base.arrays.promotion import in_force
from jtpmbm._base.arrays.types import Index
from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.checks.options import whole
from jtpmbm._base.storage.programs import quick_options

_CALL_SECONDS = 0.1  # that a core should spend in one call
_MOST_IN_A_CALL = 256  # members, on a core
_CPU_BYTES = 1 << 28  # for the arguments and results of one call
_FREE_SHARE = 0.5  # of a GPU's free memory, which one call may take
_compiling = threading.RLock()  # so that threads that want one program compile it once


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)


def _numbers(leaf: Any) -> Any:
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf


def _like(example: Any, numbers: Any) -> Any:
    """Undo `_numbers`."""
    return jax.random.wrap_key_data(numbers, impl=example.dtype._impl) if _is_key(example) else numbers


def _one_by_one(function: Callable[..., Any], count: Index, members: Any, shared: Any) -> Any:
    """Return the results of the first `count` members. All get the same machine code, wherever they stand."""

    @jax.jit
    def result(i: Index) -> Any:
        return function(jax.tree.map(lambda leaf: leaf[i], members), shared)

    def step(i: Index, results: Any) -> Any:
        return jax.tree.map(lambda column, value: column.at[i].set(value), results, result(i))

    size = len(jax.tree.leaves(members)[0])
    blank = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), result.eval_shape(count))
    return lax.fori_loop(jnp.int32(0), count, step, blank)


def _all_at_once(function: Callable[..., Any], count: Index, members: Any, shared: Any) -> Any:
    return jax.vmap(function, (0, None))(members, shared)


def _bytes(tree: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


class _Program:
    """The function compiled for members of one shape, with keys as their numbers."""

    def __init__(self, function: Callable[..., Any], members: Any, shared: Any) -> None:
        self.examples = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), members)
        self.function = jax.jit(function)
        self.results = self.function.eval_shape(self.examples, shared)
        self.compiled: dict[tuple[int, Any], Any] = {}

    def _on_numbers(self, member: Any, shared: Any) -> Any:
        return jax.tree.map(_numbers, self.function(jax.tree.map(_like, self.examples, member), shared))

    def of_size(self, size: int, device: Any, members: Any, shared: Any) -> Any:
        if (size, device) not in self.compiled:
            place = jax.sharding.make_single_device_sharding(device)
            shapes = jax.tree.map(
                lambda leaf: jax.ShapeDtypeStruct((size, *leaf.shape[1:]), leaf.dtype, sharding=place), members
            )
            options = quick_options(vectorised=False, alone=True) if on_cpu() else None
            mapped = jax.jit(
                partial(_one_by_one if on_cpu() else _all_at_once, self._on_numbers), compiler_options=options
            )
            self.compiled[size, device] = mapped.lower(np.int32(0), shapes, jax.device_put(shared, device)).compile()
        return self.compiled[size, device]

    def fitting_size(self, count: int, devices: Sequence[Any], members: Any, shared: Any) -> int:
        """Return how many members one call has room for."""
        if on_cpu():
            each = _bytes(self.examples) + _bytes(self.results)
            return int(np.clip(_CPU_BYTES // max(each, 1), 1, _MOST_IN_A_CALL))
        size = -(-count // len(devices))
        memory = devices[0].memory_stats() or {}
        free = _FREE_SHARE * (memory.get("bytes_limit", np.inf) - memory.get("bytes_in_use", 0))
        while True:
            use = self.of_size(size, devices[0], members, shared).memory_analysis()
            needed = use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes
            if needed <= free or size == 1:
                return size
            size = -(-size // math.ceil(needed / free))


def _devices() -> list[Any]:
    """All accelerators, unless JAX's default device is one of them alone, or a CPU."""
    if default_platform() == "cpu":
        return host_devices()[:1]
    return [jax.default_device.value] if jax.default_device.value in accelerators() else accelerators()


def _shared_out(program: _Program, members: Any, shared: Any, chunk: int | None) -> Any:
    """Each worker takes the next members that are left, as many as keep it busy for a short while."""
    count = len(jax.tree.leaves(members)[0])
    devices = _devices()
    workers = devices * (cores() if on_cpu() else 1)
    with _compiling:
        size = chunk or program.fitting_size(count, devices, members, shared)
        calls = {device: program.of_size(size, device, members, shared) for device in devices}
    placed = {device: jax.device_put(shared, device) for device in devices}
    double = jax.enable_x64.value
    least = 1 if on_cpu() else size
    waiting = iter(range(count))
    taking = threading.Lock()
    stopped = threading.Event()

    def work(device: Any) -> list[tuple[int, Any]]:
        done = []
        wanted = least
        while not stopped.is_set():
            with taking:
                rows = list(islice(waiting, wanted))
            if not rows:
                break
            began = time.perf_counter()
            given = jax.tree.map(lambda leaf: _filled(leaf[rows[0] : rows[-1] + 1], size, least), members)  # noqa: B023
            with jax.enable_x64(double):
                results = calls[device](np.int32(len(rows)), given, placed[device])
            done.append((rows[0], jax.tree.map(lambda leaf: np.asarray(leaf)[: len(rows)].copy(), results)))  # noqa: B023
            wanted = int(np.clip(_CALL_SECONDS * len(rows) / (time.perf_counter() - began), least, size))
        return done

    with Pool(len(workers)) as pool:
        try:
            parts = sorted((part for done in pool.map(work, workers) for part in done), key=itemgetter(0))
        finally:
            stopped.set()
    return jax.tree.map(lambda *columns: np.concatenate(columns), *(results for _, results in parts))


def _filled(rows: np.ndarray, size: int, real: int) -> np.ndarray:
    """Return so many rows. Those that are computed, the first `real`, repeat the last one that was given."""
    filled = np.zeros((size, *rows.shape[1:]), rows.dtype)
    filled[: len(rows)] = rows
    filled[len(rows) : real] = rows[-1]
    return filled


def batched(function: Callable[..., Any], in_axes: Any = 0, *, chunk: int | None = None) -> Callable[..., Any]:
    """`jax.jit(jax.vmap(function))` on all cores, or on all GPUs, in chunks that fit the memory.

    A member's result does not depend on the number of cores or of members. Under `jit` it is plain `vmap`.

    Args:
        in_axes: for all arguments or for each, 0 if it has the members on its first axis, and None if all share it.
        chunk: the most members that one call holds, in place of an estimate from the memory.
    """
    chunk = None if chunk is None else whole("chunk", chunk, 1)
    programs: dict[Any, _Program] = {}

    def mapped(*arguments: Any) -> Any:
        axes = tuple(in_axes) if isinstance(in_axes, tuple | list) else (in_axes,) * len(arguments)
        if len(axes) != len(arguments) or not all(axis in (0, None) for axis in axes):
            raise InputError(f"in_axes must be 0 or None, once or for each of the {len(arguments)} arguments")
        if is_traced(arguments):
            return jax.vmap(function, axes)(*arguments)
        members, shared = (
            in_force([argument if axis == side else None for argument, axis in zip(arguments, axes, strict=True)])
            for side in (0, None)
        )
        counts = {leaf.shape[0] if leaf.ndim else 0 for leaf in jax.tree.leaves(members)}
        if len(counts) != 1 or 0 in counts:
            raise InputError(f"the arguments must have equally many members, and at least one; not {sorted(counts)}")

        def of_member(member: Any, shared: Any) -> Any:
            return function(*(own if axis == 0 else same for own, same, axis in zip(member, shared, axes, strict=True)))

        shapes = jax.tree.map(lambda leaf: (leaf.shape[1:], leaf.dtype), members), jax.tree.map(jax.typeof, shared)
        leaves, structure = jax.tree.flatten(shapes)
        kind = structure, tuple(leaves), jax.enable_x64.value, on_cpu(), default_platform()
        with _compiling:
            if kind not in programs:
                programs[kind] = _Program(of_member, members, shared)
        numbers = jax.tree.map(lambda leaf: np.asarray(_numbers(leaf)), members)
        results = _shared_out(programs[kind], numbers, shared, chunk)
        return jax.tree.map(lambda shape, rows: _like(shape, jnp.asarray(rows)), programs[kind].results, results)

    return mapped
