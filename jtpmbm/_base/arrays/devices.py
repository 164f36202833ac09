"""Where the work runs. All of it stays on the CPU, but for chains that are sent to a GPU."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar, copy_context
from typing import Any, NamedTuple, TypeAlias

import jax
from threadpoolctl import threadpool_limits

from jtpmbm._base.checks.errors import InputError, log
from jtpmbm._base.checks.options import one_of

DEVICES = ("auto", "cpu", "gpu")


class _Wish(NamedTuple):
    name: str
    default: Any  # what `jax.default_device` was set to
    said: set[str]


_wish: ContextVar[_Wish | None] = ContextVar("wish", default=None)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


_blas_lock = threading.Lock()
_blas_limit = ExitStack()
_blas_users = set[object]()


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, since its others spin after each small product.

    The last user in the process lifts the limit.
    """
    with _blas_lock:
        if not _blas_users:
            _blas_limit.enter_context(threadpool_limits(1, "blas"))
        _blas_users.add(user := object())
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users.remove(user)
            if not _blas_users:
                _blas_limit.close()


def _platform(device: Any) -> str:
    return str(getattr(device, "platform", device))


def default_platform() -> str:
    return _platform(jax.default_device.value or jax.default_backend())


def accelerators() -> list[Any]:
    return [device for device in jax.local_devices() if device.platform != "cpu"]


def host_devices() -> list[Any]:
    """The one that is JAX's default, if that is a CPU; else all. If JAX was told to use no CPU, whatever it has."""
    if getattr(default := jax.default_device.value, "platform", None) == "cpu":
        return [default]
    with suppress(RuntimeError):
        return list(jax.local_devices(backend="cpu"))
    return list(jax.local_devices())


@contextmanager
def on_host() -> Iterator[None]:
    with nullcontext() if default_platform() == "cpu" else jax.default_device(host_devices()[0]):
        yield


@contextmanager
def wishing(device: str) -> Iterator[None]:
    """Work on the CPU, and let `chosen` know what the user asked for."""
    if one_of("device", device, DEVICES) == "gpu" and not accelerators():
        raise InputError("the device gpu was asked for, but JAX finds none; install jtpmbm with its extra [cuda]")
    token = _wish.set(_Wish(device, jax.default_device.value, set()))
    try:
        with on_host():
            yield
    finally:
        _wish.reset(token)


def allowed_accelerators() -> list[Any]:
    """Return the accelerators that the wish leaves to choose from."""
    if (wish := _wish.get()) is None or wish.name == "cpu":
        return []
    if wish.default in accelerators():
        return [wish.default]
    return [] if wish.name == "auto" and _platform(wish.default) == "cpu" else accelerators()


def _decide(wish: _Wish, chains: int, each_core: int | None) -> tuple[list[Any], str]:
    allowed = allowed_accelerators()
    if wish.name != "auto" or wish.default is not None:
        return allowed, "as asked" if wish.name != "auto" else "which is JAX's default device"
    if not allowed or each_core is None:
        return [], "since this run has no form that suits a GPU" if allowed else "since JAX finds no GPU"
    least = each_core * cores()
    return allowed * (chains >= least), f"since a GPU should pay from {least:,} chains at once on {cores()} cores"


def chosen(chains: int, each_core: int | None) -> list[Any]:
    """The devices for so many chains at once. A GPU pays from `each_core` chains for each core, or never."""
    if (wish := _wish.get()) is None:
        return host_devices()
    devices, reason = _decide(wish, chains, each_core)
    if (remark := f"sampling on the {'GPU' if devices else 'CPU'}, {reason}") not in wish.said:
        wish.said.add(remark)
        log.info("%s", remark)
    return devices or host_devices()


Map: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
"""`map`, or a pool's."""


class Pool(ThreadPoolExecutor):
    """Its threads take over the default device and the wish, which are otherwise each thread's own."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **named: Any) -> Future[Any]:
        device = jax.default_device.value

        def call() -> Any:
            with jax.default_device(device):
                return function(*arguments, **named)

        return super().submit(copy_context().run, call)

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        """Ctrl-C does not wait for a compilation."""
        self.shutdown(wait=kind is not KeyboardInterrupt, cancel_futures=kind is not None)
