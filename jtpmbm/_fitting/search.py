"""Maximising a log likelihood over a few numbers, and choosing between forms of a model."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize


def maximise(
    objective: Callable[[np.ndarray], float],
    start: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    size: float,
    steps: int,
) -> tuple[np.ndarray, float]:
    """A few quasi-Newton steps. `size` is about how many terms the objective sums, which scales the first step."""
    if not len(start):
        return start, objective(start)
    size, options = max(size, 1.0), {"maxiter": steps, "eps": 1e-4, "ftol": 1e-12, "gtol": 0.3 / max(size, 1.0)}
    bounds = list(zip(low, high, strict=True))
    found = minimize(
        lambda x: -objective(x) / size, np.clip(start, low, high), method="L-BFGS-B", bounds=bounds, options=options
    )
    return found.x, -float(found.fun) * size


def price_of(parameters: int, size: float) -> float:
    """What more parameters must gain: twice the BIC penalty, since sampled associations flatter the richer form."""
    return parameters * float(np.log(max(size, 8.0)))
