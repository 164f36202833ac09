"""Prove the kernels on a GPU, and time them beside this machine's cores. Send us what it prints.

Each result is a line of JSON, which is also added to a file at once. The checkout need not be installed.
"""

import argparse
import json
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

sys.path.insert(1, str(Path(__file__).parents[1]))

import gpu_checks
import jax
import numpy as np
from programs import PAPERS, STUDIED, WHOLE_LOOPS, Family, on_cores, study_arguments, study_score, table_row

from jtpmbm import kernels

SWEEPS, MOVES = 10, 1000  # of each chain


class Work(NamedTuple):
    """A function of one member, in its form for a GPU and for a CPU. The first arguments are the members'."""

    name: str
    on_gpu: Callable[..., Any]
    on_cpu: Callable[..., Any]
    members: tuple[Any, ...]
    shared: tuple[Any, ...] = ()

    @property
    def axes(self) -> tuple[int | None, ...]:
        return (0,) * len(self.members) + (None,) * len(self.shared)


class Report:
    def __init__(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self.path, self.began, self.failed = path, time.monotonic(), False

    def add(self, **figures: Any) -> None:
        line = json.dumps(figures | {"at": round(time.monotonic() - self.began)}, default=float)
        print(line, flush=True)
        with self.path.open("a") as file:
            file.write(line + "\n")

    @contextmanager
    def of(self, **figures: Any) -> Iterator[dict[str, Any]]:
        """One result. An error is recorded as such, and the rest goes on."""
        try:
            yield figures
        except Exception as error:
            figures |= {"failure": f"{type(error).__name__}: {error}"[:2000]}
        self.failed |= "failure" in figures or not figures.get("passed", True)
        self.add(**figures)

    def out_of_time(self) -> None:
        self.add(stopped="out of time")
        os._exit(int(self.failed))


def check(report: Report, pool: ThreadPoolExecutor, options: argparse.Namespace) -> None:
    def there(function: Callable[..., Any], *arguments: Any) -> Any:
        with jax.default_device(jax.devices()[0]):
            return jax.device_get(jax.jit(function)(*arguments))

    def one(name: str, error_of: Callable[[], tuple[float, float]], double: bool) -> None:
        with jax.enable_x64(double), report.of(check=name, precision="float64" if double else "float32") as figures:
            error, allowed = error_of()
            figures |= {"error": error, "allowed": allowed, "passed": bool(error <= allowed)}

    waiting = []
    for double in (False,) if options.tiny else (False, True):
        with jax.enable_x64(double):
            listed = gpu_checks.checks(there, 64 if options.tiny else 4096)
            waiting += [pool.submit(one, *named, double) for named in listed]
    for future in waiting:
        future.result()


def works(options: argparse.Namespace) -> list[Work]:
    """In the order of their importance, since time may run out."""
    tiny = Family(gpu_checks.MODEL, gpu_checks.CAPACITY)
    studied, papers = (tiny, tiny) if options.tiny else (STUDIED, PAPERS)
    scene = papers.drawn(key := jax.random.key(0))[0].scene
    given = jax.device_get((scene, kernels.run(key, scene, kernels.greedy_start(scene), rounds=30).last))

    def chain(kernel: Any, rounds: int, key: Any, scene: kernels.Scene, start: kernels.Association) -> Any:
        return kernels.run(key, scene, start, kernel, rounds=rounds, burn_in=rounds - 1).log_weight

    def believed(key: Any) -> Any:
        return kernels.beliefs(papers.drawn(key)[0].scene).log_normaliser

    def moved(key: Any, scene: kernels.Scene, start: kernels.Association) -> Any:
        return kernels.mh(key, scene, start, iterations=MOVES)[1].log_weight

    study = (partial(study_score, kernel=kernel, family=studied) for kernel in (kernels.parallel_sweep, kernels.sweep))
    sweeps = [partial(chain, kernel, SWEEPS) for kernel in (kernels.parallel_sweep, kernels.sweep)]
    row = partial(table_row, family=papers)
    listed = [Work("study", *study, study_arguments(4 if options.tiny else 1024))]
    for chains in (4,) if options.tiny else (2048, 256, 16_384):
        keys = (jax.random.split(key, chains),)
        listed.append(Work(f"{SWEEPS} sweeps", *sweeps, keys, given))
        listed.append(Work(f"{MOVES} moves", moved, moved, keys, given))
        listed.append(Work("drawing a scene, and its beliefs", believed, believed, keys))
    keys = (jax.random.split(key, 2 if options.tiny else 100),)
    table = [Work(f"Table I, {moves} moves", row, row, keys, (np.int32(moves),)) for moves in (2000, 200_000)]
    return [listed[0], table[0], *listed[1:], *table[1:] * (not options.tiny)]


def timed(program: Callable[..., Any], arguments: Any) -> dict[str, float]:
    """A quick program is run again, since its first run also loads it."""
    for _ in range(2):
        began = time.perf_counter()
        result = jax.device_get(program(*arguments))
        if (seconds := time.perf_counter() - began) > 3:
            break
    return {"seconds": seconds, "mean": np.nanmean(jax.tree.leaves(result)[0])}


def compiled(work: Work, pool: ThreadPoolExecutor) -> dict[str, Future[Any]]:
    """Trace here, and compile in the pool."""
    lowered = jax.jit(jax.vmap(work.on_gpu, work.axes)).lower(*work.members, *work.shared)
    forms = {"default": {}} | ({"whole loops": WHOLE_LOOPS} if jax.default_backend() == "gpu" else {})
    return {name: pool.submit(lowered.compile, options) for name, options in forms.items()}


def time_on_gpu(report: Report, work: Work, programs: dict[str, Future[Any]]) -> None:
    room = (jax.devices()[0].memory_stats() or {}).get("bytes_limit", np.inf)
    for graphs, future in programs.items():
        with report.of(work=work.name, members=len(work.members[0]), device="gpu", graphs=graphs) as figures:
            figures["gigabytes"] = future.result().memory_analysis().temp_size_in_bytes / 1e9
            if figures["gigabytes"] * 1e9 < 0.9 * room:
                figures |= timed(future.result(), jax.device_put((*work.members, *work.shared)))


def time_on_cpu(report: Report, work: Work) -> None:
    """A core's time is in proportion to its members, so a few of them do. They are spread over all."""
    every = os.sched_getaffinity(0)
    program = kernels.batched(work.on_cpu, work.axes)
    for allowed in (every, {min(every)}):
        chosen = np.unique(np.linspace(0, len(work.members[0]) - 1, 4 * len(allowed)).astype(int))
        arguments = jax.device_put((*(part[chosen] for part in work.members), *work.shared), jax.devices("cpu")[0])
        figures = {"work": work.name, "members": len(chosen), "device": "cpu", "cores": len(allowed)}
        with report.of(**figures) as figures, jax.default_device(jax.devices("cpu")[0]), on_cores(allowed):
            if allowed is every:
                program(*arguments)
            figures |= timed(program, arguments)


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("-o", "--output", type=Path, default=Path("out", "gpu.jsonl"))
    arguments.add_argument("--seconds", type=float, default=470, help="after which it stops")
    arguments.add_argument("--only", help="check, or a word in the names of what to time")
    arguments.add_argument("--tiny", action="store_true", help="try all of it on tiny scenes, also without a GPU")
    options = arguments.parse_args()
    if jax.default_backend() == "cpu" and not options.tiny:
        raise SystemExit("JAX finds no GPU; --tiny tries this script on the CPU")
    report = Report(options.output)
    alarm = threading.Timer(options.seconds, report.out_of_time)
    alarm.daemon = True
    alarm.start()
    report.add(card=jax.devices()[0].device_kind, cores=len(os.sched_getaffinity(0)), jax=jax.__version__)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        if options.only in (None, "check"):
            check(report, pool, options)
        with jax.default_device(jax.devices("cpu")[0]):
            listed = [work for work in works(options) if (options.only or "") in work.name]
        ready = []
        for work in listed:
            with report.of(traced=work.name, members=len(work.members[0])):
                ready.append((work, compiled(work, pool)))
    on_cpu = set()
    for work, programs in ready:
        time_on_gpu(report, work, programs)
        if work.name not in on_cpu and not (options.tiny and on_cpu):
            on_cpu.add(work.name)
            time_on_cpu(report, work)
    raise SystemExit(int(report.failed))


if __name__ == "__main__":
    main()
