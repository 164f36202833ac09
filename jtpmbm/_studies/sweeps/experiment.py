"""The experiment file, and the runs that it stands for."""

import hashlib
import json
import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields
from functools import cached_property, partial
from inspect import signature
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import BeforeValidator, Field

from jtpmbm._base.checks import limits
from jtpmbm._base.checks.errors import InputError, naming
from jtpmbm._base.checks.options import one_of, whole
from jtpmbm._base.checks.sections import Section, listed, validate
from jtpmbm._base.storage.formats import check_format
from jtpmbm._base.storage.text import PathLike
from jtpmbm._io.scoring import checked_metric
from jtpmbm._model.dotted import dotted
from jtpmbm._model.toml import checked_path, read_toml
from jtpmbm._studies.sweeps.functions import Names, code_of, former_codes, functions_in, name_of
from jtpmbm._studies.sweeps.scenes import Case, read_scenario, shown
from jtpmbm._tracking.methods.settings import Settings
from jtpmbm._tracking.methods.starts import NAMED_STARTS
from jtpmbm._tracking.methods.table import Configured, configure, method_named

ExperimentLike: TypeAlias = PathLike | Mapping[str, Any]

_OPTIONS = [*sorted({field.name for field in fields(Settings)} - {"seed"}), "fit"]


class _File(Section):
    format: Literal[1] = 1
    scenarios: Annotated[list[Any], BeforeValidator(listed), Field(min_length=1)]
    seeds: Any = 1
    device: Literal["auto", "cpu", "gpu"] = "auto"
    model: dict[str, Any] = Field(default={})
    assumed: dict[str, Any] = Field(default={})
    score: dict[str, Any] = Field(default={})
    methods: Annotated[list[dict[str, Any]], BeforeValidator(listed), Field(min_length=1)] = Field(default=[{}])


class _Metric(Section):
    cutoff: float = 10.0
    order: float = 1.0
    switch: float = 2.0
    norm: float | None = None


def _json(value: Any) -> str:
    return json.dumps(value, sort_keys=True, default=str)


def digest(*values: Any) -> str:
    return hashlib.sha256(_json(values).encode()).hexdigest()[:20]


@dataclass(frozen=True)
class Variant:
    """A method with one choice of its options.

    Attributes:
        family: the name of its entry in the experiment.
        plain: the options, with names in place of functions.
        varied: the options in which the entry's variants differ.
    """

    name: str
    family: str
    options: dict[str, Any]
    plain: dict[str, Any]
    varied: tuple[str, ...]

    @property
    def tracker(self) -> Callable[..., Any] | None:
        """The user's own, with its options."""
        others = {name: value for name, value in self.options.items() if name != "method"}
        return partial(self.options["method"], **others) if callable(self.options["method"]) else None


@dataclass(frozen=True)
class Run:
    case: Case
    variant: Variant
    seed: int  # of the scene
    device: str = "auto"

    @cached_property
    def identity(self) -> str:
        """Labels and the metric have no say, so renaming a method does not change its results."""
        return digest(self.case.scenario.source, self.case.model, self.case.assumed, self.variant.plain, self.seed)

    @cached_property
    def key(self) -> str:
        return digest(self.identity, self.case.metric)

    @property
    def _functions(self) -> list[Callable[..., Any]]:
        return list(functions_in([self.case.scenario.function, self.variant.options]))

    @property
    def code(self) -> dict[str, str]:
        """The code of each function that the experiment uses."""
        return {name_of(function): code_of(function) for function in self._functions}

    def formerly(self, value: Any) -> Any:
        """Return a plain value with the functions in it as earlier releases named them: by their bytecode."""
        if not (codes := former_codes(self._functions)):
            return value
        return json.loads(re.sub(rf"(?<=[-\"])({'|'.join(codes)})\b", lambda match: codes[match[0]], _json(value)))

    @property
    def former_key(self) -> str:
        if not self._functions:
            return self.key
        source, options = self.formerly([self.case.scenario.source, self.variant.plain])
        return digest(digest(source, self.case.model, self.case.assumed, options, self.seed), self.case.metric)

    @property
    def configured(self) -> Configured:
        return _configure(self.variant.options, int(self.identity[:15], 16))


def _configure(options: Mapping[str, Any], seed: int) -> Configured:
    filled: dict[str, Any] = dict(method_named(options["method"]).study_options) | dict(options)
    return configure(seed=seed, **{name: value for name, value in filled.items() if name != "fit"})


def _grid(axes: Mapping[str, Any], names: Names | None = None) -> list[dict[str, Any]]:
    """Every list is an axis, except for one list of move probabilities."""
    values = []
    for name, given in axes.items():
        single = name == "move_probabilities" and all(isinstance(entry, int | float) for entry in listed(given))
        values.append([given] if single else listed(given))
        if not values[-1] or len(set(map(digest, names.plain(values[-1]) if names else values[-1]))) < len(values[-1]):
            raise InputError(f"{name} must list at least one value, and none twice")
    limits.check_limit(math.prod(map(len, values)), limits.RUNS, "combinations", "split the experiment")
    return [dict(zip(axes, point, strict=True)) for point in product(*values)]


def _seeds(given: Any) -> list[int]:
    if not isinstance(given, list):
        return list(range(whole("seeds", given, 1, limits.RUNS)))
    return [whole("each of seeds", point["seeds"], 0) for point in _grid({"seeds": given})]


def _check(options: Mapping[str, Any]) -> None:
    if callable(tracker := options["method"]):
        try:
            signature(tracker).bind(*"dms", **{name: value for name, value in options.items() if name != "method"})
        except TypeError as error:
            raise InputError(
                f"{name_of(tracker)} must take (detections, model, seed) and its options: {error}"
            ) from None
        return
    for key in options:
        one_of("a key", key, ["name", "seeds", *_OPTIONS])
    method, settings, complaint = _configure(options, 0)
    if complaint:
        raise InputError(complaint)
    if not isinstance(options.get("fit", False), bool):
        raise InputError("fit must be true or false")
    one_of("start", options.get("start", "clutter"), NAMED_STARTS)
    method.check(settings)


def _variants(entry: Mapping[str, Any], names: Names) -> Iterator[Variant]:
    grid = _grid(
        {"method": "sweep"} | {key: value for key, value in entry.items() if key not in ("name", "seeds")}, names
    )
    plain = names.plain(grid)
    varied = [key for key in grid[0] if any(digest(point[key]) != digest(plain[0][key]) for point in plain)]
    varied = [key for key in varied if "name" in entry or key != "method"]
    for options, plain_options in zip(grid, plain, strict=True):
        _check(options)
        family = str(entry.get("name", plain_options["method"]))
        name = " ".join([family, *(f"{key}={shown(plain_options[key])}" for key in varied)])
        yield Variant(name=name, family=family, options=options, plain=plain_options, varied=tuple(varied))


def _runs(values: Mapping[str, Any], base: Path) -> list[Run]:
    check_format(values.get("format", 1), 1, "the experiment")
    given = validate(_File, values, "")
    # Validation takes functions that are dataclasses apart.
    given |= {name: listed(values[name]) for name in ("scenarios", "methods") if name in values}
    metric = validate(_Metric, given["score"], "score")
    methods = []
    names = Names(given)
    with naming("score"):
        checked_metric(**metric)
    for i, entry in enumerate(given["methods"]):
        with naming(f"methods[{i}]"):
            methods += [(variant, _seeds(entry.get("seeds", given["seeds"]))) for variant in _variants(entry, names)]
    called = [variant.name for variant, _ in methods]
    if twice := {name for name in called if called.count(name) > 1}:
        raise InputError(f"two methods are called {min(twice)}; give each a name of its own")
    points = _grid({"scenarios": given["scenarios"]}, names)
    scenarios = [scenario for point in points for scenario in read_scenario(point["scenarios"], base, names)]
    if len({(scenario.name, scenario.member) for scenario in scenarios}) < len(scenarios):
        raise InputError("two scenarios have one name")
    axes: list[Any] = [scenarios, _grid(dotted(given["model"])), _grid(dotted(given["assumed"]))]
    count = math.prod(map(len, axes)) * sum(len(seeds) for _, seeds in methods)
    limits.check_limit(count, limits.RUNS, "runs", "split the experiment")
    cases = [Case(*point, metric) for point in product(*axes)]  # type: ignore[call-arg]
    return [Run(case, variant, seed, given["device"]) for case in cases for variant, seeds in methods for seed in seeds]


def read_experiment(source: ExperimentLike) -> list[Run]:
    """Paths in a file are relative to it."""
    if isinstance(source, Mapping):
        return _runs(source, Path())
    values = read_toml(checked_path(source, "an experiment"))
    with naming(source):
        return _runs(values, Path(source).parent)
