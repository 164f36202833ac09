"""Running tasks on this machine's cores and devices."""

import threading
from collections.abc import Callable, Sequence
from queue import SimpleQueue

from jtpmbm._base.arrays.devices import Pool, allowed_accelerators, cores, host_devices, wishing
from jtpmbm._studies.sweeps.experiment import Run
from jtpmbm._studies.sweeps.tasks import Outcome, do_task, plan_tasks

_BATCH = 256


def count_accelerators(device: str) -> int:
    with wishing(device):
        return len(allowed_accelerators())


def tasks_for(runs: Sequence[Run], batch: int | None, workers: int, accelerators: int) -> list[list[Run]]:
    """A CPU gains nothing from batches."""
    return plan_tasks(runs, batch or (_BATCH if accelerators else 1), workers, accelerators)


def run_locally(
    runs: Sequence[Run], batch: int | None, memory: float, workers: int | None, keep: Callable[[Outcome], bool]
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
            for outcome in do_task(task, memory, worker, lambda: not stop.is_set()):
                if not keep(outcome):
                    stop.set()
        finally:
            free.put(worker)

    with wishing(runs[0].device), Pool(workers) as pool:
        try:
            list(pool.map(work, tasks_for(runs, batch, workers, accelerators)))
        finally:
            stop.set()
