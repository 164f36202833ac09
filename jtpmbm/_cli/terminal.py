"""What every command shares: remarks and a progress bar on standard error, and Ctrl-C."""

import logging
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from jtpmbm._checks.errors import TrackingWarning, log

INTERRUPTED = 130


def say(message: object) -> None:
    print(message, file=sys.stderr, flush=True)


class _Remarks(logging.Handler):
    """Remarks wait until the work has begun, so that bad input gets its one message alone."""

    def __init__(self) -> None:
        super().__init__()
        self.held: list[str] | None = []

    def add(self, message: str) -> None:
        if self.held is None:
            say(message)
        else:
            self.held.append(message)

    def emit(self, record: logging.LogRecord) -> None:
        self.add(record.getMessage())

    def let_through(self) -> None:
        held, self.held = self.held or [], None
        for message in held:
            say(message)


class Terminal:
    """Call it as a `progress` function."""

    def __init__(self, remarks: _Remarks, bar: Progress) -> None:
        self._remarks, self._bar, self._task = remarks, bar, bar.add_task("starting", total=1.0)
        self.interrupted = False

    def __call__(self, stage: str, done: float) -> bool:
        if stage != "reading":
            self._remarks.let_through()
        self._bar.update(self._task, description=stage, completed=min(done, 0.999))
        return not self.interrupted

    def interrupt(self, *_: object) -> None:
        """The first asks the work to stop and hand over what it has. The second does not wait."""
        if self.interrupted:
            raise KeyboardInterrupt
        self.interrupted = True

    @property
    def exit_code(self) -> int:
        return INTERRUPTED if self.interrupted else 0


@contextmanager
def terminal(stoppable: bool = True) -> Iterator[Terminal]:
    console, remarks, level = Console(stderr=True), _Remarks(), log.level
    columns = TextColumn("{task.description:>10}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False, disable=not console.is_terminal)
    shown = Terminal(remarks, bar)

    def show_warning(message: Any, *_: Any, **__: Any) -> None:
        remarks.add(f"warning: {message}")

    handlers = {each: signal.signal(each, shown.interrupt) for each in (signal.SIGINT, signal.SIGTERM) if stoppable}
    log.addHandler(remarks)
    log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings(), bar:
            warnings.simplefilter("always", TrackingWarning)
            warnings.showwarning = show_warning
            yield shown
        remarks.let_through()
    finally:
        log.removeHandler(remarks)
        log.setLevel(level)
        for number, handler in handlers.items():
            signal.signal(number, handler)
