"""Where tasks run: on this machine's cores and devices, or on Dask workers."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any

import jax

from jtpmbm._chains.runner import cores
from jtpmbm._checks.errors import InputError
from jtpmbm._study.experiment import Run
from jtpmbm._study.tasks import Outcome, do_task, failure


def run_locally(
    tasks: Sequence[list[Run]], memory: float, workers: int | None, keep: Callable[[Outcome], bool]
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
            list(pool.map(work, tasks))
        finally:
            stop.set()


def _on_worker(task: list[Run], memory: float) -> list[Outcome]:
    return list(do_task(task, memory, jax.local_devices()[0], lambda: True))


def run_on_dask(tasks: Sequence[list[Run]], memory: float, address: str, keep: Callable[[Outcome], bool]) -> None:
    """The scheduler hands the tasks of a lost worker to another. Only this process writes files."""
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise InputError("a scheduler needs Dask; install jtpmbm with its extra [dask]") from None
    try:
        client = Client(address, timeout=20, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the Dask scheduler at {address}: {error}") from None
    with client:
        futures = {
            client.submit(_on_worker, task, memory, pure=False, priority=-i): task for i, task in enumerate(tasks)
        }
        for future in as_completed(list(futures), loop=client.loop):
            try:
                outcomes = future.result()
            except KilledWorker as error:
                outcomes = [failure(run, error) for run in futures[future]]
            except Exception as error:
                raise InputError(f"the Dask cluster at {address} failed ({error!r}); run again to resume") from None
            if not all([keep(outcome) for outcome in outcomes]):
                break
