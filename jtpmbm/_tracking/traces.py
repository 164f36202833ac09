"""Statistics of a run's states, by chain and draw."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jtpmbm._base.checks.errors import InputError
from jtpmbm._inference.estimates.trajectories import Smoother
from jtpmbm._posterior.association import to_tracks
from jtpmbm._tracking.methods.findings import Findings
from jtpmbm._tracking.methods.problem import Problem

Statistics: TypeAlias = Mapping[str, Callable[[list[list[int]]], Any]]

_USUAL = ("log_weight", "tracks")


def kept_traces(traces: pd.DataFrame) -> dict[str, np.ndarray]:
    kept = traces[traces["kept"]]
    chains = traces["chain"].nunique()
    return {name: kept[name].to_numpy().reshape(chains, len(kept) // chains) for name in _USUAL}


def _numbers(name: str, values: list[Any]) -> np.ndarray:
    if len(set(map(np.shape, values))) > 1 or (array := np.array(values)).dtype.kind not in "biuf":
        raise InputError(f"the statistic {name} must give numbers, in one shape for all samples")
    return array


def sample_traces(problem: Problem, findings: Findings, statistics: Statistics) -> dict[str, np.ndarray]:
    if not isinstance(statistics, Mapping) or not all(map(callable, statistics.values())):
        raise InputError("statistics must be a dictionary of functions, by their names")
    if taken := statistics.keys() & {*_USUAL, "chain", "draw"}:
        raise InputError(f"a statistic cannot be named {min(taken)}, which the dataset has already")
    if findings.lives is not None or not findings.samples:
        raise InputError(f"the method {problem.settings.method} stores no samples of the trajectory PMBM posterior")
    values: dict[str, list[Any]] = {name: [] for name in (*_USUAL, *statistics)}
    for weighed in map(Smoother(problem.scene, problem.model).weigh, findings.samples):
        tracks = to_tracks(problem.scene, weighed.association)
        values["log_weight"].append(weighed.log_weight)
        for name, statistic in {"tracks": len, **statistics}.items():
            values[name].append(statistic(tracks))
    arrays = {name: _numbers(name, value) for name, value in values.items()}
    return {name: array.reshape(findings.sampled_chains, -1, *array.shape[1:]) for name, array in arrays.items()}
