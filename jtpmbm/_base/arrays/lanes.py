"""A loop along many sequences at once, in NumPy. It needs no compiling, and its cost follows the longest sequence."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jtpmbm._base.arrays.sparse import take
from jtpmbm._base.arrays.types import Array


def along_lanes(step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, entries: Any, restart: Array) -> Any:
    """Return the results of `lax.scan` over entries that are sequences laid end to end, each begun by a `restart`.

    The step gets one entry of every sequence that is still going, and must ignore its carry where one restarts.
    """
    first = np.flatnonzero(restart)
    length = np.diff(first, append=len(restart))
    order = np.argsort(-length, kind="stable")
    widths = len(first) - np.cumsum(np.bincount(length, minlength=2))[:-1]
    carry = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (len(first), *np.shape(leaf))), carry)
    places = [first[order[:width]] + rank for rank, width in enumerate(widths)]
    results = []
    for at in places:
        going = jax.tree.map(lambda leaf, at=at: leaf[: len(at)], carry)
        carry, result = step(going, jax.tree.map(lambda leaf, at=at: take(leaf, at), entries))
        results.append(result)
    back = np.argsort(np.concatenate(places))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[back], *results)
