"""An experiment's scenarios, and the scenes that they give."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.storage.text import read_bytes
from jtpmbm._io.simulating import Simulation, simulate_changed
from jtpmbm._model.dotted import with_values
from jtpmbm._model.model import Model
from jtpmbm._model.schema import to_dict
from jtpmbm._model.toml import read_model
from jtpmbm._scenes.simulation.scenarios import SCENARIOS
from jtpmbm._studies.sweeps.functions import Names


class Scenario(NamedTuple):
    name: str
    source: Any  # a built-in one's name, a model's values, the digests of a folder's files, or a function's name
    folder: Path | None = None
    function: Callable[[int], Simulation] | None = None
    member: str | None = None  # its own name, where `name` is a family's


def shown(value: Any) -> Any:
    return " ".join(str(shown(entry)) for entry in value) if isinstance(value, list) else value


@dataclass(frozen=True)
class Case:
    """What all methods see alike.

    Attributes:
        model: values changed in the simulation and for the tracker.
        assumed: values changed for the tracker alone.
    """

    scenario: Scenario
    model: dict[str, Any]
    assumed: dict[str, Any]
    metric: dict[str, Any]

    @property
    def labels(self) -> dict[str, Any]:
        values = self.model | {f"assumed.{key}": value for key, value in self.assumed.items()}
        return {"scenario": self.scenario.name} | {key: shown(value) for key, value in values.items()}


def _of_path(name: str, path: Path) -> Scenario:
    if path.is_dir():
        files = ["detections.csv", "truth.csv", *(["model.toml"] if (path / "model.toml").exists() else [])]
        return Scenario(name, [hashlib.sha256(read_bytes(path / name)).hexdigest() for name in files], path.absolute())
    if not path.exists():
        raise InputError(f"scenarios: {name} is not a model file, a folder, or one of {', '.join(SCENARIOS)}")
    return Scenario(name, to_dict(read_model(path)))


def _folders(pattern: Any, base: Path) -> list[Path]:
    whole = base.absolute() / str(pattern)
    matches = [whole] if whole.exists() else Path(whole.anchor).glob(str(whole.relative_to(whole.anchor)))
    if not (found := sorted(path for path in matches if path.is_dir())):
        raise InputError(f"scenarios: no folder matches {pattern}")
    return found


def _family(name: str, patterns: list[Any], base: Path) -> list[Scenario]:
    folders = list(dict.fromkeys(folder for pattern in patterns for folder in _folders(pattern, base)))
    short = len({folder.name for folder in folders}) == len(folders)
    return [_of_path(name, folder)._replace(member=folder.name if short else str(folder)) for folder in folders]


def read_scenario(given: Any, base: Path, names: Names) -> list[Scenario]:
    """A family has one for each folder."""
    if callable(given):
        return [Scenario(names.plain(given), {"function": names.plain(given)}, function=given)]
    if (
        isinstance(given, Mapping)
        and given.keys() == {"name", "folders"}
        and isinstance(given["folders"], list)
        and given["folders"]
    ):
        return _family(str(given["name"]), given["folders"], base)
    if not isinstance(given, str | Path):
        raise InputError(
            "scenarios must each be a name, a path, a function, or a table with a name and a list of folders"
        )
    if given in SCENARIOS:
        return [Scenario(str(given), given)]
    if set(str(given)) & set("*?[") and not (base / given).exists():
        return _family(str(given), [given], base)
    return [_of_path(str(given), base / given)]


def draw_scene(case: Case, seed: int) -> tuple[Any, Any, Model | None]:
    """The detections, the truth, and the model that the tracker is given."""
    scenario = case.scenario
    changes = case.model | case.assumed
    if scenario.folder is not None:
        path = scenario.folder / "model.toml"
        model = with_values(read_model(path), changes) if changes or path.exists() else None
        return scenario.folder / "detections.csv", scenario.folder / "truth.csv", model
    if scenario.function is None:
        drawn = simulate_changed(scenario.source, seed, lambda model: with_values(model, case.model))
        return drawn.detections, drawn.truth, with_values(drawn.model, case.assumed)
    if case.model:
        raise InputError("[model] cannot change what a function draws; use [assumed], or give several functions")
    if not isinstance(drawn := scenario.function(seed), Simulation):
        raise InputError(f"it must return a jtpmbm.Simulation, not a {type(drawn).__name__}")
    if drawn.model is None and changes:
        raise InputError("it gives no model for [assumed] to change")
    return drawn.detections, drawn.truth, drawn.model and with_values(read_model(drawn.model), changes)
