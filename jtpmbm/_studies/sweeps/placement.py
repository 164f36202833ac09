"""Running tasks on this machine's cores and devices."""

import threading
from collections.abc import Callable, Sequence
from queue import SimpleQueue

from jtpmbm._base.arrays.devices import Pool, allowed_accelerators, cores, host_devices, wishing
from jtpmbm._studies.sweeps.experiment import Run
from jtpmbm._studies.sweeps.tasks import Outcome, do_task, plan_tasks

_BATCH = 4096  # scenes, whose chains are enough for `auto` to take a GPU beside many cores
_HOST_BYTES = 2e9


def count_accelerators(device: str) -> int:
    with wishing(device):
        return len(allowed_accelerators())


def room(memory: float | None) -> float:
    """Return the bytes that a batch may take: those given, or else half of a GPU that the wish allows."""
    limits = [(device.memory_stats() or {}).get("bytes_limit", 0) / 2 for device in allowed_accelerators()]
    return max(min(limits, default=0), _HOST_BYTES) if memory is None else memory


def tasks_for(runs: Sequence[Run], batch: int | None, workers: int, accelerators: int) -> list[list[Run]]:
    """A CPU gains nothing from batches."""
    return plan_tasks(runs, batch or (_BATCH if accelerators else 1), workers, accelerators)


def run_locally(
    runs: Sequence[Run], batch: int | None, memory: float | None, workers: int | None, keep: Callable[[Outcome], bool]
) -> None:
    """A thread for each core or device. `keep` says whether to go on."""
    accelerators = count_accelerators(runs[0].device)
    stop = threading.Event()
    workers = workers or max(accelerators, len(host_devices()), cores())
    free: SimpleQueue[int] = SimpleQueue()
    for worker in range(workers):
        free.put(worker)

    def work(task: list[Run]) -> None:
        worker = free.get()
        try:
            for outcome in do_task(task, room(memory), worker, lambda: not stop.is_set()):
                if not keep(outcome):
                    stop.set()
        finally:
            free.put(worker)

    with wishing(runs[0].device), Pool(workers) as pool:
        try:
            list(pool.map(work, tasks_for(runs, batch, workers, accelerators)))
        finally:
            stop.set()
