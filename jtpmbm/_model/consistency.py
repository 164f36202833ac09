"""Checks that the parts of a model fit each other."""

import numpy as np

from jtpmbm._arrays.numerics import Array
from jtpmbm._checks.errors import InputError, MissingKeyError
from jtpmbm._checks.limits import MODES
from jtpmbm._model.model import (
    POPULATIONS,
    Birth,
    ConstantVelocity,
    GaussianBirth,
    LinearMotion,
    LinearSensor,
    Mode,
    Model,
    RandomWalk,
)
from jtpmbm._model.modes import KINDS, filled_modes

_LARGEST_STATE = 12
# By the kinds of the motion and of the mode.
_MODE_KEYS = {
    ("constant_velocity", "constant_velocity"): {"noise_std", "wander_std", "velocity_std", "turn_rate"},
    ("constant_velocity", "random_walk"): {"noise_std", "velocity_std"},
    ("random_walk", "random_walk"): {"noise_std"},
    ("linear", "linear"): {"transition", "noise_covariance"},
}


def _shape(value: Array, key: str, shape: tuple[int, ...]) -> None:
    if np.shape(value) != shape and not (key.endswith("_std") and np.ndim(value) == 0):
        wanted, found = (" by ".join(map(str, sizes)) for sizes in (shape, np.shape(value)))
        raise InputError(f"{key} must have {wanted} entries to fit the rest of the model, not {found}")


def _covariance(value: Array, key: str, size: int, definite: bool = False) -> None:
    _shape(value, key, (size, size))
    scale = np.sqrt(np.where(np.diag(value) > 0, np.diag(value), 1.0))
    correlation = value / np.outer(scale, scale)
    if not np.allclose(correlation, correlation.T, rtol=0, atol=1e-8):
        raise InputError(f"{key} must be symmetric")
    if np.linalg.eigvalsh(correlation)[0] < (1e-12 if definite else -1e-8):
        raise InputError(f"{key} must be positive {'definite' if definite else 'semidefinite'}")


def _check_birth(model: Model, birth: Birth, where: str) -> None:
    given = {name for name, value in vars(birth).items() if value is not None} - {"weight"}
    gaussian = isinstance(birth, GaussianBirth)
    if given & {"mean", "covariance"} or isinstance(model.motion, LinearMotion):
        needed, allowed = {"mean", "covariance"} if gaussian else {"covariance"}, {"mean"}
        reason = "where the state is given by mean and covariance"
    else:
        moving = isinstance(model.motion, ConstantVelocity)
        needed = ({"position", "position_std"} if gaussian else set()) | ({"velocity_std"} if moving else set())
        allowed, reason = {"velocity"} if moving else set(), "under a random walk, which has no velocity"
    if extra := given - needed - allowed:
        raise InputError(f"{where}.{min(extra)} cannot be used {reason}")
    if missing := needed - given:
        raise MissingKeyError(f"{where}.{min(missing)} is missing")
    for name in sorted(given):
        if name == "covariance":
            _covariance(birth.covariance, f"{where}.covariance", model.state_size)
        else:
            _shape(getattr(birth, name), f"{where}.{name}", (model.state_size if name == "mean" else model.dimensions,))


def _check_sum(values: Array, key: str) -> None:
    """Rounded values, like three of 0.333, are near enough, and are scaled to add up to 1."""
    if abs(np.sum(values) - 1) > 0.005:
        raise InputError(f"{key} must add up to 1, not {np.sum(values):.4g}")


def _check_mode(model: Model, mode: Mode, where: str) -> None:
    kind = KINDS[type(model.motion)]
    given = {name for name, value in vars(mode).items() if value is not None} - {"share", "switching", "kind"}
    if (allowed := _MODE_KEYS.get((kind, str(mode.kind)))) is None:
        raise InputError(f"{where}.kind cannot be {mode.kind} where motion.kind is {kind}")
    if extra := given - allowed:
        raise InputError(f"{where}.{min(extra)} cannot be used in a {mode.kind} mode of a {kind} motion")
    _shape(mode.switching, f"{where}.switching", (len(model.mode),))
    _check_sum(mode.switching, f"{where}.switching")
    if kind == "linear":
        _shape(mode.transition, f"{where}.transition", (model.state_size,) * 2)
        _covariance(mode.noise_covariance, f"{where}.noise_covariance", model.state_size)
        return
    if mode.noise_std is None:
        raise MissingKeyError(f"{where}.noise_std is missing")
    for name in sorted(given - {"turn_rate"}):
        _shape(getattr(mode, name), f"{where}.{name}", (model.dimensions,))
    if mode.turn_rate is not None and (model.dimensions < 2 or np.ptp(np.ravel(mode.noise_std)[:2])):
        raise InputError(f"{where}.turn_rate needs the axes x and y, with one noise_std for both")


def _check_modes(model: Model) -> None:
    if len(model.mode) > MODES:
        raise InputError(f"the model has {len(model.mode)} modes; the limit is {MODES}")
    _check_sum([mode.share for mode in model.mode], "mode.share")
    for i, mode in enumerate(filled_modes(model)):
        _check_mode(model, mode, f"mode[{i}]")


def _all_or_none(part: object, where: str, names: tuple[str, ...]) -> bool:
    absent = [name for name in names if getattr(part, name) is None]
    if 0 < len(absent) < len(names):
        raise MissingKeyError(f"{where}.{absent[0]} is missing; {', '.join(names)} come together")
    return not absent


def _check_options(model: Model) -> None:
    clutter = model.clutter
    _all_or_none(model.sensor, "sensor", ("occlusion_probability", "reappearance_probability"))
    if bool(model.ghost) == (clutter.ghost_survival_probability is None):
        absent = "clutter.ghost_survival_probability" if model.ghost else "ghost"
        raise MissingKeyError(f"{absent} is missing; [[ghost]] and clutter.ghost_survival_probability come together")
    if model.ghost and clutter.ghost_survival_probability > model.motion.survival_probability:
        raise InputError("clutter.ghost_survival_probability must not be above motion.survival_probability")
    if _all_or_none(clutter, "clutter", ("echo_rate", "echo_std")):
        _shape(clutter.echo_std, "clutter.echo_std", (model.dimensions,))
    if _all_or_none(clutter, "clutter", ("spot_share", "spot_position", "spot_std")):
        for name in ("spot_position", "spot_std"):
            _shape(getattr(clutter, name), f"clutter.{name}", (len(clutter.spot_share), model.dimensions))
        if clutter.spot_share.sum() > 1 + 1e-9:
            raise InputError("clutter.spot_share must not add up to more than 1")


def check_consistency(model: Model) -> None:
    """Raise an error that names the first key whose shape or value does not fit."""
    region, motion, sensor, scans = model.clutter.region, model.motion, model.sensor, model.scans
    axes, size = model.dimensions, model.state_size
    if not 1 <= axes <= 3 or region.shape[1] != 2 or (region[:, 0] >= region[:, 1]).any():
        raise InputError("clutter.region must hold one [low, high] with low < high for each of 1 to 3 axes")
    if scans.first_frame is not None and scans.last_frame is not None and scans.first_frame > scans.last_frame:
        raise InputError("scans.last_frame must not come before scans.first_frame")
    if isinstance(motion, ConstantVelocity | RandomWalk):
        for name in ("noise_std", "wander_std"):
            _shape(getattr(motion, name, None), f"motion.{name}", (axes,))
    else:
        if size > _LARGEST_STATE:
            raise InputError(f"motion.transition has {size} states; the limit is {_LARGEST_STATE}")
        _shape(motion.transition, "motion.transition", (size, size))
        _covariance(motion.noise_covariance, "motion.noise_covariance", size)
    if isinstance(sensor, LinearSensor):
        _shape(sensor.observation, "sensor.observation", (axes, size))
        _covariance(sensor.noise_covariance, "sensor.noise_covariance", axes, definite=True)
    elif size < axes:
        raise InputError(f"motion.transition has {size} states, too few for a position with {axes} axes")
    else:
        _shape(sensor.noise_std, "sensor.noise_std", (axes,))
        if _all_or_none(sensor, "sensor", ("bias_std", "bias_duration")):
            _shape(sensor.bias_std, "sensor.bias_std", (axes,))
            if isinstance(motion, LinearMotion):
                raise InputError("sensor.bias_std cannot be used with a linear motion; put the bias into its state")
    _check_options(model)
    if model.mode:
        _check_modes(model)
    for name in POPULATIONS:
        for i, birth in enumerate(getattr(model, name)):
            _check_birth(model, birth, f"{name}[{i}]")
            blind = isinstance(sensor, LinearSensor) and np.linalg.matrix_rank(sensor.observation) < axes
            if blind and not isinstance(birth, GaussianBirth):
                raise InputError(f"{name}[{i}].kind uniform needs a sensor.observation with independent rows")
    if not any(birth.weight > 0 for birth in model.birth + model.initial):
        error = InputError if model.birth + model.initial else MissingKeyError
        raise error("birth is missing: no object can exist without a [[birth]] or [[initial]] of positive weight")
