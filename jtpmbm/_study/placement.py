"""Running tasks on this machine's cores and devices."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any

import jax

from jtpmbm._arrays.loops import on_cpu
from jtpmbm._chains.runner import cores
from jtpmbm._study.experiment import Run
from jtpmbm._study.tasks import Outcome, do_task, plan_tasks

_BATCH = 32


def usual_batch() -> int:
    """A CPU gains nothing from batches."""
    return 1 if on_cpu() else _BATCH


def run_locally(
    runs: Sequence[Run], batch: int | None, memory: float, workers: int | None, keep: Callable[[Outcome], bool]
) -> None:
    """A thread for each core of a CPU, or for each accelerator. `keep` says whether to go on."""
    devices, stop = jax.local_devices(), threading.Event()
    workers = workers or max(len(devices), cores() if jax.default_backend() == "cpu" else 1)
    free: SimpleQueue[Any] = SimpleQueue()
    for i in range(workers):
        free.put(devices[i % len(devices)])

    def work(task: list[Run]) -> None:
        device = free.get()
        try:
            with jax.default_device(device):
                for outcome in do_task(task, memory, device, lambda: not stop.is_set()):
                    if not keep(outcome):
                        stop.set()
        finally:
            free.put(device)

    with ThreadPoolExecutor(workers) as pool:
        try:
            list(pool.map(work, plan_tasks(runs, batch or usual_batch(), workers)))
        finally:
            stop.set()
