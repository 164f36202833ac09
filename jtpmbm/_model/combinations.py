"""Which traits of a problem combine, and which of them each method takes.

These tables drive the refusals, docs/combinations.md and a test of every pair.
"""

from collections.abc import Iterable, Mapping, Set
from dataclasses import replace
from enum import Enum
from itertools import combinations
from typing import Any, NamedTuple

from jtpmbm._base.checks.errors import InputError, warn
from jtpmbm._model.detections import Detections
from jtpmbm._model.extent import SOURCE_KEYS
from jtpmbm._model.link_noise import shifting
from jtpmbm._model.model import Model
from jtpmbm._model.source import OFFSETS


class Trait(Enum):
    """Something beyond the textbook's model or table. Its value is how a message names it."""

    DIVISION = "[division]"
    FLOW = "[flow]"
    EDGE = "[edge]"
    EXTENT = "[extent]"
    MODES = "motion modes"
    GHOSTS = "ghosts"
    OCCLUSION = "sensor.occlusion_probability"
    BIAS = "sensor.bias_std"
    FEATURES = "[[feature]]"
    SHIFTS = "feature.shift_std"
    OWN_TIMES = "a time for each detection"
    ECHOES = "echoes"
    SENSORS = "several sensors"
    OFFSETS = "the offsets of a source"
    FILTER = "[filter] or a nonlinear model"
    GROUPS = "groups"
    CORRECTIONS = "corrections"
    LINK_RATIO = "link_log_ratio"


# The keys of a model file, of which any one gives the trait.
_KEYS = {
    Trait.DIVISION: ["division"],
    Trait.FLOW: ["flow"],
    Trait.EDGE: ["edge"],
    Trait.EXTENT: ["extent"],
    Trait.MODES: ["mode"],
    Trait.GHOSTS: ["ghost"],
    Trait.OCCLUSION: ["sensor.occlusion_probability"],
    Trait.BIAS: ["sensor.bias_std"],
    Trait.FEATURES: ["feature"],
    Trait.SHIFTS: ["feature.shift_std"],
    Trait.OWN_TIMES: ["reports", "scans.own_times", "scans.shortest_interval"],
    Trait.ECHOES: ["clutter.echo_rate"],
    Trait.SENSORS: ["source"],
    Trait.OFFSETS: [f"source.{name}" for name in OFFSETS],
}
_CELLS = frozenset({Trait.DIVISION, Trait.FLOW, Trait.EDGE})
_ONE_MOTION = frozenset({Trait.MODES, Trait.SHIFTS})
_NO_SCANS = frozenset({Trait.OWN_TIMES, Trait.SENSORS, Trait.OFFSETS})  # of one sensor, in turn

CLASHES: Mapping[Trait, Set[Trait]] = {
    Trait.DIVISION: _NO_SCANS | {Trait.EXTENT, Trait.GHOSTS},
    Trait.EDGE: _NO_SCANS | {Trait.EXTENT, Trait.GHOSTS},
    Trait.FLOW: _NO_SCANS | {Trait.EXTENT},
    Trait.OWN_TIMES: {Trait.ECHOES},
    Trait.FILTER: _CELLS
    | _ONE_MOTION
    | {Trait.EXTENT, Trait.GHOSTS, Trait.ECHOES, Trait.BIAS, Trait.OWN_TIMES, Trait.OFFSETS},
}

# What follows where a trait is left out.
_LOSSES = {
    Trait.MODES: "it takes [motion] for all objects and may lose the others",
    Trait.SHIFTS: "it may lose objects whose size jumps",
    Trait.EXTENT: "it gives each object one detection a scan, and one with several may get several tracks",
}


class Reach(NamedTuple):
    """What a method, a start or a function cannot follow. It refuses some traits, and leaves others out aloud."""

    who: str
    refused: Set[Trait] = frozenset()
    left_out: Set[Trait] = frozenset()
    way_out: str = ""  # by default, the methods that take the problem

    def takes(self, *traits: Trait) -> bool:
        return not any(trait in self.refused or trait in self.left_out for trait in traits)

    def check(self, traits: Set[Trait]) -> None:
        if refused := _in_order(traits & self.refused):
            raise InputError(f"{self.who} cannot use {refused[0].value}; {self.way_out or _way_out(traits)}")

    def admit(self, model: Model, detections: Detections | None = None) -> Model:
        """Return as much of the model as is followed."""
        self.check(traits := traits_of(model, detections))
        for trait in _in_order(traits & self.left_out):
            warn(f"{self.who} cannot use {trait.value}, so {_LOSSES[trait]}")
            model = _without(model, trait)
        return model


_LINEAR = _CELLS | {Trait.FILTER}
_ONLINE = _LINEAR | _NO_SCANS | {Trait.GROUPS, Trait.CORRECTIONS, Trait.LINK_RATIO}
_POINTS = _ONE_MOTION | {Trait.EXTENT}
METHOD_REACH = {
    name: Reach(f"the method {name}", refused, left_out)
    for name, refused, left_out in (
        ("sweep", frozenset(), frozenset()),  # on the general path, mh runs in its place
        ("beliefs", frozenset(), frozenset()),
        ("mh", _CELLS, frozenset()),
        ("mh-paper", _CELLS, frozenset()),
        ("parallel-sweep", _LINEAR, frozenset()),
        ("mixture", _LINEAR, frozenset()),
        ("sweep-and-moves", _LINEAR, frozenset()),
        ("gibbs", _LINEAR, frozenset()),
        ("tpmbm-murty", _ONLINE, _POINTS),
        ("tpmbm-dd", _ONLINE, _POINTS),
        ("tmbm01-murty", _ONLINE | {Trait.GHOSTS}, _POINTS),
        ("tmbm01-gibbs", _ONLINE | {Trait.GHOSTS, Trait.OCCLUSION}, _POINTS),
    )
}
START_REACH = {
    "greedy": Reach("the start greedy", {Trait.EXTENT, Trait.FILTER}, way_out="use the start beliefs"),
    "murty": Reach(
        "the start murty",
        _LINEAR | _NO_SCANS | {Trait.EXTENT, Trait.SHIFTS, Trait.LINK_RATIO},
        way_out="use the start beliefs",
    ),
}
_WITHOUT_IT = "leave that out of the model"
TUNE = Reach("tune", _LINEAR)
CHECK_MODEL = Reach("check_model", {Trait.EXTENT}, way_out=_WITHOUT_IT)
KERNELS = Reach("the kernels", _CELLS)
MODEL_KERNELS = Reach("a kernel that takes a model", {Trait.FILTER, Trait.EXTENT}, way_out=_WITHOUT_IT)
TRACED_SCENE = Reach(
    "a scene that is made under jit",
    _LINEAR | _NO_SCANS | {Trait.EXTENT, Trait.FEATURES, Trait.SHIFTS, Trait.ECHOES},
    way_out="use make_scene with a capacity",
)
FIXED_FILTER = Reach("the filter in fixed capacities", TRACED_SCENE.refused | {Trait.MODES}, way_out="use MurtyFilter")
TRANSITION = Reach("a filter", _LINEAR | {Trait.EXTENT}, _ONE_MOTION)
MURTY_FILTER = TRANSITION._replace(refused=TRANSITION.refused | _NO_SCANS)


def _in_order(traits: Iterable[Trait]) -> list[Trait]:
    return sorted(traits, key=list(Trait).index)


def _way_out(traits: Set[Trait]) -> str:
    return f"track with the method {'mh' if Trait.FILTER in traits else 'sweep'} or beliefs"


def _without(model: Model, trait: Trait) -> Model:
    if trait is Trait.MODES:
        return replace(model, mode=())
    if trait is Trait.SHIFTS:
        still = {i: replace(feature, shift_std=None) for i, feature in shifting(model).items()}
        return replace(model, feature=tuple(still.get(i, feature) for i, feature in enumerate(model.feature)))
    absent: dict[str, Any] = dict.fromkeys(SOURCE_KEYS)
    return replace(model, extent=None, source=tuple(replace(source, **absent) for source in model.source))


def _has(holder: Any, key: str) -> bool:
    """Whether a model, a part of one, or the same as a file's tables, has a value under this key."""
    name, _, inner = key.partition(".")
    value = holder.get(name) if isinstance(holder, Mapping) else getattr(holder, name, None)
    if inner:
        return any(_has(part, inner) for part in (value if isinstance(value, list | tuple) else [value]))
    return len(value) > 0 if isinstance(value, list | tuple | dict) else value is not None and value is not False


def traits_of(model: Model | Mapping[str, Any], detections: Detections | None = None) -> set[Trait]:
    """Return the traits of a model, or of some tables of one, and of the detections that it is for."""
    found = {trait: any(_has(model, key) for key in keys) for trait, keys in _KEYS.items()}
    found[Trait.FILTER] = isinstance(model, Model) and model._is_filtered
    if detections is not None:
        found[Trait.OWN_TIMES] |= detections.stamp is not None
        found[Trait.SENSORS] |= detections.sensor is not None
        found[Trait.GROUPS] = detections.group is not None
        found[Trait.CORRECTIONS] = detections.corrections is not None
        found[Trait.LINK_RATIO] = detections.link_log_ratio is not None
    return {trait for trait, present in found.items() if present}


def clash(one: Trait, other: Trait) -> bool:
    return other in CLASHES.get(one, ()) or one in CLASHES.get(other, ())


def check_combination(traits: Set[Trait]) -> None:
    for one, other in combinations(_in_order(traits), 2):
        if clash(one, other):
            hint = "; see scans.own_times" * (Trait.OWN_TIMES in (one, other))
            raise InputError(f"{one.value} cannot be used with {other.value}{hint}")
