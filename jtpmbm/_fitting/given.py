"""What the user gave of a model, and which of it must stay."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from jtpmbm._base.checks.errors import InputError, MissingKeyError, naming
from jtpmbm._base.checks.sections import listed
from jtpmbm._model.combinations import Trait, traits_of
from jtpmbm._model.detections import Detections
from jtpmbm._model.dotted import dotted_model
from jtpmbm._model.extent import SOURCE_KEYS
from jtpmbm._model.model import CELL_PARTS, POPULATIONS, Model, Scans
from jtpmbm._model.motions.motion import Motion
from jtpmbm._model.motions.nonlinear import NonlinearMotion
from jtpmbm._model.schema import from_dict, motion_class, read_sections, sensor_class, to_dict
from jtpmbm._model.sensors.nonlinear import NonlinearSensor
from jtpmbm._model.sensors.sensor import Sensor
from jtpmbm._model.toml import ModelLike, checked_path, read_toml

_Part = TypeVar("_Part")


@dataclass(frozen=True)
class Given:
    """Keys are written like `sensor.noise_std` and `birth[0].weight`.

    Attributes:
        values: by section, as in a model file.
        model: if the values make a whole one.
        textbook: add no occlusion, echoes or ghosts.
        one_motion: add no modes, and tell no sensors apart.
        may_sample: the fit may run chains, and so compile them.
        features: columns that are to become features, beside those that are recognised; None for no features at all.
        measures_velocity: the sensor reads more of the state than the position.
        has_filter: whether a filter was asked for, if only by an empty table.
        extended: whether an extent was asked for, if only by an empty table.
        may_add_extent: unless that was asked for, the fit tries one where it sees a sign of it.
        cell_parts: those that were asked for, if only by an empty table.
    """

    source: str
    values: dict[str, Any]
    scans: Scans
    model: Model | None
    fixed: frozenset[str]
    textbook: bool
    one_motion: bool
    motion: type[Motion]
    sensor: type[Sensor]
    features: tuple[str, ...] | None = ()
    may_sample: bool = True
    measures_velocity: bool = False
    has_filter: bool = False
    extended: bool = False
    may_add_extent: bool = True
    cell_parts: tuple[str, ...] = ()

    @property
    def divide(self) -> bool:
        return "division" in self.cell_parts

    @property
    def is_filtered(self) -> bool:
        """Whether the model will take the general path."""
        return self.has_filter or issubclass(self.motion, NonlinearMotion) or issubclass(self.sensor, NonlinearSensor)

    def traits(self, detections: Detections | None = None) -> set[Trait]:
        """Return those that the user has asked for, or that the detections have."""
        asked = {Trait[name.upper()]: True for name in self.cell_parts}
        asked |= {Trait.EXTENT: self.extended, Trait.FILTER: self.is_filtered}
        return traits_of(self.values, detections) | {trait for trait, present in asked.items() if present}

    def free(self, key: str) -> bool:
        return key not in self.fixed

    def open(self, section: str, *names: str) -> bool:
        """Whether the fit may choose the form of this part: nothing was said of these keys, or of the section."""
        table = self.values[section]
        return self.model is None and not (table.keys() & names if names else table)

    def may_add(self, section: str, *names: str) -> bool:
        return not self.textbook and self.open(section, *names)

    @property
    def may_add_echoes(self) -> bool:
        return not (self.scans.own_times or self.scans.shortest_interval) and self.may_add("clutter", "rate")

    @property
    def speaks_of_velocity(self) -> bool:
        tables = [table for name in POPULATIONS for table in self.values[name]]
        return any(name.startswith(("velocity", "mean", "covariance")) for table in tables for name in table)

    @property
    def speaks_of_axes(self) -> bool:
        """Whether a value was given that has, or sets, one for each axis."""
        tables = [
            table for name in self.values.keys() - {"format", "feature", "flow"} for table in listed(self.values[name])
        ]
        items = (item for table in tables for item in table.items() if item[0] != "switching")
        if not (self.motion.per_axis_keys and self.sensor.per_axis_keys) or self.values["source"]:
            return True
        if any("shift_std" in table for table in self.values["feature"]):
            return True
        return any(
            name.endswith(("_std", "turn_rate", "separation")) or isinstance(value, list) for name, value in items
        )

    @property
    def motion_is_open(self) -> bool:
        kinematic = self.motion._closed_form and self.sensor.position_rows is Sensor.position_rows
        return self.open("motion", "noise_std", "wander_std") and self.open("mode") and kinematic

    @property
    def may_add_modes(self) -> bool:
        """Their speeds at birth would override any that were given."""
        return self.motion_is_open and not (self.one_motion or self.speaks_of_velocity)

    def allows(self, kind: str) -> bool:
        """Whether the motion may be of this kind."""
        settled = "kind" in self.values["motion"] or self.speaks_of_velocity or self.measures_velocity
        return kind == self.motion.kind or not settled

    def set(self, part: _Part, where: str, **values: Any) -> _Part:
        """The part with those of the values that are free."""
        return replace(part, **{name: value for name, value in values.items() if self.free(f"{where}.{name}")})  # type: ignore[type-var]


def matching_keys(keys: list[str], fixed: Collection[str] | str) -> list[str]:
    doubts = []
    for wanted in (name.strip() for name in (fixed.split(",") if isinstance(fixed, str) else fixed)):
        spelt = [(key, [key, re.sub(r"\[\d+\]", "", key)]) for key in keys]
        matches = [key for key, forms in spelt if any(f"{form}.".startswith(f"{wanted}.") for form in forms)]
        if not matches and wanted != "none":
            raise InputError(f"{wanted} cannot stay fixed, since the model does not give it")
        doubts += matches
    return doubts


def _feature_names(features: Collection[str] | str | None) -> tuple[str, ...] | None:
    names = features.split(",") if isinstance(features, str) else () if features is None else features
    if not isinstance(names, Collection) or not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f"features must be names of columns, like area,brightness, or none; not {features!r}")
    return None if features == "none" else tuple(dict.fromkeys(name.strip() for name in names))


def read_given(
    source: ModelLike | None,
    fixed: Collection[str] | str | None = None,
    textbook: bool = False,
    one_motion: bool = False,
    features: Collection[str] | str | None = None,
    divide: bool = False,
) -> Given:
    """Return what the user's model says to the fit.

    By default the values of a partial model are fixed, and those of a whole one are only a start.
    """
    if source is None or isinstance(source, Model | Mapping):
        name = "the model"
        values = to_dict(source) if isinstance(source, Model) else source or {}
    else:
        name = str(source)
        values = read_toml(checked_path(source, "a model"))
    with naming(name):
        sections, scans = read_sections({"motion": {}, "sensor": {}, "clutter": {}, **values})
        try:
            model = from_dict(values)
        except MissingKeyError:
            model = None
        wanted = _feature_names(features)
        if not isinstance(divide, bool):
            raise InputError(f"divide must be True or False, not {divide!r}")
        new_features = set(wanted or ()) - {table.get("column") for table in sections["feature"]}
        if new_features or (divide and "division" not in values):
            model = None  # they are still to be learned
        keys = list(dotted_model(sections | {"scans": {}}))
        kept = ([] if model else keys) if fixed is None else matching_keys(keys, fixed)
        return Given(
            source=name,
            values=sections,
            scans=scans,
            model=model,
            fixed=frozenset(kept),
            textbook=textbook,
            one_motion=one_motion,
            features=wanted,
            has_filter="filter" in values,
            extended="extent" in values or any(table.keys() & SOURCE_KEYS for table in sections["source"]),
            cell_parts=tuple(name for name in CELL_PARTS if name in values or (divide and name == "division")),
            motion=motion_class(sections["motion"]),
            sensor=sensor_class(sections["sensor"]),
        )
