"""Work for each of very many chains, done in slices so that it reports progress and can be stopped."""

import time
from collections.abc import Callable, Iterable
from typing import Any

from jtpmbm._base.arrays.devices import Map

_SLICE = 256  # tasks
_GRACE_SECONDS = 2.0  # a stop waits so long for the rest, which keeps all chains level


class AbandonedError(Exception):
    """A stop came while too much of the work was left to wait for."""


def in_slices(map_over: Map, wanted: Callable[[], bool]) -> Map:
    """Return a map that asks between slices whether the work is still wanted."""

    def sliced(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        tasks = list(items)
        done = list[Any]()
        began = time.perf_counter()
        while left := len(tasks) - len(done):
            if done and not wanted() and (time.perf_counter() - began) * left / len(done) > _GRACE_SECONDS:
                raise AbandonedError
            done += map_over(function, tasks[len(done) : len(done) + _SLICE])
        return done

    return sliced
