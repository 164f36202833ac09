"""How far a step has got that cannot be stopped half way, like reading a file."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listener: ContextVar[Callable[[str, float], object] | None] = ContextVar("listener", default=None)


def note(stage: str, done: float) -> None:
    if (listener := _listener.get()) is not None:
        listener(stage, done)


@contextmanager
def noting(listener: Callable[[str, float], object]) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
