"""A model's motion modes with their defaults filled in. A model without any has one: its motion."""

from dataclasses import replace
from typing import Any

import numpy as np

from jtpmbm._arrays.numerics import Array, namespace
from jtpmbm._checks.errors import warn
from jtpmbm._model.model import ConstantVelocity, LinearMotion, Mode, Model, Motion, RandomWalk

KINDS = {ConstantVelocity: "constant_velocity", RandomWalk: "random_walk", LinearMotion: "linear"}


def filled_modes(model: Model) -> list[Mode]:
    """Each with its kind, its switching, and what it takes over from the motion."""
    kind, modes = KINDS[type(model.motion)], model.mode or (Mode(share=1.0),)
    inherited = {name: value for name, value in vars(model.motion).items() if name != "survival_probability"}

    def filled(mode: Mode, stay: np.ndarray) -> Mode:
        defaults: dict[str, Any] = {"kind": kind, "switching": stay} | (inherited if mode.kind in (None, kind) else {})
        return replace(mode, **{name: value for name, value in defaults.items() if getattr(mode, name) is None})

    return list(map(filled, modes, np.eye(len(modes))))


def mode_shares(model: Model) -> Array:
    """(mode,) of the new objects."""
    share = namespace(model).asarray([mode.share for mode in filled_modes(model)])
    return share / share.sum()


def switching_matrix(model: Model) -> Array:
    """(mode, next mode)."""
    rows = namespace(model).stack([mode.switching for mode in filled_modes(model)])
    return rows / rows.sum(1, keepdims=True)


def motion_of(mode: Mode, survival_probability: Array) -> Motion:
    """The motion of a filled mode, but for its turning."""
    if mode.kind == "linear":
        return LinearMotion(mode.transition, mode.noise_covariance, survival_probability)
    if mode.kind == "random_walk":
        return RandomWalk(mode.noise_std, survival_probability)
    return ConstantVelocity(mode.noise_std, survival_probability, mode.wander_std)


def without_modes(model: Model, who: str) -> Model:
    """For what can follow only one motion."""
    if model.mode:
        warn(f"{who} cannot use motion modes, so it takes [motion] for all objects and may lose the others")
    return replace(model, mode=())
