"""Checks that the parts of a model fit each other."""

from jtpmbm._base.checks.errors import InputError, MissingKeyError
from jtpmbm._base.checks.limits import MODES, SENSORS, STATES
from jtpmbm._model.birth import GaussianBirth, check_birth
from jtpmbm._model.clutter import check_clutter, check_region
from jtpmbm._model.combinations import check_combination, traits_of
from jtpmbm._model.division import check_division
from jtpmbm._model.edge import check_edge
from jtpmbm._model.extent import SOURCE_KEYS
from jtpmbm._model.keys import all_or_none, check_shape, check_sum, given_keys
from jtpmbm._model.link_noise import check_shifts
from jtpmbm._model.matrices import can_be_uniform, is_kinematic
from jtpmbm._model.model import POPULATIONS, Model
from jtpmbm._model.modes import filled_modes
from jtpmbm._model.motions.mode import MOTION_KEYS
from jtpmbm._model.source import check_source


def _check_modes(model: Model) -> None:
    if len(model.mode) > MODES:
        raise InputError(f"the model has {len(model.mode)} modes; the limit is {MODES}")
    check_sum([mode.share for mode in model.mode], "mode.share")
    for i, mode in enumerate(filled_modes(model)):
        where = f"mode[{i}]"
        kind = model.motion.kind
        if (allowed := model.motion._mode_keys(str(mode.kind))) is None:
            raise InputError(f"{where}.kind cannot be {mode.kind} where motion.kind is {kind}")
        if extra := (given_keys(mode) & MOTION_KEYS) - allowed:
            raise InputError(f"{where}.{min(extra)} cannot be used in a {mode.kind} mode of a {kind} motion")
        check_shape(mode.switching, f"{where}.switching", (len(model.mode),))
        check_sum(mode.switching, f"{where}.switching")
        model.motion._check_mode(mode, model.dimensions, where)


def _check_ghosts(model: Model) -> None:
    survival = model.clutter.ghost_survival_probability
    if bool(model.ghost) == (survival is None):
        absent = "clutter.ghost_survival_probability" if model.ghost else "ghost"
        raise MissingKeyError(f"{absent} is missing; [[ghost]] and clutter.ghost_survival_probability come together")
    if model.ghost and survival > model.motion.survival_probability:
        raise InputError("clutter.ghost_survival_probability must not be above motion.survival_probability")


def _check_births(model: Model) -> None:
    blind = not can_be_uniform(model)
    for name in POPULATIONS:
        for i, birth in enumerate(getattr(model, name)):
            check_birth(birth, model.motion, model.dimensions, f"{name}[{i}]")
            if blind and not isinstance(birth, GaussianBirth):
                raise InputError(f"{name}[{i}].kind uniform needs a sensor.observation with independent rows")
    if not any(birth.weight > 0 for birth in model.birth + model.initial):
        error = InputError if model.birth + model.initial else MissingKeyError
        raise error("birth is missing: no object can exist without a [[birth]] or [[initial]] of positive weight")


def _check_columns(model: Model) -> None:
    for i, feature in enumerate(model.feature):
        feature._check(f"feature[{i}]")
    for i, source in enumerate(model.source):
        check_source(source, model.sensor, model.motion, model.clutter, f"source[{i}]")
    for key, names in (
        ("feature.column", [feature.column for feature in model.feature]),
        ("source.name", [source.name for source in model.source]),
    ):
        if twice := {name for name in names if names.count(name) > 1}:
            raise InputError(f"{key} {min(twice)!r} is given twice")
    if len(model.source) > SENSORS:
        raise InputError(f"the model has {len(model.source)} sources; the limit is {SENSORS}")
    if model.reports is not None:
        check_sum(model.reports.share, "reports.share")
        if model.scans.shortest_interval is None:
            raise MissingKeyError("scans.shortest_interval is missing; reports.share refers to it")
    if model.scans.own_times is False and model.scans.shortest_interval is not None:
        raise InputError("scans.shortest_interval cannot be used with scans.own_times = false")


def _check_cells(model: Model) -> None:
    if model.division is not None:
        check_division(model.division, model.dimensions)
    if model.edge is not None:
        check_edge(model.edge, model.dimensions)
    if model.flow is not None and not is_kinematic(model):
        raise InputError(f"[flow] cannot be used with a {model.motion.kind} motion with a {model.sensor.kind} sensor")


def _check_extent(model: Model) -> None:
    for i, source in enumerate(model.source):
        if model.extent is None and (keys := given_keys(source) & SOURCE_KEYS.keys()):
            raise MissingKeyError(f"extent is missing; source[{i}].{min(keys)} refers to it")
        if source.extent_std is not None:
            check_shape(source.extent_std, f"source[{i}].extent_std", (model.dimensions,))
    if model.extent is not None:
        check_shape(model.extent.std, "extent.std", (model.dimensions,))


def check_consistency(model: Model) -> None:
    """Raise an error that names the first key whose shape or value does not fit."""
    motion = model.motion
    sensor = model.sensor
    scans = model.scans
    axes = model.dimensions
    size = model.state_size
    check_region(model.clutter)
    if scans.first_frame is not None and scans.last_frame is not None and scans.first_frame > scans.last_frame:
        raise InputError("scans.last_frame must not come before scans.first_frame")
    for part, needed in ((motion, "survival_probability"), (sensor, "detection_probability")):
        if needed not in part._keys():
            raise InputError(f"the class {type(part).__name__} needs a field {needed}")
    if size > STATES:
        raise InputError(f"the motion has {size} states; the limit is {STATES}")
    motion.check(axes, "motion")
    if size < axes and sensor.position_rows() is None:
        raise InputError(f"the motion has {size} states, too few for a position with {axes} axes")
    sensor.check(motion, axes)
    all_or_none(sensor, "sensor", ("occlusion_probability", "reappearance_probability"))
    _check_ghosts(model)
    check_clutter(model.clutter)
    if model.mode:
        _check_modes(model)
    _check_births(model)
    _check_columns(model)
    check_combination(traits_of(model))
    check_shifts(model)
    _check_cells(model)
    _check_extent(model)
