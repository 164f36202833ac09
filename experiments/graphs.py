"""How often the host must launch a kernel or a CUDA graph, from what the compiler makes for an A100. Nothing is run."""

import re
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import jax
from jax.experimental import topologies

# Loops are captured only for a driver that is known to be new enough.
_VERSIONS = 'driver_version: "12.9.0" runtime_version: "12.9.0" '


def _trips(loop: Any) -> Iterator[int | None]:
    for inner in loop.inner:
        yield from [inner.trips] * (inner.kind == "while")
        yield from _trips(inner)


def _host_launches(thunks: str, trips: Iterator[int | None], unknown_trips: int) -> int:
    """The listing is indented. What lies within a graph costs the host nothing, however often it runs."""
    launches = 0
    repeats = [1]  # at each depth
    for indent, kind in re.findall(r"(?m)^( *)\d+: (k\w+)", thunks):
        del repeats[len(indent) // 4 + 1 :]
        if kind == "kWhile":
            repeats.append(repeats[-1] * (next(trips) or unknown_trips))
        else:
            launches += repeats[-1]
            repeats.append(0)
    return launches


def counted(
    yardstick: Any, program: Any, arguments: Any, options: dict[str, Any], unknown_trips: int
) -> dict[str, int]:
    """Return the kernels that the device runs, and the launches of the host, under these compiler options."""
    jax.devices()
    card = yardstick.A100.replace("l2_cache_size", _VERSIONS + "l2_cache_size")
    device = topologies.get_topology_desc("a100", "cuda", target_config=card, topology="1x1x1").devices[0]
    there = jax.sharding.make_single_device_sharding(device)
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=there), arguments)
    with TemporaryDirectory() as folder:
        compiled = jax.jit(program).lower(*shapes).compile(options | {"xla_dump_to": folder})
        thunks = next(Path(folder).glob("*thunk_sequence_after_thunk_passes.txt")).read_text()
    loops = yardstick._loops(compiled.as_text())
    return {"kernels": loops.launches(unknown_trips), "launches": _host_launches(thunks, _trips(loops), unknown_trips)}
