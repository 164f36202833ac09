"""What every command shares: remarks and a progress bar on standard error, and Ctrl-C."""

import logging
import signal
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from jtpmbm._base.checks.errors import TrackingWarning, log

INTERRUPTED = 130
_PREPARING = ("starting", "reading", "setting up")  # stages that leave nothing to hand over
_PATIENCE, _SILENCE = 1.0, 10.0  # seconds: for such a stage after Ctrl-C, and between lines where there is no bar


def say(message: object) -> None:
    print(message, file=sys.stderr, flush=True)


class _Remarks(logging.Handler):
    """Remarks wait until the work has begun, so that bad input gets its one message alone."""

    def __init__(self) -> None:
        super().__init__()
        self.held: list[str] | None = []
        self.made: set[str] = set()

    def add(self, message: str) -> None:
        if self.held is None:
            say(message)
        else:
            self.held.append(message)

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self.made:  # the runs of a study would repeat theirs
            self.made.add(message)
            self.add(message)

    def let_through(self) -> None:
        held = self.held or []
        self.held = None
        for message in held:
            say(message)


class Terminal:
    """Call it as a `progress` function."""

    def __init__(self, remarks: _Remarks, bar: Progress) -> None:
        self._remarks = remarks
        self._bar = bar
        self._task = bar.add_task("starting", total=1.0)
        self.interrupted = False
        self._stage = "starting"
        self._has_result = False
        self._began = self._said = time.monotonic()

    def __call__(self, stage: str, done: float) -> bool:
        if stage != "reading" and (stage, done) != ("setting up", 0):
            self._remarks.let_through()
        if stage != self._stage:
            self._stage = stage
            self._began = time.monotonic()
        self._has_result |= stage not in _PREPARING
        self._bar.update(self._task, description=stage, completed=min(done, 0.999))
        if self._bar.disable and time.monotonic() - self._said > _SILENCE:
            self._said = time.monotonic()
            say(f"{stage}: {done:.0%}")
        if self.interrupted and self._waits_for_nothing:
            raise KeyboardInterrupt
        return not self.interrupted

    @property
    def _waits_for_nothing(self) -> bool:
        return not self._has_result and time.monotonic() - self._began > _PATIENCE

    def interrupt(self, *_: object) -> None:
        """The first asks the work to stop and hand over what it has. The second does not wait."""
        if self.interrupted or self._waits_for_nothing:
            raise KeyboardInterrupt
        self.interrupted = True

    @property
    def exit_code(self) -> int:
        return INTERRUPTED if self.interrupted else 0


@contextmanager
def terminal(stoppable: bool = True) -> Iterator[Terminal]:
    console = Console(stderr=True)
    remarks = _Remarks()
    level = log.level
    columns = TextColumn("{task.description:>10}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False, disable=not console.is_terminal)
    shown = Terminal(remarks, bar)

    def show_warning(message: Any, *_: Any, **__: Any) -> None:
        remarks.add(f"warning: {message}")

    handlers = {
        number: signal.signal(number, shown.interrupt) for number in (signal.SIGINT, signal.SIGTERM) if stoppable
    }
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
