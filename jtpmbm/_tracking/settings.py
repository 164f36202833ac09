"""The options of a run, checked once."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, TypeAlias

from jtpmbm import _limits
from jtpmbm._errors import InputError
from jtpmbm._hypotheses.pruning import Pruning
from jtpmbm._options import one_of, whole

PruningLike: TypeAlias = Pruning | str | Mapping[str, float]

SAMPLERS = ("sweep",)
METHODS = SAMPLERS
ESTIMATORS = ("consensus", "best")
_PRUNINGS = {"default": Pruning(), "paper": Pruning.paper(), "off": Pruning.off()}


def as_pruning(pruning: PruningLike) -> Pruning:
    if isinstance(pruning, Mapping):
        names = [field.name for field in fields(Pruning)]
        return Pruning(**{one_of("a key of pruning", name, names): value for name, value in pruning.items()})
    return pruning if isinstance(pruning, Pruning) else _PRUNINGS[one_of("pruning", pruning, _PRUNINGS)]


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `track` that decide the result."""

    method: str = "sweep"
    estimator: str = "consensus"
    chains: int = 4
    iterations: int | None = None
    seed: int = 0
    pruning: Any = "default"
    precision: str = "float64"
    start: Any = None

    def __post_init__(self) -> None:
        one_of("method", self.method, METHODS)
        one_of("estimator", self.estimator, ESTIMATORS)
        one_of("precision", self.precision, ("float64", "float32"))
        checked = {
            "chains": whole("chains", self.chains, 1, _limits.CHAINS),
            "iterations": None if self.iterations is None else whole("iterations", self.iterations, 1, _limits.ITERATIONS),
            "seed": whole("seed", self.seed, 0),
            "pruning": as_pruning(self.pruning),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def describe(self) -> dict[str, Any]:
        """As plain values."""
        return vars(self) | {"pruning": asdict(self.pruning)}
