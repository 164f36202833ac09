"""The models that a fit starts at, from the detections alone."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jtpmbm._base.checks.errors import naming
from jtpmbm._fitting.division import first_division, first_sharing
from jtpmbm._fitting.edge import first_edge
from jtpmbm._fitting.features import typical_jitter
from jtpmbm._fitting.given import Given
from jtpmbm._fitting.motions import diffusing, first_switching, running, settled, with_motion
from jtpmbm._fitting.region import Space, in_use
from jtpmbm._fitting.scale import typical_speed
from jtpmbm._fitting.timing import OCCLUSION, USUAL_DETECTION, USUAL_GHOST_SURVIVAL, USUAL_SURVIVAL, first_intervals
from jtpmbm._model.birth import has_named_state
from jtpmbm._model.clutter import region_volume
from jtpmbm._model.detections import Detections
from jtpmbm._model.features.continuous import ContinuousFeature
from jtpmbm._model.model import CELL_PARTS, Model
from jtpmbm._model.part import Scale
from jtpmbm._model.reports import octaves
from jtpmbm._model.schema import feature_class, from_dict, motion_class, part_table
from jtpmbm._model.source import Source

_LOOSE_REACH = 0.25  # of the distance between detections
_BEYOND_REACH = 0.05  # of the other sensors' detections


def _birth(table: dict[str, Any], guessed: dict[str, Any], region: np.ndarray) -> dict[str, Any]:
    if table.keys() & {"mean", "covariance"}:
        return {"weight": guessed["weight"]} | table
    if table.get("kind", "gaussian" if table.keys() & {"position", "position_std"} else "uniform") == "uniform":
        return {"kind": "uniform"} | guessed | table
    return {"position": region.mean(1).tolist(), "position_std": (np.diff(region)[:, 0] / 3).tolist()} | guessed | table


def _first_modes(given: Given, scale: Scale) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """Return each table of a mode, and guesses for it: later modes are wider.

    A whole model's modes take nothing new.
    """
    tables = given.values["mode"]
    motion = given.values["motion"]
    unsaid = max(1 - sum(table.get("share", 0) for table in tables), 0.01)
    for i, table in enumerate(tables):
        kind = motion_class(motion | table)
        width = 3.0 ** (i - (len(tables) - 1) / 2)
        guesses: dict[str, Any] = {"switching": first_switching(len(tables))[i].tolist()}
        guesses |= {} if "share" in table else {"share": unsaid / sum("share" not in other for other in tables)}
        if "noise_std" in kind.typical(scale) and (kind is not given.motion or "noise_std" not in motion):
            guesses["noise_std"] = width * kind.typical(scale)["noise_std"]
        if given.motion._closed_form and "velocity" in given.motion.quantities and not given.speaks_of_velocity:
            guesses["velocity_std"] = 3 * typical_speed(scale)
        yield table, {name: value for name, value in guesses.items() if given.model is None or name in table}


def first_echoes(scale: Scale) -> dict[str, Any]:
    return {"echo_rate": 0.05, "echo_std": 4 * max(scale.step, scale.bend)}


def _per_scan(recordings: Sequence[Detections]) -> float:
    plain = [part.in_plain_scans() for part in recordings]
    return sum(len(part.scan) for part in plain) / sum(len(part.time) for part in plain)


def _true_share(scale: Scale) -> float:
    """Half way between the detections that plainly line up and all of them."""
    return (1 + min(scale.share / USUAL_DETECTION, 0.9)) / 2


def _first_source(table: dict[str, Any], recordings: Sequence[Detections], given: Given) -> dict[str, Any]:
    """Return a source's first values, judged by its own detections.

    What the model says for all sensors holds for it.
    """
    seen = [part.of_sensor(table.get("name")) for part in recordings]
    if not (seen := [part for part in seen if part is not None and len(part.row)]):
        return {}
    space = in_use(seen)
    sensor = given.values["sensor"]
    scale = space.scale_of(seen)
    region = space.widened(scale).region
    guessed = given.sensor.first_guesses(sensor | table, scale, seen[0]) | {"detection_probability": USUAL_DETECTION}
    guessed = {
        name: value for name, value in guessed.items() if name in Source.__dataclass_fields__ and name not in sensor
    }
    guessed |= {"clutter_rate": _per_scan(seen) * (1 - _true_share(scale))} if given.open("clutter", "rate") else {}
    # A region also says that nothing outside it can be missed, so a sensor that sees all that the others do has none.
    everywhere = np.concatenate([part.position for part in recordings])
    unseen = ((everywhere < region[:, 0]) | (everywhere > region[:, 1])).any(1).sum()
    if unseen > _BEYOND_REACH * (len(everywhere) - sum(len(part.row) for part in seen)):
        guessed |= {"region": region.tolist()}
    return (
        guessed
        if given.model is None
        else {name: value for name, value in guessed.items() if name in table and name != "region"}
    )


def first_model(recordings: Sequence[Detections], given: Given, space: Space, scale: Scale) -> Model:
    """Return the model from which the fit starts.

    It has the form of what was given, and those of its values that are fixed or cannot be guessed.
    """
    count = _per_scan(recordings)
    true = _true_share(scale)
    first = recordings[0]
    population = count * true / USUAL_DETECTION
    region = space.region
    guessed: dict[str, dict[str, Any]] = {
        "motion": {"survival_probability": USUAL_SURVIVAL} | given.motion._first_values(scale),
        "sensor": {"detection_probability": USUAL_DETECTION}
        | given.sensor.first_guesses(given.values["sensor"], scale, first),
        "clutter": {"rate": count * (1 - true), "region": region.tolist()},
    }
    if space.used_share is not None and given.free("clutter.region"):
        guessed["clutter"]["used_share"] = space.used_share
    if given.values["sensor"].keys() & OCCLUSION:
        guessed["sensor"] |= OCCLUSION
    optional = {name: value for name, value in given.sensor.typical(scale).items() if name not in guessed["sensor"]}
    if given.values["sensor"].keys() & optional:
        guessed["sensor"] |= optional
    echoes = first_echoes(scale)
    if given.values["clutter"].keys() & echoes:
        guessed["clutter"] |= echoes

    if given.values["ghost"]:
        guessed["clutter"]["ghost_survival_probability"] = USUAL_GHOST_SURVIVAL

    def kept(table: dict[str, Any], where: str, guesses: dict[str, Any]) -> dict[str, Any]:
        return {
            name: value for name, value in table.items() if name not in guesses or not given.free(f"{where}.{name}")
        }

    def filled(table: dict[str, Any], where: str, guesses: dict[str, Any]) -> dict[str, Any]:
        return guesses | kept(
            table, where, {name: guess for name, guess in guesses.items() if name not in ("log", "names", "edges")}
        )

    values: dict[str, Any] = given.values | {
        name: guesses | kept(given.values[name], name, guesses) for name, guesses in guessed.items()
    }
    moving = has_named_state(given.motion) and "velocity" in given.motion.quantities
    speed = {"velocity_std": typical_speed(scale)} if moving else {}
    for name, weight in (("birth", population * (1 - USUAL_SURVIVAL)), ("initial", population)):
        tables = [{}] if given.open(name) and (name == "birth" or given.open("birth")) else given.values[name]
        guesses = {"weight": weight / max(len(tables), 1)} | speed
        values[name] = [_birth(kept(table, f"{name}[{i}]", guesses), guesses, region) for i, table in enumerate(tables)]
    guesses = {"weight": population * (1 - USUAL_SURVIVAL)} | speed
    values["ghost"] = [
        _birth(kept(table, f"ghost[{i}]", guesses), guesses, region) for i, table in enumerate(values["ghost"])
    ]
    values["mode"] = [
        guesses | kept(table, f"mode[{i}]", guesses) for i, (table, guesses) in enumerate(_first_modes(given, scale))
    ]
    with naming(given.source):
        for name, guess in (
            ("feature", lambda table, where: feature_class(table, where)._first_table(table, first)),
            ("source", lambda table, _: _first_source(table, recordings, given)),
        ):
            tables = [(table, f"{name}[{i}]") for i, table in enumerate(values[name])]
            values[name] = [filled(table, where, guess(table, where)) for table, where in tables]
        if first.stamp is not None and (given.values["reports"] or given.open("sensor", "detection_probability")):
            share = first_intervals(octaves(first.period, first.width), first.period, first.width)
            guesses = {"share": share.tolist()} | (
                {"jitter_std": typical_jitter(scale)} if given.open("reports", "share") else {}
            )
            values["reports"] = guesses | given.values["reports"]
        parts = {name: values.pop(name) for name in CELL_PARTS}
        usual = {"flow": {"share": 1.0, "velocity_std": scale.step / scale.period}, "edge": first_edge(scale)}
        if given.divide:
            usual["division"] = first_division(recordings, scale, parts["division"])
            for i, table in enumerate(values["feature"]):
                if feature_class(table, f"feature[{i}]") is ContinuousFeature and given.model is None:
                    values["feature"][i] = first_sharing(table["std"], table["log"]) | table
        values |= {name: filled(parts[name], name, usual[name]) for name in given.cell_parts}
        if not values["extent"]:
            del values["extent"]
        if not given.has_filter:
            del values["filter"]
        return from_dict(values | {"scans": part_table(given.scans, "scans")})


def with_first_modes(model: Model, recordings: Sequence[Detections], given: Given, scale: Scale) -> Model:
    """Return the model with the motions that the fit starts from, unless the user has spoken of the motion.

    One mode moves as the detections that line up do. The others have steps of any size up to the largest in sight.
    """
    if not (given.motion_is_open and scale.nearest):
        return model
    if not given.may_add_modes:
        wander = model.motion.typical(scale).get("wander_std")
        return replace(model, motion=replace(model.motion, wander_std=wander)) if wander else model
    # A step that reaches the next detection wherever it goes says nothing.
    spacing = (region_volume(model.clutter) / _per_scan(recordings)) ** (1 / model.dimensions)
    short, long = np.minimum(scale.nearest, _LOOSE_REACH * spacing)
    middle = (short * long) ** 0.5
    walks = [diffusing(step, speed, scale.period) for step, speed in ((short, scale.step), (long, long))]
    runs = [running(scale.bend, scale.step, scale.period), running(2 * middle, long, scale.period)]
    modes = walks * given.allows("random_walk") + runs * given.allows("constant_velocity")
    sharp = given.sensor._first_values(scale._replace(bend=min(1.25 * scale.nearest[0], scale.bend)))
    return settled(with_motion(replace(model, sensor=given.set(model.sensor, "sensor", **sharp)), modes))
