"""Running tasks on Dask workers. Only the client writes files."""

import os
import pickle
import pkgutil
import time
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any
from urllib.parse import urlsplit

from jtpmbm._base.arrays.devices import allowed_accelerators, wishing
from jtpmbm._base.checks.errors import InputError, warn
from jtpmbm._base.storage.versions import versions
from jtpmbm._studies.sweeps.experiment import Run
from jtpmbm._studies.sweeps.placement import count_accelerators, room, tasks_for
from jtpmbm._studies.sweeps.tasks import Outcome, do_task, failure

_POLL, _REMIND, _GIVE_UP = 0.2, 5.0, 900.0  # seconds; the last two without any worker


def _package() -> str:
    return "{jtpmbm} (source {source})".format(**versions())


def _share_the_gpus() -> None:
    """JAX would otherwise take most of every GPU's memory at its start, and leave none to the other workers."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def _accelerators_there(device: str) -> int:
    _share_the_gpus()
    return count_accelerators(device)


def place_on_machine(address: str, workers: Collection[str]) -> int:
    """Return a worker's number among those of its machine, which chooses its GPU."""
    machine = urlsplit(address).hostname
    return sum(other < address and urlsplit(other).hostname == machine for other in workers)


def _on_worker(pickled: bytes, memory: float | None, package: str) -> list[Outcome]:
    """The task is unpacked here, since a worker dies of what Dask itself cannot unpack."""
    from distributed import get_client, get_worker

    _share_the_gpus()
    if _package() != package:
        raise InputError(f"a worker has jtpmbm {_package()}, but this machine has {package}; install the same on all")
    try:
        task: list[Run] = pickle.loads(pickled)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"a worker cannot load the experiment's functions ({type(error).__name__}: {error}); install their module "
            "on all workers, or define them in the script that starts the sweep"
        ) from None
    with wishing(task[0].device):
        place = place_on_machine(get_worker().address, get_client().nthreads()) if allowed_accelerators() else 0
        return list(do_task(task, room(memory), place, lambda: True))


class _Watch:
    """Waiting that can be stopped, and that says when there is nobody to wait for."""

    def __init__(self, client: Any, address: str, go_on: Callable[[], bool]) -> None:
        self.client = client
        self.address = address
        self.go_on = go_on
        self.staffed = time.monotonic()
        self.reminded = False

    def workers(self) -> int:
        if count := len(self.client.nthreads()):
            self.staffed = time.monotonic()
            self.reminded = False
        elif time.monotonic() - self.staffed > _GIVE_UP:
            raise InputError(
                f"the Dask scheduler at {self.address} had no worker for {_GIVE_UP:.0f} s; run again to resume"
            )
        elif time.monotonic() - self.staffed > _REMIND and not self.reminded:
            warn(f"the Dask scheduler at {self.address} has no workers; waiting up to {_GIVE_UP:.0f} s for one")
            self.reminded = True
        return count

    def next_of(self, finished: SimpleQueue[Any]) -> Any:
        """None if the sweep is stopped first."""
        while self.go_on():
            with suppress(Empty):
                return finished.get(timeout=_POLL)
            self.workers()
        return None


def _pickled(task: list[Run]) -> bytes:
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(task))
    except Exception as error:
        raise InputError(f"the experiment's functions cannot be sent to a worker: {error}") from None


def _run(
    watch: _Watch, runs: Sequence[Run], batch: int | None, memory: float | None, keep: Callable[[Outcome], bool]
) -> None:
    from distributed import KilledWorker

    while not watch.workers():
        if not watch.go_on():
            return
        time.sleep(_POLL)
    finished: SimpleQueue[Any] = SimpleQueue()
    # The first question needs nothing of ours, so a worker that lacks the package can say so.
    for question in ((pkgutil.resolve_name, "jtpmbm:__name__"), (_accelerators_there, runs[0].device)):
        watch.client.submit(*question, pure=False).add_done_callback(finished.put)
        if (asked := watch.next_of(finished)) is None:
            return
        answer = asked.result()
    workers = watch.workers() or 1
    tasks = enumerate(tasks_for(runs, batch, workers, workers * bool(answer)))
    futures = {
        watch.client.submit(_on_worker, _pickled(task), memory, _package(), pure=False, priority=-i): task
        for i, task in tasks
    }
    for future in futures:
        future.add_done_callback(finished.put)
    while futures and (future := watch.next_of(finished)) is not None:
        try:
            outcomes = future.result()
        except KilledWorker as error:
            outcomes = [failure(run, error) for run in futures[future]]
        del futures[future]
        if not all([keep(outcome) for outcome in outcomes]):
            return


def run_on_dask(
    runs: Sequence[Run],
    batch: int | None,
    memory: float | None,
    address: str,
    keep: Callable[[Outcome], bool],
    go_on: Callable[[], bool],
) -> None:
    """The scheduler hands the tasks of a lost worker to another."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler needs Dask; install jtpmbm with its extra [dask]") from None
    try:
        client = Client(address, timeout=20, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the Dask scheduler at {address}: {error}") from None
    with client:
        try:
            _run(_Watch(client, address, go_on), runs, batch, memory, keep)
        except InputError:
            raise
        except Exception as error:
            advice = "check that all workers have this version of jtpmbm, and run again to resume"
            raise InputError(f"the Dask cluster at {address} failed ({error!r}); {advice}") from None
