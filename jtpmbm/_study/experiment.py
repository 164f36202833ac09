"""The experiment file, and the runs that it stands for."""

import hashlib
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import BeforeValidator, Field

from jtpmbm._checks import limits
from jtpmbm._checks.errors import InputError
from jtpmbm._checks.options import one_of, whole
from jtpmbm._checks.sections import Section, listed, validate
from jtpmbm._files.toml import checked_path, naming, read_model, read_toml
from jtpmbm._methods.settings import Settings
from jtpmbm._methods.starts import NAMED_STARTS
from jtpmbm._methods.table import Configured, configure, method_named
from jtpmbm._metrics.score import checked_metric
from jtpmbm._model.dotted import dotted
from jtpmbm._model.schema import to_dict
from jtpmbm._simulation.scenarios import SCENARIOS
from jtpmbm._storage.formats import check_format
from jtpmbm._storage.text import PathLike, read_bytes

ExperimentLike: TypeAlias = PathLike | Mapping[str, Any]

_OPTIONS = [*sorted({field.name for field in fields(Settings)} - {"seed", "moves"}), "fit"]


class _File(Section):
    format: Literal[1] = 1
    scenarios: Annotated[list[str], BeforeValidator(listed), Field(min_length=1)]
    seeds: Any = 1
    model: dict[str, Any] = Field(default={})
    assumed: dict[str, Any] = Field(default={})
    score: dict[str, Any] = Field(default={})
    methods: Annotated[list[dict[str, Any]], BeforeValidator(listed), Field(min_length=1)] = Field(default=[{}])


class _Metric(Section):
    cutoff: float = 10.0
    order: float = 1.0
    switch: float = 2.0
    norm: float | None = None


def digest(*values: Any) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True, default=str).encode()).hexdigest()[:20]


@dataclass(frozen=True)
class Case:
    """What all methods see alike.

    Attributes:
        source: a scenario's name, a model's values, or the digests of a folder's files.
        model: values changed in the simulation and for the tracker.
        assumed: values changed for the tracker alone.
    """

    scenario: str
    source: Any
    folder: Path | None
    model: dict[str, Any]
    assumed: dict[str, Any]
    metric: dict[str, Any]

    @property
    def labels(self) -> dict[str, Any]:
        values = self.model | {f"assumed.{key}": value for key, value in self.assumed.items()}
        return {"scenario": self.scenario} | {key: _shown(value) for key, value in values.items()}


@dataclass(frozen=True)
class Run:
    case: Case
    name: str
    options: dict[str, Any]
    seed: int  # of the scene

    @cached_property
    def identity(self) -> str:
        """Labels and the metric have no say, so renaming a method does not change its results."""
        return digest(self.case.source, self.case.model, self.case.assumed, self.options, self.seed)

    @cached_property
    def key(self) -> str:
        return digest(self.identity, self.case.metric)

    @property
    def configured(self) -> Configured:
        return _configure(self.options, int(self.identity[:15], 16))


def _configure(options: Mapping[str, Any], seed: int) -> Configured:
    own: dict[str, Any] = dict(method_named(options["method"]).study_options) | dict(options)
    return configure(seed=seed, **{name: value for name, value in own.items() if name != "fit"})


def _shown(value: Any) -> Any:
    return " ".join(str(_shown(entry)) for entry in value) if isinstance(value, list) else value


def _grid(axes: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Every list is an axis, except for one list of move probabilities."""
    values = []
    for name, given in axes.items():
        single = name == "move_probabilities" and all(isinstance(entry, int | float) for entry in listed(given))
        values.append([given] if single else listed(given))
        if not values[-1] or len(set(map(digest, values[-1]))) < len(values[-1]):
            raise InputError(f"{name} must list at least one value, and none twice")
    limits.check_limit(math.prod(map(len, values)), limits.RUNS, "combinations", "split the experiment")
    return [dict(zip(axes, point, strict=True)) for point in product(*values)]


def _seeds(given: Any) -> list[int]:
    if not isinstance(given, list):
        return list(range(whole("seeds", given, 1, limits.RUNS)))
    return [whole("each of seeds", point["seeds"], 0) for point in _grid({"seeds": given})]


def _source(scenario: str, base: Path) -> tuple[Any, Path | None]:
    path = base / scenario
    if scenario in SCENARIOS:
        return scenario, None
    if path.is_dir():
        names = ["detections.csv", "truth.csv", *(["model.toml"] if (path / "model.toml").exists() else [])]
        return [hashlib.sha256(read_bytes(path / name)).hexdigest() for name in names], path.absolute()
    if not path.exists():
        raise InputError(f"scenarios: {scenario} is not a model file, a folder, or one of {', '.join(SCENARIOS)}")
    return to_dict(read_model(path)), None


def _methods(entry: Mapping[str, Any]) -> list[tuple[str, dict[str, Any]]]:
    axes = {one_of("a key", key, ["name", "seeds", *_OPTIONS]): value for key, value in entry.items()}
    grid = _grid({"method": "sweep"} | {key: value for key, value in axes.items() if key in _OPTIONS})
    varied, named = [key for key in grid[0] if any(point[key] != grid[0][key] for point in grid)], "name" in entry
    methods = []
    for options in grid:
        method, settings, complaint = _configure(options, 0)
        if complaint:
            raise InputError(complaint)
        if not isinstance(options.get("fit", False), bool):
            raise InputError("fit must be true or false")
        one_of("start", options.get("start", "clutter"), NAMED_STARTS)
        method.check(settings)
        details = [f"{key}={_shown(options[key])}" for key in varied if named or key != "method"]
        methods.append((" ".join([str(entry.get("name", settings.method)), *details]), options))
    return methods


def _runs(values: Mapping[str, Any], base: Path) -> list[Run]:
    check_format(values.get("format", 1), 1, "the experiment")
    given = validate(_File, values, "")
    metric, methods = validate(_Metric, given["score"], "score"), []
    with naming("score"):
        checked_metric(**metric)
    for i, entry in enumerate(given["methods"]):
        with naming(f"methods[{i}]"):
            methods += [(*method, _seeds(entry.get("seeds", given["seeds"]))) for method in _methods(entry)]
    names = [name for name, _, _ in methods]
    if twice := {name for name in names if names.count(name) > 1}:
        raise InputError(f"two methods are called {min(twice)}; give each a name of its own")
    scenarios = [point["scenarios"] for point in _grid({"scenarios": given["scenarios"]})]
    axes: list[Any] = [scenarios, _grid(dotted(given["model"])), _grid(dotted(given["assumed"]))]
    count = math.prod(map(len, axes)) * sum(len(seeds) for _, _, seeds in methods)
    limits.check_limit(count, limits.RUNS, "runs", "split the experiment")
    sources = {scenario: _source(scenario, base) for scenario in scenarios}
    cases = [Case(name, *sources[name], model, assumed, metric) for name, model, assumed in product(*axes)]
    return [Run(case, name, options, seed) for case in cases for name, options, seeds in methods for seed in seeds]


def read_experiment(source: ExperimentLike) -> list[Run]:
    """Paths in a file are relative to it."""
    if isinstance(source, Mapping):
        return _runs(source, Path())
    values = read_toml(checked_path(source, "an experiment"))
    with naming(source):
        return _runs(values, Path(source).parent)
