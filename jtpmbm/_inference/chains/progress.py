"""How long work reports its progress, and is told to stop."""

import time
from collections.abc import Callable
from typing import TypeAlias

from jtpmbm._base.checks.options import number

Progress: TypeAlias = Callable[[str, float], bool | None] | None
"""The user's callback. Only False stops the work."""

GoOn: TypeAlias = Callable[[str, float], bool]
"""Told the stage and the share of it that is done, says whether to go on."""


def asking(progress: Progress = None, time_limit: float | None = None) -> GoOn:
    """The time limit counts from now. Once the answer is no, it stays no."""
    forever = float("inf")
    stopped = False
    deadline = time.monotonic() + (forever if time_limit is None else number("time_limit", time_limit, 0, forever))

    def go_on(stage: str, done: float) -> bool:
        nonlocal stopped
        stopped |= (progress is not None and progress(stage, done) is False) or time.monotonic() >= deadline
        return not stopped

    return go_on
