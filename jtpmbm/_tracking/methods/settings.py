"""The options of a run, checked once."""

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, TypeAlias

import numpy as np

from jtpmbm._base.checks import limits
from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.checks.options import number, one_of, whole
from jtpmbm._inference.samplers.paper.mixture import rows_of
from jtpmbm._posterior.capacity import Capacity, checked_capacity
from jtpmbm._posterior.pruning import Pruning

PruningLike: TypeAlias = Pruning | str | Mapping[str, float]

_PRUNINGS = {"default": Pruning(), "paper": Pruning.paper(), "off": Pruning.off()}
_COUNTS = {
    "chains": limits.CHAINS,
    "iterations": limits.ITERATIONS,
    "work": limits.ITERATIONS,
    "samples": 10**6,
    "tries": 1000,
    "hypotheses": 10**6,
    "window": 100,
}


def as_pruning(pruning: PruningLike) -> Pruning:
    if isinstance(pruning, Mapping):
        names = [field.name for field in fields(Pruning)]
        return Pruning(**{one_of("a key of pruning", name, names): value for name, value in pruning.items()})
    return pruning if isinstance(pruning, Pruning) else _PRUNINGS[one_of("pruning", pruning, _PRUNINGS)]


def _plain(value: Any) -> Any:
    if isinstance(value, Pruning | Capacity):
        return asdict(value)
    if isinstance(value, Mapping):
        return {name: _plain(entry) for name, entry in value.items()}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if (rows := rows_of(value)) is not None:
        return {"schedule": _plain(rows)}
    if callable(value):
        return getattr(getattr(value, "func", value), "__name__", "function")
    return np.asarray(value).tolist() if isinstance(value, list | tuple) or hasattr(value, "shape") else value


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `track` that decide the result. None stands for the method's default."""

    method: str = "sweep"
    estimator: str = "consensus"
    seed: int = 0
    pruning: Any = None
    capacity: Any = None
    chains: int | None = None
    iterations: int | None = None
    precision: str | None = None
    start: Any = None
    anneal_from: float | None = None
    samples: int | None = None
    move_probabilities: Any = None
    moves: Any = None
    tries: int | None = None
    hypotheses: int | None = None
    window: int | None = None
    work: int | None = None
    link_error: float | None = None

    def __post_init__(self) -> None:
        one_of("estimator", self.estimator, ("consensus", "best"))
        if self.precision is not None:
            one_of("precision", self.precision, ("float64", "float32"))
        checked: dict[str, Any] = {"seed": whole("seed", self.seed, 0)}
        if self.pruning is not None:
            checked["pruning"] = as_pruning(self.pruning)
        if self.capacity is not None:
            checked["capacity"] = checked_capacity(self.capacity)
        checked |= {name: whole(name, self[name], 1, most) for name, most in _COUNTS.items() if self[name] is not None}
        if self.anneal_from is not None:
            checked["anneal_from"] = number("anneal_from", self.anneal_from, 0.01, 1)
        if self.link_error is not None:
            checked["link_error"] = number("link_error", self.link_error, 0.001, 0.5)
        for name in ("work", "link_error"):
            if self[name] is not None and self.iterations is not None:
                raise InputError(f"give iterations or {name}, not both")
        if self.moves is not None and not (isinstance(self.moves, Mapping) and all(map(callable, self.moves.values()))):
            raise InputError("moves must be a dictionary from names to functions")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)

    @property
    def given_options(self) -> list[str]:
        """The names of the options that were given, of those that only some methods take."""
        optional = (field.name for field in fields(self) if field.default is None)
        return [name for name in optional if self[name] is not None and name not in ("pruning", "capacity")]

    def describe(self) -> dict[str, Any]:
        """Return the settings in use, as plain values."""
        values = vars(self) | {"start": self.start if self.start is None or isinstance(self.start, str) else "given"}
        return {name: _plain(value) for name, value in values.items() if value is not None}
