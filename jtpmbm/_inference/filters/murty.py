"""Murty's ranked assignments, for many problems at once.

One queue holds the subproblems of all of them. Each enters with a cheap upper bound, and is solved only if that
bound comes to the front.
"""

import heapq
from collections.abc import Callable
from itertools import count
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment


def ranked_assignments(
    base: np.ndarray, bound: np.ndarray, table: Callable[[int], np.ndarray], most: int, margin: float
) -> list[tuple[float, int, np.ndarray]]:
    """The best (value, problem, column of each row), in order, down to `margin` below the very best.

    Args:
        base: (problem,) added to the sum of the chosen entries.
        bound: (problem,) at least the problem's best value.
        table: a problem's (row, column) gains, -inf where forbidden. Every row takes a column of its own.
    """
    serial = count(len(base))
    floor = -np.inf
    solutions: list[tuple[float, int, np.ndarray]] = []
    # (-value or -bound, serial, problem, gains, first free row, columns, whether solved)
    queue: list[tuple[Any, ...]] = [(-value, i, i, None, 0, None, False) for i, value in enumerate(bound.tolist())]
    heapq.heapify(queue)
    while queue and len(solutions) < most and -queue[0][0] >= floor:
        cost, _, problem, gains, free, columns, solved = heapq.heappop(queue)
        if not solved:
            gains = table(problem) if gains is None else _constrained(gains, free, columns)
            try:
                rows, columns = linear_sum_assignment(gains, maximize=True)
            except ValueError:  # no assignment is left
                continue
            heapq.heappush(
                queue, (-base[problem] - gains[rows, columns].sum(), next(serial), problem, gains, free, columns, True)
            )
            continue
        solutions.append((-cost, problem, columns))
        floor = solutions[0][0] - margin
        for row, value in enumerate(_bounds(gains, free, columns, -cost), free):
            if value >= floor and value > -np.inf:
                heapq.heappush(queue, (-value, next(serial), problem, gains, row, columns, False))
    return solutions


def _constrained(gains: np.ndarray, row: int, columns: np.ndarray) -> np.ndarray:
    """The rows before `row` keep their columns, and `row` gives its own up."""
    kept = np.arange(row), columns[:row]
    result = gains.copy()
    result[:row] = result[row, columns[row]] = -np.inf
    result[kept] = gains[kept]
    return result


def _bounds(gains: np.ndarray, free: int, columns: np.ndarray, value: float) -> list[float]:
    """Return a bound for each free row's subproblem.

    It takes its best other column, and the later rows their best of all.
    """
    chosen = np.arange(len(gains) - free), columns[free:]
    others = gains[free:].copy()
    held = others[chosen]
    others[chosen] = -np.inf
    bounds = []
    slack = 0.0
    for change in (others.max(1, initial=-np.inf) - held).tolist()[::-1]:
        bounds.append(value + min(change + slack, 0.0))
        slack += max(change, 0.0)
    return bounds[::-1]
