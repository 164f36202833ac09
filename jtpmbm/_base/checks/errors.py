"""The error, the warning and the remarks that users are meant to see."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger("jtpmbm")


class InputError(ValueError):
    """A table, model or setting that cannot be used. The message names the place and the cause."""


class MissingKeyError(InputError):
    """Values that may be right, but are not all there."""


class TrackingWarning(UserWarning):
    """The result was produced, but there is a reason to doubt it."""


_witnesses: ContextVar[tuple[list[str], ...]] = ContextVar("witnesses", default=())


@contextmanager
def witnessing() -> Iterator[list[str]]:
    """Give a list that also receives each warning that is given meanwhile."""
    heard: list[str] = []
    token = _witnesses.set((*_witnesses.get(), heard))
    try:
        yield heard
    finally:
        _witnesses.reset(token)


def warn(message: str) -> None:
    for heard in _witnesses.get():
        heard.append(message)
    warnings.warn(message, TrackingWarning, stacklevel=3)


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the source's name before the message of an input error."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{source}: {error}") from None
